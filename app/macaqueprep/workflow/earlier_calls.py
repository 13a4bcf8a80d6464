"""Squaring this call's results with what earlier calls left in the output folder."""

from collections.abc import Iterator
from dataclasses import replace

from macaqueprep.derivatives import quality_record
from macaqueprep.derivatives.quality_record import ScanRecord, SubjectRecord
from macaqueprep.findings import Finding
from macaqueprep.settings import Settings


def reconcile(record: SubjectRecord, settings: Settings) -> tuple[SubjectRecord, list[Finding]]:
    """Set aside files that this call contradicts.

    Returns the record with the earlier results that still hold, so that a call for one task hides
    no other, and what the user should know of those that do not.
    """
    earlier = quality_record.read_subject_record(settings.output_dir, record.label)
    if earlier is None:
        return record, []
    current = {entry.name: entry for entry in record.entries}
    untouched = [
        run
        for run in earlier.runs
        if run.name not in current and (settings.bids_dir / str(run.source)).exists()
    ]
    runs = [*untouched, *record.runs]
    sound = {run.name: run.details.get("fingerprint") for run in runs if run.verdict != "fail"}
    others = [result for result in earlier.results if result.name not in current and result.files]
    holding = [r for r in others if r.details["runs"].items() <= sound.items()]
    contradicted = [result for result in others if result not in holding]
    for entry in earlier.entries:
        if entry.name in current or entry in contradicted:
            rewritten = current[entry.name].files if entry.name in current else {}
            quality_record.set_aside_superseded(
                settings.output_dir, entry.files.values(), rewritten.values()
            )

    findings = [*_outdated_runs(untouched, record), *_narrowed(earlier, untouched, current)]
    if contradicted:
        names = ", ".join(result.name for result in contradicted)
        message = f"Moved to logs/superseded, because their runs have changed since: {names}."
        findings.append(Finding("note", "outdated", message))
    return replace(record, runs=runs, results=[*holding, *record.results]), findings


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
    earlier: SubjectRecord, untouched: list[ScanRecord], current: dict[str, ScanRecord]
) -> Iterator[Finding]:
    for result in (result for result in earlier.results if result.name in current):
        if lost := [run.name for run in untouched if run.name in result.details.get("runs", ())]:
            message = (
                f"{result.name} now draws on this call's runs alone, and no longer on "
                f"{', '.join(lost)}. Process all runs together to combine them."
            )
            yield Finding("warn", "outdated", message)
