"""Each stage of a call, beside the same stage in the released version."""

import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from benchmarks.usage import released_program
from macaqueprep.templates.loading import load_template, locate_template
from tests.calibration import experiments
from tests.support import earlier_version
from tests.support.datasets import NMT_DIR, call

_N_FRAMES, _N_ROUNDS = 300, 2
_LEAST_S = 0.9  # the log's times are rounded, so a shorter stage is counted with the rest
# Stages that were parts of a larger one in the release.
_PART_OF = {
    "brain mask": "brain mask and tissues",
    "tissues": "brain mask and tissues",
    "temporal SNR": "confounds and outputs",
    "write NMT31Sym": "confounds and outputs",
}


def measure(n_threads: int) -> Iterator[Row]:
    programs = (released_program(), "macaqueprep")
    with tempfile.TemporaryDirectory() as name:
        bids_dir = _write_study(Path(name) / "bids")
        rounds = [
            [_seconds(program, bids_dir, Path(name) / "out") for program in programs]
            for _ in range(_N_ROUNDS)
        ]
    # The faster round of each, since the first may compile and any may meet a busy machine.
    before, now = (
        {stage: min(times[n][stage] for times in rounds) for stage in rounds[0][n]} for n in (0, 1)
    )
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


def _seconds(program: Path | str, bids_dir: Path, output: Path) -> dict[str, float]:
    flags = ["--glm", "--template-dir", NMT_DIR, "--nprocs", 1]  # or stages would overlap
    shown = call(program, bids_dir, output, "participant", *flags, check=True).stdout
    shutil.rmtree(output)
    seconds: dict[str, float] = defaultdict(float)
    for stage, took_s in re.findall(r"^(?:\S+: )?(.+): done in ([\d.]+) s$", shown, re.MULTILINE):
        seconds[_PART_OF.get(stage, stage)] += float(took_s)
    return seconds
