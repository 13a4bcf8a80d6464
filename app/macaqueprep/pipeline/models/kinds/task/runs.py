"""The task maps of an animal's runs together."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import msgspec
import numpy as np
from msgspec.structs import replace

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.mixed_effects import LEAST_SAMPLE, mixed_effects_words
from macaqueprep.analysis.statistic_maps import MapMaker, StatisticMap
from macaqueprep.analysis.task import diagnostics, fir
from macaqueprep.analysis.task.contrasts import OMNIBUS, Contrast, ScaledContrast
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.hypotheses import RunDesigns
from macaqueprep.analysis.task.over_runs import TaskRuns, UnrepeatedSessions
from macaqueprep.analysis.task.responses import Shape
from macaqueprep.analysis.task.run_model import TaskFit
from macaqueprep.analysis.thresholds import Inference
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.dataset.task_plan import TaskModel
from macaqueprep.derivatives.statistics import (
    CONJUNCTION,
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
from macaqueprep.pipeline.models.kinds.task.words import task_sentences
from macaqueprep.records.details import TASK_MAPS, MapEntry, TaskDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import SESSIONS_DIFFER, distinct_labels
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.masks import carry_values

RANDOM_NAME_RUNS = 4  # from so many on, a contrast is also written as `model-random`
_MOST_NAMED_PLACES = 3
_LEAST_NAMED_VOXELS, _LEAST_NAMED_SHARE = 8, 0.1  # of the largest cluster; chance makes specks


@dataclass(frozen=True, eq=False)
class _Maps:
    """Thresholds and writes the maps of one set of runs."""

    designs: RunDesigns
    voxels: TaskRuns
    regions: TaskRuns
    maker: MapMaker
    writer: Writer
    space: SpaceRequest
    sidecar: Sidecar

    def write(
        self,
        label: str,
        entities: str,
        result: StatisticMap,
        sidecar: Sidecar,
        meanings: Mapping[str, str] | None = None,
    ) -> MapEntry:
        prefix = f"{self.space.entities}contrast-{label}_{entities}"
        sidecar = {"Model": mixed_effects_words(self.voxels.sessions), **sidecar, **self.sidecar}
        entry = write_statistic_map(self.writer, label, prefix, result, sidecar, meanings)
        return replace(entry, model_words=sidecar["Model"])

    def write_f_test(
        self, label: str, entities: str, what: str, test: Callable[[TaskRuns], FTest | None]
    ) -> MapEntry | None:
        if (voxels := test(self.voxels)) is None:
            return None
        unknown = np.full(len(self.maker.tested_regions.table), np.nan)
        regions = test(self.regions) or FTest(unknown, unknown, unknown)
        return self.write(label, entities, self.maker.f_test(voxels, regions), {"Contrast": what})

    def write_contrast(
        self, scaled: ScaledContrast, entities: str, result: StatisticMap, runs: Sequence[int]
    ) -> MapEntry:
        contrast = scaled.contrast
        sidecar = {
            "Contrast": self.designs.describe(contrast),
            "Model": mixed_effects_words([self.voxels.sessions[n] for n in runs]),
            "EventDuration": scaled.duration_s,
        }
        units = SLOPE_UNITS if self.designs.is_slope(contrast) else "%"
        is_fir = self.designs.is_fir
        entry = self.write(
            contrast.label, entities, result, sidecar, effect_meanings(units, is_fir)
        )
        has_impulses = bool(self.designs.impulses & set(contrast.weights))
        kind = {"is_mean_of_lags": is_fir, "has_impulses": has_impulses}
        return replace(entry, event_duration_s=scaled.duration_s, units=units, **kind)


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


def tests_of(run_set: RunSet[TaskFit]) -> tuple[TaskRuns, TaskRuns, MapMaker]:
    """For the voxels and for the regions, and what makes maps of both."""
    runs, mask, atlases = run_set.runs, run_set.mask, run_set.analysis.atlases
    sessions, chosen = [run.counted_session for run in runs], atlases.chosen(mask.grid)
    is_brain = np.any([carry_values(r.fit.is_brain, r.mask, mask) > 0 for r in runs], axis=0)
    voxels = list(run_set.on_common_mask((run, run.fit.voxels) for run in runs).values())
    return (
        TaskRuns(voxels, sessions, Neighbourhoods.around(mask_points_mm(mask), is_brain)),
        TaskRuns([run.fit.regions for run in runs], sessions, chosen.neighbourhoods),
        MapMaker(mask, atlases.sided(mask.grid), chosen, run_set.inference),
    )


def combine_runs(
    out: Output[TaskDetails], stored: Deferred[RunSet[TaskFit]], request: object
) -> None:
    run_set = stored.load()
    analysis = run_set.analysis
    designs = {run.name: run.fit.design for run in run_set.runs}
    together = RunDesigns(list(designs.values()))
    plan = task_model_for(request, together)
    _check_alike(together)
    out.details.task_model = plan.model_facts(analysis.confounds)
    with out.progress.step(f"{TASK_MAPS} of all runs"):
        maps = _Maps(
            together,
            *tests_of(run_set),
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
        _test_and_write(out, plan, maps)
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


def _test_and_write(out: Output[TaskDetails], plan: TaskModel, maps: _Maps) -> None:
    designs = maps.designs
    contrasts, findings = plan.contrasts_for(designs.conditions)
    f_contrasts, of_f_tests = plan.f_contrasts_for(designs.conditions)
    out.findings += [*findings, *of_f_tests]
    omnibus = maps.write_f_test(OMNIBUS, "", "F test of all conditions", TaskRuns.omnibus)
    if omnibus is None:
        raise ProcessingError("No voxel varies over time, so there are no task maps.")
    entries = [omnibus]
    for contrast in contrasts:
        with _refusal_noted(out.findings, contrast.label):
            entries += _write_contrast(out.findings, designs.scaled(contrast), maps)
    for own in f_contrasts:
        with _refusal_noted(out.findings, own.label):
            test = partial(TaskRuns.f_test, rows=designs.f_rows(own))
            if entry := maps.write_f_test(own.label, "", own.describe(), test):
                entries.append(entry)
            else:
                out.findings.append(diagnostics.inestimable(own.label, designs.is_fir))
    for label, parts in plan.conjunctions.items():
        entries += _write_conjunction(out.findings, label, parts, contrasts, maps)
    out.details.maps = [entry for entry in entries if not entry.is_copy]
    out.details.random_maps = [entry for entry in entries if entry.is_copy]


@contextmanager
def _refusal_noted(findings: list[Finding], label: str) -> Iterator[None]:
    try:
        yield
    except UnrepeatedSessions:
        findings.append(diagnostics.unrepeated_sessions(label))


def _write_contrast(
    findings: list[Finding], scaled: ScaledContrast, maps: _Maps
) -> Iterator[MapEntry]:
    designs, contrast = maps.designs, scaled.contrast
    voxels, regions = (runs.contrast(scaled.weights) for runs in (maps.voxels, maps.regions))
    if not (voxels and regions) or np.isnan(voxels.estimate.effect).all():
        findings.append(diagnostics.inestimable(contrast.label, designs.is_fir))
        return
    weights = designs.matrix([scaled.weights])
    (inflation,) = diagnostics.variance_inflation(designs.designs, designs.columns, weights)
    findings += diagnostics.judge_contrast(contrast, inflation, designs.peaks, designs.impulses)
    findings += diagnostics.judge_pooling(contrast.label, voxels, len(designs.designs))
    result = maps.maker.contrast(voxels.estimate, regions.estimate, voxels.flips)
    entry = maps.write_contrast(scaled, "", result, voxels.runs)
    yield replace(
        entry,
        variance_inflation=round(float(inflation), 2),
        weights=dict(zip(designs.columns, weights[0].tolist(), strict=True)),
    )
    if len(voxels.runs) >= RANDOM_NAME_RUNS:
        copy = maps.write_contrast(scaled, "model-random_", result, voxels.runs)
        yield replace(copy, is_copy=True)
    if designs.is_fir:
        yield from filter(None, [_write_lags(contrast, entry.prefix, maps)])
    if voxels.sessions_differ and regions.sessions_differ:
        result = maps.maker.f_test(voxels.sessions_differ, regions.sessions_differ)
        sidecar = {
            "Contrast": f"F test of whether {designs.describe(contrast)} differs between sessions",
            "Model": "The sessions' own results, against the variation within them",
        }
        findings += _judge_sessions(contrast.label, result)
        yield maps.write(contrast.label, SESSIONS_DIFFER, result, sidecar)


def _write_conjunction(
    findings: list[Finding],
    label: str,
    parts: Sequence[str],
    contrasts: Sequence[Contrast],
    maps: _Maps,
) -> Iterator[MapEntry]:
    weights = [maps.designs.scaled(own).weights for own in contrasts if own.label in parts]
    voxels: list[Estimate] = []
    regions: list[Estimate] = []
    with suppress(UnrepeatedSessions):  # its own map has said so
        voxels, regions = (
            [found.estimate for own in weights if (found := runs.contrast(own))]
            for runs in (maps.voxels, maps.regions)
        )
    if len(voxels) == len(regions) == len(parts):
        what = f"Where {' and '.join(parts)} are all positive"
        result = maps.maker.conjunction(voxels, regions)
        entry = maps.write(label, "", result, {"Contrast": what}, CONJUNCTION)
        yield replace(entry, parts=tuple(parts))
    elif weights:  # otherwise it is another task's
        message = f"There is no map of {label}: this task lacks one of {', '.join(parts)}."
        findings.append(Finding("warn", "events", message))


def _judge_sessions(label: str, differences: StatisticMap) -> Iterator[Finding]:
    table = differences.clusters.table
    least = max(
        _LEAST_NAMED_VOXELS, _LEAST_NAMED_SHARE * table["n_voxels"].to_numpy().max(initial=0)
    )
    if len(table := table[table["n_voxels"] >= least]):
        names = table.sort_values("n_voxels", ascending=False)["name"].dropna().unique()
        places = ", ".join(names[:_MOST_NAMED_PLACES]) or "no named region"
        message = (
            f"The sessions disagree about {label} in {table['volume_mm3'].sum():.0f} mm3, most "
            f"widely in {places}. Its map is their mean."
        )
        yield Finding("note", "runs", message)


def _write_lags(contrast: Contrast, prefix: str, maps: _Maps) -> MapEntry | None:
    """The contrast's time courses. Returns the F test for a response of any shape."""
    rows = list(maps.designs.lags(contrast).values())

    def courses(runs: TaskRuns) -> list[Estimate]:
        unknown = np.full(len(runs.fits[0].effects), np.nan)
        found = map(runs.contrast, rows)
        return [own.estimate if own else Estimate(unknown, unknown, unknown) for own in found]

    write_time_courses(
        maps.writer,
        prefix,
        maps.designs.lag_times_s(contrast),
        (courses(maps.voxels), maps.maker.mask),
        (courses(maps.regions), maps.maker.tested_regions),
        {"Contrast": contrast.describe(), **maps.sidecar},
    )
    what = f"F test of {contrast.describe()} at any lag"
    return maps.write_f_test(
        contrast.label, "desc-anyLag_", what, partial(TaskRuns.f_test, rows=rows)
    )


def _judge_correction(details: TaskDetails, inference: Inference) -> Iterator[Finding]:
    lacking = [e.label for e in details.maps if not (e.is_f_test or e.corrects_clusters)]
    if inference.correction == "cluster" and lacking:
        message = (
            f"--correction cluster needs {inference.least_units} runs that each have a contrast's "
            f"conditions or, from {LEAST_SAMPLE} sessions on, as many sessions. The false "
            f"discovery rate is used instead for {', '.join(lacking)}."
        )
        yield Finding("warn", "runs", message)
