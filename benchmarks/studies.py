"""The datasets that whole calls are timed on. All are made from one real animal's T1w and EPI."""

import json
from collections.abc import Iterable
from functools import cache
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.harness import moving_epi
from macaqueprep.dataset import raw_writer
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.nifti import write_volume
from macaqueprep.spatial.resampling import resample
from tests.support import tasks
from tests.support.datasets import real_volume

DAY_FRAMES = 200
_REPETITION_TIME_S = 1.25
_SAME_SIZE = np.eye(4)


@cache
def fine_t1w() -> Volume:
    """The animal of the EPI has a 1 mm T1w. Interpolated, it costs what one at 0.5 mm does."""
    scan = real_volume("bids/sub-01/anat/sub-01_T1w")
    return resample(scan, scan.grid.with_voxel_size(0.5), method="cubic")


@cache
def warped_frames() -> Series:
    return moving_epi(100, is_warped=True)[0]


@cache
def _quiet_frames() -> Series:
    return moving_epi(DAY_FRAMES, is_warped=False, noise_sd=0)[0]


def write_awake_animal(root: Path, n_frames: int, voxel_size_mm: float | None = None) -> Path:
    """One resting run, in which each frame has a warp of its own."""
    series = warped_frames()
    if voxel_size_mm:
        grid = series.grid.with_voxel_size(voxel_size_mm)
        frames = [resample(Volume(frame, series.affine), grid).data for frame in series.frames]
        series = Series(np.array(frames), grid.affine)
    _write_anatomy(root)
    _write_run(root / "sub-01/func/sub-01_task-rest", series, range(n_frames), 5)
    return root


def write_day(root: Path, run_numbers: Iterable[int]) -> Path:
    """Runs of a block design. Each starts with the head in another place, and has its own noise."""
    _write_anatomy(root)
    for number in run_numbers:
        stem = root / f"sub-01/func/sub-01_task-blocks_run-{number:02d}"
        _write_run(stem, _quiet_frames(), range(9 * number, 9 * number + DAY_FRAMES), 15)
        events = [(10 + 40 * n, 20, ("faces", "objects")[(n + number) % 2]) for n in range(6)]
        tasks.write_events(Path(f"{stem}_events.tsv"), events)
    return root


def write_days(root: Path, days: range, n_frames: int) -> Path:
    """Ten such runs in each session, of two animals. The second is the first, a little larger."""
    for place, (animal, size) in enumerate({"sub-01": 1.0, "sub-02": 1.05}.items()):
        larger = np.diag([size, size, size, 1])
        _write_anatomy(root, animal, larger)
        series = Series(_quiet_frames().frames, larger @ _quiet_frames().affine)
        for day, number in product(days, range(10)):
            stem = (
                root
                / f"{animal}/ses-{day:02d}/func/{animal}_ses-{day:02d}_task-blocks_run-{number}"
            )
            first = 200 * place + 10 * day + number
            _write_run(stem, series, range(first, first + n_frames), 15)
            events = [(5 + 18 * n, 9, ("faces", "objects")[(n + number) % 2]) for n in range(4)]
            tasks.write_events(Path(f"{stem}_events.tsv"), events)
    return root


def _write_anatomy(root: Path, animal: str = "sub-01", larger: np.ndarray = _SAME_SIZE) -> None:
    raw_writer.write_dataset_description(root, "Benchmark")
    if not (path := root / f"{animal}/anat/{animal}_T1w.nii.gz").exists():
        write_volume(path, Volume(fine_t1w().data, larger @ fine_t1w().affine))


def _write_run(stem: Path, series: Series, steps: range, noise_sd: float) -> None:
    """The frames forwards and backwards in turn, with fresh noise, as uncompressed int16."""
    order = np.pad(np.arange(len(series)), (0, steps.stop), mode="reflect")[list(steps)]
    random = np.random.default_rng(steps.start)
    data = np.empty((*series.grid.shape, len(order)), np.int16, order="F")
    for index, source in enumerate(order):
        noise = noise_sd * random.standard_normal(series.grid.shape, np.float32)
        data[..., index] = np.abs(series.frames[source] + noise)
    stem.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data, series.affine)
    image.header["pixdim"][4] = _REPETITION_TIME_S
    image.to_filename(f"{stem}_bold.nii")
    sidecar = {
        "RepetitionTime": _REPETITION_TIME_S,
        "PhaseEncodingDirection": "j",
        "SliceTiming": np.linspace(0, 1.2, data.shape[2]).tolist(),
    }
    Path(f"{stem}_bold.json").write_text(json.dumps(sidecar))
