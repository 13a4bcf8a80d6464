"""One participant: its anatomies, its runs, and their results together. This runs in the worker."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from macaqueprep.analysis.duplicates import image_digests
from macaqueprep.dataset.scans import AnatomySet, Run
from macaqueprep.derivatives.anatomy import StoredAnatomy, anatomy_writer
from macaqueprep.derivatives.journal import with_sidecars
from macaqueprep.derivatives.runs import run_writer
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.errors import InputError
from macaqueprep.pipeline.anatomy.recipe import describe_anatomy, process_anatomy
from macaqueprep.pipeline.bold.analysis import AnalysedRun, AnalysisOptions
from macaqueprep.pipeline.bold.recipe import (
    analyse_on_mesh,
    analyse_run,
    preprocess_run,
    store_series,
    write_other_spaces,
)
from macaqueprep.pipeline.bold.session import Session
from macaqueprep.pipeline.bold.target import RunTarget
from macaqueprep.pipeline.countdown import Countdown
from macaqueprep.pipeline.job import Job, ParticipantResult
from macaqueprep.pipeline.report import conclude, unprocessed_run
from macaqueprep.pipeline.results.admission import admit_runs, withdraw_statistics
from macaqueprep.pipeline.results.recipe import combine_runs
from macaqueprep.pipeline.stored_panels import RECORD, EarlyFigures, StoredPanels
from macaqueprep.pipeline.team import Board, Task, Team
from macaqueprep.pipeline.template import LoadedTemplate, loaded_template
from macaqueprep.progress import Progress
from macaqueprep.records.details import AnatomyDetails, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import AnatomyRecord, RunRecord, ScanRecord, SubjectRecord
from macaqueprep.records.reviews import has_hold
from macaqueprep.resume.receipts import resume_folder
from macaqueprep.resume.stamps import Stamp
from macaqueprep.resume.steps import Output, Store
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.nifti import read_volume
from macaqueprep.spatial.nifti_header import Header


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What a task hands back."""

    record: ScanRecord
    stamps: dict[str, Stamp]
    analysed: AnalysedRun | None = None  # what is kept of a sound run for the combined results
    statistics: Sequence[str] = ()  # the names of the files that its analysis wrote


def process_participant(job: Job, team: Team, progress: Progress) -> ParticipantResult:
    settings = job.settings
    participant = job.participant
    template = loaded_template(job.template)
    folder = resume_folder(settings, job.owner)
    large_arrays.keep_in(folder)
    store = Store(settings.output_dir, folder, progress, settings.n_threads, job.crashes)
    analysis = AnalysisOptions.of(settings, template.whole, job.task_plan)
    assert job.template_copy
    record = SubjectRecord(
        label=participant.label,
        dataset_findings=job.checked.findings_on(None),
        anatomies=[],
        template=job.template_copy,
    )
    analysed: list[AnalysedRun] = []
    statistics: dict[str, Sequence[str]] = {}
    stored: dict[str | None, StoredAnatomy] = {}
    for scans in participant.anatomies:
        anatomy, outcomes = _anatomy_with_runs(scans, job, template, analysis, store, team)
        stored |= {scans.name: anatomy} if anatomy else {}
        for outcome in outcomes:
            store.stamps.learn(outcome.stamps)
            analysed += filter(None, [outcome.analysed])
            statistics[outcome.record.name] = outcome.statistics
        record.anatomies += [o.record for o in outcomes if isinstance(o.record, AnatomyRecord)]
        record.runs += [o.record for o in outcomes if isinstance(o.record, RunRecord)]
    admitted = admit_runs(analysed, record, job)
    for run in (run for run in record.runs if run.is_held):
        withdraw_statistics(run, statistics[run.name])
    record.results = combine_runs(
        admitted, record.runs, stored, template, job, analysis, store, team
    )
    return conclude(job, record, store.stamps, progress, StoredPanels(store, team))


def _anatomy_with_runs(
    scans: AnatomySet,
    job: Job,
    template: LoadedTemplate,
    analysis: AnalysisOptions,
    store: Store,
    team: Team,
) -> tuple[StoredAnatomy | None, list[_Outcome]]:
    """The anatomy is None if no run can be built upon it."""
    assert job.template_copy
    settings = job.settings
    progress = store.work.progress
    scope = progress.scope = f"{job.name}_ses-{scans.session}" if scans.session else job.name
    record = AnatomyRecord(name=scans.name, details=AnatomyDetails(session=scans.session))
    record.findings += job.checked.findings_on(scans.name)
    writer = anatomy_writer(store.root, job.participant.label, scans.session)
    links = {
        space: TemplateLink(space, job.template_copy.space, StoredFiles(store.root, files))
        for space, files in job.template_copy.others.items()
    }
    runs = [run for run in job.checked.runs if run.stem in scans.run_stems]
    sizes = {run.stem: _new_work(run, job, store) for run in runs}

    def without_runs(own: _Outcome) -> tuple[None, list[_Outcome]]:
        return None, [own, *(_unprocessed(run, scans, job) for run in runs)]

    with store.attempt(record, record.details, writer) as step:
        anatomy = process_anatomy(scans, template, settings, step)
        step.stop_if_failed()
        step(note_image_digests, job.checked.headers_of(scans))
        target = RunTarget.of(anatomy, template, links, settings.whole_fov, step)
        if runs and (any(sizes.values()) or not step.reused):
            target.prepare(store.work.n_threads)
    if record.verdict == "fail":
        return without_runs(_Outcome(record, {}))

    def describe(board: Board) -> _Outcome:
        progress.scope = scope
        if scans.registered:
            with store.attempt(record, record.details, writer) as step:
                describe_anatomy(anatomy, template, links, settings, step)
        return _outcome(record, store, board)

    def finished(number: int, outcome: _Outcome | None) -> None:
        if outcome and isinstance(outcome.record, RunRecord):
            countdown.done(outcome.record.name)

    is_held = has_hold(record, job.review)
    tasks: list[Task[_Outcome | None]] = [Task(describe)]
    by_session: dict[str | None, list[int]] = {}
    for run in runs:
        earlier = by_session.setdefault(run.session, [])
        given = (run, scans, target, is_held, job, analysis, store)
        work = partial(_attempt_run, *given, tuple(earlier))
        earlier.append(len(tasks))
        tasks.append(Task(work, run.stem))
    # The figures come last, and fill the cores that the last runs leave idle.
    figures = EarlyFigures(StoredPanels(store, team), job.template_copy)
    new = [number for number, size in enumerate(sizes.values(), start=1) if size]
    tasks += [Task(partial(figures.draw, number)) for number in [0, *new[:-1]]]
    countdown = Countdown(scope, sizes, progress)
    outcomes = list(filter(None, team.do(tasks, store.work, finished)))
    if outcomes[0].record.verdict == "fail":
        return without_runs(outcomes[0])
    return anatomy.stored, outcomes


def note_image_digests(out: Output[AnatomyDetails], headers: Sequence[Header]) -> None:
    """By these, the group level knows a scan that is also filed under another animal."""
    images = []
    for header in headers:
        with suppress(InputError):  # a broken repeat is already named, and left out
            images.append(read_volume(header).data)
    out.details.image_digests = image_digests(images)


def _new_work(run: Run, job: Job, store: Store) -> float:
    inputs = job.checked.runs[run]
    if isinstance(inputs, Finding) or store.folder_of(run.stem).exists():
        return 0
    return len(inputs.headers) * inputs.header.n_frames * math.prod(inputs.header.grid.shape)


def _outcome(record: ScanRecord, store: Store, board: Board) -> _Outcome:
    stamps = store.stamps.known(with_sidecars(record.files.values()))
    board.post(RECORD, (record, stamps))
    return _Outcome(record, stamps)


def _unprocessed(run: Run, scans: AnatomySet, job: Job) -> _Outcome:
    return _Outcome(unprocessed_run(run, job, scans.name), {})


def _attempt_run(
    run: Run,
    scans: AnatomySet,
    anatomy: RunTarget,
    is_anatomy_held: bool,
    job: Job,
    analysis: AnalysisOptions,
    store: Store,
    earlier: Sequence[int],
    board: Board,
) -> _Outcome:
    inputs = job.checked.runs[run]
    if isinstance(inputs, Finding):
        return _unprocessed(run, scans, job)
    settings = job.settings
    source = run.echoes[0].relative_path
    record = RunRecord(name=run.stem, source=source, details=RunDetails(anatomy=scans.name))
    store.work.progress.scope = run.stem
    events = job.task_plan.events_of(run) if job.task_plan else None
    record.findings += job.checked.findings_on(run.stem)
    record.findings += [finding for finding in events.findings if finding.holds] if events else ()
    writer = run_writer(store.root, run.stem, [scan.relative_path for scan in run.echoes])
    analysed = None
    statistics: list[str] = []
    with store.attempt(record, record.details, writer) as step:
        session = Session(board, earlier, inputs, anatomy.target, step)
        preprocessed = preprocess_run(inputs, anatomy, settings, analysis.space, session, step)
        series = store_series(preprocessed, settings, step)
        result = None
        if not (record.details.rejected_by_rule or is_anatomy_held or has_hold(record, job.review)):
            before = set(record.files)
            result = analyse_run(preprocessed, series, events, settings, analysis, step)
            statistics = [name for name in record.files if name not in before]
        write_other_spaces(preprocessed, anatomy, settings, step)
        analysed = analyse_on_mesh(preprocessed, result, anatomy, settings, step)
    return replace(_outcome(record, store, board), analysed=analysed, statistics=statistics)
