"""The task maps of an animal's runs together."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from macaqueprep.analysis.statistic_maps import MapMaker, StatisticMap
from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.contrasts import OMNIBUS
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import typical_peak
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.statistics import write_statistic_map
from macaqueprep.derivatives.writer import Writer
from macaqueprep.errors import ProcessingError
from macaqueprep.findings import Finding
from macaqueprep.spatial.masks import nearest_places
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.results.run_sets import RunSet
from macaqueprep.workflow.results.task_plan import TaskPlan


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
    }

    # One scale for all runs, so that an effect is the peak response to a typical event.
    peaks = _typical_peaks(list(designs.values()), conditions, run_set.is_mion)
    weights = np.array([[c.weights.get(n, 0) * peaks[n] for n in conditions] for c in contrasts])
    fits = [task.voxels.take(nearest_places(run.mask, run_set.mask)) for run, task in fitted]
    voxels = pool_runs(fits, conditions, weights)
    regions = pool_runs([task.regions for _, task in fitted], conditions, weights)
    inflations = diagnostics.variance_inflation(list(designs.values()), conditions, weights)

    grid, writer = run_set.mask.grid, run_set.writer(settings, record, [run for run, _ in fitted])
    sided, tested = context.sided_regions(grid), context.chosen_regions(grid)
    maker = MapMaker(run_set.mask, sided, tested, settings.correction, settings.alpha)
    _write_design(writer, designs, peaks, plan.labels)

    def write(label: str, meaning: str, result: StatisticMap, **details: object) -> None:
        sidecar = {
            "Contrast": meaning,
            "Response": record.details["agent"],
            "Model": "Fixed effects over runs, with ARMA(1,1) noise",
            "SmoothingFWHM": settings.smoothing_fwhm,
            "SpatialReference": template_reference(context.template.space),
        }
        prefix = f"{context.analysis_space.entities}contrast-{label}_"
        shown = write_statistic_map(writer, prefix, result, sidecar)
        record.details["maps"].append({"label": label, "what": meaning, **shown, **details})

    if np.isnan(voxels.omnibus.f).all():
        raise ProcessingError("No voxel varies over time, so there are no task maps.")
    write(OMNIBUS, "F test of all conditions", maker.f_test(voxels.omnibus, regions.omnibus))
    for n, contrast in enumerate(contrasts):
        if np.isnan(voxels.contrasts[n].effect).all():
            message = (
                f"There is no map of {contrast.label}: the design cannot tell it from other "
                "conditions or from the baseline. Look for events that always coincide."
            )
            record.findings.append(Finding("warn", "design", message))
            continue
        record.findings += diagnostics.judge_contrast(contrast, inflations[n], peaks)
        result = maker.contrast(voxels.contrasts[n], regions.contrasts[n])
        inflation = round(float(inflations[n]), 2)
        scaled = dict(zip(conditions, weights[n].tolist(), strict=True))
        write(
            contrast.label,
            contrast.describe(),
            result,
            variance_inflation=inflation,
            weights=scaled,
        )


def _typical_peaks(
    designs: Sequence[Design], conditions: Sequence[str], is_mion: bool
) -> dict[str, float]:
    events = [event for design in designs for event in design.events]
    return {n: typical_peak([e for e in events if e.condition == n], is_mion) for n in conditions}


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
        "Description": "Each run's regressors, but for its constant. MION responses are negative.",
        **{column: {"Description": name} for name, column in columns.items()},
    }
    writer.table("design", pd.concat(tables), sidecar)
