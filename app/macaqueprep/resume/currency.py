"""Whether what an animal's record lists still holds. Every reader of a record asks here.

A scan holds while its raw files have the digests that it lists. A run also needs its anatomy to
hold, and a result its runs.
"""

import copy
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath

import msgspec

from macaqueprep.dataset.choosing import subject_labels
from macaqueprep.dataset.scans import entities_of, natural_order
from macaqueprep.dataset.session_columns import study_columns, with_values
from macaqueprep.dataset.study_table import StudyTable
from macaqueprep.derivatives.quality_record import latest_record
from macaqueprep.records import names
from macaqueprep.records.details import CHANGE, Localiser, OwnRegions, Review
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.records.quality import (
    AnatomyRecord,
    ResultRecord,
    RunRecord,
    SubjectRecord,
    digest_of,
)
from macaqueprep.records.reviews import judge_review, mark_left_out, rejection_notes
from macaqueprep.records.versions import flawed_version, judge_versions
from macaqueprep.resume.digests import Digests

Scan = AnatomyRecord | RunRecord
OTHER_LOCALISER = "the maps of its localiser changed"


def raw_digests(root: Path, paths: Iterable[str], digests: Digests) -> dict[str, str]:
    return {path: digests.of(root / path)[:16] for path in paths}


def checked_against_raw(
    stored: SubjectRecord, table: StudyTable, digests: Digests, output_dir: Path
) -> SubjectRecord:
    """A copy without the runs that were removed or renamed, in which changed scans say so.

    A folder that is missing as a whole, one that has lost just its images, or a link to nothing,
    may only be elsewhere for now. Such scans stay, as unchecked, until their outputs go too.
    """
    record = copy.deepcopy(stored)
    listed = {path for row in table.rows.values() for path in row.images}

    def is_absent(path: str) -> bool:
        place = table.root / path
        if os.path.lexists(place) or not place.parent.is_dir():
            return not os.access(place, os.R_OK)
        return not any(place.parent.glob("*.nii*")) and any(place.parent.glob("sub-*"))

    def has_moved(scan: Scan, path: str) -> bool:
        present = (own for own in listed if not is_absent(own))
        known = scan.details.inputs.get(path)
        return path not in listed and known in raw_digests(table.root, present, digests).values()

    def can_check(scan: Scan, place: Path) -> bool:
        return place.exists() or not (scan.details.is_unchecked or place.is_symlink())

    for scan in record.scans:
        details = scan.details
        images = details.sources if isinstance(scan, RunRecord) else _images_of(scan)
        absent = [path for path in images if is_absent(path)]
        has_outputs = any((output_dir / name).exists() for name in scan.files.values())
        details.is_unchecked = has_outputs and not all(has_moved(scan, path) for path in absent)
        row = table.rows.get(scan.name)
        paths = dict.fromkeys([*details.inputs, *(row.files if row and details.inputs else ())])
        if isinstance(scan, RunRecord) and scan.details.events_digest is None:
            paths = dict.fromkeys(path for path in paths if "events" not in path.split("_")[-1])
        now = raw_digests(
            table.root, (p for p in paths if can_check(scan, table.root / p)), digests
        )
        changed = [path for path, digest in now.items() if digest != details.inputs.get(path)]
        if scan.files:
            changed += details.changed_inputs if details.is_unchecked else absent
        details.changed_inputs = tuple(dict.fromkeys(changed))
    for result in record.results:
        own, given = result.details, (table.root, record.label, list(result.details.runs))
        model, columns = own.session_model, own.study_columns
        own.has_other_values = (model is not None and with_values(model, *given) != model) or (
            columns is not None and study_columns(*given, columns, []) != columns
        )
    record.runs = [run for run in record.runs if run.name in table.rows or run.details.is_unchecked]
    record.unprocessed = [name for name in uncovered(record, table) if name not in record.skipped]
    return record


def uncovered(record: SubjectRecord, table: StudyTable) -> list[str]:
    """The names of the rows that are part of no scan of the record."""
    known = {run.name for run in record.runs}
    known |= {PurePosixPath(path).name for own in record.anatomies for path in _images_of(own)}
    return [name for name in table.rows if name not in known]


def judged(stored: SubjectRecord, review: Review) -> SubjectRecord:
    """A copy in which each entry says whether it counts, whether it holds, and what it lacks."""
    record = copy.deepcopy(with_rejected_images(stored, review))
    review, doubts = _under_new_names(review, record)
    mark_left_out(record.anatomies, record.runs, review)
    for anatomy in record.anatomies:
        anatomy.details.why_outdated = _why_changed(anatomy)
        anatomy.details.lacks = tuple(
            name
            for name in (record.unprocessed if anatomy.details.inputs else ())
            if ".nii" in name and anatomy.details.session in (None, entities_of(name).get("ses"))
        )
    for run in record.runs:
        run.details.why_outdated = _why_changed(run) or _why_misplaced(run, record.anatomies)
    runs = {run.name: run for run in record.runs}
    for result in record.results:
        reasons = (_why_not_held(result, name, runs.get(name)) for name in result.details.inputs)
        if result.details.kind == CHANGE:
            reasons = _why_anatomies_differ(result, record)
        otherwise = "some of its runs had changed" if result.details.is_withdrawn else ""
        if result.details.has_other_values and not otherwise:
            otherwise = "its rows of participants.tsv, sessions.tsv or scans.tsv changed"
        if _has_other_frame(result, record.anatomies) and not otherwise:
            otherwise = "the stereotaxic frame changed"
        result.details.why_outdated = next(filter(None, reasons), otherwise)
        if result.details.is_withdrawn:
            result.details.is_rejected = awaits_review(result, record)
        result.details.lacks = () if flawed_version(result) else tuple(_lacking(result, record))
    for result in [own for own in record.results if has_other_localiser(own, record.results)]:
        result.details.why_outdated = result.details.why_outdated or OTHER_LOCALISER
    record.standing = [
        *judge_scans(record),
        *judge_versions(record.entries),
        *judge_review(record, review),
        *doubts,
    ]
    return record


def with_localisers(asked: OwnRegions, results: Iterable[ResultRecord]) -> OwnRegions:
    """Each as its result is now made, or planned."""
    current = {own.name: own.details for own in results if not own.details.why_outdated}

    def renewed(own: Localiser) -> Localiser:
        plain = Localiser(own.task, own.label, own.radius_mm, own.result)
        if not ((source := current.get(own.result)) and source.request):
            return plain
        # Like runs are dealt in turn, or the halves could stand for two treatments.
        values = source.session_model.values if source.session_model else {}
        order = sorted(
            source.runs,
            key=lambda run: (
                [value for value in values.get(run, {}).values() if isinstance(value, str)],
                natural_order(Path(run)),
            ),
        )
        given = {"options": source.options, "request": source.request}
        return msgspec.structs.replace(plain, runs=source.runs, order=order, **given)

    return OwnRegions(asked.drawn, list(map(renewed, asked.localisers)))


def has_other_localiser(result: ResultRecord, results: Iterable[ResultRecord]) -> bool:
    own = result.details.own_regions
    return own is not None and digest_of(with_localisers(own, results)) != digest_of(own)


def is_same(first: SubjectRecord, second: SubjectRecord) -> bool:
    return digest_of(first.as_json()) == digest_of(second.as_json())


def runs_in_doubt(record: SubjectRecord) -> list[RunRecord]:
    """Those that do not fit their anatomy so clearly that they could be no other animal's."""
    kept = (run for run in record.runs if f"{names.RUN_FOLDS}.npz" in run.files)
    return [run for run in kept if run.verdict != "fail"]


def other_anatomies(root: Path, label: str) -> dict[str, AnatomyRecord]:
    """By label, the first anatomy that counts of each other animal in the output folder."""
    found: dict[str, AnatomyRecord] = {}
    for other in (own for own in subject_labels(root) if own != label):
        record, _ = latest_record(root, other)
        for anatomy in record.anatomies if record else ():
            if anatomy.files and anatomy.is_usable:
                found.setdefault(other, anatomy)
    return found


def awaits_comparison(record: SubjectRecord, root: Path) -> bool:
    """Whether the other animals have changed since its runs in doubt were tried on them."""
    runs = runs_in_doubt(record)
    others = other_anatomies(root, record.label) if runs else {}
    now = {label: anatomy.details.fingerprint for label, anatomy in others.items()}
    return any(run.details.compared_with != now for run in runs)


def awaits_review(result: ResultRecord, record: SubjectRecord) -> bool:
    """Whether the review rejects all its runs. It comes back if one of those is taken back."""
    rejected = (run for run in record.runs if run.is_rejected and not run.details.rejected_by_rule)
    return set(result.details.inputs) <= {run.name for run in rejected}


def belongs_in(result: ResultRecord, name: str, session: str | None) -> bool:
    """Whether a run has the session and the name for it. Its contrast agent may still differ."""
    details, own = result.details, entities_of(name)
    named = details.entities
    return (
        (not details.sessions or session in details.sessions)
        and details.has_task_of(name)
        and all(own.get(key) == named.get(key) for key in {"acq", "rec"} & {*details.KEPT_APART})
        and named.get("ce") in (own.get("ce"), f"{own.get('ce', '')}MION")
    )


def animal_digest(record: SubjectRecord) -> str:
    """Of all in a judged record that the group level can draw on."""
    entries = [entry.as_json() for entry in record.entries]
    for entry in entries:
        for key in ("is_unchecked", "earlier_command"):
            entry["details"].pop(key, None)
    return digest_of(entries)


def with_rejected_images(record: SubjectRecord, review: Review) -> SubjectRecord:
    """A rejection is of an image, since runs are renamed and renumbered."""
    notes = rejection_notes(review)
    images = {
        run.name: (notes[run.name], digest)
        for run in record.runs
        if run.name in notes
        for digest in run.details.image_digests
    }
    images |= {
        name: own for name, own in record.rejected_images.items() if own[0] == notes.get(name)
    }
    return msgspec.structs.replace(record, rejected_images=images)


def _under_new_names(review: Review, record: SubjectRecord) -> tuple[Review, list[Finding]]:
    """A rejected image stays so under another name. One that has taken its name is in doubt."""
    images = {run.name: run.details.image_digests for run in record.runs}
    changed = dict(review)
    doubts = []
    for name, (_, digest) in record.rejected_images.items():
        if digest in images.get(name, ()):
            continue
        if new := next((other for other, own in images.items() if digest in own), None):
            changed.setdefault(new, review[name] if name in images else changed.pop(name))
        if images.get(name):
            message = (
                f"The review rejects {name}, but that name now stands for another scan. Remove the "
                "row if this one is sound, or change its note to reject this one."
            )
            doubts.append(Finding("warn", "review", message))
    return changed, doubts


def _images_of(anatomy: AnatomyRecord) -> list[str]:
    details = anatomy.details
    return list(dict.fromkeys([*details.sources, *(p for p in details.inputs if ".nii" in p)]))


def _why_changed(scan: Scan) -> str:
    files = [PurePosixPath(path).name for path in scan.details.changed_inputs]
    return f"{some_of(files)} changed in the dataset" if files else ""


def _why_misplaced(run: RunRecord, anatomies: Sequence[AnatomyRecord]) -> str:
    details = run.details
    if not run.files:
        return ""
    for anatomy in anatomies:
        if anatomy.details.fingerprint == details.anatomy_fingerprint:
            surfaces = {anatomy.details.surfaces, details.surfaces} - {None}
            if len(surfaces) < 2:
                return anatomy.details.why_outdated
    return "it was made from another anatomical result than the one now in anat/"


def _why_not_held(result: ResultRecord, name: str, run: RunRecord | None) -> str:
    if run is None:
        return f"{name} is no longer in the dataset"
    if run.is_rejected:
        return f"it still includes {name}, which was rejected"
    if run.details.why_outdated:
        return f"{name} is outdated ({run.details.why_outdated})"
    if not run.is_usable or run.details.duplicate_of:
        return f"it still includes {name}, which {'is held' if run.is_held else 'no longer counts'}"
    if run.digest_for(result.details.kind) != result.details.inputs[name]:
        return f"{name} was processed again, with other files or flags"
    return ""


def _has_other_frame(result: ResultRecord, anatomies: Sequence[AnatomyRecord]) -> bool:
    details = result.details
    own = (a.details.frame for a in anatomies if a.name == details.stereotaxic_anatomy)
    return any(digest_of(frame) != digest_of(details.stereotaxic_frame) for frame in own)


def _why_anatomies_differ(
    result: ResultRecord, record: SubjectRecord
) -> Generator[str, None, None]:
    """A further session changes the mean of all."""
    now = {name: own.digest for name, own in record.comparable_anatomies.items()}
    for name in dict.fromkeys([*result.details.inputs, *now]):
        if now.get(name) != result.details.inputs.get(name):
            yield f"the anatomy of {name} is new, has changed or no longer counts"


def _lacking(result: ResultRecord, record: SubjectRecord) -> Iterator[str]:
    details = result.details
    if details.kind == CHANGE:
        return
    alike = (details.kind, list(details.sessions))
    placed = {
        name
        for other in record.results
        if (other.details.kind, list(other.details.sessions)) == alike
        for name in other.details.inputs
    }
    for run in (run for run in record.runs if run.name not in placed):
        own = run.details
        has_agent = (own.contrast_agent == "MION") == (details.agent == "MION")
        counts = run.is_usable and has_agent and not own.duplicate_of
        may_count = own.why_outdated and not (run.is_rejected and not own.rejected_by_rule)
        if (counts or may_count) and belongs_in(result, run.name, run.session):
            yield run.name
    for name in (name for name in record.unprocessed if name not in details.unchosen):
        if ".nii" not in name and belongs_in(result, name, entities_of(name).get("ses")):
            yield name


def standing_warnings(record: SubjectRecord) -> Iterator[str]:
    """For a dry run: the scans and results of a judged record that no longer hold."""
    yield from (own.message for own in judge_scans(record) if own.severity != "note")
    for result in record.named_results:
        if result.files and (why := result.details.why_outdated):
            yield f"{result.name} would be made again or withdrawn, since {why}."


def judge_scans(record: SubjectRecord) -> Iterator[Finding]:
    """Those of a judged record that are outdated, incomplete or unchecked."""
    again = "Run the participant level on them."
    reasons: dict[str, list[str]] = {}
    for scan in record.scans:
        if scan.details.why_outdated and not scan.is_rejected:
            reasons.setdefault(scan.details.why_outdated, []).append(scan.name)
        if lacks := scan.details.lacks:
            yield Finding("warn", "outdated", f"The {scan.name} lacks {some_of(lacks)}. {again}")
    for reason, scans in reasons.items():
        message = f"These are outdated, and enter no statistic, since {reason}: {some_of(scans)}."
        yield Finding("warn", "outdated", f"{message} {again}")
    if runs := [name for name in record.unprocessed if ".nii" not in name]:
        yield Finding("note", "outdated", f"No call has yet processed {some_of(runs)}.")
    if unchecked := [scan for scan in record.scans if scan.details.is_unchecked]:
        folders = {str(PurePosixPath(next(iter(s.files.values()))).parent): 0 for s in unchecked}
        message = (
            f"The raw data of {some_of([scan.name for scan in unchecked])} is absent, so it could "
            "not be checked, and the stored results are used as they are. If you have removed it "
            f"for good, move {', '.join(folders)} out of the output folder, and run again."
        )
        yield Finding("warn", "unchecked", message)
