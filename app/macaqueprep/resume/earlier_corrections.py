"""The corrections of an animal that has no copies of them, as in a folder of an earlier version.

Its record names them. A file of the user's serves if it has not changed since. Otherwise the
outputs hold the mask or the start that was used.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from macaqueprep.dataset.manual_files import pick_for
from macaqueprep.dataset.scans import Participant, entities_of
from macaqueprep.derivatives.kept_corrections import Correction, Source
from macaqueprep.derivatives.quality_record import latest_record
from macaqueprep.records import names
from macaqueprep.records.quality import AnatomyRecord, RunRecord, ScanRecord, SubjectRecord
from macaqueprep.settings.flags import CorrectionKind

_OUTPUTS: dict[CorrectionKind, str] = {
    "brain-mask": names.BRAIN_MASK,
    "lesion-mask": names.LESION_MASK,
    "tissue-edits": names.TISSUE_EDITS,
}


def anatomy_scope(session: str | None) -> str:
    return f"ses-{session}" if session else ""


def corrections_on_record(root: Path, participant: Participant) -> dict[Correction, Source]:
    """A file of which nothing is left has no source."""
    record, written_ns = latest_record(root, participant.label)
    if record is None:
        return {}
    corrections: dict[Correction, Source] = {}
    if any(_starts_from_header(record, scan, "anat-init") for scan in record.anatomies):
        corrections[Correction("anat-init", "", "")] = None
    for anatomy in record.anatomies:
        for flag, name in _files_named(anatomy, record, participant):
            original = _original(record, anatomy, flag, name)
            source: Source = original
            if original is None or original.stat().st_ctime_ns > written_ns:
                name, source = _from_outputs(root, anatomy, flag) or (name, original)
            corrections[Correction(flag, anatomy_scope(anatomy.details.session), name)] = source
    for run in record.runs:
        if run.details.start != "given":
            continue
        if _starts_from_header(record, run, "coreg-init"):
            corrections[Correction("coreg-init", run.name, "")] = None
        elif result := _coregistration(root, run):
            corrections[Correction("coreg-init", run.name, result.name)] = result
    return corrections


def _starts_from_header(record: SubjectRecord, scan: ScanRecord, flag: str) -> bool:
    if command := scan.details.earlier_command:
        return bool(re.search(f"--{flag.replace('-', '[-_]')}[ =]header( |$)", command))
    return record.settings.get(flag.replace("-", "_")) == "header"


def _files_named(
    anatomy: AnatomyRecord, record: SubjectRecord, participant: Participant
) -> Iterator[tuple[CorrectionKind, str]]:
    """The record lists the brain mask, then the lesion masks, and then the start."""
    listed = list(anatomy.details.manual_files)
    if listed and anatomy.details.has_own_mask:
        yield "brain-mask", listed.pop(0)
    if listed and ".nii" not in listed[-1]:
        yield "anat-init", listed.pop()
    in_raw_data = {
        path.name
        for scans in participant.anatomies
        for path in scans.lesion_masks
        if any(path.parent == scan.path.parent for scan in participant.scans)
    }
    if listed and listed[0] not in in_raw_data:
        had_flag = record.settings.get("lesion_mask") or anatomy.details.earlier_command
        if had_flag:
            yield "lesion-mask", listed[0]
    if anatomy.details.tissue_edits:
        yield "tissue-edits", anatomy.details.tissue_edits


def _original(record: SubjectRecord, anatomy: AnatomyRecord, flag: str, name: str) -> Path | None:
    choice = Path(str(record.settings.get(flag.replace("-", "_"))))
    if not choice.is_absolute():
        return None
    scans = [entities_of(PurePosixPath(source).name) for source in anatomy.details.sources]
    path = pick_for(choice, scans, lambda path: path.name == name, needed=("sub",))
    return path if path and path.name == name and path.is_file() else None


def _from_outputs(
    root: Path, anatomy: AnatomyRecord, flag: CorrectionKind
) -> tuple[str, Source] | None:
    """It is named for the scan that the others were aligned to, which so keeps that part."""
    stem = PurePosixPath(anatomy.source or "").name.rpartition("_")[0]
    if flag == "anat-init":
        pose = anatomy.details.upright_to_native
        return (f"{stem}_xfm.txt", np.array(pose)) if pose else None
    ending = f"{_OUTPUTS[flag]}.nii.gz"
    # Outputs have the true voxel size, and a mask is read with that of the raw scan.
    is_alike = flag == "tissue-edits" or anatomy.details.voxel_scale == 1
    if is_alike and ending in anatomy.files and (root / anatomy.files[ending]).is_file():
        return f"{stem}_{ending}", root / anatomy.files[ending]
    return None


def _coregistration(root: Path, run: RunRecord) -> Path | None:
    """It has the form of a start."""
    paths = (root / path for name, path in run.files.items() if name.endswith("coreg_xfm.txt"))
    return next((path for path in paths if path.is_file()), None)
