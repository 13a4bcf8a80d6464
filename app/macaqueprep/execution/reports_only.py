"""`--reports-only`: the pages again, from the output folder alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from macaqueprep.dataset.choosing import check_filter, chosen_sites, output_sites, subject_labels
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.quality_record import read_for_sharing
from macaqueprep.errors import UsageError
from macaqueprep.execution.locks import locked
from macaqueprep.execution.log_file import logged_to
from macaqueprep.pipeline.job import ParticipantResult
from macaqueprep.pipeline.report import GroupResult, group_result, rebuild_page
from macaqueprep.progress import Progress
from macaqueprep.records import names
from macaqueprep.records.details import Review
from macaqueprep.records.failures import failure_recorded
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import GroupRecord, SubjectRecord
from macaqueprep.settings.flags import Settings


def rebuild_subject_reports(settings: Settings, progress: Progress) -> list[ParticipantResult]:
    folders = _site_folders(settings) or {None: settings.output_dir}
    animals = [(site, label) for site, root in folders.items() for label in subject_labels(root)]
    if not any(names.record_path(folders[s], label).exists() for s, label in animals):
        raise _nothing_to_rebuild(settings, "participant")
    check_filter("participant", settings.participant_label, (label for _, label in animals))
    read_reviews(settings.output_dir)  # refuses one that lies above the sites
    doubts: list[Finding] = []
    reviews = {site: read_reviews(root, doubts) for site, root in folders.items()}
    for doubt in doubts:
        progress.say(f"warn: {doubt.message}")
    with logged_to(dataset_files.log_path(settings.output_dir)):
        return [
            _rebuild_subject(folders[site], site, label, reviews[site].get(label, {}), progress)
            for site, label in animals
            if label in (settings.participant_label or [label])
        ]


def rebuild_group_reports(settings: Settings, progress: Progress) -> GroupResult:
    root = settings.output_dir
    if not names.group_record_path(root).exists():
        raise _nothing_to_rebuild(settings, "group")
    folders = [f for f in _site_folders(settings).values() if names.group_record_path(f).exists()]
    faults: list[Finding] = []
    outdated = []  # the page of all sites holds no statistic of its own
    with logged_to(dataset_files.log_path(root)):
        for folder in (*folders, root):
            page = names.group_report_path(folder)
            with _rebuilding(folder, "group", page, faults, progress):
                record = read_for_sharing(names.group_record_path(folder), GroupRecord)
                rebuild_page(folder, record, {}, page)
                if folder != root:
                    old = (finding for finding in record.own_findings if finding.check == "version")
                    outdated += [f"{folder.name}: {finding.message}" for finding in old]
    if faults:
        return GroupResult("fail", tuple(fault.message for fault in faults), (), {}, page)
    result = group_result(root, record)
    verdict = "warn" if outdated and result.verdict == "pass" else result.verdict
    return replace(result, verdict=verdict, reasons=(*result.reasons, *outdated))


def _rebuild_subject(
    root: Path, site: str | None, label: str, review: Review, progress: Progress
) -> ParticipantResult:
    page = names.report_path(root, label)
    faults: list[Finding] = []
    with _rebuilding(root, f"sub-{label}", page, faults, progress):
        record = read_for_sharing(names.record_path(root, label), SubjectRecord)
        rebuild_page(root, record, review, page)
    if faults:
        return ParticipantResult(
            label, "fail", (faults[0].message,), page if page.exists() else None, site
        )
    return ParticipantResult(label, record.verdict, record.reasons, page, site)


@contextmanager
def _rebuilding(
    root: Path, owner: str, page: Path, faults: list[Finding], progress: Progress
) -> Iterator[None]:
    with (
        locked(root, owner, progress),
        failure_recorded(faults),
        progress.step(f"rebuild {page.name}"),
    ):
        yield


def _site_folders(settings: Settings) -> dict[str | None, Path]:
    root = settings.output_dir
    return {name: root / name for name in chosen_sites(settings, output_sites(root))}


def _nothing_to_rebuild(settings: Settings, level: str) -> UsageError:
    return UsageError(
        f"{settings.output_dir} holds no results of the {level} level. Run it without "
        "--reports-only first."
    )
