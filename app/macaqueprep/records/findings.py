"""Things the user should know about a result, and the verdict that they add up to.

An error is turned into a finding too, so that one scan fails alone.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

from macaqueprep.errors import InputError, MacaqueprepError, explain_os_error, is_disk_full

Verdict = Literal["pass", "warn", "fail"]
Severity = Literal["note", "warn", "fail"]

_HELD = (
    "The scan is held: it enters no statistic until this is mended, or until you accept the scan "
    "in your review and run the participant level again."
)
_HELD_AGAIN = (
    "The scan is held, since your review accepted it before this was found. Mend it, or accept "
    "this too by changing the scan's note in your review, and run the participant level again."
)
_ACCEPTED = "Your review accepts the scan, which lifts its hold."

logger = logging.getLogger(__name__)

BAD_INPUT = "input"


@dataclass(frozen=True)
class Finding:
    """One observation. A `note` informs, and does not change the verdict.

    A warning that `holds` is evidence of a fault that cannot be mended. Its scan then enters no
    statistic, unless the review accepts it. Its message gives the cause and the remedy.
    """

    severity: Severity
    check: str  # a stable keyword, for scripts and for links in the report
    message: str
    holds: bool = False

    def stated(self, is_accepted: bool = False, is_later: bool = False) -> "Finding":
        """As the user reads it, with what a hold means for its scan.

        A fault `is_later` if it was found after the scan was accepted.
        """
        if not self.holds:
            return self
        outcome = _ACCEPTED if is_accepted else _HELD_AGAIN if is_later else _HELD
        return replace(self, message=f"{self.message} {outcome}", holds=not is_accepted)


@dataclass(frozen=True)
class FindingOnScan(Finding):
    """It is found among an animal's files, and belongs in the record of one anatomy or run."""

    scan: str = ""  # the name of that record

    def plain(self) -> Finding:
        return Finding(self.severity, self.check, self.message, self.holds)


def copy_across_animals(scan: str, other_scan: str, other_animal: str) -> Finding:
    message = (
        f"{scan} has the same image as {other_scan} of {other_animal}. One of them is filed under "
        "the wrong animal, or one animal has two names. Remove the wrong one, or reject it and "
        "accept the right one."
    )
    return Finding("warn", "duplicate", message, holds=True)


def verdict_of(findings: Iterable[Finding]) -> Verdict:
    severities = {finding.severity for finding in findings}
    if "fail" in severities:
        return "fail"
    return "warn" if "warn" in severities else "pass"


def _gravity(finding: Finding) -> tuple[int, bool]:
    """It rises from a note over a warning and a hold to a failure."""
    return ("note", "warn", "fail").index(finding.severity), finding.holds


def some_of(items: Iterable[object], most: int = 3) -> str:
    """For a message about any number of scans, files, lines or frames."""
    names = list(map(str, items))
    more = f" and {len(names) - most} more" if names[most:] else ""
    return ", ".join(names[:most]) + more


def first_failure(findings: Iterable[Finding]) -> str | None:
    return next((finding.message for finding in findings if finding.severity == "fail"), None)


@dataclass(frozen=True)
class Limit:
    """The sound range of one metric. `statement` shows the metric as `{value}`."""

    metric: str
    check: str
    statement: str
    advice: str
    warn_under: float = -math.inf
    warn_over: float = math.inf
    fail_under: float = -math.inf
    fail_over: float = math.inf
    hold_under: float = -math.inf  # between the limits that warn and those that fail
    hold_over: float = math.inf

    def judge(self, value: float) -> Finding | None:
        """A value that is not a number fails."""
        severity: Severity
        if not self.fail_under <= value <= self.fail_over:
            severity = "fail"
        elif not self.warn_under <= value <= self.warn_over:
            severity = "warn"
        else:
            return None
        bounds = (("at least", self.warn_under), ("at most", self.warn_over))
        expected = " and ".join(f"{word} {n:g}" for word, n in bounds if math.isfinite(n))
        message = f"{self.statement.format(value=value)} (expected: {expected}). {self.advice}"
        holds = severity == "warn" and not self.hold_under <= value <= self.hold_over
        return Finding(severity, self.check, message, holds)


def check_limits(metrics: Mapping[str, float], limits: Iterable[Limit]) -> list[Finding]:
    """The worst finding of each check and advice, so that one cause is reported once."""
    worst: dict[tuple[str, str], Finding] = {}
    for limit in limits:
        finding, cause = limit.judge(metrics[limit.metric]), (limit.check, limit.advice)
        if finding and (cause not in worst or _gravity(finding) > _gravity(worst[cause])):
            worst[cause] = finding
    return list(worst.values())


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
