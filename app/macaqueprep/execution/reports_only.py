"""Drawing pages again and changing no result: for `--reports-only`, or to say that one is old."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import msgspec

from macaqueprep.dataset.choosing import (
    check_filter,
    chosen_sites,
    output_sites,
    subject_labels,
    wanted_labels,
)
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.quality_record import read_for_sharing, write_group_record
from macaqueprep.errors import InputError, UsageError
from macaqueprep.execution.locks import locked
from macaqueprep.execution.log_file import logged_to
from macaqueprep.files import ledger
from macaqueprep.pipeline.job import ParticipantResult
from macaqueprep.pipeline.report import GroupResult, group_result, rebuild_page
from macaqueprep.pipeline.stored_animals import StoredStudy
from macaqueprep.progress import Progress
from macaqueprep.records import names
from macaqueprep.records.details import Review
from macaqueprep.records.findings import Finding, failure_recorded, some_of
from macaqueprep.records.quality import GroupRecord, SubjectRecord, read_record
from macaqueprep.records.versions import judge_versions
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
    results = []
    with logged_to(dataset_files.log_path(settings.output_dir)):
        for site, root in folders.items():
            study = _study(settings, root, reviews[site], progress)
            labels = wanted_labels(subject_labels(root), settings, settings)
            results += [_rebuild_subject(study, site, label, progress) for label in labels]
    return results


def rebuild_group_reports(settings: Settings, progress: Progress) -> GroupResult:
    root = settings.output_dir
    if not names.group_record_path(root).exists():
        raise _nothing_to_rebuild(settings, "group")
    folders = [f for f in _site_folders(settings).values() if names.group_record_path(f).exists()]
    faults: list[Finding] = []
    of_sites: list[Finding] = []
    with logged_to(dataset_files.log_path(root)):
        for folder in (*folders, root):
            page = names.group_report_path(folder)
            with _rebuilding(folder, "group", page, faults, progress):
                record = read_for_sharing(names.group_record_path(folder), GroupRecord)
                if record.inputs and folder == root and folders:
                    record.changed_inputs = StoredStudy(settings, {}, {}).changed_inputs(record)
                elif record.inputs:
                    every = replace(settings, participant_label=())
                    study = _study(every, folder, read_reviews(folder), progress)
                    record.changed_inputs = study.changed_inputs(record)
                record.standing = record.standing or judge_versions(record.entries)
                doubts = (*record.outdated, *record.standing)
                record.standing += of_sites if folder == root else ()
                of_sites += [replace(f, message=f"{folder.name}: {f.message}") for f in doubts]
                record.lacking_figures = []
                rebuild_page(folder, record, {}, page)
    if faults:
        return GroupResult("fail", tuple(fault.message for fault in faults), (), {}, page)
    return group_result(root, record)


def mark_group_outdated(settings: Settings, labels: Sequence[str], progress: Progress) -> None:
    """In the group's record and on its page, if these animals of one site have changed.

    For the top of a folder of sites, the `labels` are empty, and the sites' own marks count.
    """
    root = settings.output_dir
    if not names.group_record_path(root).exists():
        return
    with locked(root, "group", progress), suppress(InputError):
        record = read_record(names.group_record_path(root), GroupRecord)
        study = StoredStudy(settings, read_reviews(root), {})
        changed = (
            study.changed_inputs(record, labels) if record.inputs else ["an animal"] * bool(labels)
        )
        if changed:
            progress.say(f"warn: {some_of(changed)} changed, so run the group level again.")
        if changed and not record.changed_inputs:
            record.changed_inputs = changed
            write_group_record(root, record)
            ledger.discard(root, names.group_report_path(root))
            rebuild_page(root, record, {}, names.group_report_path(root))


def _study(
    settings: Settings, root: Path, reviews: dict[str, Review], progress: Progress
) -> StoredStudy:
    """Of the site whose output folder is `root`."""
    raw = settings.bids_dir / root.relative_to(settings.output_dir)
    study = StoredStudy.of(replace(settings, bids_dir=raw, output_dir=root), reviews)
    if not study.tables:
        progress.say(f"{raw.name} holds no animal, so nothing is checked against its raw data.")
    return study


def _rebuild_subject(
    study: StoredStudy, site: str | None, label: str, progress: Progress
) -> ParticipantResult:
    root = study.settings.output_dir
    page = names.report_path(root, label)
    faults: list[Finding] = []
    with _rebuilding(root, f"sub-{label}", page, faults, progress):
        stored = read_for_sharing(names.record_path(root, label), SubjectRecord)
        found = study.read(label, stored)
        record = msgspec.structs.replace(found.record or stored, lacking_figures=[])
        rebuild_page(root, record, found.animal.review, page)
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
