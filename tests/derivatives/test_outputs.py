"""The names of the files, and what outside tools make of them."""

import shutil
from itertools import permutations

import ants
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds

from macaqueprep.derivatives.dataset_files import write_description
from macaqueprep.derivatives.writer import Writer
from macaqueprep.files.writing import atomic_path
from macaqueprep.records.names import time_courses
from tests.support.measures import motion_error_mm, quality
from tests.support.outside_tools import ants_agreement, validator_errors

ATLASES = [f"atlas-PhantomCortex_scale-{n}" for n in (1, 2, 3)] + [
    f"atlas-PhantomNuclei_scale-{n}" for n in (1, 2)
]
RUN = "sub-good/ses-sphinx/func/sub-good_ses-sphinx_task-rest_"


def assert_exactly(output, prefix, names):
    expected = {*names, *(name.split(".")[0] + ".json" for name in names)}
    folder, start = (output / prefix).parent, (output / prefix).name
    assert {path.name.removeprefix(start) for path in folder.iterdir()} == expected


def test_exact_anatomical_files(study):
    images = [
        "desc-preproc_T1w",
        "desc-brain_mask",
        "dseg",
        *(f"label-{t}_probseg" for t in ("CSF", "GM", "WM")),
    ]
    names = [f"{space}{image}.nii.gz" for space in ("", "space-Phantom_") for image in images]
    names += ["dseg.tsv", "space-Phantom_dseg.tsv"]
    names += ["desc-tissue_dseg.nii.gz", "desc-tissue_dseg.tsv"]
    names += ["space-Phantom_label-GM_desc-modulated_probseg.nii.gz"]
    names += ["desc-hemi_mask.nii.gz", "stat-bias_anatmap.nii.gz"]
    names += ["from-T1w_to-Phantom_mode-image_xfm.h5", "from-Phantom_to-T1w_mode-image_xfm.h5"]
    names += [
        f"{atlas}_{end}"
        for atlas in ATLASES
        for end in ("dseg.nii.gz", "dseg.tsv", "desc-volume_morph.tsv")
    ]
    upright = ["desc-preproc_T1w.nii.gz", "desc-brain_mask.nii.gz", "desc-hemi_mask.nii.gz"]
    upright += [
        f"{a}_{end}"
        for a in ATLASES
        for end in ("dseg.nii.gz", "dseg.tsv", "desc-centre_morph.tsv")
    ]
    names += [f"space-Stereotaxic_{name}" for name in upright]
    names += [
        f"from-{a}_to-{b}_mode-image_xfm.txt" for a, b in permutations(("T1w", "Stereotaxic"))
    ]
    assert_exactly(study.output, "sub-good/anat/sub-good_", names)


def test_exact_functional_files(study):
    names = [
        "boldref.nii.gz",
        "desc-brain_mask.nii.gz",
        "desc-confounds_timeseries.tsv",
        "desc-carpet_timeseries.tsv",
    ]
    names += [
        "from-orig_to-boldref_mode-image_desc-hmc_xfm.txt",
        "from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt",
    ]
    names += [
        f"space-Phantom_{end}.nii.gz"
        for end in ("desc-preproc_bold", "desc-brain_mask", "boldref", "stat-tsnr_boldmap")
    ]
    names.append("space-Phantom_stat-tsnr_desc-raw_boldmap.nii.gz")
    names += ["desc-model_inputs.npz", "desc-connectivity_fit.npz"]
    tables = ("stat-mean_timeseries", "stat-pearsoncorrelation_relmat", "stat-coverage_bold")
    # Those of its session, in which it is the only run.
    tables += ("stat-pearsoncorrelation_desc-combined_relmat",)
    tables += tuple(f"stat-{name}_desc-combined_statmat" for name in ("z", "variance", "dof"))
    assert_exactly(study.output, RUN, names + [f"{a}_{end}.tsv" for a in ATLASES for end in tables])


def test_bids_validator_finds_no_error_and_would_find_one(study, tmp_path):
    assert validator_errors(study.output) == []
    spoiled = shutil.copytree(study.output, tmp_path / "out")
    (spoiled / f"{RUN}space-Phantom_desc-preproc_bold.json").write_text("{}")
    assert validator_errors(spoiled)


def test_bids_validator_passes_over_time_courses(tmp_path):
    write_description(root := tmp_path / "out", tmp_path / "raw")
    writer = Writer(root, "sub-a/func", "sub-a_task-x")
    writer.table(time_courses("contrast-a_"), pd.DataFrame({"effect": [1]}), {})
    assert validator_errors(root) == []


@pytest.mark.parametrize("compcor", ["anat_combined", "anat_separated"])
def test_nilearn_loads_every_kind_of_confound(study, compcor):
    confounds, kept = load_confounds(
        str(study.output / f"{RUN}space-Phantom_desc-preproc_bold.nii.gz"),
        strategy=["motion", "high_pass", "wm_csf", "global_signal", "compcor", "scrub"],
        motion="full",
        wm_csf="full",
        global_signal="full",
        compcor=compcor,
        n_compcor=5,
        fd_threshold=0.5,
        std_dvars_threshold=5,
    )
    assert confounds.shape == (70, 24 + 12 + 2 + (5 if compcor == "anat_combined" else 10))
    assert confounds.notna().all(axis=None)
    assert sorted(set(range(70)) - set(kept)) == [0, 1, 2, 40]  # DVARS also flags frame 2


def test_ants_reproduces_our_images_from_our_transforms(study):
    correlation, mask_dice = ants_agreement(study.output, "good", "Phantom")
    assert correlation > 0.999
    assert mask_dice > 0.999


def test_ants_carries_the_reference_to_the_template_as_we_do(study):
    ours = ants.image_read(f"{study.output}/{RUN}space-Phantom_boldref.nii.gz")
    transforms = [
        f"{study.output}/sub-good/anat/sub-good_from-T1w_to-Phantom_mode-image_xfm.h5",
        f"{study.output}/{RUN}from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt",
    ]
    native = ants.image_read(f"{study.output}/{RUN}boldref.nii.gz")
    theirs = ants.apply_transforms(ours, native, transforms, interpolator="bSpline")
    assert np.corrcoef(theirs.numpy().ravel(), ours.numpy().ravel())[0, 1] > 0.999


def test_the_motion_file_holds_the_planted_motion_in_itks_convention(study):
    text = (study.output / f"{RUN}from-orig_to-boldref_mode-image_desc-hmc_xfm.txt").read_text()
    rows = [line.split()[1:] for line in text.splitlines() if line.startswith("Parameters")]
    to_lps = np.diag([-1, -1, 1, 1])
    motion = [
        to_lps @ nib.affines.from_matvec(p[:9].reshape(3, 3), p[9:]) @ to_lps
        for p in np.array(rows, float)
    ]
    reference = quality(study.output, "good")["runs"][-1]["metrics"]["reference_frame"]
    points_mm = study.runs["sphinx"].head_to_scanner[0, :3, 3] + 20 * np.eye(3)
    assert (
        motion_error_mm(motion, study.runs["sphinx"].head_to_scanner, reference, points_mm) < 0.05
    )


def test_the_phantom_is_never_called_nmt(study):
    for path in [*study.output.glob("logs/CITATION.*"), *study.output.glob("atlas-*.json")]:
        assert not any(name in path.read_text() for name in ("NMT", "CHARM", "SARM")), path.name


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(tmp_path):
    (path := tmp_path / "table.tsv").write_text("old")
    with pytest.raises(OSError, match="full"), atomic_path(path) as partial:
        partial.write_text("half")
        raise OSError("full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("table.tsv", "old")]
