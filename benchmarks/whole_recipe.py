"""A whole call on the awake animal, beside the papers' recipe in ANTs."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.ants_recipe import N_TIMED_FRAMES, participant_seconds
from benchmarks.harness import Row
from benchmarks.studies import fine_t1w, warped_frames, write_awake_animal
from benchmarks.usage import measured_call, warm_up
from macaqueprep.anat.preparation import find_anatomical_pose
from macaqueprep.func.resampling import series_grid
from macaqueprep.spatial.images import Series, Volume, mask_centre_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.transforms import rigid_part
from macaqueprep.templates.loading import load_template, locate_template
from tests.support.datasets import NMT_DIR


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name, "warm"))
        bids_dir = write_awake_animal(Path(name, "bids"), 500)
        ours = measured_call(bids_dir, Path(name, "out"), n_threads)
    once_s, frames_s = _peer_seconds(fine_t1w(), warped_frames(), 500)
    yield Row("500 frames: ours (s)", ours.wall_s)
    yield Row("500 frames: ANTs, anatomy and coregistration (s)", once_s)
    yield Row(f"500 frames: ANTs, frames, scaled from {N_TIMED_FRAMES} (s)", frames_s)
    yield Row("500 frames: times faster", (once_s + frames_s) / ours.wall_s, at_least=12)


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
