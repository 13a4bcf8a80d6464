"""The task maps of an animal's runs together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from macaqueprep.analysis.statistic_maps import MapMaker, StatisticMap
from macaqueprep.analysis.task import between_runs, diagnostics
from macaqueprep.analysis.task.contrasts import OMNIBUS, Contrast
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event, typical_duration_s, typical_peak
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.statistics import write_statistic_map
from macaqueprep.derivatives.writer import Writer
from macaqueprep.errors import ProcessingError
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import nearest_places
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.results.run_sets import RunSet

_LEAST_RESPONDING_VOXELS = 50  # fewer may have passed by chance, and say little about the runs


def make_task_maps(plan: TaskPlan, run_set: RunSet, context: Context, record: ScanRecord) -> None:
    settings = context.settings
    record.findings += dict.fromkeys(f for run in run_set.runs for f in run.task_findings)
    fitted = [(run, run.task) for run in run_set.runs if run.task]
    if not fitted:
        given = [plan.events_of(run.source) for run in run_set.runs]
        if any(entry.events or entry.is_unreadable for entry in given):
            message = "There are no task maps, because every run was left out."
            record.findings.append(Finding("fail", "events", message))
        return
    designs = {run.source.stem: task.design for run, task in fitted}
    conditions = sorted({name for design in designs.values() for name in design.conditions})
    contrasts, findings = plan.contrasts_for(conditions)
    freedom = sum(design.degrees_of_freedom for design in designs.values())
    record.findings += [*findings, *diagnostics.judge_designs(designs)]
    record.findings += filter(None, [diagnostics.FREEDOM_LIMIT.judge(freedom)])
    record.metrics["degrees_of_freedom"] = freedom
    record.details |= {
        "smoothing_fwhm_mm": settings.smoothing_fwhm,
        "roi_hemispheres": settings.roi_hemispheres,
        "designs": {run: diagnostics.describe_design(design) for run, design in designs.items()},
        "maps": [],
        "random_maps": [],
    }

    events = [event for design in designs.values() for event in design.events]
    scaled = [_scale(contrast, events, run_set.is_mion) for contrast in contrasts]
    weights = np.array([[s.weights.get(name, 0) for name in conditions] for s in scaled])
    voxel_fits = [task.voxels.take(nearest_places(run.mask, run_set.mask)) for run, task in fitted]
    region_fits = [task.regions for _, task in fitted]
    voxels = pool_runs(voxel_fits, conditions, weights)
    regions = pool_runs(region_fits, conditions, weights)
    if np.isnan(voxels.omnibus.f).all():
        raise ProcessingError("No voxel varies over time, so there are no task maps.")
    inflations = diagnostics.variance_inflation(list(designs.values()), conditions, weights)

    by_condition = {name: [e for e in events if e.condition == name] for name in conditions}
    peaks = {name: typical_peak(own, run_set.is_mion) for name, own in by_condition.items()}
    impulses = {name for name, own in by_condition.items() if typical_duration_s(own) == 0}
    writer = run_set.writer(settings, record, [run for run, _ in fitted])
    _write_design(writer, designs, peaks, plan.labels)
    maps = _MapWriter(writer, run_set.mask, context, record)
    omnibus = maps.maker.f_test(voxels.omnibus, regions.omnibus)
    maps.write_fixed(OMNIBUS, "F test of all conditions", omnibus)
    responds = omnibus.threshold.passes(omnibus.images["z"].data[run_set.mask.data])
    for n, own in enumerate(scaled):
        contrast = own.contrast
        if np.isnan(voxels.contrasts[n].effect).all():
            message = (
                f"There is no map of {contrast.label}: the design cannot tell it from other "
                "conditions or from the baseline. Look for events that always coincide."
            )
            record.findings.append(Finding("warn", "design", message))
            continue
        record.findings += diagnostics.judge_contrast(contrast, inflations[n], peaks, impulses)
        maps.write_fixed(
            contrast.label,
            contrast.describe(),
            maps.maker.contrast(voxels.contrasts[n], regions.contrasts[n]),
            variance_inflation=round(float(inflations[n]), 2),
            weights=dict(zip(conditions, weights[n].tolist(), strict=True)),
            event_duration_s=own.duration_s,
        )
        if len(fitted) > 1:
            _test_over_runs(own, voxel_fits, region_fits, responds, maps)


@dataclass(frozen=True)
class _ScaledContrast:
    contrast: Contrast
    duration_s: float  # of the event whose peak response the effect stands for
    weights: dict[str, float]


def _scale(contrast: Contrast, events: Sequence[Event], is_mion: bool) -> _ScaledContrast:
    """One scale for all its conditions. Each one's own peak would favour the longer events."""
    own = [event for event in events if event.condition in contrast.weights]
    peak = typical_peak(own, is_mion)
    weights = {name: weight * peak for name, weight in contrast.weights.items()}
    return _ScaledContrast(contrast, typical_duration_s(own), weights)


class _MapWriter:
    """Writes an animal's maps, and lists them in its record."""

    def __init__(self, writer: Writer, mask: Volume, context: Context, record: ScanRecord) -> None:
        settings = context.settings
        sided, tested = context.sided_regions(mask.grid), context.chosen_regions(mask.grid)
        self.maker = MapMaker(mask, sided, tested, settings.correction, settings.alpha)
        self.record = record
        self._writer = writer
        self._space = context.analysis_space.entities
        self._sidecar = {
            "Response": record.details["agent"],
            "MotionRegressors": settings.motion_regressors,
            "SmoothingFWHM": settings.smoothing_fwhm,
            "SpatialReference": template_reference(context.template.space),
        }

    def write_fixed(self, label: str, meaning: str, result: StatisticMap, **details: Any) -> None:
        model = "Fixed effects over runs, whitened by the noise's own spectrum"
        entry = self._write(label, "", meaning, model, result, details)
        self.record.details["maps"].append(entry)

    def write_random(self, label: str, meaning: str, result: StatisticMap, **details: Any) -> None:
        model = f"Random effects: a one-sample t test over {details['n_runs']} runs"
        entry = self._write(label, "model-random_", meaning, model, result, details)
        self.record.details["random_maps"].append(entry)

    def _write(
        self,
        label: str,
        entities: str,
        meaning: str,
        model: str,
        result: StatisticMap,
        details: dict[str, Any],
    ) -> dict[str, Any]:
        sidecar = {"Contrast": meaning, "Model": model, **self._sidecar}
        if "event_duration_s" in details:
            sidecar["EventDuration"] = details["event_duration_s"]
        prefix = f"{self._space}contrast-{label}_{entities}"
        shown = write_statistic_map(self._writer, prefix, result, sidecar)
        return {"label": label, "what": meaning, **shown, **details}


def _test_over_runs(
    scaled: _ScaledContrast,
    voxel_fits: Sequence[RunFit],
    region_fits: Sequence[RunFit],
    responds: np.ndarray,
    maps: _MapWriter,
) -> None:
    """Random effects, and a doubt about the fixed ones if the runs disagree where it `responds`."""
    label, findings = scaled.contrast.label, maps.record.findings
    runs = between_runs.run_estimates(voxel_fits, scaled.weights)
    leads = len(runs) >= between_runs.RUNS_TO_LEAD
    if len(runs) > 1 and responds.sum() >= _LEAST_RESPONDING_VOXELS:
        excess = between_runs.excess_variance(runs, responds)
        findings += diagnostics.judge_variation(label, excess, leads)
    if len(voxel_fits) < between_runs.LEAST_RUNS:
        return
    voxels = between_runs.t_test_over_runs(runs) if runs else None
    if voxels is None or np.isnan(voxels.effect).all():
        message = (
            f"{label} has no random-effects map. That needs {between_runs.LEAST_RUNS} runs which "
            "differ, and which each have all of its conditions."
        )
        findings.append(Finding("note", "runs", message))
        return
    regions = between_runs.t_test_over_runs(between_runs.run_estimates(region_fits, scaled.weights))
    maps.write_random(
        label,
        scaled.contrast.describe(),
        maps.maker.contrast(voxels, regions),
        n_runs=len(runs),
        leads=leads,
        event_duration_s=scaled.duration_s,
    )


def _write_design(
    writer: Writer,
    designs: Mapping[str, Design],
    peaks: Mapping[str, float],
    labels: Mapping[str, str],
) -> None:
    columns = {name: f"condition_{labels[name]}" for name in peaks}
    tables = [
        pd.DataFrame({"run": run, "time_s": d.timing.times_s, "censored": (~d.kept).astype(int)})
        .join((d.responses.reindex(columns=list(peaks)) / pd.Series(peaks)).rename(columns=columns))
        .join(d.nuisance)
        for run, d in designs.items()
    ]
    sidecar = {
        "Description": "Each run's regressors, but for its constant. "
        "A response is negative where activation lowers the signal, as with MION. "
        "Multiply each condition by its PeakResponse to put all of them on one scale. "
        "With --motion-regressors auto, the motion columns are what the limited regressors were "
        "made from.",
        **{
            column: {"Description": name, "PeakResponse": round(peaks[name], 6)}
            for name, column in columns.items()
        },
    }
    writer.table("design", pd.concat(tables), sidecar)
