"""What other programs make of our output."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import ants
import nibabel as nib
import numpy as np
import pytest

from macaqueprep.spatial.itk_transforms import read_warp
from macaqueprep.spatial.nifti import read_header, read_volume
from macaqueprep.spatial.resampling import resample
from tests.support.datasets import call
from tests.support.measures import dice


def validator_errors(folder):
    issues = json.loads(call("bids-validator-deno", folder, "--format", "json").stdout)["issues"]
    return [issue for issue in issues["issues"] if issue["severity"] == "error"]


def workbench(*arguments):
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is absent; Debian's package is connectome-workbench")
    return subprocess.check_output(["wb_command", *map(str, arguments)], text=True)


def afni(program, *arguments):
    if not shutil.which(program):
        pytest.skip("AFNI is absent; conda-forge has it")
    environment = {**os.environ, "AFNI_DONT_LOGFILE": "YES"}
    return subprocess.check_output([program, *map(str, arguments)], text=True, env=environment)


def workbench_areas_mm2(surface, folder):
    workbench("-surface-vertex-areas", surface, folder / "areas.shape.gii")
    return nib.load(folder / "areas.shape.gii").agg_data()


def ants_agreement(output_dir, label, space):
    """ANTs applying our files: r with our template-space T1w, and Dice with our own
    carrying of the template's mask to the scan.
    """
    prefix = f"{output_dir}/sub-{label}/anat/sub-{label}"
    native = ants.image_read(f"{prefix}_desc-preproc_T1w.nii.gz")
    ours = ants.image_read(f"{prefix}_space-{space}_desc-preproc_T1w.nii.gz")
    mask_path = f"{output_dir}/tpl-{space}/anat/tpl-{space}_desc-brain_mask.nii.gz"
    mask = ants.image_read(mask_path)
    forward = [f"{prefix}_from-T1w_to-{space}_mode-image_xfm.h5"]
    inverse = [f"{prefix}_from-{space}_to-T1w_mode-image_xfm.h5"]
    theirs = ants.apply_transforms(ours, native, forward, interpolator="bSpline").numpy()
    brain = mask.numpy() > 0
    back = ants.apply_transforms(native, mask.clone("float"), inverse).numpy() >= 0.5
    correlation = np.corrcoef(theirs[brain], ours.numpy()[brain])[0, 1]
    scan, standard = (
        read_volume(read_header(Path(path)))
        for path in (f"{prefix}_desc-brain_mask.nii.gz", mask_path)
    )
    to_template = read_warp(Path(forward[0]), Path(inverse[0])).moving_to_fixed
    return correlation, dice(back, resample(standard, scan.grid, to_template, "mask").data)
