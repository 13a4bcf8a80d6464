"""All results that draw on several runs. Each fails alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from macaqueprep.analysis.thresholds import Inference
from macaqueprep.derivatives.anatomy import StoredAnatomy
from macaqueprep.derivatives.runs import combined_writer
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.pipeline.bold.analysis import AnalysedRun, AnalysisOptions
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.results.connectivity import average_correlations
from macaqueprep.pipeline.results.run_sets import RunSet, sort_into_sets
from macaqueprep.pipeline.results.stereotaxic import (
    StereotaxicFrame,
    carry_to_stereotaxic,
    read_frame,
)
from macaqueprep.pipeline.results.surface_maps import average_surface_seeds, make_surface_task_maps
from macaqueprep.pipeline.results.task_maps import make_task_maps
from macaqueprep.pipeline.team import Board, Task, Team
from macaqueprep.pipeline.template import LoadedTemplate
from macaqueprep.records.details import CONNECTIVITY, TASK_MAPS, MapEntry, ResultDetails, SeedEntry
from macaqueprep.records.quality import ResultRecord, RunRecord
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Steps, Store
from macaqueprep.version import __version__


def combine_runs(
    admitted: Sequence[AnalysedRun],
    records: Sequence[RunRecord],
    anatomies: Mapping[str | None, StoredAnatomy],
    template: LoadedTemplate,
    job: Job,
    options: AnalysisOptions,
    store: Store,
    team: Team,
) -> list[ResultRecord]:
    """`anatomies` are by the names of their records. A result has that of its latest run."""
    settings = job.settings
    plan = job.task_plan
    inference = Inference.of(settings)
    by_name = {record.name: record for record in records}
    frames: dict[str, Deferred[StereotaxicFrame]] = {}

    def anatomy_of(run: AnalysedRun) -> str:
        return by_name[run.source.stem].details.anatomy or ""

    def meshed_anatomy(run_set: RunSet) -> str | None:
        return next((anatomy_of(run) for run in reversed(run_set.runs) if run.on_mesh), None)

    def in_own_space(run_set: RunSet, step: Steps[ResultDetails]) -> None:
        name = anatomy_of(run_set.runs[-1])
        _in_own_space(run_set, name, anatomies[name], frames, options, step)

    def map_tasks(run_set: RunSet, step: Steps[ResultDetails]) -> None:
        assert plan
        model = (run_set.only_tasks(), replace(plan, runs={}), options, inference)
        step(make_task_maps, *model)
        in_own_space(run_set, step)
        with step.optional("maps on the surface"):
            if (on_mesh := meshed_anatomy(run_set)) and step.details.maps:
                step(make_surface_task_maps, *model, template.mesh, on_mesh)

    def correlate(run_set: RunSet, step: Steps[ResultDetails]) -> None:
        denoising = by_name[run_set.runs[0].source.stem].details.denoising
        runs = run_set.only_connectivity()
        step(average_correlations, runs, denoising, options)
        in_own_space(run_set, step)
        with step.optional("maps on the surface"):
            if on_mesh := meshed_anatomy(run_set):
                step(average_surface_seeds, runs, options, template.mesh, on_mesh)

    def combine(kind: str, run_set: RunSet, board: Board) -> ResultRecord:
        record = _blank_record(kind, run_set, options)
        store.work.progress.scope = run_set.stem
        writer = combined_writer(store.root, {"sub": run_set.subject, **run_set.entities})
        with store.attempt(record, record.details, writer) as step:
            {TASK_MAPS: map_tasks, CONNECTIVITY: correlate}[kind](run_set, step)
        return record

    tasks = []
    for run_set in sort_into_sets(job.participant.label, admitted, settings.session_label):
        if plan:
            tasks.append(Task(partial(combine, TASK_MAPS, run_set)))
        if any(run.connectivity for run in run_set.runs):
            tasks.append(Task(partial(combine, CONNECTIVITY, run_set)))
    return team.do(tasks, store.work)


def _in_own_space(
    run_set: RunSet,
    name: str,
    anatomy: StoredAnatomy,
    frames: dict[str, Deferred[StereotaxicFrame]],
    options: AnalysisOptions,
    step: Steps[ResultDetails],
) -> None:
    """`frames` remembers each anatomy's warp. There is none where the template stands in."""
    details = step.details
    entries: list[MapEntry | SeedEntry] = [*details.maps, *details.random_maps, *details.seeds]
    if entries and anatomy.files.files:
        with step.optional("maps in stereotaxic space"):
            frame = frames.setdefault(name, step.defer(read_frame, anatomy))
            files = StoredFiles(step.store.root, dict(step.record.files))
            step(carry_to_stereotaxic, files, entries, run_set.mask, frame, name, options.atlases)


def _blank_record(kind: str, run_set: RunSet, options: AnalysisOptions) -> ResultRecord:
    details = ResultDetails(
        macaqueprep_version=__version__,
        kind=kind,
        entities=run_set.entities,
        agent=run_set.agent,
        analysis_key=options.key,
        motion_regressors=options.motion_regressors,
    )
    return ResultRecord(name=f"{run_set.stem} {kind}", details=details)
