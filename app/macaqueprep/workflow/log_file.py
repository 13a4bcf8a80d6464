"""One call's log file."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from macaqueprep.errors import UsageError

logger = logging.getLogger(__name__)


@contextmanager
def logged_to(path: Path) -> Iterator[None]:
    """Keep our messages, and the libraries' warnings, in a log file."""

    def log_warning(message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
        logger.debug("%s at %s: %s", category.__name__, place[:2], message)

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(path, encoding="utf-8", errors="replace")
    except OSError as error:
        raise UsageError(
            f"{path.parent} cannot be written to: {error.strerror}. Give another output folder."
        ) from error
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    loggers = {
        log: log.level for log in map(logging.getLogger, ("macaqueprep", "macaqueprep_reports"))
    }
    for log in loggers:
        log.addHandler(handler)
        log.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = log_warning
            yield
    finally:
        for log, level in loggers.items():
            log.removeHandler(handler)
            log.setLevel(level)
        handler.close()
