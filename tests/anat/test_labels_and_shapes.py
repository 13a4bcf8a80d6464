from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from macaqueprep.anat.atlases import carry_atlases, modal_smooth, without_strays
from macaqueprep.anat.study_template import Member, build_study_mean, trimmed_mean
from macaqueprep.progress import Progress
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial import ants_engine
from macaqueprep.spatial.images import Volume, mask_centre_mm, mask_volume_ml
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import no_warp
from macaqueprep.templates.model import Parcellation, Region
from tests.support.measures import local_correlation


def test_modal_smoothing_takes_off_specks_and_keeps_flat_borders():
    clean = np.repeat([1, 2], 500).reshape(10, 10, 10)
    speckled = clean.copy()
    speckled[2, 3, 3], speckled[7, 5, 5] = 2, 1
    np.testing.assert_array_equal(modal_smooth(speckled), clean)


@given(st.integers(0, 10**6), st.integers(2, 60))
def test_modal_smoothing_loses_no_label(seed, n_labels):
    labels = np.random.default_rng(seed).zipf(1.5, (6, 7, 8)).clip(max=n_labels)
    assert set(modal_smooth(labels).ravel()) == set(labels.ravel())


def test_a_stray_speck_joins_what_surrounds_it_and_a_true_second_piece_stays():
    labels = np.zeros((20, 12, 12), int)
    labels[:6], labels[6:12], labels[15:17, :2, :2], labels[3, 3, 3] = 1, 2, 1, 3
    spoiled = labels.copy()
    spoiled[9, 5, 5] = spoiled[18, 9, 9] = 1
    grid = Volume(labels, np.eye(4)).grid
    np.testing.assert_array_equal(without_strays(spoiled, grid), labels)


def test_a_coarse_grid_keeps_a_tiny_region_and_the_nesting_of_levels(template):
    dot = np.zeros(template.grid.shape, np.int16)
    dot[20, 50, 30] = 7
    atlases = (*template.parcellations[:2], Parcellation("Dot", None, dot, (Region(7, "dot", ""),)))
    grid = template.grid.with_voxel_size(4.0)
    assert not resample(template.head.with_data(dot), grid, method="labels").data.any()
    lobes, halves, found = (
        labels.data
        for _, labels, _ in carry_atlases(
            replace(template, parcellations=atlases), grid, np.eye(4), no_warp(np.eye(4)), None
        )
    )
    assert np.count_nonzero(found) == 1
    np.testing.assert_array_equal(lobes, np.where(halves, (halves - 3) // 2, 0))


def test_the_trimmed_mean_is_scipys_and_skips_what_is_missing():
    images = np.random.default_rng(0).normal(size=(10, 4, 4, 4))
    expected = stats.trim_mean(images, 0.1)
    found = trimmed_mean(np.concatenate([images, np.full((2, 4, 4, 4), np.nan)]))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.validation
def test_the_mean_of_opposite_warps_is_the_template_at_the_animals_size(template):
    members, brain = [], template.brain_mask
    for sign in (1, -1):
        animal = Animal(template, 2, warp_rms_mm=1.5 * sign, size=(0.9, 0.9, 0.9))
        scan = simulate_t1w(animal, Placement("sphinx"), 1.0, bias_strength=0)
        to_head = np.diag([0.9, 0.9, 0.9, 1])
        to_head[:3, 3] = -0.9 * mask_centre_mm(brain)
        members.append(Member(scan.volume, Placement("sphinx").head_to_scanner() @ to_head))
    to_truth = np.diag([1 / 0.9] * 3 + [1])
    to_truth[:3, 3] = (1 - 1 / 0.9) * mask_centre_mm(brain)
    likenesses = []
    for n_iterations in (0, 2):
        mean = build_study_mean(
            members, brain, n_iterations, False, RegistrationOptions(2), Progress()
        )
        truth = resample(template.head, mean.head.grid, to_truth).data
        likenesses.append(local_correlation(truth, mean.head.data, mean.brain_mask.data))
    assert likenesses[1] > max(likenesses[0] + 0.02, 0.9)
    assert mask_volume_ml(mean.brain_mask) == pytest.approx(
        0.9**3 * mask_volume_ml(brain), rel=0.04
    )


@pytest.mark.parametrize("thickness_mm", [1.5, 2.5])
def test_direct_measures_a_shell(thickness_mm):
    radius_mm = 0.5 * np.linalg.norm(np.indices((44, 44, 44)) - 21.5, axis=0)
    white, brain = (np.clip((r - radius_mm) / 0.5 + 0.5, 0, 1) for r in (6, 6 + thickness_mm))
    affine = np.diag([0.5, 0.5, 0.5, 1])
    found = ants_engine.direct_thickness(
        Volume(brain - white, affine), Volume(white, affine), RegistrationOptions(2)
    )
    assert np.median(found.data[brain - white > 0.9]) == pytest.approx(thickness_mm, abs=0.35)
