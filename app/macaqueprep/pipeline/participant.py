"""One participant: its anatomies, its runs, and their results together. This runs in the worker."""

from macaqueprep.dataset.scans import AnatomySet, Run
from macaqueprep.derivatives.anatomy import StoredAnatomy, anatomy_writer
from macaqueprep.derivatives.runs import run_writer
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.pipeline.anatomy.recipe import process_anatomy
from macaqueprep.pipeline.bold.analysis import AnalysedRun, AnalysisOptions
from macaqueprep.pipeline.bold.recipe import (
    analyse_on_mesh,
    analyse_run,
    preprocess_run,
    write_other_spaces,
)
from macaqueprep.pipeline.bold.target import RunTarget
from macaqueprep.pipeline.job import Job, ParticipantResult
from macaqueprep.pipeline.report import NOT_PROCESSED, conclude
from macaqueprep.pipeline.results.recipe import combine_runs
from macaqueprep.pipeline.template import LoadedTemplate, loaded_template
from macaqueprep.progress import Progress
from macaqueprep.records.details import AnatomyDetails, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import AnatomyRecord, RunRecord, SubjectRecord
from macaqueprep.records.reviews import mark_rejected
from macaqueprep.resume.receipts import resume_folder
from macaqueprep.resume.steps import Store


def process_participant(job: Job, progress: Progress) -> ParticipantResult:
    settings = job.settings
    participant = job.participant
    template = loaded_template(job.template)
    folder = resume_folder(settings, job.owner)
    store = Store(settings.output_dir, folder, progress, settings.n_threads, job.crashes)
    analysis = AnalysisOptions.of(settings, template.whole, job.task_plan)
    assert job.template_copy
    record = SubjectRecord(
        label=participant.label,
        dataset_findings=list(participant.findings),
        anatomies=[],
        template=job.template_copy,
    )
    analysed = []
    stored: dict[str | None, StoredAnatomy] = {}
    for scans in participant.anatomies:
        progress.scope = f"{job.name}_ses-{scans.session}" if scans.session else job.name
        anatomy = _attempt_anatomy(scans, job, template, store, record)
        stored |= {scans.name: anatomy.stored} if anatomy else {}
        for run in job.checked.runs:
            if run.stem in scans.run_stems:
                progress.scope = run.stem
                analysed += _attempt_run(run, scans, anatomy, job, analysis, store, record)
    mark_rejected(record.anatomies, record.runs, job.review)
    record.results = combine_runs(analysed, record.runs, stored, template, job, analysis, store)
    return conclude(job, record, store.stamps, progress)


def _attempt_anatomy(
    scans: AnatomySet, job: Job, template: LoadedTemplate, store: Store, subject: SubjectRecord
) -> RunTarget | None:
    """None if no run can be built upon it."""
    record = AnatomyRecord(name=scans.name, details=AnatomyDetails(session=scans.session))
    subject.anatomies.append(record)
    writer = anatomy_writer(store.root, subject.label, scans.session)
    links = {
        space: TemplateLink(space, subject.template.space, StoredFiles(store.root, files))
        for space, files in subject.template.others.items()
    }
    with store.attempt(record, record.details, writer) as step:
        anatomy = process_anatomy(scans, template, links, job.settings, step)
        step.stop_if_failed()
        return RunTarget.of(anatomy, template, links, job.settings.whole_fov, step)
    return None


def _attempt_run(
    run: Run,
    scans: AnatomySet,
    anatomy: RunTarget | None,
    job: Job,
    analysis: AnalysisOptions,
    store: Store,
    subject: SubjectRecord,
) -> list[AnalysedRun]:
    """What is kept of the run for the combined results, if it is sound."""
    sources = [scan.relative_path for scan in run.echoes]
    record = RunRecord(name=run.stem, source=sources[0], details=RunDetails(anatomy=scans.name))
    subject.runs.append(record)
    inputs = job.checked.runs[run]
    analysed = []
    if isinstance(inputs, Finding):
        record.findings.append(inputs)
    elif anatomy is None:
        record.findings.append(NOT_PROCESSED)
    else:
        events = job.task_plan.events_of(run) if job.task_plan else None
        with store.attempt(
            record, record.details, run_writer(store.root, run.stem, sources)
        ) as step:
            preprocessed = preprocess_run(inputs, anatomy, job.settings, analysis.space, step)
            result = analyse_run(preprocessed, events, job.settings, analysis, step)
            write_other_spaces(preprocessed, anatomy, job.settings, step)
            result = analyse_on_mesh(preprocessed, result, anatomy, job.settings, step)
            analysed = [result] if result else []
    return analysed
