"""Remembering a user's masks, edits and starts, so that a call without their flags loses none."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from macaqueprep.dataset.checks import CheckedParticipant
from macaqueprep.dataset.manual_files import read_start, start_file
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.scans import AnatomySet, Participant, Run
from macaqueprep.derivatives.kept_corrections import (
    Correction,
    Source,
    corrections_folder,
    is_stored,
    read_corrections,
    store_corrections,
)
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.findings import Finding, failure
from macaqueprep.resume.earlier_corrections import anatomy_scope, corrections_on_record
from macaqueprep.settings.flags import CorrectionKind, Settings

_FROM_HEADER = Correction("anat-init", "", "")


@dataclass(frozen=True, eq=False)
class Corrections:
    """All that one animal has after this call, whether or not the call processes their scans."""

    settings: Settings
    participant: Participant
    sources: dict[Correction, Source]
    remembered: list[Correction]  # in use, although the call does not give them
    forgotten: list[Correction]

    @property
    def folder(self) -> Path:
        return corrections_folder(self.settings.output_dir, self.participant.label)

    @property
    def are_stored(self) -> bool:
        return is_stored(self.folder, self.sources)

    def store(self) -> None:
        store_corrections(self.settings.output_dir, self.folder, self.sources)

    def lines(self) -> Iterator[str]:
        """For the terminal."""
        name = self.participant.name
        for flag, values in _values_by_flag(self.remembered).items():
            yield (
                f"{name}: --{flag} is remembered from an earlier call ({values}). Give the flag "
                f"again to change it, or --forget {flag} to drop it."
            )
        for flag, values in _values_by_flag(self.forgotten).items():
            yield f"{name}: --{flag} is forgotten ({values})."

    def applied_to_settings(self) -> Settings:
        is_from_header = _FROM_HEADER in self.sources
        return replace(self.settings, anat_init="header") if is_from_header else self.settings

    def applied_to(self, checked: CheckedParticipant) -> CheckedParticipant:
        """Once they are stored. Steps read the copies, so that what is kept is what was used."""
        anatomies = tuple(map(self._corrected_anatomy, checked.participant.anatomies))
        return replace(
            checked,
            participant=replace(checked.participant, anatomies=anatomies),
            runs={run: self._corrected_run(run, inputs) for run, inputs in checked.runs.items()},
        )

    def _corrected_anatomy(self, scans: AnatomySet) -> AnatomySet:
        scope = anatomy_scope(scans.session)
        copies = {e.flag: e.path(self.folder) for e in self.sources if e.file and e.scan == scope}
        given = _files_given(scans, self.settings)
        # A file that cannot be read stays, so that its step names it.
        files = given | {f: p for f, p in copies.items() if f not in given or _is_file(given[f])}
        beside = [path for path in scans.lesion_masks if path != given.get("lesion-mask")]
        return replace(
            scans,
            brain_mask=files.get("brain-mask"),
            lesion_masks=tuple(filter(None, [files.get("lesion-mask"), *beside])),
            start=files.get("anat-init"),
            tissue_edits=files.get("tissue-edits"),
            landmarks=files.get("landmarks"),
        )

    def _corrected_run(self, run: Run, inputs: RunInputs | Finding) -> RunInputs | Finding:
        entry = next((entry for entry in self.remembered if entry.scan == run.stem), None)
        if entry is None or isinstance(inputs, Finding):
            return inputs
        try:
            start = read_start(entry.path(self.folder)) if entry.file else np.eye(4)
        except InputError as error:
            return failure(error)
        return replace(inputs, start=start)


def recall_corrections(checked: CheckedParticipant, settings: Settings) -> Corrections:
    """Writes nothing. Raises `UsageError` where the call would lose a correction."""
    participant = checked.participant
    folder = corrections_folder(settings.output_dir, participant.label)
    earlier: dict[Correction, Source] = dict.fromkeys(read_corrections(folder))
    earlier = earlier or corrections_on_record(settings.output_dir, participant)
    given = dict(_given(checked, settings))
    sources = dict(given)
    remembered = []
    forgotten = []
    for entry, source in earlier.items():
        if not _concerns(entry, participant):
            sources[entry] = source
        elif _is_replaced(entry, list(given), participant):
            continue
        elif {entry.flag, "all"} & set(settings.forget):
            forgotten.append(entry)
        else:
            _require_usable(entry, source, folder, participant)
            sources[entry] = source
            remembered.append(entry)
    return Corrections(settings, participant, sources, remembered, forgotten)


def _given(checked: CheckedParticipant, settings: Settings) -> Iterator[tuple[Correction, Source]]:
    for scans in _with_scans(checked.participant):
        if settings.anat_init == "header":
            yield _FROM_HEADER, None
        for flag, path in _files_given(scans, settings).items():
            if _is_file(path):
                yield Correction(flag, anatomy_scope(scans.session), path.name), path
    for run in checked.runs:
        if settings.coreg_init == "header":
            yield Correction("coreg-init", run.stem, ""), None
        elif (start := start_file(settings.coreg_init, run)) and _is_file(start):
            yield Correction("coreg-init", run.stem, start.name), start


def _files_given(scans: AnatomySet, settings: Settings) -> dict[CorrectionKind, Path]:
    """A lesion mask that lies beside the scan is found by every call, and is not among them."""
    choice = settings.lesion_mask
    lesions = (path for path in scans.lesion_masks if choice and path.is_relative_to(choice))
    files: dict[CorrectionKind, Path | None] = {
        "brain-mask": scans.brain_mask,
        "lesion-mask": next(lesions, None),
        "tissue-edits": scans.tissue_edits,
        "landmarks": scans.landmarks,
        "anat-init": scans.start,
    }
    return {flag: path for flag, path in files.items() if path}


def _with_scans(participant: Participant) -> list[AnatomySet]:
    return [scans for scans in participant.anatomies if scans.registered]


def _scopes(participant: Participant) -> set[str]:
    return {anatomy_scope(scans.session) for scans in _with_scans(participant)}


def _is_of_other_reference(entry: Correction, participant: Participant) -> bool:
    """It is for one session's anatomy and the call makes one of all sessions, or the reverse."""
    if entry == _FROM_HEADER or entry.flag == "coreg-init":
        return False
    scopes = _scopes(participant)
    return bool(scopes) and all(bool(scope) != bool(entry.scan) for scope in scopes)


def _concerns(entry: Correction, participant: Participant) -> bool:
    if entry.flag == "coreg-init":
        return any(run.stem == entry.scan for run in participant.runs)
    if entry == _FROM_HEADER:
        return bool(_scopes(participant))
    return entry.scan in _scopes(participant) or _is_of_other_reference(entry, participant)


def _is_replaced(entry: Correction, given: list[Correction], participant: Participant) -> bool:
    scopes = {new.scan for new in given if new.flag == entry.flag}
    if entry.flag == "anat-init" and _FROM_HEADER in given:
        return True
    if entry == _FROM_HEADER:
        return scopes >= _scopes(participant)
    return bool(scopes) if _is_of_other_reference(entry, participant) else entry.scan in scopes


def _require_usable(
    entry: Correction, source: Source, folder: Path, participant: Participant
) -> None:
    start = f"{participant.name} was corrected with --{entry.flag} {entry.file}"
    remedy = f"the flag again, or --forget {entry.flag} to do without it."
    if _is_of_other_reference(entry, participant):
        reference = "sessionwise" if entry.scan else "first-lex"
        raise UsageError(
            f"{start}, under --subject-anatomical-reference {reference}. Give that again. To "
            f"change the reference, give {remedy}"
        )
    if entry.file and source is None and not _is_file(entry.path(folder)):
        raise UsageError(f"{start}, and {entry.path(folder)} holds no copy. Give {remedy}")


def _is_file(path: Path) -> bool:
    return path.is_file() and os.access(path, os.R_OK)


def _values_by_flag(entries: list[Correction]) -> dict[str, str]:
    values: dict[str, dict[str, None]] = {}
    for entry in entries:
        values.setdefault(entry.flag, {})[entry.file or "header"] = None
    return {flag: ", ".join(names) for flag, names in values.items()}
