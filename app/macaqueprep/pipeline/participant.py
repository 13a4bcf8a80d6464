"""One animal's phases: its anatomies, its runs, their models, and its report.

The calling process goes through them, so this module loads no science.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import msgspec

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.scans import Run
from macaqueprep.pipeline.job import Animal, Job, ParticipantResult
from macaqueprep.pipeline.report import unprocessed_run
from macaqueprep.pipeline.tasks import Countdown, Phases, Task
from macaqueprep.progress import Progress
from macaqueprep.records.details import CHANGE
from macaqueprep.records.quality import AnatomyRecord, ResultRecord, RunRecord, SubjectRecord
from macaqueprep.records.reviews import has_hold
from macaqueprep.resume.steps import scan_folder

_REGISTER = "macaqueprep.pipeline.anatomy.recipe:register_anatomy_task"
_DESCRIBE = "macaqueprep.pipeline.anatomy.recipe:describe_anatomy_task"
_PREPROCESS = "macaqueprep.pipeline.bold.recipe:preprocess_run_task"
_FIT = "macaqueprep.pipeline.models.run:fit_run_task"
_PLAN = "macaqueprep.pipeline.models.animal:plan_results_task"
_COMBINE = "macaqueprep.pipeline.models.animal:combine_runs_task"
_MEASURE_CHANGE = "macaqueprep.pipeline.models.change:measure_change_task"
_DRAW = "macaqueprep.pipeline.stored_panels:draw_sections_task"
_CONCLUDE = "macaqueprep.pipeline.report:conclude"
_RUNS_DRAWN_TOGETHER = 4  # they share the outlines of their anatomy
_MOST_TRIES = 3  # of a session's runs that give no new reference; the others are then placed alone

PreprocessedRun = tuple[RunRecord, bool] | None  # with whether later runs can follow it


def process_animal(job: Job, progress: Progress) -> Phases[ParticipantResult]:
    anatomies = {scan.name: scan for scan in job.stored_anatomies}
    new = [scans for scans in job.participant.anatomies if not scans.is_stored]
    of_anatomy = job.for_runs(())
    if new:
        registered = yield [Task(_REGISTER, (of_anatomy, scans), scans.name) for scans in new]
        anatomies |= {scan.name: scan for scan in registered}
    sound = [scans for scans in new if anatomies[scans.name].verdict != "fail"]
    descriptions = [Task(_DESCRIBE, (of_anatomy, scans), scans.name) for scans in sound]
    runs = yield from _process_runs(job, anatomies, descriptions, progress)
    own = job.record(list(anatomies.values()), runs)
    ((record, planned),) = yield [Task(_PLAN, (job, own))]
    record = yield from make_results(job.animal, record, planned, [s.name for s in own.scans])
    names = [entry.name for entry in (*own.scans, *planned)]
    (result,) = yield [Task(_CONCLUDE, (of_anatomy, record, names))]
    return result


def make_results(
    animal: Animal, record: SubjectRecord, planned: Sequence[ResultRecord], scans: Collection[str]
) -> Phases[SubjectRecord]:
    """The record with the `planned` results made. The figures of `scans` are drawn meanwhile."""

    def only(runs: Collection[str], results: list[ResultRecord]) -> SubjectRecord:
        own = [run for run in record.runs if run.name in runs]
        return msgspec.structs.replace(record, runs=own, results=results)

    def needs(result: ResultRecord) -> set[str]:
        regions = result.details.own_regions
        localisers = regions.localisers if regions else ()
        return {*result.details.inputs, *(run for own in localisers for run in own.runs)}

    tasks = [
        Task(_MEASURE_CHANGE, (animal, only([run.name for run in record.runs[:1]], [own])))
        if own.details.kind == CHANGE
        else Task(_COMBINE, (animal, only(needs(own), [own])))
        for own in planned
    ]
    runs = [run.name for run in record.runs if run.name in scans]
    batches = [
        runs[n : n + _RUNS_DRAWN_TOGETHER] for n in range(0, len(runs), _RUNS_DRAWN_TOGETHER)
    ]
    alone = [own for own in record.named_results if len(own.details.runs) == 1]
    for names in (*([scan.name] for scan in record.anatomies if scan.name in scans), *batches):
        tasks.append(Task(_DRAW, (animal, only(names, alone), names)))
    made = {result.name: result for result in (yield tasks)[: len(planned)]} if tasks else {}
    return msgspec.structs.replace(record, results=[made.get(r.name, r) for r in record.results])


@dataclass
class _Session:
    """Its first run is placed by itself, and the others try to follow that one.

    The first that cannot, as after the head was placed anew, is the next to be placed by itself.
    """

    waiting: list[Run]
    references: list[str] = field(default_factory=list)
    has_new_reference: bool = False
    n_tries: int = 0

    def next_runs(self) -> list[Run]:
        are_together = self.has_new_reference or self.n_tries >= _MOST_TRIES
        return self.waiting[: None if are_together else 1]

    def note(self, outcomes: Sequence[PreprocessedRun]) -> None:
        done = [outcome for outcome in outcomes if outcome]
        finished = {record.name for record, _ in done}
        self.waiting = [run for run in self.waiting if run.stem not in finished]
        new = [record.name for record, is_reference in done if is_reference]
        self.n_tries += not (new or self.has_new_reference)
        self.references += new
        self.has_new_reference = bool(new)


def _process_runs(
    job: Job, anatomies: dict[str, AnatomyRecord], descriptions: Sequence[Task], progress: Progress
) -> Phases[list[RunRecord]]:
    """Each phase also fits the models of the runs that the one before it has stored."""
    homes = {stem: scans.name for scans in job.participant.anatomies for stem in scans.run_stems}
    runs = {run.stem: run for run in job.checked.runs}
    sessions: dict[tuple[str, str | None], _Session] = {}
    sizes = {}
    for run, inputs in job.checked.runs.items():
        if isinstance(inputs, RunInputs) and anatomies[homes[run.stem]].verdict != "fail":
            sessions.setdefault((homes[run.stem], run.session), _Session([])).waiting.append(run)
            n_values = math.prod(inputs.header.grid.shape) * inputs.header.n_frames
            is_new = not scan_folder(job.resume_folder, run.stem).exists()
            sizes[run.stem] = is_new * len(inputs.headers) * n_values
    countdown = Countdown(job.name, sizes, progress)

    def preprocessing(run: Run, session: _Session) -> Task:
        given = (anatomies[homes[run.stem]], tuple(session.references), session.has_new_reference)
        return Task(_PREPROCESS, (job.for_runs([run]), *given), run.stem, count_down)

    def count_down(outcome: PreprocessedRun) -> None:
        if outcome:
            countdown.done(outcome[0].name)

    records: dict[str, RunRecord] = {}
    others = list(descriptions)
    while others or any(session.waiting for session in sessions.values()):
        rounds = {key: [preprocessing(r, s) for r in s.next_runs()] for key, s in sessions.items()}
        outcomes = iter((yield [*(task for own in rounds.values() for task in own), *others]))
        stored = []
        for key, tasks in rounds.items():
            sessions[key].note(own := [next(outcomes) for _ in tasks])
            stored += [outcome[0] for outcome in own if outcome]
        for record in (*stored, *outcomes):
            if isinstance(record, AnatomyRecord):
                anatomies[record.name] = record
            else:
                records[record.name] = record
        others = [
            Task(_FIT, (job.for_runs([runs[run.name]]), anatomy, run), run.name)
            for run in stored
            if _is_modelled(run, anatomy := anatomies[homes[run.name]], job)
        ]
    return [
        records[stem]
        if stem in records and anatomies[homes[stem]].verdict != "fail"
        else unprocessed_run(run, job, homes[stem])
        for stem, run in runs.items()
    ]


def _is_modelled(run: RunRecord, anatomy: AnatomyRecord, job: Job) -> bool:
    is_out = any(scan.verdict == "fail" or has_hold(scan, job.review) for scan in (run, anatomy))
    return not (is_out or run.details.rejected_by_rule)
