"""The task maps of an animal's runs together."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from msgspec.structs import replace

from macaqueprep.analysis.statistic_maps import MapMaker, StatisticMap
from macaqueprep.analysis.task import diagnostics, fir, pooling
from macaqueprep.analysis.task.contrasts import OMNIBUS, Contrast, ScaledContrast
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.hypotheses import RunDesigns, Weights
from macaqueprep.analysis.task.pooling import Pooled, pool_runs
from macaqueprep.analysis.task.responses import Shape
from macaqueprep.analysis.task.run_model import TaskFit
from macaqueprep.analysis.thresholds import Inference
from macaqueprep.dataset.task_plan import TaskModel
from macaqueprep.derivatives.statistics import (
    SLOPE_UNITS,
    effect_meanings,
    write_design,
    write_statistic_map,
)
from macaqueprep.derivatives.task_courses import write_time_courses
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.errors import ProcessingError
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import RunSet
from macaqueprep.pipeline.models.kinds.task.words import (
    FIXED_EFFECTS,
    random_effects_words,
    task_sentences,
)
from macaqueprep.records.details import TASK_MAPS, MapEntry, TaskDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import distinct_labels
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial.masks import nearest_places

_LEAST_RESPONDING_VOXELS = 50  # fewer may have passed by chance, and say little about the runs


@dataclass(frozen=True, eq=False)
class _Maps:
    """Pools, thresholds and writes the maps of one set of runs, from their fits on one grid."""

    designs: RunDesigns
    voxel_fits: Sequence[RunFit]
    region_fits: Sequence[RunFit]
    maker: MapMaker
    writer: Writer
    space: SpaceRequest
    sidecar: Sidecar

    def pool(
        self, rows: Sequence[Weights], f_tests: Sequence[Sequence[Weights]]
    ) -> tuple[Pooled, Pooled]:
        """Of voxels, and of regions."""
        designs = self.designs
        tests = (designs.columns, designs.matrix(rows), [designs.matrix(own) for own in f_tests])
        return pool_runs(self.voxel_fits, *tests), pool_runs(self.region_fits, *tests)

    def write(
        self,
        label: str,
        entities: str,
        result: StatisticMap,
        sidecar: Sidecar,
        meanings: Mapping[str, str] | None = None,
    ) -> MapEntry:
        prefix = f"{self.space.entities}contrast-{label}_{entities}"
        sidecar = {"Model": FIXED_EFFECTS, **sidecar, **self.sidecar}
        return write_statistic_map(self.writer, label, prefix, result, sidecar, meanings)

    def write_contrast(
        self, scaled: ScaledContrast, entities: str, result: StatisticMap, model: str
    ) -> MapEntry:
        contrast = scaled.contrast
        sidecar = {
            "Contrast": self.designs.describe(contrast),
            "Model": model,
            "EventDuration": scaled.duration_s,
        }
        units = SLOPE_UNITS if self.designs.is_slope(contrast) else "%"
        is_fir = self.designs.is_fir
        entry = self.write(
            contrast.label, entities, result, sidecar, effect_meanings(units, is_fir)
        )
        return replace(
            entry, event_duration_s=scaled.duration_s, units=units, is_mean_of_lags=is_fir
        )


def request_of(job: Job) -> TaskModel | None:
    """Without the table of `--hrf`, which the runs' fits have."""
    if not (plan := job.task_plan):
        return None
    values = {entry.name: getattr(plan, entry.name) for entry in dataclasses.fields(TaskModel)}
    model = dataclasses.replace(plan.model, shape=Shape(plan.model.shape.name))
    return dataclasses.replace(TaskModel(**values), model=model)


def task_model_for(request: object, designs: RunDesigns) -> TaskModel:
    """With the fits' own response, and with a label for any condition that has come since."""
    plan = msgspec.convert(request, TaskModel)
    new = [name for name in designs.conditions if name not in plan.labels]
    labels = plan.labels | distinct_labels(new, reserved=[OMNIBUS, *plan.labels.values()])
    return dataclasses.replace(plan, labels=labels, model=designs.designs[0].model)


def combine_runs(
    out: Output[TaskDetails], stored: Deferred[RunSet[TaskFit]], request: object
) -> None:
    run_set = stored.load()
    analysis, mask = run_set.analysis, run_set.mask
    designs = {run.name: run.fit.design for run in run_set.runs}
    together = RunDesigns(list(designs.values()))
    plan = task_model_for(request, together)
    _check_alike(together)
    out.details.task_model = plan.model_facts(analysis.confounds)
    with out.progress.step(f"{TASK_MAPS} of all runs"):
        sided, chosen = analysis.atlases.sided(mask.grid), analysis.atlases.chosen(mask.grid)
        maps = _Maps(
            together,
            [run.fit.voxels.take(nearest_places(run.mask, mask)) for run in run_set.runs],
            [run.fit.regions for run in run_set.runs],
            MapMaker(mask, sided, chosen, run_set.inference),
            run_set.writer(out),
            analysis.space,
            {
                "Response": "MION" if run_set.is_mion else "BOLD",
                **({"TaskModel": out.details.task_model} if out.details.task_model else {}),
                "MotionRegressors": analysis.motion_regressors,
                **analysis.sidecar,
            },
        )
        _describe_designs(out, designs, plan, maps)
        _pool_and_write(out, plan, maps)
    out.findings += _judge_correction(out.details, run_set.inference)
    out.methods += task_sentences(out.details, run_set.is_mion, plan, analysis)


def _check_alike(runs: RunDesigns) -> None:
    if runs.is_fir and len({round(d.timing.repetition_time_s, 3) for d in runs.designs}) > 1:
        raise ProcessingError(
            "--hrf fir has a regressor for each frame, so it cannot combine runs of unlike TR. "
            "Give them different acq- labels."
        )
    for pair in itertools.combinations(runs.conditions, 2):
        are_distinct = (set(pair) <= {event.condition for event in d.events} for d in runs.designs)
        if pair[0].casefold() == pair[1].casefold() and not any(are_distinct):
            raise ProcessingError(
                f"Some runs have {pair[0]!r} where others have {pair[1]!r}. Spell them alike, or "
                "process all runs in one call."
            )


def _describe_designs(
    out: Output[TaskDetails], designs: Mapping[str, Design], plan: TaskModel, maps: _Maps
) -> None:
    freedom = sum(design.degrees_of_freedom for design in designs.values())
    out.findings += diagnostics.judge_designs(designs)
    out.findings += diagnostics.judge_shape(maps.designs.designs[0], plan.is_kernel_negative)
    out.findings += filter(None, [diagnostics.FREEDOM_LIMIT.judge(freedom)])
    out.metrics["degrees_of_freedom"] = freedom
    out.details.designs = {run: diagnostics.describe_design(d) for run, d in designs.items()}
    peaks = maps.designs.peaks
    labels = plan.labels
    if plan.model.is_fir:
        peaks = dict.fromkeys(maps.designs.columns, 1.0)
        labels = {n: f"{labels[fir.condition_of(n)]}_lag{n.rpartition(' ')[2]}" for n in peaks}
    write_design(maps.writer, designs, peaks, labels)


def _pool_and_write(out: Output[TaskDetails], plan: TaskModel, maps: _Maps) -> None:
    designs = maps.designs
    contrasts, findings = plan.contrasts_for(designs.conditions)
    f_contrasts, of_f_tests = plan.f_contrasts_for(designs.conditions)
    out.findings += [*findings, *of_f_tests]
    scaled = [designs.scaled(contrast) for contrast in contrasts]
    rows = [own.weights for own in scaled]
    voxels, regions = maps.pool(rows, [designs.f_rows(contrast) for contrast in f_contrasts])
    if np.isnan(voxels.omnibus.f).all():
        raise ProcessingError("No voxel varies over time, so there are no task maps.")
    weights = designs.matrix(rows)
    inflations = diagnostics.variance_inflation(designs.designs, designs.columns, weights)

    omnibus = maps.maker.f_test(voxels.omnibus, regions.omnibus)
    fixed = [maps.write(OMNIBUS, "", omnibus, {"Contrast": "F test of all conditions"})]
    random: list[MapEntry] = []
    responds = omnibus.threshold.passes(omnibus.images["z"].data[maps.maker.mask.data])
    for n, own in enumerate(scaled):
        contrast = own.contrast
        if np.isnan(voxels.contrasts[n].effect).all():
            out.findings.append(diagnostics.inestimable(contrast.label, designs.is_fir))
            continue
        out.findings += diagnostics.judge_contrast(
            contrast, inflations[n], designs.peaks, designs.impulses
        )
        result = maps.maker.contrast(voxels.contrasts[n], regions.contrasts[n])
        fixed.append(
            replace(
                maps.write_contrast(own, "", result, FIXED_EFFECTS),
                variance_inflation=round(float(inflations[n]), 2),
                weights=dict(zip(designs.columns, weights[n].tolist(), strict=True)),
            )
        )
        if designs.is_fir:
            fixed.append(_write_lags(contrast, fixed[-1].prefix, maps))
        if len(designs.designs) > 1:
            random += _test_over_runs(out.findings, own, responds, maps)
    for f_contrast, *tests in zip(f_contrasts, voxels.f_tests, regions.f_tests, strict=True):
        if np.isnan(tests[0].f).all():
            out.findings.append(diagnostics.inestimable(f_contrast.label, designs.is_fir))
        else:
            sidecar = {"Contrast": f_contrast.describe()}
            fixed.append(maps.write(f_contrast.label, "", maps.maker.f_test(*tests), sidecar))
    out.details.maps = fixed
    out.details.random_maps = random


def _write_lags(contrast: Contrast, prefix: str, maps: _Maps) -> MapEntry:
    """The contrast's time courses. Returns the F test for a response of any shape."""
    rows = list(maps.designs.lags(contrast).values())
    voxels, regions = maps.pool(rows, [rows])
    write_time_courses(
        maps.writer,
        prefix,
        maps.designs.lag_times_s(contrast),
        (voxels.contrasts, maps.maker.mask),
        (regions.contrasts, maps.maker.tested_regions),
        {"Contrast": contrast.describe(), **maps.sidecar},
    )
    result = maps.maker.f_test(voxels.f_tests[0], regions.f_tests[0])
    sidecar = {"Contrast": f"F test of {contrast.describe()} at any lag"}
    return maps.write(contrast.label, "desc-anyLag_", result, sidecar)


def _test_over_runs(
    findings: list[Finding], scaled: ScaledContrast, responds: np.ndarray, maps: _Maps
) -> list[MapEntry]:
    """Random effects, and a doubt about the fixed ones if the runs disagree where it `responds`."""
    label = scaled.contrast.label
    runs = pooling.run_estimates(maps.voxel_fits, scaled.weights)
    leads = len(runs) >= pooling.RUNS_TO_LEAD
    if len(runs) > 1 and responds.sum() >= _LEAST_RESPONDING_VOXELS:
        excess = pooling.excess_variance(runs, responds)
        findings += diagnostics.judge_variation(label, excess, leads)
    if len(maps.voxel_fits) < pooling.LEAST_RUNS:
        return []
    test = pooling.over_runs(runs) if runs else None
    if test is None or np.isnan(test.estimate.effect).all():
        message = (
            f"{label} has no random-effects map. That needs {pooling.LEAST_RUNS} runs which "
            "differ, and which each have all of its conditions."
        )
        findings.append(Finding("note", "runs", message))
        return []
    regions = pooling.over_runs(pooling.run_estimates(maps.region_fits, scaled.weights))
    result = maps.maker.contrast(test.estimate, regions.estimate, test)
    entry = maps.write_contrast(scaled, "model-random_", result, random_effects_words(len(runs)))
    return [replace(entry, n_runs=len(runs), leads=leads or entry.corrects_clusters)]


def _judge_correction(details: TaskDetails, inference: Inference) -> Iterator[Finding]:
    corrected = {entry.label for entry in details.random_maps if entry.corrects_clusters}
    lacking = [e.label for e in details.maps if not (e.is_f_test or e.label in corrected)]
    if inference.correction == "cluster" and lacking:
        message = (
            f"--correction cluster needs {inference.least_units} runs that each have a contrast's "
            f"conditions. The false discovery rate is used instead for {', '.join(lacking)}."
        )
        yield Finding("warn", "runs", message)
