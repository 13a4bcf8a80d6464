"""Turning an error into a finding, so that one scan fails alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from macaqueprep.errors import InputError, MacaqueprepError, explain_os_error, is_disk_full
from macaqueprep.records.findings import Finding, Severity

logger = logging.getLogger(__name__)

BAD_INPUT = "input"


@dataclass(frozen=True)
class PassingFault(Finding):
    """It is worth another try. A bad input, by contrast, fails the same way until it changes."""

    severity: Severity = "fail"
    check: str = "error"
    message: str = ""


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
    findings += [replace(f, severity="warn", message=f"No {product}: {f.message}") for f in faults]


def failure(error: Exception) -> Finding:
    if isinstance(error, InputError) and not error.may_pass:
        return Finding("fail", BAD_INPUT, explain(error))
    return PassingFault(message=explain(error))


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
