"""Turning an error into a finding, so that one scan fails alone."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from macaqueprep.errors import InputError, MacaqueprepError, explain_os_error, is_disk_full
from macaqueprep.records.findings import Finding

logger = logging.getLogger(__name__)

# A bad input fails the same way until it changes. Any other error is worth another try.
BAD_INPUT = "input"
ERROR = "error"
FIGURE = "figure"  # of the page, and not of any result


@contextmanager
def failure_recorded(findings: list[Finding]) -> Iterator[None]:
    """The user gets one sentence in `findings`; the traceback goes to the log."""
    try:
        yield
    except Exception as error:
        if is_disk_full(error):  # every other scan would fail too, so the call ends
            raise
        logger.exception("processing failed")
        findings.append(failure(error))


@contextmanager
def failure_warned_of(findings: list[Finding], product: str) -> Iterator[None]:
    """For a product that nothing else rests on."""
    faults: list[Finding] = []
    with failure_recorded(faults):
        yield
    findings += [Finding("warn", fault.check, f"No {product}: {fault.message}") for fault in faults]


def lacking_figures(titles: Sequence[str]) -> Finding:
    message = (
        f"{len(titles)} figure(s) of the report could not be drawn, such as {titles[0]!r}. The log "
        "file in logs/ says why. Run the same call again to draw them."
    )
    return Finding("warn", FIGURE, message)


def failure(error: Exception) -> Finding:
    is_lasting = isinstance(error, InputError) and not error.may_pass
    return Finding("fail", BAD_INPUT if is_lasting else ERROR, explain(error))


def explain(error: BaseException) -> str:
    """One or two sentences for the user: what happened, and what to do."""
    if isinstance(error, MacaqueprepError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Give the job more, or use a larger machine."
    if isinstance(error, OSError):
        return explain_os_error(error)
    if isinstance(error, ImportError):
        return f"A library could not be loaded ({error}). Install macaqueprep again."
    return (
        f"macaqueprep met a fault of its own ({type(error).__name__}: {error}). "
        "Please report it, with the log file from logs/."
    )
