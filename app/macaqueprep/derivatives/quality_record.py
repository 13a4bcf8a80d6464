"""Writing, reading and withdrawing the quality records of animals and of the group."""

from contextlib import suppress
from pathlib import Path

import msgspec

from macaqueprep.derivatives import journal
from macaqueprep.errors import InputError
from macaqueprep.files import ledger
from macaqueprep.files.private_paths import shareable
from macaqueprep.files.writing import write_json
from macaqueprep.records import names
from macaqueprep.records.quality import GroupRecord, Record, SubjectRecord, as_record, read_record


def write_subject_record(root: Path, record: SubjectRecord) -> SubjectRecord:
    """Returns it as a later call would read it, with its metrics rounded."""
    path = names.record_path(root, record.label)
    write_json(path, shareable(record.as_json()))
    _withdrawn_path(root, record.label).unlink(missing_ok=True)
    return read_record(path, SubjectRecord)


def read_for_sharing(path: Path, kind: type[Record]) -> Record:
    """Records of earlier versions name the folders of their call."""
    return as_record(shareable(msgspec.to_builtins(read_record(path, kind))), kind)


def read_subject_record(root: Path, label: str) -> SubjectRecord | None:
    """As the latest call left it. None if that did not finish."""
    return _read(names.record_path(root, label), SubjectRecord)


def latest_record(root: Path, label: str) -> tuple[SubjectRecord | None, int]:
    """Even a withdrawn one, with the time at which it was written, in ns."""
    for path in (names.record_path(root, label), _withdrawn_path(root, label)):
        with suppress(InputError, FileNotFoundError):  # another call may be withdrawing it
            return read_record(path, SubjectRecord), path.stat().st_mtime_ns
    return None, 0


def withdraw(root: Path, label: str) -> None:
    """Take away the verdict and the report, which would not hold for half-renewed files."""
    path = names.record_path(root, label)
    if path.exists():
        ledger.keep_unless_ours(root, path.relative_to(root).as_posix())
        journal.state_folder(root, f"sub-{label}").mkdir(parents=True, exist_ok=True)
        path.replace(_withdrawn_path(root, label))
    ledger.discard(root, names.report_path(root, label))


def read_withdrawn_record(root: Path, label: str) -> SubjectRecord | None:
    return _read(_withdrawn_path(root, label), SubjectRecord)


def write_group_record(root: Path, record: GroupRecord) -> GroupRecord:
    """Also sets aside what an earlier group call wrote and this one did not."""
    earlier = read_group_record(root)
    stale = journal.stale_files(root, "group", earlier.files if earlier else [], record.files)
    journal.set_aside(root, stale)
    write_json(names.group_record_path(root), shareable(record.as_json()))
    journal.start_afresh(root, "group")
    return read_record(names.group_record_path(root), GroupRecord)


def read_group_record(root: Path) -> GroupRecord | None:
    return _read(names.group_record_path(root), GroupRecord)


def _withdrawn_path(root: Path, label: str) -> Path:
    return journal.state_folder(root, f"sub-{label}") / "withdrawn.json"


def _read(path: Path, kind: type[Record]) -> Record | None:
    try:
        return read_record(path, kind)
    except InputError:
        return None
