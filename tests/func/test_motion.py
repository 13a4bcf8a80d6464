import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.func import motion as parameters
from macaqueprep.func.motion import estimate_motion
from macaqueprep.func.resampling import always_in_view, resample_series, series_grid
from macaqueprep.simulate.animal import Placement
from macaqueprep.simulate.scans import RunDesign, simulate_run
from macaqueprep.spatial.images import Grid, Series, Volume, mask_points_mm
from tests.support.datasets import SPHINX
from tests.support.measures import distances_mm, motion_error_mm


def moving_run(animal, placement, wander_mm, **options):
    design = RunDesign(
        n_frames=12, wander_mm=wander_mm, bias_strength=0, n_bright_frames=0, **options
    )
    run = simulate_run(animal, placement, design)
    points = nib.affines.apply_affine(
        np.linalg.inv(run.head_to_scanner[0]), run.series.grid.points_mm()
    )
    mask = animal.sample(animal.template.brain_mask.data, animal.template_points(points.T), order=0)
    return run, mask.reshape(run.series.grid.shape)


def error_mm(run, series, mask):
    motion = estimate_motion(series, series.frames[0], mask, n_threads=2)
    return motion_error_mm(
        motion, run.head_to_scanner, 0, mask_points_mm(Volume(mask, series.affine))
    )


@pytest.fixture(scope="module")
def restless(animal):
    return moving_run(animal, Placement("sphinx", (8, 0, 3), (90, 0, -40), "LIP"), 0.3)


def test_planted_motion_is_recovered(restless):
    run, mask = restless
    assert error_mm(run, run.series, mask) < 0.02


def test_jumps_of_several_millimetres_are_recovered(animal):
    run, mask = moving_run(animal, Placement(), 1.5)
    assert np.abs(run.head_to_scanner[:, :3, 3]).max() > 4
    assert error_mm(run, run.series, mask) < 0.04


def test_a_thin_slab_is_enough(restless):
    run, mask = restless
    slab = Series(
        run.series.frames[..., 24:36].copy(),
        run.series.grid.subgrid(np.array([0, 0, 24]), np.ones(3)).affine,
    )
    assert error_mm(run, slab, mask[..., 24:36]) < 0.05


def test_gain_changes_and_a_bright_artefact_do_not_pass_for_motion(restless):
    run, mask = restless
    frames = run.series.frames * np.linspace(1, 1.4, 12, dtype=np.float32)[:, None, None, None]
    frames[1:, 8:16, 18:26, 20:30] += 1500
    assert error_mm(run, Series(frames, run.series.affine), mask) < 0.05


def test_a_blank_frame_stays_put_and_threads_change_nothing(restless):
    run, mask = restless
    series = Series(
        run.series.frames * (np.arange(12) != 5).astype(np.float32)[:, None, None, None],
        run.series.affine,
    )
    one, three = (estimate_motion(series, series.frames[0], mask, n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
    np.testing.assert_allclose(one[5], np.eye(4), atol=1e-12)


def test_resampling_with_the_true_motion_holds_the_brain_still(restless):
    run, mask = restless
    truth, grid = run.head_to_scanner @ np.linalg.inv(run.head_to_scanner[0]), run.series.grid
    aligned = resample_series(run.series, truth, grid, grid.points_mm())
    noise = 900 / 60
    assert run.series.frames.std(axis=0)[mask].mean() > 2 * noise
    assert aligned.frames.std(axis=0)[mask].mean() < 1.05 * noise


@pytest.mark.parametrize("header", [np.eye(4), SPHINX], ids=["upright", "sphinx"])
def test_parameters_are_named_by_the_animals_axes(header):
    centre = np.array([5.0, 60, -20])
    turn = Rotation.from_euler("z", 1, degrees=True).as_matrix()
    movement = nib.affines.from_matvec(turn, centre - turn @ centre + [0, 0.3, 0])
    matrices = np.array([np.eye(4), header @ movement @ np.linalg.inv(header)])
    axes = parameters.anatomical_axes(Grid((9, 9, 9), np.diag([-1.0, 1, 1, 1])), header)
    values = parameters.motion_parameters(matrices, header[:3, :3] @ centre, axes)
    np.testing.assert_allclose(values[1], [0, 0.3, 0, 0, 0, np.radians(1)], atol=1e-9)
    np.testing.assert_allclose(parameters.enorm(values), [0, np.hypot(0.3, 1)])
    np.testing.assert_allclose(
        parameters.framewise_displacement_mm(values), [np.nan, 0.3 + 27 * np.pi / 180]
    )


def test_a_voxel_that_leaves_the_view_once_is_out():
    grid = Grid((10, 10, 10), np.eye(4))
    motion = np.array([np.eye(4), nib.affines.from_matvec(np.eye(3), [0, 0, 1.7])])
    seen = always_in_view(grid, motion, grid.points_mm()).reshape(grid.shape)
    assert seen[..., :8].all()
    assert not seen[..., 8:].any()


@pytest.mark.parametrize("size_mm", [0.75, 1.25, 1.5, 2.0])
def test_output_grid_covers_the_brain_and_no_voxel_spans_the_midline(template, size_mm):
    grid = series_grid(template.brain_mask, size_mm)
    points, brain = grid.points_mm(), mask_points_mm(template.brain_mask)
    np.testing.assert_allclose(grid.voxel_size_mm, size_mm)
    assert np.abs(points[:, 0]).min() == pytest.approx(size_mm / 2)
    assert (points.min(axis=0) < brain.min(axis=0)).all()
    assert (points.max(axis=0) > brain.max(axis=0)).all()


@pytest.mark.parametrize("share", [0.1, 0.25])
def test_a_response_in_the_outer_brain_does_not_pass_for_motion(animal, share):
    run, mask = moving_run(animal, Placement(), 0, snr=1e6)
    image, y = run.series.frames[0], np.indices(mask.shape)[1]
    rim = mask & (ndimage.distance_transform_edt(mask) < 3.5)
    active = rim & (y <= np.quantile(y[rim], share * mask.sum() / rim.sum()))
    is_on = np.arange(40) // 5 % 2 == 1
    frames = image * (1 + 0.03 * np.multiply.outer(is_on, active))
    frames += np.random.default_rng(0).normal(0, 12, frames.shape)
    series = Series(frames.astype(np.float32), run.series.affine)
    motion = estimate_motion(series, series.frames[0], mask, n_threads=2)
    points_mm = mask_points_mm(Volume(mask, series.affine))
    assert distances_mm(motion[is_on].mean(0), motion[~is_on].mean(0), points_mm).mean() < 0.004
