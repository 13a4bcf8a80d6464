"""One call's log file."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from macaqueprep.errors import UsageError, is_disk_full
from macaqueprep.files.private_paths import without_folders

logger = logging.getLogger(__name__)

LOGGERS = ("macaqueprep", "macaqueprep_reports")
_own = threading.local()


class _LogFile(logging.FileHandler):
    def format(self, record: logging.LogRecord) -> str:
        """Users send logs with their reports of faults."""
        return without_folders(super().format(record))

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the output that it stops."""


@contextmanager
def logged_to(path: Path) -> Iterator[None]:
    """Keep our messages, and the libraries' warnings, in a log file.

    A thread that opens a log of its own, for its own animal, writes only to that one.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = _LogFile(path, encoding="utf-8", errors="replace")
    except OSError as error:
        if is_disk_full(error):
            raise
        raise UsageError(
            f"{path.parent} cannot be written to: {error.strerror}. Give another output folder."
        ) from error
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    thread = threading.current_thread()
    is_main = thread is threading.main_thread()
    _own.handler = handler
    handler.addFilter(
        lambda _: (getattr(_own, "handler", None) or (is_main and handler)) is handler
    )
    levels = {log: log.level for log in map(logging.getLogger, LOGGERS)}
    for log in levels:
        log.addHandler(handler)
        log.setLevel(logging.DEBUG)
    try:
        # Levels and the warnings filter belong to the process, so only one thread may restore them.
        with warnings_logged() if is_main else nullcontext():
            yield
    finally:
        _own.handler = None
        for log, level in levels.items():
            log.removeHandler(handler)
            log.setLevel(level if is_main else logging.DEBUG)
        with suppress(OSError):
            handler.close()


@contextmanager
def warnings_logged() -> Iterator[None]:
    def log_warning(message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
        logger.debug("%s at %s: %s", category.__name__, place[:2], message)

    with warnings.catch_warnings():
        warnings.showwarning = log_warning
        yield
