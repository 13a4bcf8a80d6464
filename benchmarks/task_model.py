"""The task model of twelve runs, beside nilearn's and AFNI's on the same series."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel
from threadpoolctl import threadpool_limits

from benchmarks.harness import N_ROUNDS, Row, timed
from benchmarks.peers import run_afni
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.over_runs import TaskRuns
from macaqueprep.analysis.task.responses import Event
from macaqueprep.analysis.task.run_model import fit_task
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.func.drift import legendre_drift
from macaqueprep.func.resampling import series_grid
from macaqueprep.spatial.images import Series, Volume, mask_points_mm
from macaqueprep.spatial.nifti import read_header, read_series, write_series, write_volume
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.loading import load_template, locate_template
from tests.support import tasks
from tests.support.datasets import NMT_DIR

_N_RUNS, _N_FRAMES, _TR_S, _FWHM_MM, _N_REGIONS = 12, 150, 2.0, 2.0, 1000
_EVENTS = [(10 + 48 * n, 24, "ab"[n % 2]) for n in range(6)]


def measure(n_threads: int) -> Iterator[Row]:
    """Both smooth, fit with motion and censoring, and test a contrast. Ours fits regions too."""
    brain = load_template(locate_template(NMT_DIR, offline=True)).brain_mask
    mask = resample(brain, series_grid(brain, 1.25), method="mask")
    random = np.random.default_rng(0)
    runs = [
        Series(
            (
                500 + 8 * tasks.coloured_noise(random, (_N_FRAMES, *mask.data.shape), 0.6, 0.5)
            ).astype("f4"),
            mask.affine,
        )
        for _ in range(_N_RUNS)
    ]
    confounds = [tasks.confounds(random, _N_FRAMES, 0.05) for _ in runs]

    def ours() -> np.ndarray:
        events = [Event(name, onset_s, duration_s) for onset_s, duration_s, name in _EVENTS]
        timing, drift = RunTiming(_N_FRAMES, _TR_S, _TR_S / 2), legendre_drift(_N_FRAMES, _TR_S)
        fits = []
        with threadpool_limits(1, "blas"):  # as in the worker
            for run, table in zip(runs, confounds, strict=True):
                design = build_design(events, timing, False, table, drift)
                signals = smoothed_signals(run, [mask], _FWHM_MM, n_threads)
                fit, _ = fit_task(design, signals, [mask], signals[:, :_N_REGIONS], n_threads)
                fits.append(fit.voxels)
            around = Neighbourhoods.around(mask_points_mm(mask))
            found = TaskRuns(fits, [None] * len(fits), around).contrast({"a": 1, "b": -1})
        assert found
        return found.estimate.z

    def theirs() -> nib.Nifti1Image:
        model = FirstLevelModel(
            _TR_S,
            slice_time_ref=0.5,
            drift_model="polynomial",
            drift_order=3,
            mask_img=nib.Nifti1Image(mask.data.astype("u1"), mask.affine),
            smoothing_fwhm=_FWHM_MM,
            reports=False,
        )
        with warnings.catch_warnings(action="ignore"):
            model.fit(
                [nib.Nifti1Image(np.moveaxis(run.frames, 0, 3), run.affine) for run in runs],
                [pd.DataFrame(_EVENTS, columns=["onset", "duration", "trial_type"])] * _N_RUNS,
                [table[tasks.MOTION] for table in confounds],
                [np.flatnonzero(table["censored"] == 0) for table in confounds],
            )
            return model.compute_contrast(["a - b"] * _N_RUNS)

    ours_s, theirs_s = np.median(
        [(timed(ours)[1], timed(theirs)[1]) for _ in range(N_ROUNDS)], axis=0
    )
    yield Row("The task model of 12 runs (s)", ours_s)
    yield Row("The same in nilearn's FirstLevelModel (s)", theirs_s)
    yield Row("The task model, times faster than nilearn's", theirs_s / ours_s, at_least=1)
    yield from _one_run(runs[0], mask, confounds[0], n_threads)


def _one_run(run: Series, mask: Volume, table: pd.DataFrame, n_threads: int) -> Iterator[Row]:
    """From a file to a z map, without smoothing. The noise has no response, so z should be normal.

    `3dDeconvolve` takes noise to be white. `3dREMLfit`, which does not, is not on conda-forge.
    """
    events = [Event(name, onset_s, duration_s) for onset_s, duration_s, name in _EVENTS]
    timing, drift = RunTiming(_N_FRAMES, _TR_S, _TR_S / 2), legendre_drift(_N_FRAMES, _TR_S)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_series(folder / "run.nii", run, _TR_S)
        write_volume(folder / "mask.nii", mask)
        np.savetxt(folder / "motion.1D", table[tasks.MOTION])
        np.savetxt(folder / "kept.1D", 1 - table["censored"], "%d")

        def ours() -> np.ndarray:
            signals = smoothed_signals(read_series(read_header(folder / "run.nii")), [mask], 0, 1)
            design = build_design(events, timing, False, table, drift)
            fit, _ = fit_task(design, signals, [mask], signals[:, :_N_REGIONS], n_threads)
            around = Neighbourhoods.around(mask_points_mm(mask))
            return TaskRuns([fit.voxels], [None], around).contrast({"a": 1, "b": -1}).estimate.z

        with threadpool_limits(1, "blas"):
            found = {"ours": timed(ours)}
        command = (
            "3dDeconvolve -input run.nii -mask mask.nii -censor kept.1D -polort A -num_stimts 2"
        )
        for number, own in enumerate("ab", start=1):
            onsets = " ".join(str(t - _TR_S / 2) for t, _, name in _EVENTS if name == own)
            command += (
                f" -stim_times {number} '1D: {onsets}' 'BLOCK(24,1)' -stim_label {number} {own}"
            )
        command += f" -ortvec motion.1D motion -gltsym 'SYM: a -b' -jobs {n_threads}"
        if took_s := run_afni(f"{command} -tout -nocout -nofullf_atall -bucket t.nii", folder, 1):
            t = np.squeeze(nib.load(folder / "t.nii").get_fdata())[..., -1][mask.data]
            found["3dDeconvolve"] = (t, took_s)
    scores = {name: (took_s, np.mean(np.abs(z) > 1.96)) for name, (z, took_s) in found.items()}
    for name, (took_s, rate) in scores.items():
        yield Row(f"One run's task model, {name} (s)", took_s)
        yield Row(f"One run's task model, {name}: false positives at p < 0.05", rate)
    offs = {name: (took_s, abs(rate - 0.05)) for name, (took_s, rate) in scores.items()}
    n_better = sum(np.less(own, offs["ours"]).all() for own in offs.values())
    yield Row("One run's task model: peers that are both faster and nearer 5%", n_better, at_most=0)
