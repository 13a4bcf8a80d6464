"""The `participant` analysis level: check the call, then process each participant in turn."""

import logging

from threadpoolctl import threadpool_limits

from macaqueprep.analysis.seeds import resolve_seeds
from macaqueprep.dataset.discovery import discover
from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.citation import write_citation
from macaqueprep.derivatives.methods_text import methods_paragraphs
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.errors import UsageError
from macaqueprep.output_spaces import resolve_spaces
from macaqueprep.progress import Progress
from macaqueprep.settings import Settings
from macaqueprep.templates.loading import load_template, locate_template
from macaqueprep.version import __version__
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.log_file import logged_to
from macaqueprep.workflow.participant_recipe import ParticipantResult, process_participant
from macaqueprep.workflow.results.task_plan import plan_task_maps

logger = logging.getLogger(__name__)


def run_participant_level(settings: Settings) -> list[ParticipantResult]:
    """Process every chosen participant, and return one result for each.

    A result has `label`, `verdict` ("pass", "warn" or "fail"), `reasons` and `report_path`. A
    participant that fails raises nothing. `MacaqueprepError` means that none could be started.
    """
    return run_with_progress(settings, Progress())


def run_with_progress(settings: Settings, progress: Progress) -> list[ParticipantResult]:
    root = settings.output_dir
    with progress.step("find scans"):
        dataset = discover(settings)
        dataset_files.check_output_folder(root, settings.bids_dir)
        task_plan = plan_task_maps(dataset, settings)
    with progress.step("load the template"):
        template = load_template(locate_template(settings.template_dir, settings.offline))
    spaces = resolve_spaces(settings.output_spaces, template.space)
    seeds = resolve_seeds(settings.seed, template)
    _make_work_folder(settings)
    with logged_to(dataset_files.log_path(root)), threadpool_limits(settings.n_threads):
        logger.info("macaqueprep %s: %s", __version__, settings)
        for sentence in dataset.skipped:
            progress.say(sentence)
        template_files = dataset_files.write_dataset_files(root, settings.bids_dir, template)
        context = Context(settings, template, template_files, spaces, seeds, task_plan, progress)
        results = [
            process_participant(participant, context) for participant in dataset.participants
        ]
        records = filter(None, (read_subject_record(root, result.label) for result in results))
        entries = [entry for record in records for entry in record.entries]
        write_citation(root, methods_paragraphs(settings, template.space, entries))
        return results


def _make_work_folder(settings: Settings) -> None:
    if settings.work_dir is None:
        return
    if settings.work_dir.resolve().is_relative_to(settings.bids_dir.resolve()):
        raise UsageError(
            f"The work folder {settings.work_dir} lies in the BIDS folder. Give another."
        )
    try:
        settings.work_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(
            f"The work folder {settings.work_dir} cannot be made: {error.strerror}."
        ) from error
