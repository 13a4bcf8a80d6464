"""The level of an animal, or of some of its sessions: which results it has, and making each."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from macaqueprep.analysis.thresholds import Inference
from macaqueprep.dataset.choosing import chosen_sessions, read_scan_filter, selection_label
from macaqueprep.dataset.scans import Scan, entities_of
from macaqueprep.dataset.session_columns import study_columns, with_values
from macaqueprep.derivatives import journal
from macaqueprep.derivatives.anatomy import StoredAnatomy
from macaqueprep.derivatives.runs import combined_writer
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import StoredSurfaces
from macaqueprep.pipeline.bold.stored_run import CortexCoverage
from macaqueprep.pipeline.job import Animal, Job
from macaqueprep.pipeline.models.admission import admitted
from macaqueprep.pipeline.models.change import ChangeRequest, planned_change
from macaqueprep.pipeline.models.kind import (
    Analysis,
    ModelKind,
    ResultRequest,
    RunSet,
    atlas_option,
)
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.pipeline.models.long_table import write_long_table
from macaqueprep.pipeline.models.own_regions import asked_regions, with_own_regions
from macaqueprep.pipeline.models.run import fit_files, read_model_inputs, run_set_of
from macaqueprep.pipeline.models.session_model import asked_model, fit_session_model
from macaqueprep.pipeline.models.stereotaxic import carry_to_stereotaxic, read_frame
from macaqueprep.pipeline.report import with_earlier_entries
from macaqueprep.pipeline.stored_panels import draw_sections_task
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import (
    CHANGE,
    RESULT_CHOICES,
    SEPARATING_ENTITIES,
    Options,
    ResultDetails,
    result_details,
    task_of,
)
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord, RunRecord, SubjectRecord
from macaqueprep.records.versions import flawed_version
from macaqueprep.resume.currency import (
    OTHER_LOCALISER,
    belongs_in,
    has_other_localiser,
    with_localisers,
)
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.settings.flags import chooses_run
from macaqueprep.spatial.registration_inputs import registration_options
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.version import __version__

Entities = dict[str, str]


def plan_results_task(
    job: Job, own: SubjectRecord, work: Work
) -> tuple[SubjectRecord, list[ResultRecord]]:
    """The whole record, and those of its results that are still to be made."""
    root = job.settings.output_dir
    record = admitted(job, with_earlier_entries(job, own), work)
    asked = list(_asked_results(job, record, {run.name for run in own.runs}))
    regions = asked_regions(job, record, asked)
    for result in (own for own in asked if model_kinds()[own.details.kind].fit_own_regions):
        result.details.own_regions = regions
    settings = job.settings
    request = ChangeRequest(
        replace(registration_options(settings), n_threads=1), Inference.of(settings)
    )
    asked += filter(None, [planned_change(job, record, request, asked_model(settings))])
    absent = {run.name for run in record.runs if run.details.is_unchecked}
    for new, earlier in ((n, e) for n in asked for e in record.results if n.name == e.name):
        if absent & set(earlier.details.inputs) - set(new.details.inputs):  # none can make it again
            files = journal.with_sidecars(earlier.files.values())
            journal.set_aside(root, (name for name in files if (root / name).is_file()))
    return with_results_planned(job, record, asked)


def with_results_planned(
    animal: Animal, record: SubjectRecord, asked: Sequence[ResultRecord] = ()
) -> tuple[SubjectRecord, list[ResultRecord]]:
    """Besides those `asked` for, each result whose runs have changed, if it can be made again."""
    results = {result.name: result for result in asked}
    planned = list(asked)
    for earlier in (own for own in record.named_results if own.name not in results):
        again = _made_again(animal, earlier, record)
        if again and again.name not in results:
            planned.append(again)
        if again or earlier.details.inputs:
            results.setdefault((again or earlier).name, again or earlier)
    for stale in copy.deepcopy(
        [r for r in results.values() if has_other_localiser(r, results.values())]
    ):
        stale.details.why_outdated = OTHER_LOCALISER
        is_planned = stale.name in {own.name for own in planned}
        if not is_planned and (again := _made_again(animal, stale, record)):
            results[again.name] = again
            planned.append(again)
    for details in (own.details for own in planned):
        if details.own_regions:
            details.own_regions = with_localisers(details.own_regions, results.values())
    renewed = {(own.details.kind, name) for own in planned for name in own.details.inputs}
    for brief in [own for whole in planned for own in _of_each_session(animal, whole, record)]:
        if brief.name not in results or results[brief.name].details.why_outdated:
            results[brief.name] = brief
            planned.append(brief)
    for earlier in (own for own in record.results if own.details.is_brief):
        if not any((earlier.details.kind, name) in renewed for name in earlier.details.inputs):
            results.setdefault(earlier.name, earlier)
    places = {run.name: number for number, run in enumerate(record.runs)}
    ranks = {name: kind.rank for name, kind in model_kinds().items()}

    def order(result: ResultRecord) -> tuple[object, ...]:
        details = result.details
        first = min(places.get(name, len(places)) for name in details.inputs)
        return list(details.sessions), first, ranks.get(details.kind, 0)

    return msgspec.structs.replace(record, results=sorted(results.values(), key=order)), planned


def _asked_results(job: Job, record: SubjectRecord, own: set[str]) -> Iterator[ResultRecord]:
    """Of the chosen runs. Those whose raw data is absent join the call's own, if they are alike."""
    settings = job.settings
    is_wanted = read_scan_filter(settings.bids_filter_file)
    sources = {name: row.images[0] for name, row in job.table.rows.items() if row.is_run}
    sources |= {run.name: str(run.source) for run in record.runs}
    unchosen = []
    for name, source in sources.items():
        stem, _, suffix = Path(source).name.partition(".")[0].rpartition("_")
        if not is_wanted(Scan(Path(source), source, None, stem, suffix, ())):
            unchosen.append(name)
    chosen = [
        run
        for run in record.runs
        if (run.name in own or run.details.is_unchecked)
        and run.name not in unchosen
        and chooses_run(settings, {**entities_of(run.name), "ses": run.session})
    ]
    sessions = chosen_sessions(settings, [run.session for run in record.runs if run.session])
    for kind in model_kinds().values():
        candidates = chosen
        if "task" not in result_details(kind.name).KEPT_APART:  # so --task-id takes none away
            candidates = [
                run
                for run in record.runs
                if run.name not in unchosen and (not sessions or run.session in sessions)
            ]
        for entities, runs in _sets(candidates, sessions, kind.name):
            entries = filter(None, (r.details.fits.get(kind.name) for r in runs if r.name in own))
            if first := min(entries, key=lambda entry: not entry.digest, default=None):
                request = msgspec.to_builtins(
                    ResultRequest(Inference.of(settings), kind.request(job))
                )
                choices: dict[str, Any] = {
                    "sessions": sessions,
                    "unchosen": unchosen,
                    "request": request,
                }
                choices["session_model"] = asked_model(settings) if kind.measures else None
                if result := _planned(job, kind, entities, runs, first.options, choices):
                    yield result


def _of_each_session(
    animal: Animal, whole: ResultRecord, record: SubjectRecord
) -> Iterator[ResultRecord]:
    """For a planned result that has several."""
    details = whole.details
    runs = [run for run in record.runs if run.name in details.inputs]
    sessions = dict.fromkeys(r.session for r in runs if r.session and r.name in details.runs)
    for session in sessions if len(sessions) > 1 else ():
        entities = {"ses": session} | {k: v for k, v in details.entities.items() if k != "ses"}
        choices = {name: getattr(details, name) for name in ("unchosen", "request", "own_regions")}
        choices |= {"sessions": [session], "is_brief": True}
        own = [run for run in runs if run.session == session]
        kind = model_kinds()[details.kind]
        yield from filter(None, [_planned(animal, kind, entities, own, details.options, choices)])


def _made_again(animal: Animal, result: ResultRecord, record: SubjectRecord) -> ResultRecord | None:
    """As it was asked for. None if that would change nothing, or lose a run that still counts."""
    details = result.details
    if details.kind == CHANGE and details.why_outdated:
        return planned_change(animal, record, details.request, details.session_model)
    kind = model_kinds().get(details.kind)
    is_alike = atlas_option(record.template) in details.options and not flawed_version(result)
    if not (kind and is_alike and (details.why_outdated or details.lacks)):
        return None
    members = [run for run in record.runs if belongs_in(result, run.name, run.session)]
    counting = [
        run.name
        for run in members
        if run.name in details.inputs
        and (run.is_usable or run.details.why_outdated)
        and not (run.is_rejected or run.details.duplicate_of)
    ]
    choices = {name: getattr(details, name) for name in RESULT_CHOICES}
    alike = [
        run
        for run in record.runs
        if run.name not in details.unchosen
        and (not details.sessions or run.session in details.sessions)
    ]
    for entities, runs in _sets(alike, details.sessions, kind.name):
        if {run.name for run in runs} & set(details.inputs):
            again = _planned(animal, kind, entities, runs, details.options, choices)
            if again and (details.why_outdated or again.details.inputs != details.inputs):
                return again if set(counting) <= set(again.details.inputs) else None
    return None


def _sets(
    runs: Sequence[RunRecord], sessions: Sequence[str], kind: str
) -> Iterator[tuple[Entities, list[RunRecord]]]:
    """The runs that count, by the entities of their result."""
    selection = {"ses": selection_label(sessions)} if sessions else {}
    apart = result_details(kind).KEPT_APART
    runs = [run for run in runs if run.is_usable and not run.details.duplicate_of]
    if "task" not in apart:  # those tasks in which the kind has found something to fit
        entries = ((run.name, run.details.fits.get(kind)) for run in runs)
        tasks = {task_of(name) for name, own in entries if own and (own.digest or own.has_failed)}
        runs = [run for run in runs if task_of(run.name) in tasks]
    alike: dict[tuple[str | None, ...], list[RunRecord]] = {}
    for run in runs:
        named = {key: label for key, label in entities_of(run.name).items() if key in apart}
        alike.setdefault(tuple(map(named.get, SEPARATING_ENTITIES)), []).append(run)
    sets: dict[tuple[str | None, ...], list[RunRecord]] = {}
    for (task, acquisition, agent, reconstruction), members in alike.items():
        # The sidecars may say MION where the names do not. Its effects are on another scale.
        is_mixed = len({run.details.contrast_agent for run in members}) > 1
        for run in members:
            is_renamed = is_mixed and run.details.contrast_agent == "MION"
            own_agent = f"{agent or ''}MION" if is_renamed else agent
            sets.setdefault((task, acquisition, own_agent, reconstruction), []).append(run)
    for key, members in sets.items():
        yield (
            selection | {k: v for k, v in zip(SEPARATING_ENTITIES, key, strict=True) if v},
            members,
        )


def _planned(
    animal: Animal,
    kind: ModelKind,
    entities: Entities,
    runs: Sequence[RunRecord],
    options: Options,
    choices: dict[str, Any],
) -> ResultRecord | None:
    """The record of a result before it is made, from those runs that have these options."""
    root = animal.settings.output_dir
    entries = {
        run.name: entry
        for run in runs
        if (entry := run.details.fits.get(kind.name))
        and (
            entry.options == options
            or (not entry.digest and entry.options.items() <= options.items())
        )
        and all((root / path).exists() for path in fit_files(run, kind, root).files.values())
    }
    inputs = {run.name: run.digest_for(kind.name) for run in runs if run.name in entries}
    fitted = {name: digest for name, digest in inputs.items() if entries[name].digest}
    findings = list(dict.fromkeys(own for entry in entries.values() for own in entry.findings))
    if not fitted and any(entry.has_failed for entry in entries.values()):
        verb = "are" if kind.name.endswith("s") else "is"
        message = f"There {verb} no {kind.name}, because every run was left out."
        findings.append(Finding("fail", "events", message))
    details = result_details(
        kind.name,
        macaqueprep_version=__version__,
        entities=entities,
        agent="MION" if runs[0].details.contrast_agent == "MION" else "BOLD",
        inputs=inputs,
        runs=fitted,
        options=options,
        **choices,
    )
    if kind.measures and not details.is_brief:
        given = (animal.settings.bids_dir, animal.label, list(fitted), details.study_columns or {})
        details.study_columns = study_columns(*given, findings)
    if model := details.session_model:
        details.session_model = with_values(model, animal.settings.bids_dir, animal.label, fitted)
    stem = names.from_entities({"sub": animal.label, **entities})
    record = ResultRecord(name=f"{stem} {kind.name}", findings=findings, details=details)
    if fitted or findings:
        details.unchosen = [name for name in details.unchosen if details.has_task_of(name)]
        return record
    return None


def combine_runs_task(animal: Animal, plan: SubjectRecord, work: Work) -> ResultRecord:
    """`plan` has one planned result, and the runs that it needs. Its figures are drawn too."""
    (record,) = copy.deepcopy(plan.results)
    details = record.details
    entities = {"sub": animal.label, **details.entities}
    store = animal.store(work, names.from_entities(entities))
    store.recall_stamps(scan.name for scan in plan.scans)
    if details.runs:
        with store.attempt(record, details, combined_writer(store.root, entities)) as step:
            _combine(model_kinds()[details.kind], plan, step)
    draw_sections_task(animal, msgspec.structs.replace(plan, results=[record]), [record.name], work)
    return record


def _combine(kind: ModelKind, plan: SubjectRecord, step: Steps[ResultDetails]) -> None:
    """A result has the anatomy of its latest run."""
    root, details = step.store.root, step.details
    analysis = Analysis.of(details.options, root, plan.template)
    details.space = analysis.space.entities
    details.smoothing_fwhm_mm = analysis.smoothing_fwhm_mm
    details.roi_hemispheres = analysis.atlases.hemispheres
    details.motion_regressors = analysis.motion_regressors
    details.whole_fov = analysis.whole_fov
    request = msgspec.convert(details.request, ResultRequest)
    members = [run for run in plan.runs if run.name in details.inputs]
    runs = run_set_of(members, kind, analysis, request.inference, step)
    if details.own_regions and kind.fit_own_regions:
        with step.optional("own regions"):
            runs = with_own_regions(runs, analysis, plan, step)
    step(kind.combine_runs, runs, request.of_kind)
    step(note_slight_sessions, runs)
    if details.session_model:
        localisers = details.own_regions.localisers if details.own_regions else ()
        is_localiser = any(own.task == details.entities.get("task") for own in localisers)
        given = (kind.name, request.of_kind, details.session_model, is_localiser)
        step(fit_session_model, runs, *given)
    if details.study_columns is not None:
        site = root.name if root.name.startswith("site-") else None
        step(write_long_table, runs, kind.name, request.of_kind, site, details.study_columns)
    anatomies = {anatomy.name: anatomy for anatomy in plan.anatomies}
    own = anatomies[members[-1].details.anatomy or ""]
    if details.volume_maps and own.files and not details.is_brief:
        with step.optional("maps in stereotaxic space"):
            stored = StoredAnatomy.of(root, own, plan.template.space)
            frame = step.share(read_frame, stored.with_frame(own.details.frame))
            files = StoredFiles(root, dict(step.record.files))
            step(carry_to_stereotaxic, files, details.carried_maps, runs, frame, own.name)
    meshed = [run for run in members if run.details.surfaces and run.name in details.runs]
    if kind.combine_on_cortex and meshed and (details.volume_maps or details.amounts):
        own = anatomies[meshed[-1].details.anatomy or ""]
        _, cortex = read_model_inputs(StoredFiles(root, meshed[-1].files))
        if cortex and (surfaces := StoredSurfaces.of(root, own)):
            with step.optional("maps on the surface"):
                mesh = step.defer(_read_mesh, surfaces, cortex)
                step(kind.combine_on_cortex, runs, request.of_kind, mesh)
                details.surface_anatomy = own.name


def note_slight_sessions(out: Output[ResultDetails], runs: Deferred[RunSet[Any]]) -> None:
    for run in (run for run in runs.load().runs if run.day):
        message = f"{run.name} is too short to stand for its day, so it counts with ses-{run.day}."
        out.findings.append(Finding("note", "runs", message))


def _read_mesh(work: Work, surfaces: StoredSurfaces, cortex: CortexCoverage) -> CommonMesh:
    return CommonMesh(surfaces.hemispheres(), cortex.is_cortex)
