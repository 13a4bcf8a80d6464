"""The steps that apply the user's rules on behaviour to a run."""

from dataclasses import replace

import pandas as pd

from macaqueprep.dataset.behaviour import Behaviour, BehaviourRules, frames_meeting, why_rejected
from macaqueprep.dataset.gaze import LONGEST_BLINK_S
from macaqueprep.func.realignment import Realignment
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.resume.steps import Output
from macaqueprep.settings.expressions import Rule


def censor_by_rules(
    out: Output[RunDetails], motion: Realignment, behaviour: Behaviour, rules: tuple[Rule, ...]
) -> Realignment:
    """On what is known before the frames are filtered. The confounds may add further frames."""
    if not rules:
        return motion
    columns = {"enorm": motion.enorm, "framewise_displacement": motion.framewise_displacement_mm}
    n_frames = len(motion.parameters)
    excluded = behaviour.censored_by(rules, n_frames) | frames_meeting(columns, rules, n_frames)
    out.details.censor_rules = [str(rule) for rule in rules]
    out.methods.append(f"Frames were also censored where {' or '.join(map(str, rules))}.")
    return replace(motion, excluded=excluded)


def judge_behaviour(
    out: Output[RunDetails], confounds: pd.DataFrame, behaviour: Behaviour, rules: BehaviourRules
) -> None:
    """Decides whether the run is left out."""
    columns = {str(name): values.to_numpy(float) for name, values in confounds.items()}
    named = list(dict.fromkeys(column for column, _ in rules.named()))
    out.details.recorded = list(behaviour.columns)
    out.details.named_columns = [column for column in named if column in columns]
    if "fixation" in behaviour.columns:
        out.metrics["mean_fixation"] = float(confounds["fixation"].mean())
    if behaviour.window and "fixation" in named:
        side_deg = behaviour.window.side_deg
        out.methods.append(
            f"Fixation was the share of each frame with gaze inside a window of {side_deg:g} by "
            f"{side_deg:g} degrees, and blinks of up to {LONGEST_BLINK_S:g} s were bridged."
        )
    out.findings += [
        _lacking(column, flag) for column, flag in rules.named() if column not in columns
    ]
    if rules.reject:
        out.details.reject_rules = [str(rule) for rule in rules.reject]
    if why := why_rejected(columns, rules.reject):
        out.details.rejected_by_rule = why
        out.details.is_rejected = True
        out.findings.append(Finding("note", "behaviour", f"It is left out of all results: {why}."))


def _lacking(column: str, flag: str) -> Finding:
    """For one of our own columns, which not every run has."""
    lacks = f"The confounds of this run have no {column}"
    if flag == "--confound":  # the run has no such component, so there is nothing to regress
        severity: Severity = "note" if "distortion" in column else "warn"
        return Finding(severity, "behaviour", f"{lacks}, so it is not used here.")
    message = (
        f"{lacks}, so {flag} cannot be applied to it. Name a column that every run has, or judge "
        "the run yourself in a review."
    )
    return Finding("warn", "behaviour", message, holds=True)
