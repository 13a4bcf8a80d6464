"""Squaring this call's results with what earlier calls left in the output folder."""

import os
from collections.abc import Iterator
from dataclasses import replace

from macaqueprep.dataset.records import entities_of
from macaqueprep.derivatives import journal, quality_record
from macaqueprep.derivatives.quality_record import ScanRecord, SubjectRecord
from macaqueprep.findings import Finding
from macaqueprep.settings import Settings


def reconcile(record: SubjectRecord, settings: Settings) -> tuple[SubjectRecord, list[Finding]]:
    """Set aside files that this call contradicts.

    Returns the record with the earlier results that still hold, so that a call for one task hides
    no other, and what the user should know of those that do not.
    """
    root, owner = settings.output_dir, f"sub-{record.label}"
    earlier = quality_record.read_withdrawn_record(root, record.label)
    if earlier is None:
        journal.set_aside_all_but(root, owner, [], record.files)
        return record, []
    # A killed call may have rewritten some files of a scan that the earlier record still lists.
    disturbed = journal.begun_files(root, owner) - set(record.files)

    def is_whole(entry: ScanRecord) -> bool:
        return all((root / n).is_file() and n not in disturbed for n in entry.files.values())

    current = {entry.name for entry in record.entries}
    untouched = [
        run
        for run in earlier.runs
        if run.name not in current
        and not _was_chosen(run, settings)
        and os.path.lexists(settings.bids_dir / str(run.source))
        and is_whole(run)
    ]
    runs = [*untouched, *record.runs]
    sound = {run.name: run.details.get("fingerprint") for run in runs if run.verdict != "fail"}
    remade = [result.details["entities"] for result in record.results]
    holding = [
        result
        for result in earlier.results
        if result.files
        and result.details["entities"] not in remade
        and result.details["runs"].items() <= sound.items()
        and is_whole(result)
    ]
    template = record.template if record.template["files"] else earlier.template
    whole = replace(record, runs=runs, results=[*holding, *record.results], template=template)
    findings = [*_outdated_runs(untouched, record), *_narrowed(earlier, untouched, current)]
    if n_moved := journal.set_aside_all_but(root, owner, earlier.files, whole.files):
        message = f"{n_moved} files of an earlier call no longer hold, and are in logs/superseded."
        findings.append(Finding("note", "outdated", message))
    return whole, findings


def _was_chosen(run: ScanRecord, settings: Settings) -> bool:
    """Whether this call asked for the run, which it then skipped or refused."""
    return not settings.bids_filter_file and settings.chooses_run(entities_of(run.name))


def _outdated_runs(untouched: list[ScanRecord], record: SubjectRecord) -> Iterator[Finding]:
    fingerprint = record.anatomy.details.get("fingerprint")
    outdated = [
        run.name
        for run in untouched
        if run.files and run.details.get("anatomy_fingerprint") != fingerprint
    ]
    if outdated:
        message = (
            f"An earlier call made {', '.join(outdated)} from another anatomical result than the "
            "one now in anat/. Process all runs together."
        )
        yield Finding("warn", "outdated", message)


def _narrowed(
    earlier: SubjectRecord, untouched: list[ScanRecord], current: set[str]
) -> Iterator[Finding]:
    for result in (result for result in earlier.results if result.name in current):
        if lost := [run.name for run in untouched if run.name in result.details.get("runs", ())]:
            message = (
                f"{result.name} now draws on this call's runs alone, and no longer on "
                f"{', '.join(lost)}. Process all runs together to combine them."
            )
            yield Finding("warn", "outdated", message)
