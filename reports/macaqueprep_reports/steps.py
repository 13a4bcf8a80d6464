"""What was found in each scan and done to it, or skipped, and why."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.quality import AnatomyRecord, RunRecord, ScanRecord
from macaqueprep_reports.pages import Section

_CLEAR_Z = 1.5
_POSITIONS = {
    "upright": "Matches the header",
    "sphinx": "Sphinx",
    "turned": "Differs from the header",
}
_COSTS = {
    "tissues": "matched to its tissue maps",
    "mutual information": "by mutual information",
}
_MOTION_REGRESSORS = {
    "auto": ("Limited by size", "a small movement removes only as much signal as it can cause"),
    "all": ("Regressed in full", "you asked for that"),
    "none": ("Not regressed", "you asked for that"),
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
        why = f"what the header calls RAS is {orientation.header_ras_is} in the animal"
        is_upright = orientation.position == "upright"
        steps.append(Step("Head position", position(scan), "" if is_upright else why))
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
        yield Step("Denoising", "Applied", "non-local means")
    yield Step("Bias field correction", "Applied", "N4")
    yield Step("Registration to the template", "Affine, then nonlinear")
    if details.manual_files:
        yield Step("Your files", ", ".join(details.manual_files))
    if details.t1w_to_t2w:
        yield Step("T2w", "Aligned to the T1w")
    if details.surfaces:
        yield Step("Cortical surfaces", "Reconstructed")


def _run_steps(scan: RunRecord) -> Iterator[Step]:
    details = scan.details
    yield Step("Contrast", contrast(scan), details.contrast_agent_why)
    if details.negative_contrast is False and details.contrast_agent == "MION":
        yield Step("Activation", "Raises the signal", "NegativeContrast is false")
    if dynamic := details.dynamic_distortion:
        yield Step("Motion correction", "Applied")
        done = "Skipped"
        if dynamic.applied:  # a record of 0.1.0 has no axis if the fit failed
            done = f"Applied along voxel axis {dynamic.axis}" if dynamic.axis else "Failed"
        yield Step("Per-frame distortion correction", done, dynamic.why)
    if static := details.static_distortion:
        done = "Applied" if static.applied else "Skipped"
        yield Step("Susceptibility distortion correction", done, static.method or static.why)
    if details.aligned_to:
        yield Step("Coregistration", "Aligned to an earlier run", details.aligned_to)
    elif details.coregistration_cost:
        yield Step("Coregistration", "Aligned to the anatomy", _COSTS[details.coregistration_cost])
    if details.analysis_space:
        done = "Applied" if details.slice_timing_corrected else "Skipped"
        yield Step("Slice timing correction", done, details.slice_timing_why)
        if details.frame_time_s is not None:
            yield Step("Reference time", f"{details.frame_time_s:.3g} s into each frame")
        yield Step("Despiking", "Applied" if details.despiked else "Skipped")
        if details.n_echoes > 1:
            yield Step("Echoes", f"{details.n_echoes} combined")
    lead = scan.metrics.get("mirror_z", math.nan)
    if details.are_sides_judged and abs(lead) > _CLEAR_Z:
        yield Step("Left-right check", f"{'Agrees with' if lead < 0 else 'Mirrors'} the anatomy")
    elif details.are_sides_judged and not math.isnan(lead):
        yield Step("Left-right check", "Undecided", "the mirrored anatomy fits equally well")
    if details.censor_rules:
        yield Step("Also censored", f"Frames where {' or '.join(details.censor_rules)}")
    if details.reject_rules:
        outcome = "Left out" if details.rejected_by_rule else "Kept"
        yield Step("Your rule for runs", outcome, " or ".join(details.reject_rules))
    if details.n_single_trials:
        yield Step("Single trials", "Written", "by least squares separate")
    if details.denoising and scan.verdict != "fail":
        if details.is_denoised is False:
            yield Step("Nuisance regression", "Skipped", "too few degrees of freedom would be left")
        else:
            yield Step("Nuisance regression", "", details.denoising)
        if details.motion_regressors:
            yield Step("Motion regressors", *_MOTION_REGRESSORS[details.motion_regressors])
