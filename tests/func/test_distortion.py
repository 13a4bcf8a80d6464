import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from macaqueprep.errors import ProcessingError
from macaqueprep.func.distortion import measured_field
from macaqueprep.func.distortion.dynamic import DynamicDistortion, judge_axis
from macaqueprep.func.distortion.frame_fit import FrameFit
from macaqueprep.func.distortion.measured_field import shift_from_pair
from macaqueprep.func.distortion.shift_fit import sample_shifted
from macaqueprep.func.motion import estimate_motion
from macaqueprep.func.resampling import resample_series
from macaqueprep.simulate.animal import Placement
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.spline_basis import SplineBasis, evaluate, gram, project
from tests.support.awake import make_session
from tests.support.distortion import distort, random_field
from tests.support.frame_warps import block_effects, correct_frames, found_shifts


@pytest.fixture(scope="module")
def session(animal):
    return make_session(animal, Placement("sphinx", (5, 0, 2), voxel_order="LPS"))


def as_series(session, images):
    return Series(np.array([session.noisy(i)[..., 0] for i in images], np.float32), session.affine)


def test_planted_distortion_moves_tissue_forward_and_keeps_its_sum():
    line = np.exp(-0.5 * ((np.arange(60) - 25) / 3) ** 2).reshape(1, 1, -1)
    moved = distort(line, 0.1 * np.arange(60).reshape(1, 1, -1), axis=2).ravel()
    assert moved.sum() == pytest.approx(line.sum(), rel=1e-3)
    assert np.average(np.arange(60), weights=moved) == pytest.approx(27.5, abs=0.01)


def test_warps_are_recovered_together_with_rigid_motion(session):
    shifts = [
        size * random_field(session.brain, 1.5, 12, session.random) for size in [0, 2] * 5 + [0] * 3
    ]
    sideways = np.linspace(0, 0.6, len(shifts))
    frames = [
        distort(
            ndimage.shift(session.image, (x, 0, 0)),
            ndimage.shift(s, (x, 0, 0), mode="nearest"),
            session.axis,
        )
        for x, s in zip(sideways, shifts, strict=True)
    ]
    series = as_series(session, frames)
    fit, corrected = correct_frames(series, session.brain, session.axis)
    found = found_shifts(fit, series.grid, session.brain)
    error = found[..., session.axis] - np.array(shifts)[:, session.brain]
    assert np.abs(error).mean() < 0.15 * np.abs(shifts)[:, session.brain].mean()
    np.testing.assert_allclose(found[..., 0].mean(axis=1), sideways, atol=0.02)
    assert (
        corrected[:, session.brain].std(axis=0).mean()
        < 1.15 * 12
        < 0.5 * series.frames[:, session.brain].std(axis=0).mean()
    )
    # The mean would hide one frame whose fit has wandered off.
    brain = corrected[:, session.brain]
    assert (brain - np.median(brain, axis=0)).std(axis=1).max() < 1.4 * 12


def test_activation_is_neither_erased_nor_spread(session):
    kept, elsewhere = block_effects(
        session.image, session.affine, session.brain, session.axis, noise=12
    )
    assert kept > 0.95
    assert elsewhere < 0.2  # percent, in the worst voxel: a tenth of the response


@pytest.mark.parametrize(("axis", "size_voxels"), [(None, 0), (0, 0.4), (2, 0.4)])
def test_the_axis_is_taken_from_the_data_only_when_it_is_there(session, axis, size_voxels):
    sizes = size_voxels * (np.arange(14) % 4 == 1)
    frames = [
        distort(session.image, s * random_field(session.brain, 1.5, 15, session.random), axis or 0)
        for s in sizes
    ]
    series = as_series(session, frames)
    series.frames[6, 10:20, 10:30] *= 1.2  # an artefact that is no warp
    motion = estimate_motion(series, series.frames[0], session.brain)
    assert (
        DynamicDistortion(series, motion, series.frames[0], session.brain, 2).distorted_axis(
            np.ones(14)
        )
        == axis
    )


@pytest.mark.parametrize(("moved_along", "is_warped"), [(0, False), (2, False), (0, True)])
def test_a_head_that_moves_by_a_voxel_neither_makes_an_axis_nor_hides_one(
    session, moved_along, is_warped
):
    shift = is_warped * 0.6 * random_field(session.brain, 1.5, 15, np.random.default_rng(0))
    images = [session.image, distort(session.image, shift, 1), session.image] * 2
    moved = [np.roll(image, 1, moved_along) for image in images]
    series = as_series(session, images + moved)
    motion = estimate_motion(series, series.frames[0], session.brain)
    dynamic = DynamicDistortion(series, motion, series.frames[0], session.brain)
    assert dynamic.distorted_axis(np.ones(12)) == (1 if is_warped else None)


@pytest.mark.parametrize("axis", range(3))
def test_the_fit_of_a_frame_of_noise_neither_worsens_nor_mends_it(session, axis):
    """Or one axis would seem to have mended the frame."""
    mask, shape = Volume(session.brain, session.affine), np.array(session.brain.shape)
    basis = SplineBasis.over(0 * shape, shape - 1, np.full(3, 8.0))
    fit = FrameFit(session.image.astype(np.float32), mask, basis, axis, binning=2)
    start = np.eye(4), np.zeros(np.prod(basis.shape), np.float32)
    for noise in np.random.default_rng(axis).rayleigh(12, (10, *shape)).astype(np.float32):
        end = fit.refine(noise, *start, 15, 0.015)[:2]
        before, after = (fit.misfit(fit.residuals(noise, *state)) for state in (start, end))
        assert 0.5 * before < after <= before


@pytest.mark.parametrize(("given_axis", "severities"), [(1, []), (None, ["note"]), (0, ["warn"])])
def test_the_user_hears_if_the_sidecar_does_not_give_the_axis_that_is_seen(given_axis, severities):
    assert [finding.severity for finding in judge_axis(given_axis, 1)] == severities


def false_response(session, size_voxels, course, percent):
    """Frames that are warped by this course, and whose bright voxels at one end respond to blocks.

    Returns a function of their corrections: the RMS effect of the blocks, in percent, in the same
    frames without the response and the noise, away from that end.
    """
    is_on = np.arange(len(course)) // 6 % 2 == 1
    shift = size_voxels * random_field(session.brain, 1.5, 20, np.random.default_rng(1))
    warped = np.array([distort(session.image, a * shift, session.axis) for a in course])
    along = np.indices(session.image.shape)[session.axis]
    responds = session.brain & (along < np.quantile(along[session.brain], 0.3))
    responds &= session.image > np.median(session.image[session.brain])
    quiet = session.brain & (along > np.quantile(along[session.brain], 0.4))
    series = as_series(session, warped * (1 + percent / 100 * np.multiply.outer(is_on, responds)))
    motion = estimate_motion(series, series.frames[0], session.brain)
    no_outliers = np.zeros(len(course), bool)
    design = np.column_stack([is_on, np.ones(len(course))])

    def left(fit):
        grid = series.grid
        given = (fit.reference_to_frame if fit else motion, grid, grid.points_mm())
        frames = resample_series(Series(warped, series.affine), *given, warps=fit and fit.warps)
        effect, level = np.linalg.lstsq(design, frames.frames[:, quiet])[0]
        return 100 * effect.std() / level.mean()

    return DynamicDistortion(series, motion, series.frames[0], session.brain, 2, no_outliers), left


@pytest.mark.parametrize("given_axis", [0, pytest.param(None, marks=pytest.mark.validation)])
def test_a_warp_that_no_frame_shows_is_found_in_all_together(session, given_axis):
    dynamic, left = false_response(session, 0.03, np.arange(36) // 6 % 2, percent=0)
    assert dynamic.distorted_axis(np.ones(36)) is None
    fit = dynamic.estimate_faint(np.ones(36, bool), given_axis)
    assert fit.warps.axis == session.axis != 0
    assert left(fit) < 0.25 * left(None)


@pytest.mark.validation
def test_a_wide_response_is_no_faint_warp(session):
    dynamic, _ = false_response(session, 0, np.zeros(36), percent=5)
    assert dynamic.estimate_faint(np.ones(36, bool), session.axis) is None


def test_a_wide_response_adds_nothing_to_the_warps_of_single_frames(session):
    dynamic, left = false_response(session, 0.2, (-1.0) ** np.arange(36), percent=5)
    assert left(dynamic.estimate(session.axis, np.ones(36, bool))) < 0.1


def test_a_pair_with_unequal_readouts_and_a_moved_head_gives_the_shift(session):
    shift = session.shift(1)
    first = session.noisy(distort(session.image, shift, session.axis))[..., 0]
    second = 1.3 * session.noisy(distort(session.image, -0.6 * shift, session.axis))[..., 0]
    moved = nib.affines.from_matvec(np.eye(3), [5, 0, 0]) @ session.affine
    found, _ = shift_from_pair(
        Volume(first, session.affine), Volume(second, moved), session.axis, 0.6
    )
    assert np.abs(found.voxels.data - shift)[session.brain].mean() < 0.12


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (-np.pi, np.pi),
        (-4096, 4096),
        (0, 4096),
        (-2048, 2048),
        (-180, 180),
        (0, 6283.2),
        (-3141.6, 3141.6),
    ],
)
def test_every_phase_scale_becomes_radians(low, high):
    share = np.linspace(0.001, 0.999, 50)
    np.testing.assert_allclose(
        measured_field.as_radians(low + share * (high - low))[0], (2 * share - 1) * np.pi, atol=1e-3
    )


def test_a_label_counts_for_small_phases_and_an_odd_range_is_uncertain():
    phase = np.linspace(-14, 14, 9)
    np.testing.assert_array_equal(measured_field.as_radians(phase, says_radians=True)[0], phase)
    assert measured_field.as_radians(phase * 4096 / 14, says_radians=True)[
        0
    ].max() == pytest.approx(np.pi)
    assert [measured_field.as_radians(phase * n)[1] for n in (1, 100)] == [False, False]


@pytest.mark.parametrize("offset_mm", [0, 150])
def test_a_pair_that_does_not_belong_together_is_refused(session, offset_mm):
    other = Volume(
        session.random.uniform(0, 900, session.image.shape),
        nib.affines.from_matvec(np.eye(3), [offset_mm, 0, 0]) @ session.affine,
    )
    with pytest.raises(ProcessingError, match="its two directions"):
        shift_from_pair(Volume(session.image, session.affine), other, session.axis)


@pytest.mark.parametrize("axis", range(3))
def test_wraps_are_found_along_any_axis(axis):
    ramp = 11.0 * (np.indices((20, 20, 20))[axis] - 9.5)
    found = measured_field.field_from_hertz(
        Volume((ramp + 50) % 100 - 50, np.eye(4)), np.ones(ramp.shape, bool)
    )
    assert np.abs(found.data - ramp).mean() < 3


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_field_in_hertz_is_unwrapped_only_if_it_needs_it(session, is_wrapped):
    field_hz = 2 * (session.field_hz - np.median(session.field_hz[session.brain]))
    stored = (field_hz + 50) % 100 - 50 if is_wrapped else field_hz
    found = measured_field.field_from_hertz(Volume(stored, session.affine), session.brain)
    assert np.abs(found.data - field_hz)[session.brain].mean() < 1.5


@given(st.integers(0, 2**16))
def test_separable_products_equal_the_dense_ones(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(3, 9, 3)
    basis = SplineBasis.over(np.zeros(3), shape - 1.0, random.uniform(2, 6, 3))
    positions = [np.arange(size) for size in shape]
    values, slopes = basis.factors(positions), basis.factors(positions, 1)
    dense, dense_slopes = (np.kron(np.kron(f[0], f[1]), f[2]) for f in (values, slopes))
    image, coefficients = random.normal(size=shape), random.normal(size=dense.shape[1])
    np.testing.assert_allclose(dense.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(
        evaluate(coefficients, values).ravel(), dense @ coefficients, atol=1e-4
    )
    np.testing.assert_allclose(project(image, values), dense.T @ image.ravel(), atol=1e-4)
    np.testing.assert_allclose(
        gram(image, values, slopes), dense.T * image.ravel() @ dense_slopes, atol=1e-4
    )


def test_line_sampling_is_exact_for_a_parabola():
    places = np.arange(20, dtype=np.float32).reshape(1, 1, -1)
    values, slopes = sample_shifted(places**2, np.full_like(places, 1.3))
    np.testing.assert_allclose(values[..., :16], (places[..., :16] + 1.3) ** 2, rtol=1e-5)
    np.testing.assert_allclose(slopes[..., :16], 2 * (places[..., :16] + 1.3), rtol=1e-4)
