"""One real run's design and effects, against AFNI's 3dDeconvolve where that is installed."""

import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.responses import Event, typical_peak
from macaqueprep.func.drift import legendre_drift
from tests.support import tasks
from tests.support.datasets import save

pytestmark = pytest.mark.validation
ONSETS_S, BLOCK_S, TR_S = {"a": [14.5, 120.0, 215.3], "b": [65.0, 171.2]}, 22, 2.5


def deconvolve(folder, n_drifts, basis):
    """The (frame, condition) regressors and the (voxel, condition) effects."""
    words = ["3dDeconvolve", "-input", "bold.nii", "-polort", n_drifts, "-censor", "kept.1D"]
    words += ["-ortvec", "motion.1D", "motion", "-num_stimts", 2, "-x1D_uncensored", "design.1D"]
    for number, (name, onsets_s) in enumerate(ONSETS_S.items(), start=1):
        np.savetxt(folder / f"{name}.1D", [onsets_s])
        words += ["-stim_times", number, f"{name}.1D", basis]
    words += ["-local_times", "-nofull_first", "-bucket", "effects.nii", "-float"]
    environment = os.environ | {"AFNI_DONT_LOGFILE": "YES"}
    subprocess.run(
        list(map(str, words)), cwd=folder, env=environment, check=True, capture_output=True
    )
    effects = nib.load(folder / "effects.nii").get_fdata()
    regressors = np.loadtxt(folder / "design.1D")[:, n_drifts + 1 : n_drifts + 3]
    return regressors, effects.reshape(-1, effects.shape[-1])[:, :2]


@pytest.mark.skipif(not shutil.which("3dDeconvolve"), reason="AFNI is absent; conda-forge has it")
@pytest.mark.parametrize("is_mion", [False, True])
def test_the_design_and_the_effects_are_afnis(real_data, tmp_path, check, is_mion):
    """The noise and the motion are real. A response of 3% to each condition is added."""
    folder, name = real_data / "human-task/haxby", "MION" if is_mion else "BOLD"
    data = nib.load(folder / "run01_bold_1slice.nii.gz").get_fdata().reshape(-1, 121)
    data = data[data.mean(axis=1) > data.mean()][:400].T
    motion = np.roll(np.loadtxt(folder / "run01_bold_moest.txt"), 3, axis=1)
    is_censored = np.isin(np.arange(121), [30, 31, 77])
    confounds = pd.DataFrame(motion, columns=tasks.MOTION).assign(censored=1 * is_censored)
    events = [Event(n, onset_s, BLOCK_S) for n, own in ONSETS_S.items() for onset_s in own]
    timing, drift = RunTiming(121, TR_S, 0.0), legendre_drift(121, TR_S)  # AFNI's frames start at 0
    design = build_design(events, timing, is_mion, confounds, drift, "all")
    onsets_s = [event.onset_s for event in events]
    data *= 1 + tasks.response(onsets_s, BLOCK_S, 3, is_mion)(timing.times_s)[:, None] / 100
    percent = 100 * data / data[design.kept].mean(axis=0)
    save(tmp_path / "bold.nii", percent.T.reshape(10, 10, 4, -1), repetition_time_s=TR_S)
    np.savetxt(tmp_path / "kept.1D", design.kept, "%d")
    np.savetxt(tmp_path / "motion.1D", motion)
    basis = f"MIONN({BLOCK_S})" if is_mion else f"BLOCK({BLOCK_S},1)"
    regressors, effects = deconvolve(tmp_path, drift.shape[1] - 1, basis)

    peak = typical_peak(events, is_mion)
    error = np.abs(design.responses.to_numpy() / peak - regressors).max()
    check(f"{name} regressors against 3dDeconvolve's: largest difference", error, "<", 0.01)
    plain = peak * np.linalg.lstsq(design.matrix, percent[design.kept])[0][:2].T
    error = np.abs(plain - effects).mean() / effects.mean()
    check(f"{name} least-squares effects of our design, off 3dDeconvolve's", error, "<", 0.005)
    ratio = peak * fit_run(data, design)[0].effects.mean() / effects.mean()
    check(f"{name} mean effect after whitening, off 3dDeconvolve's", abs(ratio - 1), "<", 0.05)
