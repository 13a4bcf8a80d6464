"""One run's resting maps."""

from dataclasses import replace

import numpy as np

from macaqueprep.analysis import resting
from macaqueprep.analysis.denoising import Denoising, NuisanceModel, denoise, nuisance_model
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.derivatives.statistics import write_masked
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.pipeline.bold.stored_run import ModelInputs
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import (
    CortexSignals,
    Fitted,
    StoredRun,
)
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import nearest_places

Maps = dict[str, Estimate]  # by the measure's label, for each voxel of the run's mask

_LEAST_FREEDOM = 20
BAND_WORDS = "from {:g} to {:g} Hz".format(*resting.BAND_HZ)
# By label: its meaning, and its units.
MEASURES = {
    "alff": (f"ALFF: the mean amplitude {BAND_WORDS}", "%/sqrt(Hz)"),
    "falff": (f"fALFF: the share of all amplitudes that lies {BAND_WORDS}", "1"),
    "reho": ("ReHo: Kendall's W of each voxel and its 26 neighbours", "1"),
    "vmhc": ("VMHC: the correlation of each voxel with its mirror image", "Fisher z"),
}


def fit_run(run: StoredRun, job: Job, step: Steps[RunDetails]) -> Fitted | None:
    if not job.settings.resting_maps:
        return None
    denoising = Denoising.of(job.settings, run.analysis.confounds)
    maps = step(measure_run, run, denoising)
    return Fitted(maps, {"denoising": denoising.describe()}, for_cortex=(run.inputs, denoising))


def _nuisance(inputs: ModelInputs, denoising: Denoising) -> NuisanceModel:
    tr_s = inputs.facts.repetition_time_s
    return nuisance_model(inputs.confounds, inputs.drift, tr_s, denoising, inputs.pass_band_hz)


def _amplitudes(
    signals: np.ndarray, inputs: ModelInputs, denoising: Denoising, n_threads: int
) -> Maps:
    """It denoises the signals in place, without any band-pass."""
    model, steady = _nuisance(inputs, replace(denoising, band_hz=None)), inputs.n_non_steady
    denoise(signals, model, n_threads)
    tr_s = inputs.facts.repetition_time_s
    if inputs.pass_band_hz or 2 * tr_s * resting.BAND_HZ[1] >= 1:
        return {}
    given = (signals[steady:], model.kept[steady:], tr_s, model.degrees_of_freedom)
    return dict(zip(("alff", "falff"), resting.slow_amplitudes(*given, n_threads), strict=True))


def measure_run(out: Output[RunDetails], run: StoredRun, denoising: Denoising) -> Maps | None:
    """Amplitudes are measured before any band-pass, and ReHo before any smoothing."""
    inputs, analysis, model = run.inputs, run.analysis, _nuisance(run.inputs, denoising)
    kept, freedom = model.kept, model.degrees_of_freedom
    if freedom < _LEAST_FREEDOM:
        unfiltered = _nuisance(inputs, replace(denoising, band_hz=None))
        is_lost = unfiltered.degrees_of_freedom < _LEAST_FREEDOM
        what = "resting maps" if is_lost else "ReHo or VMHC"
        message = f"The run has no {what}, since it has only {freedom} degrees of freedom."
        out.findings.append(Finding("warn", "censoring", message))
        if is_lost:
            return None
    brain, template, maps = inputs.coverage.parts[0], analysis.atlases.template, {}
    with out.progress.step("resting maps"):
        signals = smoothed_signals(run.series.load(), [brain], 0, out.n_threads)
        denoise(signals, model, out.n_threads)
        maps["reho"] = resting.regional_homogeneity(signals, kept, brain, freedom)
        # Each side by itself, or the midline would correlate with its mirror image.
        sides = [side for side in resting.hemispheres(brain) if side.data.any()]
        signals = smoothed_signals(
            run.series.load(), sides, analysis.smoothing_fwhm_mm, out.n_threads
        )
        maps |= _amplitudes(signals, inputs, denoising, out.n_threads)
        if "alff" not in maps:
            message = "The run has no ALFF or fALFF, since it was filtered or its TR is too long."
            out.findings.append(Finding("note", "connectivity", message))
        if denoising.band_hz:
            denoise(signals, model, out.n_threads)
        if resting.is_symmetric(template.head, template.brain_mask):
            maps["vmhc"] = resting.homotopic_connectivity(signals, kept, brain, freedom)
        else:
            message = f"There is no homotopic map, since {template.space} is not symmetric."
            out.findings.append(Finding("note", "connectivity", message))
        maps = {n: own for n, own in maps.items() if own.degrees_of_freedom >= _LEAST_FREEDOM}
        sidecar = {**analysis.sidecar, "Denoising": denoising.describe()}
        for label, own in maps.items():
            write_map(out.writer, label, analysis.space.entities, "", own.effect, brain, sidecar)
    places = nearest_places(brain, inputs.coverage.mask)
    return {label: own.take(places) for label, own in maps.items()}


def measure_on_cortex(
    out: Output[RunDetails],
    stored: Deferred[CortexSignals],
    maps: Maps,
    inputs: ModelInputs,
    denoising: Denoising,
) -> Maps:
    """ALFF and fALFF. The other two are defined by voxels."""
    cortex = stored.load()
    with out.progress.step("resting maps on the surface"):
        found = _amplitudes(large_arrays.copy(cortex.signals), inputs, denoising, out.n_threads)
    return {label: own.take(cortex.places) for label, own in found.items()}


def write_map(
    writer: Writer,
    label: str,
    space: str,
    desc: str,
    values: np.ndarray,
    mask: Volume,
    common: Sidecar,
) -> str:
    what, units = MEASURES[label]
    name = f"{space}stat-{label}_{desc}boldmap"
    sidecar = {"Description": f"{what}; 0 where it is unknown.", "Units": units, **common}
    write_masked(writer, name, values, mask, sidecar)
    return name
