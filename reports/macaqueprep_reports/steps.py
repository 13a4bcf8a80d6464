"""What was found in each scan and done to it, or skipped, and why."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.quality import AnatomyRecord, RunRecord, ScanRecord
from macaqueprep_reports.sections import Section

_CLEAR_Z = 1.5
_POSITIONS = {"upright": "As in the header", "sphinx": "Sphinx", "turned": "Not as in the header"}
_MOTION_REGRESSORS = {
    "auto": ("By size", "a small movement takes only as much signal as it can cause"),
    "all": ("In full", "as asked"),
    "none": ("Left out", "as asked"),
}


class Step(NamedTuple):
    topic: str
    outcome: str
    why: str = ""


class Outcome(NamedTuple):
    step: Step
    sections: list[Section]  # empty where it holds for all


def position(scan: AnatomyRecord | RunRecord) -> str:
    orientation = scan.details.orientation
    return _POSITIONS[orientation.position] if orientation else "n/a"


def contrast(scan: AnatomyRecord | RunRecord) -> str:
    """For the column of that name: an anatomy's weighting, or what a run's signal comes from."""
    if isinstance(scan, AnatomyRecord):
        return scan.details.weighting or "n/a"
    return {"MION": "MION", "none": "BOLD"}.get(scan.details.contrast_agent, "n/a")


def steps_of(scan: ScanRecord | None) -> list[Step]:
    """Nothing is said of a step that the scan did not reach."""
    if not isinstance(scan, AnatomyRecord | RunRecord):
        return []
    steps = []
    if orientation := scan.details.orientation:
        why = f"the header's RAS is the animal's {orientation.header_ras_is}"
        is_upright = orientation.position == "upright"
        steps.append(Step("Position", position(scan), "" if is_upright else why))
    if isinstance(scan, AnatomyRecord) and scan.details.upright_to_native:
        steps += _anatomy_steps(scan.details)
    if isinstance(scan, RunRecord) and scan.details.contrast_agent:
        steps += _run_steps(scan)
    return steps


def summarise(sections: Sequence[Section]) -> dict[str, list[Outcome]]:
    """By topic, with like outcomes told once. Failed scans count only if there is no other."""
    sections = [s for s in sections if s.scan and s.scan.verdict != "fail"] or sections
    holders: dict[Step, list[Section]] = {}
    for section in sections:
        for step in steps_of(section.scan):
            holders.setdefault(step, []).append(section)
    topics: dict[str, list[Outcome]] = {}
    for step, own in holders.items():
        topics.setdefault(step.topic, []).append(
            Outcome(step, own if len(own) < len(sections) else [])
        )
    return topics


def _anatomy_steps(details: AnatomyDetails) -> Iterator[Step]:
    scans = f"{len(details.sources)} {details.weighting}"
    yield Step("Scans", f"{scans}, averaged" if len(details.sources) > 1 else scans)
    if details.denoised:
        yield Step("Noise", "Removed", "asked for")
    yield Step("Coil bias", "Corrected", "N4")
    yield Step("Registration", "Affine and warp")
    if details.manual_files:
        yield Step("Your files", ", ".join(details.manual_files))
    if details.t1w_to_t2w:
        yield Step("T2w", "Aligned")
    if details.surfaces:
        yield Step("Surfaces", "Fitted")


def _run_steps(scan: RunRecord) -> Iterator[Step]:
    details = scan.details
    yield Step("Contrast", contrast(scan), details.contrast_agent_why)
    if details.negative_contrast is False and details.contrast_agent == "MION":
        yield Step("Activation", "Raises the signal", "NegativeContrast is false")
    if dynamic := details.dynamic_distortion:
        yield Step("Motion", "Corrected")
        done = "Skipped"
        if dynamic.applied:  # a record of 0.1.0 has no axis if the fit failed
            done = f"Corrected along {dynamic.axis}" if dynamic.axis else "Failed"
        yield Step("Per-frame distortion", done, dynamic.why)
    if static := details.static_distortion:
        done = "Corrected" if static.applied else "Skipped"
        yield Step("Static distortion", done, static.method or static.why)
    if details.aligned_to:
        yield Step("Coregistration", "Through another run", details.aligned_to)
    elif details.coregistration_cost:
        yield Step("Coregistration", "To the anatomy", f"by {details.coregistration_cost}")
    if details.analysis_space:
        done = "Corrected" if details.slice_timing_corrected else "Skipped"
        yield Step("Slice timing", done, details.slice_timing_why)
        if details.frame_time_s is not None:
            yield Step("A frame stands for", f"{details.frame_time_s:.3g} s after its start")
        yield Step("Spikes", *(["Squeezed"] if details.despiked else ["Skipped", "as asked"]))
        if details.n_echoes > 1:
            yield Step("Echoes", f"{details.n_echoes} combined")
    lead = scan.metrics.get("mirror_z", math.nan)
    if details.are_sides_judged and abs(lead) > _CLEAR_Z:
        yield Step("Left and right", f"{'As in' if lead < 0 else 'Opposite to'} the anatomy")
    elif details.are_sides_judged and not math.isnan(lead):
        yield Step("Left and right", "Not told", "the mirrored anatomy fits as well")
    if details.censor_rules:
        yield Step("Also censored", f"Where {' or '.join(details.censor_rules)}", "as asked")
    if details.reject_rules:
        outcome = "Left out" if details.rejected_by_rule else "Kept"
        yield Step("Your rule for runs", outcome, " or ".join(details.reject_rules))
    if details.n_single_trials:
        yield Step("Single trials", "Written", "by least squares separate")
    if details.denoising and scan.verdict != "fail":
        if details.is_denoised is False:
            yield Step("Regressed out", "Nothing", "too few degrees of freedom would be left")
        else:
            yield Step("Regressed out", "", details.denoising)
        if details.motion_regressors:
            yield Step("Motion regressors", *_MOTION_REGRESSORS[details.motion_regressors])
