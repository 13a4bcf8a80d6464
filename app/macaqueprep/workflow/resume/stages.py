"""Stages of work, each done only if its key has changed or its files have."""

import logging
import time
from collections.abc import Callable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeVar

from macaqueprep.derivatives.journal import begun_files, set_aside, with_sidecars
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.errors import ProcessingError
from macaqueprep.progress import Progress
from macaqueprep.workflow.resume import archive
from macaqueprep.workflow.resume.stamps import Stamps

logger = logging.getLogger(__name__)

Value = TypeVar("Value")
_MAPPINGS = ("metrics", "details", "files")


class Stages:
    def __init__(
        self, root: Path, folder: Path, progress: Progress, crashes: Mapping[str, str]
    ) -> None:
        """A record that is named in `crashes` gets its stored stages, and then that error."""
        self._folder, self._progress, self._crashes = folder, progress, crashes
        self._root, self.stamps = root, Stamps(root)

    def run(self, name: str, key: str, record: ScanRecord, work: Callable[[], Value]) -> Value:
        """The value of `work`, with all that it adds to `record`. One that raises is not kept."""
        path = self._folder / f"{record.name} {name}.npz".replace(" ", "_")
        if (stored := self._load(path, key)) is None:
            if record.name in self._crashes:
                raise ProcessingError(self._crashes[record.name])
            before = deepcopy(record)
            value = work()
            added = {m: _changes(getattr(before, m), getattr(record, m)) for m in _MAPPINGS}
            stamps = self.stamps.take(with_sidecars(added["files"].values()))
            findings = record.findings[len(before.findings) :]
            archive.save(path, (key, stamps, findings, added, record.source, value))
            # Read back, so that a resumed call goes on from the very same arrays.
            return archive.load(path)[-1]
        findings, added, record.source, value = stored
        record.findings += findings
        for mapping in _MAPPINGS:
            getattr(record, mapping).update(added[mapping])
        self._progress.say(f"{record.name}: {name} is up to date.")
        return value

    def _load(self, path: Path, key: str) -> list[Any] | None:
        if not path.exists():
            return None
        try:
            stored_key, stamps, *rest = archive.load(path)
        except Exception:  # from another version, or damaged: either way the work is done again
            logger.debug("%s is not used", path.name, exc_info=True)
            return None
        if stored_key == key and self.stamps.still_hold(stamps):
            return rest
        for name in self.stamps.changed(stamps):
            ours = with_sidecars(begun_files(self._root, name.split("/")[0]))
            if name.startswith("sub-") and name not in ours:
                set_aside(self._root, [name], f"edited-{time.strftime('%Y%m%d-%H%M%S')}")
                self._progress.say(
                    f"warn: {name} was changed by hand. It is now in logs/superseded."
                )
        return None


def _changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    return {name: v for name, v in after.items() if name not in before or before[name] != v}
