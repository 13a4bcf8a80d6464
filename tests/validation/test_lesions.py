"""Lesions that are drawn into real scans, and the sound brains in which none may be found."""

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.anat.lesions import find_lesions
from macaqueprep.anat.preparation import ManualInputs, find_anatomical_pose, prepare_anatomy
from macaqueprep.dataset import raw_writer
from macaqueprep.derivatives.anatomy import read_anatomy
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.progress import Progress
from macaqueprep.records.names import record_path
from macaqueprep.records.quality import SubjectRecord, read_record
from macaqueprep.spatial.images import dilate, mask_points_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Tissue
from tests.support.datasets import anatomy_file, real_volume
from tests.support.lesions import KINDS, Lesion, LesionedHead
from tests.support.measures import dice, quality, voxels

pytestmark = pytest.mark.validation

HOSTS = {"1 mm": "scans/sub-01_retest_T1w", "0.7 mm": "bids/sub-02/anat/sub-02_T1w"}
HOSTS |= {"0.5 mm": "bids/sub-03/anat/sub-03_T1w"}
N_HEADS = 4  # of each host
OTHER_SOUND = [
    *("bids/sub-01/anat/sub-01_T1w", "bids/sub-02/anat/sub-02_T2w", "scans/exvivo_anat"),
    *(f"labelled/young_{months}mo_T1w" for months in ("04", "06", "11", "21")),
    *(f"other-templates/{name}_brain_T1w" for name in ("INIA19", "112RM-SL")),
    *(f"other-templates/{name}_T{n}w" for name in ("Yerkes19", "ONPRC18") for n in (1, 2)),
]


def prepared(scan, nmt, weighting="T1w", lesion=None):
    options, manual = RegistrationOptions(), ManualInputs(lesion=lesion)
    pose = find_anatomical_pose(scan, nmt, options, weighting, manual)
    return prepare_anatomy(scan, pose, nmt, options, Progress(), manual, search="all")


def random_lesions(random, nmt, warp):
    """Up to four of 0.1 to 4 ml, cortical or deep, of which a third are on both sides."""
    points_mm = nmt.grid.points_mm()
    depths_mm = ndimage.distance_transform_edt(nmt.brain_mask.data, 0.5).ravel()
    is_cortex = (nmt.parcellations[0].labels > 0) & (nmt.tissues.data == Tissue.CORTEX)
    places = {True: depths_mm > 7, False: is_cortex.ravel() & (depths_mm < 2.5)}
    taken = []
    for most_ml in (4, 4, 1.2, 1.2):
        volume_ml = np.exp(random.uniform(np.log(0.1), np.log(most_ml)))
        is_deep, has_twin, is_flat = random.random(3) < (0.45, 0.33, 0.5)
        kind, reach_mm = random.choice(KINDS), (6.2 if is_deep else 9.3) * np.cbrt(volume_ml)
        is_free = places[is_deep] & (np.abs(points_mm[:, 0]) > max(6, has_twin * (reach_mm + 2)))
        sides = [(1, 1, 1), (-1, 1, 1)][: 1 + has_twin]
        for other_mm, other_reach_mm in taken:
            for side in sides:
                apart_mm = np.linalg.norm(points_mm * side - other_mm, axis=1)
                is_free &= apart_mm > reach_mm + other_reach_mm + 9
        if is_free.any():
            centres_mm = random.choice(points_mm[is_free]) * sides
            taken += [(centre_mm, reach_mm) for centre_mm in centres_mm]
            depth_mm = (
                random.uniform(3, 5) if is_flat and kind == "cavity" and not is_deep else None
            )
            for centre_mm in warp.fixed_to_moving(centres_mm):
                yield Lesion(kind, tuple(centre_mm), volume_ml, depth_mm)


def label_error_mm(anatomy, sound, points_mm):
    moved_mm = anatomy.warp.moving_to_fixed(points_mm) - sound.warp.moving_to_fixed(points_mm)
    return np.linalg.norm(moved_mm, axis=1).mean()


def test_lesions_are_found_and_the_labels_beside_them_hold(nmt, check):
    rows = []
    for number, name in enumerate(HOSTS.values()):
        scan = real_volume(name)
        sound = prepared(scan, nmt)
        assert sound.lesion is None
        brain = sound.native.brain_mask.data
        for seed in range(100 * number, 100 * number + N_HEADS):
            head = LesionedHead(scan.data, scan.affine, brain, seed)
            lesions = list(random_lesions(head.random, nmt, sound.warp))
            truths = [scan.with_data(head.add(lesion)) for lesion in lesions]
            whole = scan.with_data(np.any([own.data for own in truths], axis=0))
            found, marked = (
                prepared(scan.with_data(head.data), nmt, lesion=own) for own in (None, whole)
            )
            mask = found.lesion.data if found.lesion else np.zeros_like(brain)
            stray_ml = np.sum(mask & ~dilate(whole, 5).data) * scan.grid.voxel_volume_mm3 / 1000
            for lesion, truth in zip(lesions, truths, strict=True):
                near = dilate(truth, 5).data
                points_mm = mask_points_mm(scan.with_data(near & brain & ~whole.data))
                errors_mm = [label_error_mm(own, sound, points_mm) for own in (found, marked)]
                rows.append((lesion.volume_ml, dice(mask & near, truth.data), *errors_mm, stray_ml))
    volumes_ml, overlaps, own_mm, true_mm, strays_ml = np.transpose(rows)
    is_large, is_found = volumes_ml >= 0.3, overlaps > 0.3
    check(
        f"Of {is_large.sum()} lesions from 0.3 ml on: found", is_found[is_large].mean(), ">=", 0.9
    )
    check("Their median Dice", np.median(overlaps[is_large]), ">=", 0.75)
    check(f"Of {(~is_large).sum()} smaller ones: found", is_found[~is_large].mean(), ">", 0.3)
    check("Labels within 5 mm: mean error (mm)", own_mm.mean(), "<", 0.6)
    check("That less the error with the true mask (mm)", (own_mm - true_mm).mean(), "<", 0.2)
    check(
        "The same for the worst tenth (mm)",
        np.quantile(own_mm - true_mm, 0.9),
        "<",
        0.2,
        floor=0.25,
    )
    check("Most that is outlined far from any lesion (ml)", strays_ml.max(), "<", 0.2)


@pytest.mark.parametrize("name", OTHER_SOUND)
def test_a_sound_brain_has_no_lesion(nmt, name):
    weighting = "T1w" if name.endswith("T1w") else "T2w"
    assert prepared(real_volume(name), nmt, weighting).lesion is None


def test_tracks_are_found_unless_they_are_thin(real_animals, nmt, check, figure):
    """Through the sound scan's warp, which a track hardly changes."""
    random, rows = np.random.default_rng(0), []
    for label in ("01", "02", "03"):
        (record,) = read_record(record_path(real_animals, label), SubjectRecord).anatomies
        sound = read_anatomy(StoredFiles(real_animals, record.files), nmt.space, record.details)
        scan, brain = sound.native.head, sound.native.brain_mask.data
        for width_mm in (1.2, 2.0) * 5:
            tip_mm = random.uniform((5, 0, 5), (18, 25, 15)) * (random.choice([-1, 1]), 1, 1)
            ends_mm = sound.warp.fixed_to_moving(
                np.array([tip_mm, tip_mm + random.normal((0, 0, 10), (3, 3, 0))])
            )
            head = LesionedHead(scan.data, scan.affine, brain, 0)
            truth = head.add_track(ends_mm[0], ends_mm[1] - ends_mm[0], width_mm / 2)
            found = find_lesions(scan.with_data(head.data), sound.warp, nmt)
            rows.append((width_mm, bool(found) and dice(found.mask.data, truth) > 0.3))
    thin, wide = (np.mean([own for w, own in rows if w == width]) for width in (1.2, 2.0))
    figure("Of 15 tracks of 1.2 mm: found", thin)
    check("Of 15 tracks of 2 mm: found", wide, ">=", 0.6)


def test_wide_ventricles_are_no_lesion_and_hold_no_nucleus(nmt, run_macaqueprep, check, tmp_path):
    """The lateral ventricles take 2 mm on each side from whatever lay there."""
    depths_mm = ndimage.distance_transform_edt(nmt.brain_mask.data, 0.5)
    heights_mm = nmt.grid.points_mm()[:, 2].reshape(nmt.grid.shape)
    ventricles = nmt.parts["ventricles"]
    lateral = nmt.head.with_data(ventricles & (heights_mm > 18) & (depths_mm > 8))
    fluid = dilate(lateral, 2).data | ventricles
    share, level = (
        ndimage.gaussian_filter(1.0 * fluid, 0.6),
        np.percentile(nmt.head.data[ventricles], 15),
    )
    noise = np.random.default_rng(0).normal(0, 15, fluid.shape)
    wide = nmt.head.with_data(np.abs(nmt.head.data * (1 - share) + level * share + noise))
    raw_writer.write_t1w(tmp_path / "bids", "wide", wide)
    assert run_macaqueprep(tmp_path / "bids", tmp_path / "out") == 0
    metrics = quality(tmp_path / "out", "wide")["anatomies"][0]["metrics"]
    assert "lesion_volume_ml" not in metrics
    nuclei = voxels(anatomy_file(tmp_path / "out", "wide", "atlas-SARM_scale-6_dseg.nii.gz")) > 0
    check("Wide ventricles: nuclei in their fluid (ml)", np.sum(nuclei & fluid) / 8000, "<", 0.1)
    check(
        "The error of their volume",
        abs(metrics["ventricles_volume_ml"] / (fluid.sum() / 8000) - 1),
        "<",
        0.15,
    )


@pytest.mark.parametrize(
    ("host", "region"), [("1 mm", "lat_OFC"), ("0.7 mm", "vlPFC"), ("0.5 mm", "dlPFC")]
)
def test_an_area_that_is_removed_on_both_sides_is_found(nmt, check, host, region):
    """Just its cortex, which is too thin to make a lump."""
    scan = real_volume(HOSTS[host])
    sound, level = prepared(scan, nmt), nmt.parcellation("CHARM", 3)
    area = level.labels == next(own.index for own in level.regions if own.name == region)
    removed = resample(nmt.head.with_data(area), scan.grid, sound.warp.moving_to_fixed, "mask").data
    share = ndimage.gaussian_filter(1.0 * removed, 0.5)
    fluid = (
        0.35 * np.median(scan.data[removed]) * np.random.default_rng(0).normal(1, 0.1, share.shape)
    )
    found = prepared(scan.with_data((scan.data * (1 - share) + fluid * share).astype("f4")), nmt)
    check(f"{region} at {host}: share that is found", found.lesion.data[removed].mean(), ">", 0.5)
