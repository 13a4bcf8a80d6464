"""Whole calls on an awake animal with 500 and with 5,000 frames, beside the ANTs recipe."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.ants_recipe import N_TIMED_FRAMES, participant_seconds
from benchmarks.harness import Row, moving_epi, timed
from benchmarks.report import measure_pages
from macaqueprep.anat.preparation import find_anatomical_pose
from macaqueprep.func.resampling import series_grid
from macaqueprep.spatial.images import Series, Volume, mask_centre_mm
from macaqueprep.spatial.nifti import write_volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import rigid_part
from macaqueprep.templates.loading import load_template, locate_template
from tests.support.datasets import NMT_DIR, real_volume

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
    page_rows: list[Row]

    @property
    def run_s(self) -> float:
        return sum(seconds for step, seconds in self.steps_s if "task-" in step)


def measure(n_threads: int) -> Iterator[Row]:
    series, _ = moving_epi(100, is_warped=True)
    t1w = _fine_t1w()
    short = _call(t1w, series, 500, n_threads)
    yield from (Row(f"{step} (s)", seconds) for step, seconds in short.steps_s)
    yield Row("500 frames: whole call (s)", short.total_s)
    yield Row("500 frames: peak memory (GB)", short.peak_gb, at_most=4)
    yield Row("500 frames: output (GB)", short.disk_gb)
    yield from short.page_rows
    once_s, frames_s = _peer_seconds(t1w, series, 500)
    yield Row("500 frames: ANTs, anatomy and coregistration (s)", once_s)
    yield Row(f"500 frames: ANTs, frames, scaled from {N_TIMED_FRAMES} (s)", frames_s)
    yield Row("500 frames: times faster", (once_s + frames_s) / short.total_s, at_least=12)
    long = _call(t1w, series, 5000, n_threads)
    yield Row("5,000 frames: whole call (s)", long.total_s)
    yield Row(
        "5,000 frames: the run's steps, times those of 500", long.run_s / short.run_s, at_most=11
    )
    limit_gb = 2 * 5000 * series.frames[0].nbytes / 1e9 + 2
    yield Row("5,000 frames: peak memory (GB)", long.peak_gb, at_most=limit_gb)


def _fine_t1w() -> Volume:
    """The animal of the EPI has a 1 mm T1w. Interpolated, it costs what one at 0.5 mm does."""
    scan = real_volume("bids/sub-01/anat/sub-01_T1w")
    return resample(scan, scan.grid.with_voxel_size(0.5), method="cubic")


def _peer_seconds(t1w: Volume, series: Series, n_frames: int) -> tuple[float, float]:
    template = load_template(locate_template(NMT_DIR, offline=True))
    pose = find_anatomical_pose(t1w, template, RegistrationOptions()).target_to_scan
    to_upright = np.linalg.inv(rigid_part(pose, mask_centre_mm(template.brain_mask)))
    grid = series_grid(template.brain_mask, 1.25)
    return participant_seconds(
        Volume(t1w.data, to_upright @ t1w.affine),
        Series(series.frames, to_upright @ series.affine),
        n_frames,
        template,
        Volume(np.zeros(grid.shape), grid.affine),
    )


def _call(t1w: Volume, series: Series, n_frames: int, n_threads: int) -> _Call:
    with tempfile.TemporaryDirectory() as name:
        bids_dir = Path(name) / "bids"
        write_volume(bids_dir / "sub-01/anat/sub-01_T1w.nii.gz", t1w)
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
        page_rows = list(measure_pages(Path(name, "out"))) if n_frames == 500 else []
    steps = re.findall(r"^(.+): done in ([\d.]+) s$", text, re.MULTILINE)
    return _Call(
        [(step, float(s)) for step, s in steps],
        total_s,
        int(text.split()[-1]) * 1024 / 1e9,
        disk_gb,
        page_rows,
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
