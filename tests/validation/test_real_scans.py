"""Whole calls on real scans, scored against the masks of the labs that made them."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from nilearn.interfaces.fmriprep import load_confounds

from tests.support.datasets import SPHINX, real_volume, save
from tests.support.measures import dice, filled_mask, local_correlation, quality, voxels
from tests.support.outside_tools import ants_agreement, validator_errors
from tests.support.pages import Page

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def others(run_macaqueprep, tmp_path_factory):
    """More real scans as one dataset, with a T1w of noise ahead of most of them."""
    root, random = tmp_path_factory.mktemp("others") / "bids", np.random.default_rng(0)
    for label, name, header in (
        ("epi", "bids/sub-01/anat/sub-01_T1w", np.eye(4)),
        ("retest", "scans/sub-01_retest_T1w", np.eye(4)),
        ("sphinx", "bids/sub-02/anat/sub-02_T1w", SPHINX),
        ("yerkes", "other-templates/Yerkes19_T1w", np.eye(4)),
        ("stripped", "other-templates/INIA19_brain_T1w", np.eye(4)),
    ):
        scan = real_volume(name)
        save(root / f"sub-{label}/anat/sub-{label}_T1w.nii.gz", scan.data, header @ scan.affine)
    save(root / "sub-noise/anat/sub-noise_T1w.nii.gz", random.uniform(0, 500, (90, 90, 60)))
    for task, name in (("plain", "epi"), ("biased", "biased_epi")):
        # One real frame, repeated with noise, since a run needs frames.
        scan = real_volume(f"scans/sub-01_{name}")
        frames = scan.data[..., None] + random.normal(
            0, 0.02 * scan.data.mean(), (*scan.data.shape, 40)
        )
        save(root / f"sub-epi/func/sub-epi_task-{task}_bold.nii.gz", frames, scan.affine)
    (root / "bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    return root.parent / "out", run_macaqueprep(root, root.parent / "out")


def mask_of(output, label):
    return voxels(output / f"sub-{label}/anat/sub-{label}_desc-brain_mask.nii.gz") > 0


@pytest.mark.parametrize(("label", "target"), [("02", 0.945), ("03", 0.94)])
def test_brain_mask(three_animals, real_data, check, label, target):
    reference = filled_mask(real_data / f"scans/sub-{label}_T1w_mask.nii.gz")
    check(
        f"Brain mask Dice, sub-{label}",
        dice(mask_of(three_animals, label), reference),
        ">=",
        target,
    )


def test_retest(three_animals, others, real_data, check):
    retest, first = mask_of(others[0], "retest"), mask_of(three_animals, "01")
    reference = filled_mask(real_data / "scans/sub-01_retest_T1w_mask.nii.gz")
    check("Brain mask Dice, sub-01 retest", dice(retest, reference), ">=", 0.95)
    check("sub-01's two brain volumes, % apart", 100 * abs(retest.sum() / first.sum() - 1), "<=", 2)


@pytest.mark.parametrize("label", ["02", "03"])
def test_registration(three_animals, nmt, check, label):
    warped = voxels(
        three_animals / f"sub-{label}/anat/sub-{label}_space-NMT31Sym_desc-preproc_T1w.nii.gz"
    )
    correlation = local_correlation(nmt.head.data, warped, nmt.brain_mask.data)
    metrics = quality(three_animals, label)["anatomies"][0]["metrics"]
    transform = sitk.ReadTransform(
        str(three_animals / f"sub-{label}/anat/sub-{label}_from-T1w_to-NMT31Sym_mode-image_xfm.h5")
    )
    to_field = sitk.TransformToDisplacementFieldFilter()
    to_field.SetReferenceImage(
        sitk.ReadImage(three_animals / "tpl-NMT31Sym/anat/tpl-NMT31Sym_T1w.nii.gz")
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


def test_sphinx_mask_equals_the_upright_one(three_animals, others, check):
    agreement = dice(mask_of(others[0], "sphinx"), mask_of(three_animals, "02"))
    check("Mask Dice, sub-02 in sphinx position against upright", agreement, ">=", 0.99)


@pytest.mark.parametrize(
    ("task", "name", "target"), [("plain", "epi", 0.94), ("biased", "biased_epi", 0.91)]
)
def test_epi_mask(others, real_data, check, task, name, target):
    ours = voxels(others[0] / f"sub-epi/func/sub-epi_task-{task}_desc-brain_mask.nii.gz") > 0
    reference = filled_mask(real_data / f"scans/sub-01_{name}_mask.nii.gz")
    check(f"EPI mask Dice, sub-01_{name}", dice(ours, reference), ">=", target)


def test_other_templates_as_animals(others, real_data, check):
    reference = filled_mask(real_data / "other-templates/Yerkes19_mask.nii.gz")
    check("Brain mask Dice, Yerkes19", dice(mask_of(others[0], "yerkes"), reference), ">=", 0.92)
    reference = real_volume("other-templates/INIA19_brain_T1w").data > 0
    check(
        "Brain mask Dice, INIA19 (skull-stripped)",
        dice(mask_of(others[0], "stripped"), reference),
        ">=",
        0.94,
    )


def test_noise_fails_alone(others, check):
    output, status = others
    record = quality(output, "noise")
    check("Noise named _T1w: verdict", record["verdict"], "==", "fail")
    check("Noise named _T1w: exit status", status, "==", 1)
    assert record["reasons"][0] in Page(output / "sub-noise.html").text
    labels = ("epi", "retest", "sphinx", "stripped", "yerkes")
    check(
        "Animals beside it that pass",
        sum(quality(output, n)["verdict"] == "pass" for n in labels),
        "==",
        5,
    )


def test_outside_tools(three_animals, others, check):
    check(
        "bids-validator errors",
        len(validator_errors(three_animals) + validator_errors(others[0])),
        "==",
        0,
    )
    bold = three_animals / "sub-01/func/sub-01_task-rest_space-NMT31Sym_desc-preproc_bold.nii.gz"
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
    results = [ants_agreement(three_animals, label, "NMT31Sym") for label in ("01", "02", "03")]
    correlation, mask_dice = np.min(results, axis=0)
    check(
        "ANTs with our transform against our template-space T1w, lowest r", correlation, ">=", 0.999
    )
    check("ANTs with our inverse against our native mask, lowest Dice", mask_dice, ">=", 0.999)
