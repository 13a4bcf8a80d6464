"""Each stage of a call, beside the same stage in the released version."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from benchmarks.usage import Usage, calls_in_turn
from macaqueprep.templates.loading import load_template, locate_template
from tests.calibration import experiments
from tests.support import earlier_version
from tests.support.datasets import NMT_DIR

_N_FRAMES = 300
_N_THREADS = 1  # or stages would overlap
_LEAST_S = 0.9  # the log's times are rounded, so a shorter stage is counted with the rest
# Stages that were parts of a larger one in the release.
_PART_OF = {
    "brain mask": "brain mask and tissues",
    "tissues": "brain mask and tissues",
    "temporal SNR": "confounds and outputs",
    "write NMT31Sym": "confounds and outputs",
}


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        bids_dir = _write_study(Path(name, "bids"))
        versions = calls_in_turn(bids_dir, Path(name, "out"), _N_THREADS, "--glm")
    before, now = (_fastest_stages_s(calls) for calls in versions)
    timed = [stage for stage in before if max(before[stage], now[stage]) >= _LEAST_S]
    for stage in timed:
        name = f"{stage}: time over that of {earlier_version.VERSION}, {before[stage]:.1f} s"
        yield Row(name, now[stage] / before[stage], at_most=1.15)
    rest_before, rest_now = (sum(t[n] for n in before if n not in timed) for t in (before, now))
    yield Row("All shorter stages together", rest_now / rest_before, at_most=1.15)
    for stage in (stage for stage in now if stage not in before):
        yield Row(f"{stage}, which {earlier_version.VERSION} lacks (s)", now[stage])
    yield Row("All stages together", sum(now.values()) / sum(before.values()), at_most=1.15)


def _write_study(root: Path) -> Path:
    """Three runs of a task: one still, one that moves, and one with a warp in each frame."""
    lab = experiments.Lab(root, load_template(locate_template(NMT_DIR, offline=True)))
    events, course = experiments.block_design(_N_FRAMES, has_mion=False)
    for number, motion_mm in enumerate((0, 0.15, 0), start=1):
        motion = lab.wander(_N_FRAMES, motion_mm)
        run = lab.frames(_N_FRAMES, [(lab.back_of_cortex(0.1), course)], motion)
        timing = {"SliceTiming": np.linspace(0, 1.95, run.signal.shape[3]).tolist()}
        run = lab.warp(run, 1, 3) if number == 3 else run
        lab.write(f"task-a_run-{number}", run, events, **timing)
    return root


def _fastest_stages_s(calls: list[Usage]) -> dict[str, float]:
    rounds = [_stages_s(call) for call in calls]
    return {stage: min(seconds[stage] for seconds in rounds) for stage in rounds[0]}


def _stages_s(call: Usage) -> dict[str, float]:
    """Each stage is summed over the runs, whose names come before it in the log."""
    seconds: dict[str, float] = defaultdict(float)
    for step, took_s in call.steps_s:
        stage = re.sub(r"^\S+: ", "", step)
        seconds[_PART_OF.get(stage, stage)] += took_s
    return seconds
