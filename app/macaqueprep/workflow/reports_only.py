"""`--reports-only`: the pages again, from the output folder alone."""

import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from macaqueprep.dataset.choosing import check_filter, chosen_sites, output_sites, subject_labels
from macaqueprep.dataset.reviews import Review, read_reviews
from macaqueprep.derivatives import dataset_files, group, quality_record
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.writing import write_text
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding, Verdict
from macaqueprep.settings.flags import Settings
from macaqueprep.workflow.failures import FIGURE, failure_recorded
from macaqueprep.workflow.group.conclusion import GroupResult
from macaqueprep.workflow.log_file import logged_to
from macaqueprep.workflow.orders import ParticipantResult
from macaqueprep.workflow.outdated import judge_versions
from macaqueprep.workflow.resume.locks import locked
from macaqueprep_reports import Page, render_group_report, render_subject_report

Record = dict[str, Any]


def rebuild_subject_reports(settings: Settings, progress: Progress) -> list[ParticipantResult]:
    folders = _site_folders(settings) or {None: settings.output_dir}
    animals = [(site, label) for site, root in folders.items() for label in subject_labels(root)]
    if not any(quality_record.record_path(folders[s], label).exists() for s, label in animals):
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
    root, faults = settings.output_dir, []
    of_sites: list[str] = []
    if not group.record_path(root).exists():
        raise _nothing_to_rebuild(settings, "group")
    folders = [f for f in _site_folders(settings).values() if group.record_path(f).exists()]
    with logged_to(dataset_files.log_path(root)):
        for folder in (*folders, root):
            with locked(folder, "group", progress):
                record, own_faults = _rebuild(
                    group.record_path(folder),
                    dataset_files.group_report_path(folder),
                    partial(render_group_report, folder),
                    progress,
                )
            faults += own_faults
            if folder != root:  # the page of all sites holds no statistic of its own
                of_sites += [f"{folder.name}: {text}" for text in _version_warnings(record)]
    page = dataset_files.group_report_path(root)
    if faults:
        return GroupResult("fail", tuple(faults), (), {}, page)
    verdict: Verdict = "warn" if of_sites and record["verdict"] == "pass" else record["verdict"]
    reasons = (*record["reasons"], *of_sites)
    return GroupResult(verdict, reasons, tuple(record["included"]), record["left_out"], page)


def _version_warnings(group_record: Record) -> list[str]:
    findings = [f for entry in group_record.get("results", ()) for f in entry["findings"]]
    return [finding["message"] for finding in findings if finding["check"] == "version"]


def _rebuild_subject(
    root: Path, site: str | None, label: str, review: Review, progress: Progress
) -> ParticipantResult:
    page = quality_record.report_path(root, label)
    with locked(root, f"sub-{label}", progress):
        record, faults = _rebuild(
            quality_record.record_path(root, label),
            page,
            lambda record: render_subject_report(root, record, review),
            progress,
        )
    if faults:
        return ParticipantResult(
            label, "fail", tuple(faults), page if page.exists() else None, site
        )
    return ParticipantResult(label, record["verdict"], tuple(record["reasons"]), page, site)


def _rebuild(
    record_path: Path, page_path: Path, render: Callable[[Record], Page], progress: Progress
) -> tuple[Record, list[str]]:
    """The record, and what went wrong. A page is never replaced by one that lacks figures."""
    record: Record = {}
    faults: list[Finding] = []
    with failure_recorded(faults), progress.step(f"rebuild {page_path.name}"):
        record = _with_version_warning(_read(record_path))
        page = render(record)
        is_kept = bool(page.lacking) and page_path.exists()
        if not page.lacking and _withdraw_figure_warning(record):
            write_text(page_path, page.html_for(record))
        elif not is_kept:
            write_text(page_path, page.html)
        if page.lacking:
            raise InputError(
                f"{page_path.name} {'is left as it was' if is_kept else 'is incomplete'}, since "
                f"{len(page.lacking)} figure(s) cannot be drawn, such as {page.lacking[0]!r}. Are "
                "its files all there? The log file in logs/ names the first that is not."
            )
    return record, [fault.message for fault in faults]


def _read(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
        is_known = record["format_version"] <= quality_record.FORMAT_VERSION
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path.name} is missing or damaged. Call again without --reports-only."
        ) from error
    if not is_known:
        raise InputError(f"{path.name} is from a later macaqueprep. Use that version.")
    return record


def _with_version_warning(record: Record) -> Record:
    """For the page and the verdict of this call. The stored record stays as it was written."""
    entries = [*record.get("runs", ()), *record["results"]]
    is_group = "subject" not in record
    findings = _own_findings(record)
    if any(finding["check"] == "version" for finding in findings):
        return record
    for finding in judge_versions(map(quality_record.from_json, entries)):
        about = "group" if is_group else "dataset"
        findings.append({"about": about, **asdict(finding)})
        record["reasons"].append(f"{about}: {finding.message}")
        record["verdict"] = "fail" if record["verdict"] == "fail" else "warn"
    return record


def _withdraw_figure_warning(record: Record) -> bool:
    """Once every figure is drawn. Returns whether there was one. The stored record keeps it."""
    findings = _own_findings(record)
    messages = tuple(finding["message"] for finding in findings if finding["check"] == FIGURE)
    if not messages:
        return False
    findings[:] = [finding for finding in findings if finding["check"] != FIGURE]
    record["reasons"] = [reason for reason in record["reasons"] if not reason.endswith(messages)]
    if not record["reasons"]:
        record["verdict"] = "pass"
    return True


def _own_findings(record: Record) -> list[Record]:
    return record["findings"] if "subject" in record else record["results"][0]["findings"]


def _site_folders(settings: Settings) -> dict[str | None, Path]:
    root = settings.output_dir
    return {name: root / name for name in chosen_sites(settings, output_sites(root))}


def _nothing_to_rebuild(settings: Settings, level: str) -> UsageError:
    return UsageError(
        f"{settings.output_dir} holds no results of the {level} level. Run it without "
        "--reports-only first."
    )
