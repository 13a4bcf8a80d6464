"""What it means for a run that a column which a flag names has no value in some frames."""

from collections.abc import Iterator

import numpy as np

from macaqueprep.records.findings import Finding
from macaqueprep.settings.rules import Rule

_MOST_UNKNOWN = 0.1  # of the frames. With more, the flag is not applied to the run in earnest.


def doubts_of_censoring(
    rule: Rule, is_unmeasured: np.ndarray, is_open: np.ndarray
) -> Iterator[Finding]:
    """`is_open` marks the frames that have no value, and that no rule censors."""
    if is_unmeasured.any():
        message = (
            f"{rule.column} was not measured in {is_unmeasured.sum()} frame(s), since the "
            f"recording pauses or the eye is lost. They are censored, like those with {rule}."
        )
        yield Finding("note", "behaviour", message)
    if is_open.any():
        effect = f"--censor-when cannot tell whether they have {rule}, and keeps them"
        yield _doubt(rule.column, is_open, effect, "Give a number for each frame.")


def doubts_of_regressing(column: str, is_open: np.ndarray) -> Iterator[Finding]:
    """`is_open` marks the frames that have no value, and that no rule censors."""
    if is_open.any():
        effect = "--confound gives them the run's mean, which removes nothing from them"
        remedy = "Give a number for each frame, or leave those frames out with --censor-when."
        yield _doubt(column, is_open, effect, remedy)


def doubts_of_rejecting(
    rule: Rule, values: np.ndarray, is_unknown: np.ndarray, extremes: tuple[float, float]
) -> Iterator[Finding]:
    """For a run that is kept. The unknown frames could have any value between the `extremes`."""
    if not is_unknown.any():
        return
    known = values[np.isfinite(values)]
    n_unknown = is_unknown.sum()
    means = [(known.sum() + n_unknown * value) / (len(known) + n_unknown) for value in extremes]
    if any(map(rule.is_met, means)):
        effect = f"The other frames keep the run, but with these its mean might have {rule}"
        remedy = "Complete the recording, or judge the run yourself in a review."
        yield _doubt(rule.column, is_unknown, effect, remedy)


def _doubt(column: str, is_unknown: np.ndarray, effect: str, remedy: str) -> Finding:
    message = (
        f"{column} is n/a in {is_unknown.sum()} of {len(is_unknown)} frames. {effect}. {remedy}"
    )
    return Finding("warn", "behaviour", message, holds=bool(is_unknown.mean() > _MOST_UNKNOWN))
