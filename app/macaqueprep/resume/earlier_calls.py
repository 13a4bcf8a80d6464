"""Squaring this call's results with what earlier calls left in the output folder."""

import os
from collections.abc import Container, Iterator
from dataclasses import dataclass

import msgspec

from macaqueprep.dataset.scans import entities_of
from macaqueprep.derivatives import journal, quality_record
from macaqueprep.records.details import CONNECTIVITY, Review
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord, RunRecord, ScanRecord, SubjectRecord
from macaqueprep.records.reviews import judge_review, mark_left_out
from macaqueprep.records.versions import judge_versions
from macaqueprep.settings.flags import Settings, chooses_run


@dataclass(frozen=True)
class Reconciled:
    whole: SubjectRecord  # with the earlier results that still hold
    findings: list[Finding]
    stale_files: list[str]


def reconcile(
    record: SubjectRecord, skipped: Container[str], settings: Settings, review: Review
) -> Reconciled:
    """A call for one task hides no other. `skipped` names runs that it chose, and left out."""
    root = settings.output_dir
    owner = f"sub-{record.label}"
    earlier = quality_record.read_withdrawn_record(root, record.label)
    if earlier is None:
        mark_left_out(record.anatomies, record.runs, review)
        stale = journal.stale_files(root, owner, [], record.files)
        return Reconciled(record, list(judge_review(record, review)), stale)
    # A killed call may have rewritten some files of a scan that the earlier record still lists.
    disturbed = journal.begun_files(root, owner) - set(record.files)

    def is_whole(entry: ScanRecord) -> bool:
        return all((root / n).is_file() and n not in disturbed for n in entry.files.values())

    current = {entry.name for entry in record.entries}
    untouched = [
        run
        for run in earlier.runs
        if not (run.name in current or run.name in skipped or _was_removed(run, settings))
        and is_whole(run)
    ]
    runs = [*untouched, *record.runs]
    template = record.template if record.template.files else earlier.template
    anatomies = list(record.anatomies)
    is_partial = settings.session_label or settings.bids_filter_file
    is_alike = earlier.template.space == record.template.space
    if is_partial and is_alike and settings.subject_anatomical_reference == "sessionwise":
        anatomies += [
            anatomy
            for anatomy in earlier.anatomies
            if anatomy.details.session not in (None, *settings.session_label)
            and anatomy.name not in current
            and is_whole(anatomy)
        ]
    mark_left_out(anatomies, runs, review)
    for scan in (*untouched, *anatomies[len(record.anatomies) :]):
        scan.details.earlier_command = scan.details.earlier_command or earlier.command
    sound = {run.name: run for run in runs if run.verdict != "fail"}
    remade = [result.details.entities for result in record.results]
    holding = [
        result
        for result in earlier.results
        if result.details.entities not in remade and is_whole(result) and _holds(result, sound)
    ]
    results = [*holding, *record.results]
    whole = msgspec.structs.replace(
        record, anatomies=anatomies, runs=runs, results=results, template=template
    )
    findings = [
        *_outdated_runs(untouched, whole),
        *_incomplete(whole),
        *judge_versions(whole.entries),
        *judge_review(whole, review),
    ]
    return Reconciled(whole, findings, journal.stale_files(root, owner, earlier.files, whole.files))


def _was_removed(run: RunRecord, settings: Settings) -> bool:
    """A folder that is absent as a whole may only be elsewhere for now, so its results stay."""
    path = settings.bids_dir / str(run.source)
    is_gone = path.parent.is_dir() and not os.path.lexists(path)
    return is_gone and chooses_run(settings, entities_of(run.name))


def _holds(result: ResultRecord, sound: dict[str, RunRecord]) -> bool:
    """One with a rejected run stays for the sake of its others, which the group level can use."""
    details = result.details
    return all(
        name in sound
        and sound[name].details.fingerprint == fingerprint
        and details.denoising in ("", sound[name].details.denoising)
        and details.motion_regressors == sound[name].details.motion_regressors
        for name, fingerprint in details.runs.items()
    ) and any(sound[name].is_usable for name in details.runs)


def _outdated_runs(untouched: list[RunRecord], record: SubjectRecord) -> Iterator[Finding]:
    fingerprints = [anatomy.details.fingerprint for anatomy in record.anatomies]
    surfaces = [None, *(anatomy.details.surfaces for anatomy in record.anatomies)]
    outdated = [
        run.name
        for run in untouched
        if run.files
        and (
            run.details.anatomy_fingerprint not in fingerprints
            or run.details.surfaces not in surfaces
        )
    ]
    if outdated:
        message = (
            f"An earlier call made {', '.join(outdated)} from another anatomical result than the "
            "one now in anat/. Process all runs together."
        )
        yield Finding("warn", "outdated", message)


def _incomplete(whole: SubjectRecord) -> Iterator[Finding]:
    """Combined results that lack a sound run which, by their name, they should have."""
    results = [r for r in whole.results if r.details.kind == CONNECTIVITY and r.details.runs]
    # A run with MION and no ce- joins the labelled ones only where some of its name have none.
    unlabelled = {
        name for r in results if "ce" not in r.details.entities for name in r.details.runs
    }
    for result in results:
        named = result.details.entities
        keys = ("task", "acq", "rec", *{"ses"} & set(named))
        lacking = [
            run.name
            for run in whole.runs
            if run.is_usable
            and run.details.is_denoised is not False
            and not run.details.duplicate_of
            and run.name not in result.details.runs
            and (run.details.contrast_agent == "MION") == (result.details.agent == "MION")
            and all(entities_of(run.name).get(key) == named.get(key) for key in keys)
            and entities_of(run.name).get("ce") in (None, named.get("ce"))
            and not ("ce" in named and run.name in unlabelled)
        ]
        if lacking:
            message = (
                f"The results of {result.name.split()[0]} draw on one call's runs alone, and not "
                f"on {', '.join(lacking)}. Process all runs together to combine them."
            )
            yield Finding("warn", "outdated", message)
