"""The note that a participant is finished, so that the same call again has nothing to do."""

import hashlib
import json
from pathlib import Path

from macaqueprep.derivatives.journal import state_folder, with_sidecars
from macaqueprep.files.ledger import WORK_PREFIX
from macaqueprep.files.private_paths import shareable
from macaqueprep.files.writing import write_json
from macaqueprep.records import names
from macaqueprep.records.findings import Verdict
from macaqueprep.records.quality import SubjectRecord
from macaqueprep.resume.digests import Stamps
from macaqueprep.settings.flags import Settings


def resume_folder(settings: Settings, owner: str) -> Path:
    """For the stored steps of `sub-X`, or of the `dataset`."""
    if settings.work_dir is None:
        return state_folder(settings.output_dir, owner)
    output = hashlib.sha256(bytes(settings.output_dir.resolve())).hexdigest()[:12]
    return settings.work_dir / f"{WORK_PREFIX}{output}" / owner


def digests_path(folder: Path) -> Path:
    return folder / "digests.json"


def write_receipt(
    settings: Settings, key: str, own: SubjectRecord, whole: SubjectRecord, stamps: Stamps
) -> None:
    """`own` is what this call processed; `whole` has what it kept of earlier calls too."""
    root = settings.output_dir
    made = set(own.files)
    pages = (names.record_path(root, own.label), names.report_path(root, own.label))
    files = with_sidecars([*whole.files, *whole.template.files.values()])
    files = [name for name in files if name in made or (root / name).exists()]
    files += [path.relative_to(root).as_posix() for path in pages]
    content = {"key": key, "verdict": own.verdict, "reasons": shareable(own.reasons)}
    write_json(_path(settings, own.label), {**content, "stamps": stamps.take(files)})


def has_receipt(settings: Settings, label: str) -> bool:
    return _path(settings, label).exists()


def read_receipt(
    settings: Settings, label: str, key: str
) -> tuple[Verdict, tuple[str, ...]] | None:
    """The verdict and its reasons, if neither the key nor any output file has changed."""
    try:
        receipt = json.loads(_path(settings, label).read_bytes())
        if receipt["key"] == key and Stamps(settings.output_dir).still_hold(receipt["stamps"]):
            return receipt["verdict"], tuple(receipt["reasons"])
    except (OSError, ValueError, LookupError, TypeError):
        pass
    return None


def _path(settings: Settings, label: str) -> Path:
    return resume_folder(settings, f"sub-{label}") / "finished.json"
