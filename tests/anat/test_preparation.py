from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.anat.atlases import atlases_in_native
from macaqueprep.anat.brain_mask import refine_brain_mask
from macaqueprep.anat.lesions import find_lesions
from macaqueprep.anat.partial_volume import segment_tissues
from macaqueprep.anat.preparation import find_anatomical_pose, prepare_anatomy
from macaqueprep.anat.quality import judge_anatomy, measure_anatomy
from macaqueprep.anat.volumes import local_scale, modulated_grey, region_volumes
from macaqueprep.progress import Progress
from macaqueprep.records.findings import verdict_of
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Tissue
from tests.support.lesions import KINDS, Lesion, LesionedHead
from tests.support.measures import dice, mean_label_dice


@pytest.fixture(scope="module")
def pose(t1w, template):
    return find_anatomical_pose(t1w.volume, template, RegistrationOptions(2))


@pytest.fixture(scope="module")
def anatomy(t1w, pose, template):
    return prepare_anatomy(t1w.volume, pose, template, RegistrationOptions(2), Progress())


@pytest.fixture(scope="module")
def tissues(anatomy, template):
    return segment_tissues(anatomy.native.head, anatomy.native.brain_mask, template, anatomy.warp)


def warp_error_mm(points_to_template, t1w, template):
    brain = t1w.true_labels(template.brain_mask.data).ravel()
    found = points_to_template(t1w.volume.grid.points_mm()[brain])
    return np.linalg.norm(found - t1w.template_mm.T[brain], axis=1).mean()


def test_planted_warp_is_recovered(anatomy, t1w, template):
    affine_only = replace(anatomy.warp, inverse_mm=0 * anatomy.warp.inverse_mm)
    assert warp_error_mm(affine_only.moving_to_fixed, t1w, template) > 0.7
    assert warp_error_mm(anatomy.warp.moving_to_fixed, t1w, template) < 0.45
    assert dice(anatomy.native.brain_mask.data, t1w.true_labels(template.brain_mask.data)) > 0.98


@pytest.mark.validation
def test_ants_recovers_it_too(t1w, pose, template):
    anatomy = prepare_anatomy(
        t1w.volume, pose, template, RegistrationOptions(2, engine="ants"), Progress()
    )
    assert warp_error_mm(anatomy.warp.moving_to_fixed, t1w, template) < 0.45
    assert judge_anatomy(measure_anatomy(anatomy, template)) == []


def test_the_two_directions_undo_one_another(anatomy, template):
    points = mask_points_mm(template.brain_mask)
    back = anatomy.warp.moving_to_fixed(anatomy.warp.fixed_to_moving(points))
    assert np.linalg.norm(back - points, axis=1).mean() < 0.05


def test_planted_bias_is_removed(anatomy, t1w, template):
    white = t1w.true_labels(template.head.data > 790) & t1w.true_labels(template.brain_mask.data)

    def variation(volume):
        return volume.data[white].std() / volume.data[white].mean()

    assert variation(anatomy.native.head) < 0.5 * variation(t1w.volume)


def test_tissues_match_the_truth_and_sum_to_one(anatomy, tissues, t1w, template):
    truth = np.array([0, 3, 1, 1, 2])[t1w.true_labels(template.tissues.data)]
    labels = tissues.labels().data
    assert min(dice(labels == n, truth == n) for n in (1, 2)) > 0.85
    total = tissues.whole(tissues.shares.sum(axis=0)).data
    np.testing.assert_allclose(total, anatomy.native.brain_mask.data, atol=1e-4)


def test_tissues_follow_the_animal_where_it_differs_from_the_template(
    anatomy, tissues, t1w, template
):
    head, white = anatomy.native.head, tissues.probability("WM").data > 0.99
    cyst = white & (np.linalg.norm(t1w.template_mm.T - [-17, -2, 24], axis=1) < 3).reshape(
        white.shape
    )
    fluid = np.median(head.data[t1w.true_labels(template.tissues.data) == Tissue.CSF])
    spoiled = head.with_data(np.where(cyst, fluid, head.data))
    tissues = segment_tissues(spoiled, anatomy.native.brain_mask, template, anatomy.warp)
    assert cyst.sum() > 30
    assert (tissues.labels().data[cyst] == 3).mean() > 0.9


def test_native_atlases_and_their_volumes_match_the_truth(anatomy, tissues, t1w, template):
    atlas, *_ = atlases = list(atlases_in_native(anatomy, tissues, template))
    grey = modulated_grey(anatomy, tissues, local_scale(anatomy, template))
    assert grey.data.sum() * grey.grid.voxel_volume_mm3 / 1000 == pytest.approx(
        tissues.volume_ml(Tissue.CORTEX, Tissue.SUBCORTEX), rel=0.01
    )
    counts = [own.n_voxels for own in atlases]
    volumes = next(region_volumes(anatomy, grey, tissues, template, counts))
    truth = t1w.true_labels(atlas.parcellation.labels)
    assert mean_label_dice(atlas.labels.data, truth) > 0.85
    is_left = t1w.true_labels(template.is_left)
    for row in volumes.table.to_dict("records"):
        count = np.sum((truth == row["index"]) & (is_left == (row["hemisphere"] == "L")))
        assert row["volume_mm3"] == pytest.approx(count * 0.9**3, rel=0.06)
        assert row["gm_volume_mm3"] == pytest.approx(count * 0.9**3, rel=0.15)


def test_fluid_takes_its_place_from_a_nucleus(anatomy, t1w, template):
    head, nuclei = anatomy.native.head, template.parcellation("PhantomNuclei", 1)
    is_nucleus = t1w.true_labels(template.tissues.data) == Tissue.SUBCORTEX
    depths = ndimage.distance_transform_edt(is_nucleus & (t1w.true_labels(nuclei.labels) > 0))
    centre = np.unravel_index(depths.argmax(), depths.shape)
    cyst = np.linalg.norm(np.indices(depths.shape).T - centre, axis=-1).T < 3.5
    spoiled = head.with_data(np.where(cyst, 0.3 * np.median(head.data[is_nucleus]), head.data))
    only, totals_mm3 = replace(template, parcellations=(nuclei,)), []
    for image in (head, spoiled):
        tissues = segment_tissues(image, anatomy.native.brain_mask, template, anatomy.warp)
        (atlas,) = atlases_in_native(anatomy, tissues, only)
        (volumes,) = region_volumes(anatomy, template.head, tissues, only, [atlas.n_voxels])
        totals_mm3.append(volumes.table["volume_mm3"].sum())
    assert (atlas.labels.data[cyst] > 0).mean() < 0.05
    assert totals_mm3[0] - totals_mm3[1] == pytest.approx(cyst.sum() * 0.9**3, rel=0.25)


def test_a_t2w_tells_dura_from_cortex(anatomy, tissues, t1w, template):
    """What is fluid on top of the brain becomes as grey as the cortex, and dark in the T2w."""
    head, mask = anatomy.native.head, anatomy.native.brain_mask
    classes = t1w.true_labels(template.tissues.data)
    dura = (classes == Tissue.CSF) & (t1w.template_mm[2].reshape(classes.shape) > 28) & mask.data
    spoiled = head.with_data(np.where(dura, np.median(head.data[classes == 2]), head.data))
    t2w = head.with_data(np.where(dura, 200, np.float32([100, 1600, 800, 750, 550, 100])[classes]))
    shares = [
        segment_tissues(spoiled, mask, template, anatomy.warp, 1, own).probability("GM").data
        for own in (None, t2w)
    ]
    assert shares[0][dura].mean() > 0.8 > 0.3 > shares[1][dura].mean()
    assert shares[1][classes == 2].mean() > 0.98 * shares[0][classes == 2].mean()


def test_the_mask_gains_cortex_that_the_warp_has_missed(anatomy, t1w, template):
    head, mask = anatomy.native.head, anatomy.native.brain_mask
    classes = t1w.true_labels(template.tissues.data)
    is_near = np.linalg.norm(t1w.template_mm.T - [26, 10, 14], axis=1).reshape(classes.shape) < 9
    is_cut = is_near & (classes == 2) & ~ndimage.binary_erosion(classes > 1, iterations=2)
    refined = refine_brain_mask(mask.with_data(mask.data & ~is_cut), head, None, classes, None)
    assert is_cut.sum() > 100 and refined.data[is_cut].mean() > 0.6
    assert dice(refined.data, mask.data) > 0.995


@pytest.mark.parametrize("kind", [*KINDS, "track", "none"])
def test_a_drawn_lesion_is_outlined(anatomy, t1w, template, kind):
    """Through the sound scan's warp. The validation has the whole command on real scans."""
    head, warp = anatomy.native.head, anatomy.warp
    drawn = LesionedHead(head.data, head.affine, anatomy.native.brain_mask.data, seed=0)
    tip_mm, entry_mm = warp.fixed_to_moving(np.array([[17.0, 0, 14], [18, 2, 30]]))
    if kind == "none":
        assert find_lesions(head, warp, template) is None
        return
    if kind == "track":
        truth = drawn.add_track(tip_mm, entry_mm - tip_mm, 1.0)
    else:
        truth = drawn.add(Lesion(kind, tuple(entry_mm), 0.5))
    found = find_lesions(head.with_data(drawn.data), warp, template)
    assert dice(found.mask.data, truth) > 0.7


def test_a_sound_result_passes_and_a_shifted_or_folded_one_fails(anatomy, template):
    assert judge_anatomy(measure_anatomy(anatomy, template)) == []
    shifted = resample(
        anatomy.native.head, template.grid, lambda p: anatomy.warp.fixed_to_moving(p + 3)
    )
    for spoiled in (
        replace(anatomy, in_template=replace(anatomy.in_template, head=shifted)),
        replace(anatomy, warp=replace(anatomy.warp, forward_mm=12 * anatomy.warp.forward_mm)),
    ):
        assert verdict_of(judge_anatomy(measure_anatomy(spoiled, template))) == "fail"
