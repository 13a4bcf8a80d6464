"""Whole calls on real scans, scored against the masks of the labs that made them."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from nilearn.interfaces.fmriprep import load_confounds

from tests.support.datasets import SPHINX, real_volume, save
from tests.support.measures import dice, filled_mask, local_correlation, quality, table, voxels
from tests.support.outside_tools import ants_agreement, validator_errors
from tests.support.pages import Page

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def others(run_macaqueprep, borrow, tmp_path_factory):
    """More real scans as one dataset, with a T1w of noise among them."""
    root, random = tmp_path_factory.mktemp("others") / "bids", np.random.default_rng(0)
    borrow(root.parent / "out", "01", bids_dir=root)
    scan = real_volume("bids/sub-02/anat/sub-02_T1w")
    save(root / "sub-sphinx/anat/sub-sphinx_T1w.nii.gz", scan.data, SPHINX @ scan.affine)
    save(root / "sub-noise/anat/sub-noise_T1w.nii.gz", random.uniform(0, 500, (90, 90, 60)))
    for task, name in (("plain", "epi"), ("biased", "biased_epi")):
        # One real frame, repeated with noise, since a run needs frames.
        scan = real_volume(f"scans/sub-01_{name}")
        frames = scan.data[..., None] + random.normal(
            0, 0.02 * scan.data.mean(), (*scan.data.shape, 40)
        )
        save(root / f"sub-01/func/sub-01_task-{task}_bold.nii.gz", frames, scan.affine)
    (root / "bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    return root.parent / "out", run_macaqueprep(root, root.parent / "out")


def mask_of(output, label):
    return voxels(output / f"sub-{label}/anat/sub-{label}_desc-brain_mask.nii.gz") > 0


@pytest.mark.parametrize(("label", "target"), [("02", 0.945), ("03", 0.94)])
def test_brain_mask(real_animals, real_data, check, label, target):
    reference = filled_mask(real_data / f"scans/sub-{label}_T1w_mask.nii.gz")
    check(
        f"Brain mask Dice, sub-{label}",
        dice(mask_of(real_animals, label), reference),
        ">=",
        target,
    )


def test_retest(real_animals, real_data, check):
    retest, first = mask_of(real_animals, "retest"), mask_of(real_animals, "01")
    reference = filled_mask(real_data / "scans/sub-01_retest_T1w_mask.nii.gz")
    check("Brain mask Dice, sub-01 retest", dice(retest, reference), ">=", 0.95)
    check("sub-01's two brain volumes, % apart", 100 * abs(retest.sum() / first.sum() - 1), "<=", 2)


@pytest.mark.parametrize("label", ["02", "03"])
def test_registration(real_animals, nmt, check, label):
    warped = voxels(
        real_animals / f"sub-{label}/anat/sub-{label}_space-NMT31Sym_desc-preproc_T1w.nii.gz"
    )
    correlation = local_correlation(nmt.head.data, warped, nmt.brain_mask.data)
    metrics = quality(real_animals, label)["anatomies"][0]["metrics"]
    transform = sitk.ReadTransform(
        str(real_animals / f"sub-{label}/anat/sub-{label}_from-T1w_to-NMT31Sym_mode-image_xfm.h5")
    )
    to_field = sitk.TransformToDisplacementFieldFilter()
    to_field.SetReferenceImage(
        sitk.ReadImage(real_animals / "tpl-NMT31Sym/anat/tpl-NMT31Sym_T1w.nii.gz")
    )
    # From the written file, by ITK. Its LPS displacements become RAS ones, along NMT's voxel axes.
    field_mm = sitk.GetArrayFromImage(to_field.Execute(transform)).T * np.reshape(
        [-1, -1, 1], (3, 1, 1, 1)
    )
    slopes = np.array([np.gradient(component, 0.5) for component in field_mm])[
        :, :, nmt.brain_mask.data
    ]
    jacobian = np.linalg.det(np.eye(3) + slopes.T)
    check(f"Local correlation with NMT, sub-{label}", correlation, ">=", 0.86)
    check(f"Smallest Jacobian in the brain, sub-{label}", jacobian.min(), ">", 0)
    assert metrics["local_correlation"] == pytest.approx(correlation, abs=1e-3)


def test_sphinx_mask_equals_the_upright_one(real_animals, others, check):
    agreement = dice(mask_of(others[0], "sphinx"), mask_of(real_animals, "02"))
    check("Mask Dice, sub-02 in sphinx position against upright", agreement, ">=", 0.99)


@pytest.mark.parametrize(
    ("task", "name", "target"), [("plain", "epi", 0.94), ("biased", "biased_epi", 0.91)]
)
def test_epi_mask(others, real_data, check, task, name, target):
    ours = voxels(others[0] / f"sub-01/func/sub-01_task-{task}_desc-brain_mask.nii.gz") > 0
    reference = filled_mask(real_data / f"scans/sub-01_{name}_mask.nii.gz")
    check(f"EPI mask Dice, sub-01_{name}", dice(ours, reference), ">=", target)


def test_other_templates_as_animals(real_animals, real_data, check):
    reference = filled_mask(real_data / "other-templates/Yerkes19_mask.nii.gz")
    check(
        "Brain mask Dice, Yerkes19", dice(mask_of(real_animals, "Yerkes19"), reference), ">=", 0.92
    )
    reference = real_volume("other-templates/INIA19_brain_T1w").data > 0
    check(
        "Brain mask Dice, INIA19 (skull-stripped)",
        dice(mask_of(real_animals, "INIA19"), reference),
        ">=",
        0.94,
    )


def test_noise_fails_alone(others, check):
    output, status = others
    record = quality(output, "noise")
    check("Noise named _T1w: verdict", record["verdict"], "==", "fail")
    check("Noise named _T1w: exit status", status, "==", 1)
    assert record["reasons"][0] in Page(output / "sub-noise.html").text
    n_passed = sum(quality(output, label)["verdict"] == "pass" for label in ("01", "sphinx"))
    check("Animals beside it that pass", n_passed, "==", 2)


def test_sound_scans_pass(real_animals, check):
    labels = [path.name.removeprefix("sub-") for path in real_animals.glob("sub-*/")]
    n_passed = sum(quality(real_animals, label)["verdict"] == "pass" for label in labels)
    check("Of seven real animals and templates, those that pass", n_passed, "==", 7)


def test_a_real_animal_goes_from_bids_to_regions(real_animals, real_data):
    assert quality(real_animals, "01")["anatomies"][0]["metrics"]["local_correlation"] > 0.83
    # The lab's mask is generous, so ours should lie within it and fill most of it.
    mask = mask_of(real_animals, "01")
    reference = filled_mask(real_data / "scans/sub-01_T1w_mask.nii.gz")
    assert reference[mask].mean() > 0.99
    assert dice(mask, reference) > 0.87
    func = real_animals / "sub-01/func"
    assert len(list(func.glob("*_scale-?_stat-pearsoncorrelation_relmat.tsv"))) == 12
    series = table(func / "sub-01_task-rest_atlas-CHARM_scale-3_stat-mean_timeseries.tsv")
    assert series.shape == (60, 74)
    assert series.columns[series.isna().all()].tolist() == ["HC_L", "HC_R"]


def test_outside_tools(real_animals, others, check):
    check(
        "bids-validator errors",
        len(validator_errors(real_animals) + validator_errors(others[0])),
        "==",
        0,
    )
    bold = real_animals / "sub-01/func/sub-01_task-rest_space-NMT31Sym_desc-preproc_bold.nii.gz"
    strategy = ["motion", "high_pass", "wm_csf", "global_signal", "compcor", "scrub"]
    confounds, _ = load_confounds(
        str(bold), strategy, motion="full", wm_csf="full", global_signal="full"
    )
    check(
        "Frames of confounds that nilearn loads",
        len(confounds.dropna()),
        "==",
        nib.load(bold).shape[3],
    )
    results = [ants_agreement(real_animals, label, "NMT31Sym") for label in ("01", "02", "03")]
    correlation, mask_dice = np.min(results, axis=0)
    check(
        "ANTs with our transform against our template-space T1w, lowest r", correlation, ">=", 0.999
    )
    check("ANTs with our inverse against our carried mask, lowest Dice", mask_dice, ">=", 0.999)
