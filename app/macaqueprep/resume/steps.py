"""Running a step, or reading its stored result.

A step is a function whose first argument is an `Output`. Its key follows from its other
arguments, and it can see nothing else, so a key cannot miss an input.
"""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import msgspec
import numpy as np

from macaqueprep.derivatives import journal
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Writer
from macaqueprep.errors import ProcessingError
from macaqueprep.files import ledger
from macaqueprep.files.writing import write_json
from macaqueprep.progress import Work
from macaqueprep.records.details import Details
from macaqueprep.records.findings import Finding, failure_recorded, failure_warned_of, verdict_of
from macaqueprep.records.quality import ScanRecord
from macaqueprep.resume import archive
from macaqueprep.resume.digests import Digests, Stamps
from macaqueprep.resume.keys import Deferred, Keys
from macaqueprep.resume.receipts import digests_path

logger = logging.getLogger(__name__)

Value = TypeVar("Value")
Kind = TypeVar("Kind", bound=Details)
Arguments = ParamSpec("Arguments")

_shared: dict[object, tuple[object, Deferred[Any]]] = {}


class Output(Work, Generic[Kind]):
    """It starts empty. What the step puts here is stored, and added to the scan's record."""

    def __init__(self, work: Work, writer: Writer, details: Kind) -> None:
        super().__init__(work.progress, work.n_threads)
        self.writer = writer
        self.details = details
        self.source: str | None = None
        self.findings: list[Finding] = []
        self.metrics: dict[str, float] = {}
        self.methods: list[str] = []  # sentences for the methods text

    @property
    def has_failed(self) -> bool:
        return verdict_of(self.findings) == "fail"

    @property
    def files(self) -> StoredFiles:
        """For a later step, whose key then follows their content."""
        return StoredFiles(self.writer.root, dict(self.writer.written))


class _ScanFailed(Exception):
    """Its findings say why."""


def scan_folder(resume_folder: Path, name: str) -> Path:
    """Of one scan or result. It exists once a step of that is stored."""
    return resume_folder / "steps" / name.replace(" ", "_")


class Store:
    """The stored steps of one participant, or of the dataset."""

    def __init__(self, root: Path, folder: Path, work: Work) -> None:
        """After a crash, a scan gets its stored steps, and then that error."""
        self.root = root
        self.folder = folder
        self.work = work
        self.stamps = Stamps(root)
        self.keys = Keys(Digests(digests_path(folder)), self.stamps)
        self._retire_version_1()

    def folder_of(self, name: str) -> Path:
        return scan_folder(self.folder, name)

    @contextmanager
    def attempt(self, record: ScanRecord, details: Kind, writer: Writer) -> Iterator["Steps[Kind]"]:
        """One scan's or result's work, which fails alone."""
        steps = Steps(self, record, details, writer)
        self.recall_stamps([record.name])
        with failure_recorded(record.findings), suppress(_ScanFailed):
            yield steps
        if stamps := self.stamps.known(journal.with_sidecars(record.files.values())):
            write_json(self.folder_of(record.name) / "stamps.json", stamps)

    def recall_stamps(self, names: Iterable[str]) -> None:
        """What other tasks found of these scans' files, so that those need not be read again."""
        for name in names:
            with suppress(OSError, ValueError):
                self.stamps.learn(json.loads((self.folder_of(name) / "stamps.json").read_bytes()))

    def vouch_for_files_of(self, step: Path) -> None:
        """A folder of an earlier version has no ledger, but its steps tell what they wrote."""
        stamps = {}
        with suppress(Exception):  # a damaged one has nothing to tell
            with np.load(step) as arrays:
                listed = json.loads(arrays["tree"].tobytes())["tuple"][1]["dict"]
            stamps = {name: stamp["list"] for name, stamp in listed.items()}
        ledger.vouch_for(self.root, stamps)

    def _retire_version_1(self) -> None:
        """Its stages are all redone."""
        for path in self.folder.glob("*.npz"):
            self.vouch_for_files_of(path)
            path.unlink(missing_ok=True)


@dataclass(frozen=True, eq=False)
class Steps(Generic[Kind]):
    """Runs the steps of one scan or result. `details` are those of its `record`."""

    store: Store
    record: ScanRecord
    details: Kind
    writer: Writer
    prefix: str = ""

    def __call__(
        self,
        function: Callable[Concatenate[Output[Kind], Arguments], Value],
        *arguments: Arguments.args,
        **named: Arguments.kwargs,
    ) -> Value:
        """A step that raises is not stored, but what it had found until then is recorded."""
        writer = replace(self.writer, written={})
        key = self._key(function, writer.folder, writer.stem, writer.sources, arguments, named)
        name = f"{self.prefix}{function.__name__}"
        path = self.store.folder_of(self.record.name) / f"{name}.npz"
        if not (stored := self._load(path, key)):
            self.fail_if_crashed()
            out = Output(self.store.work, writer, type(self.details)())
            try:
                value = function(out, *arguments, **named)
            except Exception:
                self._add(_additions(out))
                raise
            stamps = self.store.stamps.take(journal.with_sidecars(writer.written.values()))
            archive.save(path, (key, stamps, _additions(out), value))
            # Read back, so that a resumed call goes on from the very same values.
            stored_key, _, *stored = archive.load(path, self.store.root)
            if stored_key != key:  # several results may share a step, and ask it other things
                stored = [_additions(out), value]
        additions, value = stored
        self._add(additions)
        return value

    def defer(
        self,
        function: Callable[Concatenate[Work, Arguments], Value],
        *arguments: Arguments.args,
        **named: Arguments.kwargs,
    ) -> Deferred[Value]:
        """For a step whose result is too large to store. It can add nothing to the record."""
        key = self._key(function, arguments, named)
        return Deferred(key, partial(function, self.store.work, *arguments, **named))

    def share(
        self,
        function: Callable[Concatenate[Work, Arguments], Value],
        *arguments: Arguments.args,
        **named: Arguments.kwargs,
    ) -> Deferred[Value]:
        """As `defer`, for what many scans need. The process keeps the latest for its next task."""
        deferred = self.defer(function, *arguments, **named)
        key = (self.store.root, deferred.key)
        if function not in _shared or _shared[function][0] != key:
            _shared[function] = key, deferred
        return _shared[function][1]

    def within(self, prefix: str) -> "Steps[Kind]":
        """For steps that a scan goes through more than once, such as in each space."""
        return replace(self, prefix=prefix)

    def stop_if_failed(self) -> None:
        if self.record.verdict == "fail":
            raise _ScanFailed

    def optional(self, product: str) -> AbstractContextManager[None]:
        """For a product that nothing else rests on, whose failure only warns."""
        return failure_warned_of(self.record.findings, product)

    def fail_if_crashed(self) -> None:
        """Even if the crash came in an optional step."""
        if self.store.work.crash:
            raise ProcessingError(self.store.work.crash)

    def _key(self, function: Callable[..., object], *inputs: object) -> str:
        if "<" in function.__qualname__:
            raise TypeError("a step is a function of its module, since no key can see a closure")
        return self.store.keys.of(function.__module__, function.__qualname__, *inputs)

    def _load(self, path: Path, key: str) -> Sequence[Any] | None:
        if not path.exists():
            return None
        try:
            stored_key, stamps, *rest = archive.load(path, self.store.root)
        except Exception:  # from another version, or damaged: either way the work is done again
            logger.debug("%s is not used", path.name, exc_info=True)
        else:
            if stored_key == key and self.store.stamps.still_hold(stamps):
                return rest
        self.store.vouch_for_files_of(path)
        return None

    def _add(self, additions: ScanRecord) -> None:
        record = self.record
        record.source = additions.source or record.source
        record.findings += additions.findings
        record.metrics |= additions.metrics
        record.files |= additions.files
        record.methods += additions.methods
        blank = type(self.details)()
        for name, value in msgspec.structs.asdict(additions.details).items():
            if value != getattr(blank, name):
                setattr(self.details, name, value)


def _additions(out: Output[Kind]) -> ScanRecord:
    return ScanRecord(
        name="",
        source=out.source,
        findings=out.findings,
        metrics=out.metrics,
        details=out.details,
        files=out.writer.written,
        methods=out.methods,
    )
