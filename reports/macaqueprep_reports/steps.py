"""What was found in each scan and done to it, or skipped, and why."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from macaqueprep_reports.reading import Record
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


def position(scan: Record) -> str:
    orientation = scan["details"].get("orientation")
    return _POSITIONS[orientation["position"]] if orientation else "n/a"


def contrast(scan: Record) -> str:
    details = scan["details"]
    agents = {"MION": "MION", "none": "BOLD"}
    return agents.get(details.get("contrast_agent"), details.get("contrast", "n/a"))


def steps_of(scan: Record) -> list[Step]:
    """Nothing is said of a step that the scan did not reach."""
    details, steps = scan["details"], []
    if orientation := details.get("orientation"):
        is_upright = orientation["position"] == "upright"
        why = f"the header's RAS is the animal's {orientation['header_ras_is']}"
        steps.append(Step("Position", position(scan), "" if is_upright else why))
    if "upright_to_native" in details:
        steps += _anatomy_steps(scan)
    if "contrast_agent" in details:
        steps += _run_steps(scan)
    return steps


def summarise(sections: Sequence[Section]) -> dict[str, list[Outcome]]:
    """By topic, with like outcomes told once. Failed scans count only if there is no other."""
    sections = [s for s in sections if s.scan["verdict"] != "fail"] or sections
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


def _anatomy_steps(scan: Record) -> Iterator[Step]:
    details, count = scan["details"], len(scan["details"]["sources"])
    yield Step("Scans", f"{count} {details['contrast']}" + ", averaged" * (count > 1))
    if details["denoised"]:
        yield Step("Noise", "Removed", "asked for")
    yield Step("Coil bias", "Corrected", "N4")
    yield Step("Registration", "Affine and warp")
    if details["aids"]:
        yield Step("Your files", ", ".join(details["aids"]))
    if "t1w_to_t2w" in details:
        yield Step("T2w", "Aligned")
    if "surfaces" in details:
        yield Step("Surfaces", "Fitted")


def _run_steps(scan: Record) -> Iterator[Step]:
    details = scan["details"]
    yield Step("Contrast", contrast(scan), details.get("contrast_agent_why", ""))
    if details.get("negative_contrast") is False and details["contrast_agent"] == "MION":
        yield Step("Activation", "Raises the signal", "NegativeContrast is false")
    if dynamic := details.get("dynamic_distortion"):
        yield Step("Motion", "Corrected")
        done = "Skipped"
        if dynamic["applied"]:  # a record of 0.1.0 has no axis if the fit failed
            done = f"Corrected along {dynamic['axis']}" if "axis" in dynamic else "Failed"
        yield Step("Per-frame distortion", done, dynamic["why"])
    if static := details.get("static_distortion"):
        why = static["method" if static["applied"] else "why"]
        yield Step("Static distortion", "Corrected" if static["applied"] else "Skipped", why)
    if "analysis_space" in details:
        done = "Corrected" if details["slice_timing_corrected"] else "Skipped"
        yield Step("Slice timing", done, details.get("slice_timing_why", ""))
        if "frame_time_s" in details:
            moment = f"{details['frame_time_s']:.3g} s after its start"
            yield Step("A frame stands for", moment)
        yield Step("Spikes", *(["Squeezed"] if details["despiked"] else ["Skipped", "as asked"]))
        if details["n_echoes"] > 1:
            yield Step("Echoes", f"{details['n_echoes']} combined")
    if details.get("are_sides_judged") and (lead := scan["metrics"].get("mirror_z")) is not None:
        if abs(lead) > _CLEAR_Z:
            yield Step("Left and right", f"{'As in' if lead < 0 else 'Opposite to'} the anatomy")
        else:
            yield Step("Left and right", "Not told", "the mirrored anatomy fits as well")
    if "denoising" in details and scan["verdict"] != "fail":
        if details.get("is_denoised", True):
            yield Step("Regressed out", "", details["denoising"])
        else:
            yield Step("Regressed out", "Nothing", "too few degrees of freedom would be left")
        if choice := details.get("motion_regressors"):
            yield Step("Motion regressors", *_MOTION_REGRESSORS[choice])
