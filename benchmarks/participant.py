"""Whole calls on an awake animal with 500 and with 5,000 frames: time, steps and memory."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.harness import Row, moving_epi, timed
from macaqueprep.spatial.images import Series
from tests.support.datasets import NMT_DIR, TEST_DATA

# A child starts with its parent's peak memory, so a small process in between does the measuring.
_MEASURED_CALL = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class _Call(NamedTuple):
    steps_s: list[tuple[str, float]]
    total_s: float
    peak_gb: float
    disk_gb: float

    @property
    def run_s(self) -> float:
        return sum(seconds for step, seconds in self.steps_s if "task-" in step)


def measure(n_threads: int) -> Iterator[Row]:
    series, _ = moving_epi(100, is_warped=True)
    short = _call(series, 500, n_threads)
    yield from (Row(f"{step} (s)", seconds) for step, seconds in short.steps_s)
    yield Row("500 frames: whole call (s)", short.total_s)
    yield Row("500 frames: peak memory (GB)", short.peak_gb, at_most=4)
    yield Row("500 frames: output (GB)", short.disk_gb)
    long = _call(series, 5000, n_threads)
    yield Row("5,000 frames: whole call (s)", long.total_s)
    yield Row(
        "5,000 frames: the run's steps, times those of 500", long.run_s / short.run_s, at_most=11
    )
    limit_gb = 2 * 5000 * series.frames[0].nbytes / 1e9 + 2
    yield Row("5,000 frames: peak memory (GB)", long.peak_gb, at_most=limit_gb)


def _call(series: Series, n_frames: int, n_threads: int) -> _Call:
    with tempfile.TemporaryDirectory() as name:
        bids_dir = Path(name) / "bids"
        shutil.copytree(TEST_DATA / "bids/sub-01/anat", bids_dir / "sub-01/anat")
        (bids_dir / "sub-01/anat").chmod(0o755)
        _write_run(bids_dir / "sub-01/func", series, n_frames)
        command = [
            sys.executable,
            "-c",
            _MEASURED_CALL,
            Path(sys.executable).with_name("macaqueprep"),
        ]
        command += [
            bids_dir,
            Path(name) / "out",
            "participant",
            "--template-dir",
            NMT_DIR,
            f"--nprocs={n_threads}",
        ]
        text, total_s = timed(lambda: subprocess.check_output(command, text=True))
        disk_gb = sum(path.stat().st_size for path in Path(name, "out").rglob("*")) / 1e9
    steps = re.findall(r"^(.+): done in ([\d.]+) s$", text, re.MULTILINE)
    return _Call(
        [(step, float(s)) for step, s in steps],
        total_s,
        int(text.split()[-1]) * 1024 / 1e9,
        disk_gb,
    )


def _write_run(folder: Path, series: Series, n_frames: int) -> None:
    """The frames forwards and backwards in turn, with fresh noise, as uncompressed int16."""
    order = np.pad(np.arange(len(series)), (0, n_frames - len(series)), mode="reflect")
    random, data = (
        np.random.default_rng(0),
        np.empty((*series.grid.shape, n_frames), np.int16, order="F"),
    )
    for index, source in enumerate(order):
        data[..., index] = series.frames[source] + 5 * random.standard_normal(
            series.grid.shape, np.float32
        )
    folder.mkdir()
    image = nib.Nifti1Image(data, series.affine)
    image.header["pixdim"][4] = 1.25
    image.to_filename(folder / "sub-01_task-rest_bold.nii")
    times_s = np.linspace(0, 1.2, data.shape[2]).tolist()
    sidecar = {"RepetitionTime": 1.25, "PhaseEncodingDirection": "j", "SliceTiming": times_s}
    (folder / "sub-01_task-rest_bold.json").write_text(json.dumps(sidecar))
