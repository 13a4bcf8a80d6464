"""Rigid motion: time and error together, beside the fastest programs that install."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row, moving_epi, planted_motion, timed
from benchmarks.peers import run_afni, run_peer
from macaqueprep.func.motion import estimate_motion
from macaqueprep.spatial.images import Series, Volume, dilate, mask_points_mm
from macaqueprep.spatial.nifti import write_series, write_volume
from tests.support.measures import distances_mm

_N_FRAMES = 20


def measure(n_threads: int) -> Iterator[Row]:
    series, mask = moving_epi(_N_FRAMES, is_warped=False)
    brain = Volume(mask, series.affine)
    estimate_motion(Series(series.frames[:9], series.affine), series.frames[0], mask)  # compiles
    with threadpool_limits(1):
        found = {"ours": timed(lambda: estimate_motion(series, series.frames[0], mask, n_threads))}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_series(folder / "series.nii", series, 1.25)
        if took_s := run_peer("nipy", folder, n_threads):
            found["nipy"] = np.load(folder / "motion.npy"), took_s
        found |= _afni(series, folder, n_threads)
        if shutil.which("mrregister"):
            found["MRtrix"] = _mrtrix(series, brain, folder, n_threads)
    points_mm, truth = mask_points_mm(brain)[::20], planted_motion(series)
    scores = {}
    for name, (motion, took_s) in found.items():
        errors_mm = [distances_mm(*pair, points_mm) for pair in zip(motion, truth, strict=True)]
        scores[name] = (took_s, float(np.mean(errors_mm)))
        yield Row(f"Motion, {name}: ms a frame", 1000 * took_s / _N_FRAMES)
        yield Row(f"Motion, {name}: mean error (mm)", scores[name][1])
    fastest_s = min((took_s for name, (took_s, _) in scores.items() if name != "ours"), default=0)
    yield Row("Motion: times faster than the fastest peer", fastest_s / scores["ours"][0])
    n_better = sum(np.less(score, scores["ours"]).all() for score in scores.values())
    yield Row("Motion: peers that are both faster and more accurate", n_better, at_most=0)


def _afni(series: Series, folder: Path, n_threads: int) -> dict[str, tuple[np.ndarray, float]]:
    """It writes no frames, since ours are not resampled here either. It uses one thread."""
    command = "3dvolreg -base 0 -prefix NULL -1Dmatrix_save found.aff12.1D series.nii"
    if not (took_s := run_afni(command, folder, n_threads)):
        return {}
    matrices = np.tile(np.eye(4), (len(series), 1, 1))
    matrices[:, :3] = np.loadtxt(folder / "found.aff12.1D").reshape(-1, 3, 4)
    # AFNI works on the nearest cardinal grid, in LPS.
    cardinal = nib.orientations.inv_ornt_aff(nib.io_orientation(series.affine), series.grid.shape)
    step = np.linalg.inv(cardinal)[:3, :3] * series.grid.voxel_size_mm
    to_afni = np.diag([-1, -1, 1, 1]) @ nib.affines.from_matvec(step, series.affine[:3, 3])
    to_afni = to_afni @ np.linalg.inv(series.affine)
    return {"3dvolreg": (np.linalg.inv(to_afni) @ matrices @ to_afni, took_s)}


def _mrtrix(
    series: Series, brain: Volume, folder: Path, n_threads: int
) -> tuple[np.ndarray, float]:
    write_volume(folder / "mask.nii", dilate(brain, 2.0))
    for number, frame in enumerate(series.frames):
        write_volume(folder / f"{number}.nii", Volume(frame, series.affine))

    def register(number: int) -> np.ndarray:
        flags = f"-type rigid -mask2 mask.nii -rigid_init_translation none -rigid {number}.txt"
        command = f"mrregister {number}.nii 0.nii {flags} -quiet -nthreads {n_threads}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        return np.loadtxt(folder / f"{number}.txt")

    return timed(lambda: np.array([register(number) for number in range(len(series))]))
