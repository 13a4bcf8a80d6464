"""The level of one run: each kind of model is fitted to its stored files, and the fit is kept."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from macaqueprep.analysis.mixed_effects import slight_sessions
from macaqueprep.analysis.regions import Atlases, region_means
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.analysis.thresholds import Inference
from macaqueprep.derivatives.runs import run_writer
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surface_series import read_cortex_series
from macaqueprep.derivatives.surfaces import StoredSurfaces
from macaqueprep.errors import InputError
from macaqueprep.files.ledger import checksum
from macaqueprep.func.normalisation import LEAST_SIGNAL
from macaqueprep.pipeline.bold.stored_run import (
    MODEL_INPUTS,
    CortexCoverage,
    Coverage,
    ModelInputs,
    store_arrays,
    unasked_series_path,
)
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import (
    Analysis,
    CortexSignals,
    FittedRun,
    ModelKind,
    RunSet,
    StoredRun,
    analysis_options,
)
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import FitEntry, RunDetails
from macaqueprep.records.quality import AnatomyRecord, RunRecord
from macaqueprep.resume import archive
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.nifti import read_header, read_series
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.smoothing import Diffusion


def fit_run_task(job: Job, anatomy: AnatomyRecord, stored: RunRecord, work: Work) -> RunRecord:
    assert job.template_copy
    record = copy.deepcopy(stored)
    details = record.details
    store = job.store(work, record.name)
    shared = details.options | analysis_options(job.settings, job.template_copy)
    with store.attempt(
        record, details, run_writer(store.root, record.name, details.sources)
    ) as step:
        inputs, on_cortex = read_model_inputs(StoredFiles(store.root, record.files))
        run = stored_run(inputs, Analysis.of(shared, store.root, job.template_copy), step)
        cortex = None
        if on_cortex and (surfaces := StoredSurfaces.of(store.root, anatomy)):
            series = {name: path for name, path in record.files.items() if "_bold.func" in name}
            given = (StoredFiles(store.root, series), len(inputs.confounds), on_cortex, surfaces)
            fwhm_mm = run.analysis.smoothing_fwhm_mm
            cortex = step.defer(_cortex_signals, *given, run.analysis.space.name, fwhm_mm)
        for kind in model_kinds().values():
            before = set(record.files)
            of_kind = step.within(f"{kind.label}_")
            fitted = kind.fit_run(run, job, of_kind)
            step.stop_if_failed()
            if fitted is None:
                continue
            digest = ""
            if fitted.fit is not None:
                of_cortex = None
                if cortex and kind.fit_on_cortex:
                    with step.optional(f"{kind.name} on the surface"):
                        of_cortex = of_kind(
                            kind.fit_on_cortex, cortex, fitted.fit, *fitted.for_cortex
                        )
                digest = of_kind(store_fit, kind.label, fitted.fit, of_cortex)
            files = [n for n in record.files if n not in before and not n.endswith(names.EVIDENCE)]
            options = shared | fitted.options
            entry = FitEntry(options, digest, files, list(fitted.findings), fitted.has_failed)
            details.fits = {**details.fits, kind.name: entry}
    return record


def store_fit(out: Output[RunDetails], label: str, fit: object, on_cortex: object) -> str:
    description = "This run's own fit, from which results are combined."
    path = store_arrays(out.writer, names.run_fit(label), (fit, on_cortex), description)
    return fit_digest(path)


def fit_digest(path: Path) -> str:
    return f"{checksum(path):08x}"


def read_model_inputs(files: StoredFiles) -> tuple[ModelInputs, CortexCoverage | None]:
    return archive.read(files, MODEL_INPUTS)


def fit_files(run: RunRecord, kind: ModelKind, root: Path) -> StoredFiles:
    return StoredFiles(root, run.files).only(MODEL_INPUTS, f"{names.run_fit(kind.label)}.npz")


def run_set_of(
    runs: Sequence[RunRecord],
    kind: ModelKind,
    analysis: Analysis,
    inference: Inference,
    step: Steps[Any],
) -> Deferred[RunSet[Any]]:
    stored = [
        (
            run.name,
            run.session,
            run.details.sources,
            run.details.fits[kind.name].digest,
            fit_files(run, kind, step.store.root),
        )
        for run in runs
    ]
    is_mion = runs[0].details.contrast_agent == "MION"
    return step.defer(_read_run_set, stored, kind.label, analysis, is_mion, inference)


def _read_run_set(
    work: Work,
    stored: Sequence[tuple[str, str | None, Sequence[str], str, StoredFiles]],
    label: str,
    analysis: Analysis,
    is_mion: bool,
    inference: Inference,
) -> RunSet[Any]:
    fit_name = f"{names.run_fit(label)}.npz"

    def read(
        name: str, session: str | None, sources: Sequence[str], digest: str, files: StoredFiles
    ) -> tuple[Volume, FittedRun[Any] | None]:
        inputs = read_model_inputs(files)[0]
        mask = inputs.coverage.mask
        if not digest:
            return mask, None
        if fit_digest(files.path(fit_name)) != digest:
            raise InputError(f"The stored fit of {name} was changed. Process that run again.")
        fit, on_cortex = archive.read(files, fit_name)
        n_kept = int(np.sum(inputs.confounds["censored"] == 0))
        motion_mm = float(inputs.confounds["framewise_displacement"].mean())
        frames = (n_kept, inputs.facts.repetition_time_s, motion_mm)
        return mask, FittedRun(name, session, sources, mask, fit, on_cortex, *frames)

    found = large_arrays.listed(read(*own) for own in stored)
    masks, runs = [mask for mask, _ in found], [run for _, run in found if run]
    slight = slight_sessions([run.session for run in runs], [run.n_kept for run in runs])
    host = next((run.session for run in reversed(runs) if run.session not in slight), None)
    runs = [replace(run, day=host) if run.session in slight else run for run in runs]
    return RunSet(runs, masks, analysis, is_mion, inference)


def stored_run(inputs: ModelInputs, analysis: Analysis, step: Steps[RunDetails]) -> StoredRun:
    """The series goes by its fingerprint, so that no key has to read it."""
    fingerprint = step.details.fingerprint or ""
    path = unasked_series_path(step.store.folder_of(inputs.stem), fingerprint)
    if name := step.record.files.get(f"{analysis.space.entities}{names.SERIES}.nii.gz"):
        path = step.store.root / name

    def read() -> Series:
        with step.store.work.progress.step("read the preprocessed frames"):
            return read_series(read_header(path))

    series = Deferred(fingerprint, read)
    coverage = inputs.coverage
    regions = step.defer(_region_means, series, coverage, analysis.atlases)
    voxels = step.defer(_smoothed_voxels, series, coverage, analysis.smoothing_fwhm_mm)
    return StoredRun(inputs, analysis, series, regions, voxels)


def _region_means(
    work: Work, series: Deferred[Series], coverage: Coverage, atlases: Atlases
) -> tuple[np.ndarray, np.ndarray]:
    frames = series.load()
    with work.progress.step("region means"):
        overlap_mm3 = atlases.chosen(coverage.mask.grid).overlap_mm3
        return region_means(frames, coverage.has_signal.data, overlap_mm3)


def _smoothed_voxels(
    work: Work, series: Deferred[Series], coverage: Coverage, fwhm_mm: float
) -> np.ndarray:
    frames = series.load()
    with work.progress.step("smoothing"):
        return smoothed_signals(frames, coverage.parts, fwhm_mm, work.n_threads)


def _cortex_signals(
    work: Work,
    series: StoredFiles,
    n_frames: int,
    coverage: CortexCoverage,
    surfaces: StoredSurfaces,
    space: str,
    fwhm_mm: float,
) -> CortexSignals:
    with work.progress.step("smoothing along the surface"):
        mesh = CommonMesh(surfaces.hemispheres(), coverage.is_cortex)
        frames = read_cortex_series(series, space, mesh.density, mesh.is_cortex, n_frames)
        levels = np.median(frames[:: len(frames) // 9 + 1], axis=0)
        has_signal = (levels > LEAST_SIGNAL * np.median(levels[levels > 0])) & ~coverage.is_clipped
        vertices = np.flatnonzero(np.concatenate(list(mesh.is_cortex.values())))[has_signal]
        diffusion = Diffusion([pair.middle for pair in mesh.hemispheres.values()], vertices)
        signals = large_arrays.take_columns(frames, np.flatnonzero(has_signal))
        diffusion.smooth_series(signals, fwhm_mm, work.n_threads)
        places = np.where(has_signal, np.cumsum(has_signal) - 1, -1)
        return CortexSignals(signals, places, diffusion, mesh)
