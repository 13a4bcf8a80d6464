import numpy as np
import pytest

from macaqueprep.records.details import RunDetails
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.spatial.wrap_around import Roll, find_wrap_around
from tests.support.artefacts import folded
from tests.support.datasets import SPHINX


@pytest.fixture(scope="module")
def head(template):
    noise = np.random.default_rng(0).normal(0, 15, template.grid.shape)
    coil_gain = np.linspace(0.7, 1.3, len(noise))[:, None, None]
    return np.abs(template.head.data * coil_gain + noise).astype(np.float32)


def wrap_in(data, template, moved_voxels):
    """`data` is the template's head in a sphinx header, with its brain moved by these voxels."""
    affine = SPHINX @ template.grid.subgrid(-np.array(moved_voxels), np.array(data.shape)).affine
    scan, targets = Volume(data, affine), {"T1w": template.head}
    pose = Pose(SPHINX, "T1w", 1)
    return scan, find_wrap_around(scan, pose, targets, template.brain_mask, fit_scale=True)


def slices_to_wrap(template, axis, share):
    return int(np.quantile(np.nonzero(template.brain_mask.data)[axis], share))


@pytest.mark.parametrize(("axis", "share"), [(0, 0.45), (0, 0.9), (1, 0.05), (1, 0.7), (2, 0.2)])
def test_a_wrapped_brain_comes_back_to_its_place(head, template, axis, share):
    shift = -slices_to_wrap(template, axis, share) + head.shape[axis] * (share > 0.5)
    scan, wrap = wrap_in(np.roll(head, shift, axis), template, np.eye(3)[axis] * shift)
    assert wrap.axes == (axis,)
    assert wrap.share == pytest.approx(min(share, 1 - share), abs=0.03)
    brain = template.brain_mask.data
    points_mm = template.grid.points_mm()[brain.ravel()] @ SPHINX[:3, :3].T
    np.testing.assert_allclose(sample_at(wrap.roll.unwrap(scan), points_mm), head[brain], atol=0.1)


def test_a_brain_that_lies_on_other_tissue_is_not_rolled(head, template):
    n_slices = slices_to_wrap(template, 1, 0.12)
    _, wrap = wrap_in(folded(head, 1, n_slices), template, [0, -n_slices, 0])
    assert wrap.roll is None
    assert wrap.coverage == pytest.approx(0.88, abs=0.03)


def test_a_cropped_brain_is_not_taken_for_a_wrapped_one(head, template):
    n_slices = slices_to_wrap(template, 0, 0.1)
    assert wrap_in(head[n_slices:], template, [-n_slices, 0, 0])[1] is None
    # The two cuts of this one are mirror images.
    assert wrap_in(head[n_slices:-n_slices], template, [-n_slices, 0, 0])[1] is None


def test_images_frames_and_points_are_rolled_alike():
    data = np.random.default_rng(0).random((6, 7, 8), np.float32)
    raw, roll = Volume(data, SPHINX @ np.diag([2, 1, 3, 1])), Roll((-2, 0, 3))
    unwrapped = roll.unwrap(raw)
    points_mm = roll.unwrap_points(raw.grid.points_mm(), raw.grid)
    np.testing.assert_allclose(sample_at(unwrapped, points_mm), data.ravel(), atol=1e-5)
    series = roll.unwrap_series(Series(data[None].copy(), raw.affine))
    assert series.grid.matches(unwrapped.grid) and (series.frames[0] == unwrapped.data).all()
    roll.record_in(details := RunDetails())
    back = Roll.from_details(details).rewrap(unwrapped)
    assert back.grid.matches(raw.grid) and (back.data == data).all()
