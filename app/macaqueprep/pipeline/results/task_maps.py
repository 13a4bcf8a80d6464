"""The task maps of an animal's runs together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from macaqueprep.analysis.statistic_maps import MapMaker, StatisticMap
from macaqueprep.analysis.task import between_runs, diagnostics
from macaqueprep.analysis.task.contrasts import OMNIBUS, ScaledContrast, scale_contrast
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import typical_duration_s, typical_peak
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import write_design, write_statistic_map
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.errors import ProcessingError
from macaqueprep.pipeline.bold.analysis import AnalysisOptions
from macaqueprep.pipeline.results.run_sets import RunSet, draw_on
from macaqueprep.records.details import TASK_MAPS, MapEntry, ResultDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.steps import Output
from macaqueprep.settings.flags import Correction
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial.masks import nearest_places

_LEAST_RESPONDING_VOXELS = 50  # fewer may have passed by chance, and say little about the runs
_FIXED = "Fixed effects over runs, whitened by the noise's own spectrum"
_RESPONSES = {
    "MION": "the MION response (Jung et al., 2021), signed so that activation is positive",
    "BOLD": "the BOLD response of AFNI's BLOCK model",
}
_WARP_MODES = "the leading modes of any per-frame warps"
_MOTION_MODELS = {
    "auto": f". The six motion parameters, {_WARP_MODES} and their largest products entered as "
    "random effects, whose variance was estimated around each voxel and limited to what such "
    "movement can cause. In a run whose motion followed the task, they were regressed in full.",
    "all": f", the six motion parameters and {_WARP_MODES}.",
    "none": ". Motion was not regressed.",
}


@dataclass(frozen=True, eq=False)
class _Maps:
    """Thresholds and writes the maps of one set of runs, from their fits on one grid."""

    voxel_fits: Sequence[RunFit]
    region_fits: Sequence[RunFit]
    maker: MapMaker
    writer: Writer
    space: SpaceRequest
    sidecar: Sidecar

    def write(self, label: str, entities: str, result: StatisticMap, sidecar: Sidecar) -> MapEntry:
        prefix = f"{self.space.entities}contrast-{label}_{entities}"
        return write_statistic_map(self.writer, label, prefix, result, {**sidecar, **self.sidecar})


def make_task_maps(
    out: Output[ResultDetails],
    run_set: RunSet,
    plan: TaskPlan,
    options: AnalysisOptions,
    correction: Correction,
    alpha: float,
) -> None:
    tasks = {run: run.task for run in run_set.runs if run.task}
    out.findings += dict.fromkeys(finding for task in tasks.values() for finding in task.findings)
    fits = {run: task.fit for run, task in tasks.items() if task.fit}
    if not fits:
        if any(task.has_events for task in tasks.values()):
            message = "There are no task maps, because every run was left out."
            out.findings.append(Finding("fail", "events", message))
        return
    with out.progress.step(f"{TASK_MAPS} of all runs"):
        mask = run_set.mask
        sided = options.atlases.sided(mask.grid)
        maps = _Maps(
            [fit.voxels.take(nearest_places(run.coverage.mask, mask)) for run, fit in fits.items()],
            [fit.regions for fit in fits.values()],
            MapMaker(mask, sided, options.atlases.chosen(mask.grid), correction, alpha),
            draw_on(out, list(fits), options),
            options.space,
            {
                "Response": run_set.agent,
                "MotionRegressors": options.motion_regressors,
                "SmoothingFWHM": options.smoothing_fwhm_mm,
                "SpatialReference": template_reference(options.space.name),
            },
        )
        designs = {run.source.stem: fit.design for run, fit in fits.items()}
        _pool_and_write(out, designs, plan, run_set, maps)
    out.methods += _sentences(out.details, run_set.agent, options)


def _pool_and_write(
    out: Output[ResultDetails],
    designs: Mapping[str, Design],
    plan: TaskPlan,
    run_set: RunSet,
    maps: _Maps,
) -> None:
    conditions = sorted({name for design in designs.values() for name in design.conditions})
    contrasts, findings = plan.contrasts_for(conditions)
    freedom = sum(design.degrees_of_freedom for design in designs.values())
    out.findings += [*findings, *diagnostics.judge_designs(designs)]
    out.findings += filter(None, [diagnostics.FREEDOM_LIMIT.judge(freedom)])
    out.metrics["degrees_of_freedom"] = freedom
    out.details.designs = {run: diagnostics.describe_design(d) for run, d in designs.items()}

    events = [event for design in designs.values() for event in design.events]
    scaled = [scale_contrast(contrast, events, run_set.is_mion) for contrast in contrasts]
    weights = np.array([[s.weights.get(name, 0) for name in conditions] for s in scaled])
    voxels = pool_runs(maps.voxel_fits, conditions, weights)
    regions = pool_runs(maps.region_fits, conditions, weights)
    if np.isnan(voxels.omnibus.f).all():
        raise ProcessingError("No voxel varies over time, so there are no task maps.")
    inflations = diagnostics.variance_inflation(list(designs.values()), conditions, weights)
    by_condition = {name: [e for e in events if e.condition == name] for name in conditions}
    peaks = {name: typical_peak(own, run_set.is_mion) for name, own in by_condition.items()}
    impulses = {name for name, own in by_condition.items() if typical_duration_s(own) == 0}
    write_design(maps.writer, designs, peaks, plan.labels)

    omnibus = maps.maker.f_test(voxels.omnibus, regions.omnibus)
    sidecar: Sidecar = {"Contrast": "F test of all conditions", "Model": _FIXED}
    out.details.maps = fixed = [maps.write(OMNIBUS, "", omnibus, sidecar)]
    random: list[MapEntry] = []
    out.details.random_maps = random
    responds = omnibus.threshold.passes(omnibus.images["z"].data[run_set.mask.data])
    for n, own in enumerate(scaled):
        contrast = own.contrast
        if np.isnan(voxels.contrasts[n].effect).all():
            message = (
                f"There is no map of {contrast.label}: the design cannot tell it from other "
                "conditions or from the baseline. Look for events that always coincide."
            )
            out.findings.append(Finding("warn", "design", message))
            continue
        out.findings += diagnostics.judge_contrast(contrast, inflations[n], peaks, impulses)
        result = maps.maker.contrast(voxels.contrasts[n], regions.contrasts[n])
        sidecar = {
            "Contrast": contrast.describe(),
            "Model": _FIXED,
            "EventDuration": own.duration_s,
        }
        fixed.append(
            msgspec.structs.replace(
                maps.write(contrast.label, "", result, sidecar),
                variance_inflation=round(float(inflations[n]), 2),
                weights=dict(zip(conditions, weights[n].tolist(), strict=True)),
                event_duration_s=own.duration_s,
            )
        )
        if len(designs) > 1:
            random += _test_over_runs(out.findings, own, responds, maps)


def _test_over_runs(
    findings: list[Finding], scaled: ScaledContrast, responds: np.ndarray, maps: _Maps
) -> list[MapEntry]:
    """Random effects, and a doubt about the fixed ones if the runs disagree where it `responds`."""
    label = scaled.contrast.label
    runs = between_runs.run_estimates(maps.voxel_fits, scaled.weights)
    leads = len(runs) >= between_runs.RUNS_TO_LEAD
    if len(runs) > 1 and responds.sum() >= _LEAST_RESPONDING_VOXELS:
        excess = between_runs.excess_variance(runs, responds)
        findings += diagnostics.judge_variation(label, excess, leads)
    if len(maps.voxel_fits) < between_runs.LEAST_RUNS:
        return []
    voxels = between_runs.t_test_over_runs(runs) if runs else None
    if voxels is None or np.isnan(voxels.effect).all():
        message = (
            f"{label} has no random-effects map. That needs {between_runs.LEAST_RUNS} runs which "
            "differ, and which each have all of its conditions."
        )
        findings.append(Finding("note", "runs", message))
        return []
    region_runs = between_runs.run_estimates(maps.region_fits, scaled.weights)
    result = maps.maker.contrast(voxels, between_runs.t_test_over_runs(region_runs))
    sidecar = {
        "Contrast": scaled.contrast.describe(),
        "Model": f"Random effects: a one-sample t test over {len(runs)} runs",
        "EventDuration": scaled.duration_s,
    }
    entry = maps.write(label, "model-random_", result, sidecar)
    duration_s = scaled.duration_s
    return [
        msgspec.structs.replace(entry, n_runs=len(runs), leads=leads, event_duration_s=duration_s)
    ]


def _sentences(details: ResultDetails, agent: str, options: AnalysisOptions) -> list[str]:
    over_runs = "Runs were combined as precision-weighted fixed effects"
    if details.random_maps:
        over_runs += ", and as random effects by a one-sample t test of each run's contrast"
    corrections = dict.fromkeys(entry.correction.split(",")[0] for entry in details.maps)
    return [
        f"For task statistics, voxels were {options.smoothing_words}, and scaled to percent of "
        "their mean.",
        f"Events were convolved with {_RESPONSES[agent]}, and scaled so that a typical event "
        "peaks at 1.",
        "The conditions of a contrast shared that scale.",
        "Each run was fitted by generalised least squares on its kept frames, under a noise "
        "spectrum estimated from the residuals around each voxel, together with Legendre "
        f"polynomials{_MOTION_MODELS[options.motion_regressors]}",
        f"{over_runs}.",
        f"Maps were thresholded by {' or '.join(corrections)}.",
    ]
