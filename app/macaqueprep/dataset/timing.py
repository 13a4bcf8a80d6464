"""When each frame and each slice of a run was acquired, from all that BIDS can say of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from macaqueprep.dataset.sidecars import as_number, as_numbers, as_truth
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.spatial.nifti import Header

_SHORTEST_TR_S, _LONGEST_TR_S = 0.05, 30.0  # past these, the unit is wrong
_TOLERANCE = 0.01  # of the TR, between two statements of one time
_MOST_JITTER = 0.05  # of the TR: logged triggers are this uneven without harm
_SHORTEST_SLICE_S = 0.01  # no echo-planar slice is read out faster
_LEAST_PAUSE = 0.1  # of the TR: slice times that leave less are of continuous scanning
_DURATIONS = ("FrameAcquisitionDuration", "AcquisitionDuration")
_WHOLE_RUN = (0.8, 1.5)  # a scan's duration over its frames', with dummy scans and calibration
_PREPARATION_S = 30.0


@dataclass(frozen=True)
class FrameTiming:
    repetition_time_s: float
    middle_time_s: float  # from the start of a frame to the moment that its values stand for
    slice_times_s: tuple[float, ...] | None  # by voxel index; None when no slice is to be shifted
    slice_axis: int
    slice_timing_why: str  # why none is shifted
    was_corrected: bool  # the slices were shifted before we got them
    sparse_fields: dict[str, float]  # the BIDS fields that tell of a pause in each frame
    findings: tuple[Finding, ...]


def read_timing(metadata: dict[str, Any], header: Header, use_slice_timing: bool) -> FrameTiming:
    """A time that cannot be true is warned of, and not used."""
    findings: list[Finding] = []
    repetition_time_s = _repetition_time_s(metadata, header, findings)
    duration_s, sparse_fields = _frame_duration_s(metadata, header, repetition_time_s, findings)
    listed_s = _listed_slice_times_s(metadata, duration_s, repetition_time_s, findings)
    middle_time_s = duration_s / 2
    if listed_s:
        middle_time_s = (min(listed_s) + max(listed_s)) / 2
        sparse_fields = sparse_fields or _pause_after(listed_s, repetition_time_s)

    was_corrected = bool(as_truth(metadata.get("SliceTimingCorrected")))
    slice_times_s = None
    slice_axis = 2
    if was_corrected:
        why = "it was done before"
        middle_time_s = _corrected_to_s(metadata, middle_time_s, repetition_time_s, findings)
    elif not use_slice_timing:
        why = "as asked"
        findings.append(Finding("note", "slice-timing", "Slice timing was ignored, as asked."))
    elif not metadata.get("SliceTiming"):
        why = "no sidecar gives SliceTiming"
        findings.append(Finding("note", "slice-timing", f"Slice timing is not corrected: {why}."))
    elif listed_s and (placed := _place_slices(listed_s, metadata, header, findings)):
        why = ""
        slice_times_s, slice_axis = placed
    else:
        why = "its SliceTiming is unusable"
    return FrameTiming(
        repetition_time_s=repetition_time_s,
        middle_time_s=middle_time_s,
        slice_times_s=slice_times_s,
        slice_axis=slice_axis,
        slice_timing_why=why,
        was_corrected=was_corrected,
        sparse_fields=sparse_fields,
        findings=tuple(findings),
    )


def _repetition_time_s(metadata: dict[str, Any], header: Header, findings: list[Finding]) -> float:
    given = metadata.get("RepetitionTime")
    sidecar_s = _plausible_s(as_number(given))
    header_s = _plausible_s(header.frame_step_s)
    if step_s := _volume_step_s(metadata, header, findings):
        if sidecar_s and abs(sidecar_s / step_s - 1) > _TOLERANCE:
            message = (
                f"The frames are {step_s:g} s apart by VolumeTiming, which was used, and "
                f"{sidecar_s:g} s by RepetitionTime. Remove the wrong one."
            )
            findings.append(Finding("warn", "repetition-time", message))
        return step_s
    state = "is missing" if given is None else f"is {given!r}"
    chosen_s = sidecar_s or header_s
    if chosen_s is None:
        raise InputError(
            f"RepetitionTime {state} for {header.path.name}, and its header says "
            f"{header.frame_step_s:g} s. Give it in seconds in the sidecar."
        )
    if sidecar_s is None:
        problem = f"RepetitionTime {state}, so the header's {chosen_s:g} s was used"
    elif sidecar_s != as_number(given):
        problem = f"RepetitionTime {state}, which was read as milliseconds"
    elif contradicting_repetition_time_s(header, sidecar_s):
        problem = f"The sidecar's TR of {sidecar_s:g} s was used, not the header's {header_s:g} s"
    else:
        return chosen_s
    findings.append(Finding("warn", "repetition-time", f"{problem}. Check that this is right."))
    return round(chosen_s, 6)


def contradicting_repetition_time_s(header: Header, used_s: float) -> float | None:
    """The header's TR, if it is plausible and not the one that is used."""
    header_s = _plausible_s(header.frame_step_s)
    return header_s if header_s and abs(header_s / used_s - 1) > _TOLERANCE else None


def _plausible_s(value: float | None) -> float | None:
    """A TR in seconds, from one in seconds or milliseconds."""
    readings = () if value is None else (value, value / 1000)
    return next((s for s in readings if _SHORTEST_TR_S <= s <= _LONGEST_TR_S), None)


def _volume_step_s(
    metadata: dict[str, Any], header: Header, findings: list[Finding]
) -> float | None:
    """The time between frames by VolumeTiming, if that is given. It must be even."""
    if metadata.get("VolumeTiming") in (None, []):
        return None
    onsets_s = as_numbers(metadata["VolumeTiming"]) or ()
    step_s = (onsets_s[-1] - onsets_s[0]) / (len(onsets_s) - 1) if len(onsets_s) > 1 else 0
    if len(onsets_s) != header.n_frames or not _SHORTEST_TR_S <= step_s <= _LONGEST_TR_S:
        problem = f"does not list the times of {header.n_frames} frames in seconds"
        if "RepetitionTime" not in metadata:
            raise InputError(f"The VolumeTiming of {header.path.name} {problem}. Mend it.")
        message = f"VolumeTiming is not used: it {problem}. Mend or remove it."
        findings.append(Finding("warn", "repetition-time", message))
        return None
    even_s = np.linspace(onsets_s[0], onsets_s[-1], len(onsets_s))
    if np.abs(onsets_s - even_s).max() > _MOST_JITTER * step_s:
        raise InputError(
            f"{header.path.name} has VolumeTiming that is uneven. Only evenly spaced frames can "
            "be used."
        )
    if abs(onsets_s[0]) > _MOST_JITTER * step_s:
        message = (
            f"VolumeTiming starts at {onsets_s[0]:g} s. Events are counted from the start of the "
            "first frame, as BIDS says. If theirs is the same clock, subtract that from both."
        )
        findings.append(Finding("warn", "repetition-time", message))
    return round(step_s, 6)


def _frame_duration_s(
    metadata: dict[str, Any], header: Header, repetition_time_s: float, findings: list[Finding]
) -> tuple[float, dict[str, float]]:
    """How long the acquisition of one frame lasts, and the fields that say so if it pauses."""
    run_s = header.n_frames * repetition_time_s
    durations_s = {}
    for name in ("DelayTime", *_DURATIONS):
        if metadata.get(name) in (None, []):
            continue
        value_s = as_number(metadata[name])
        problem = f"which does not fit a frame of {repetition_time_s:g} s. Give it in seconds"
        if value_s is not None:
            duration_s = repetition_time_s - value_s if name == "DelayTime" else value_s
            if _SHORTEST_SLICE_S < duration_s <= (1 + _TOLERANCE) * repetition_time_s:
                durations_s[name] = min(duration_s, repetition_time_s)
                continue
            # DICOM, dcm2niix and newer BIDS mean the whole scan by this name.
            if name == "AcquisitionDuration":
                if _WHOLE_RUN[0] * run_s <= value_s <= _WHOLE_RUN[1] * run_s + _PREPARATION_S:
                    continue
                problem = (
                    f"which is the length neither of a frame nor of the run ({run_s:g} s). Unless "
                    "the run was cut short, check the TR: that of a multi-shot scan is the time "
                    "for all shots of a frame"
                )
        message = f"{name} is not used: it is {str(metadata[name])[:20]}, {problem}."
        findings.append(Finding("warn", "frame-timing", message))
    if not durations_s:
        return repetition_time_s, {}
    first, duration_s = next(iter(durations_s.items()))
    agreeing = [
        name
        for name, own_s in durations_s.items()
        if abs(own_s - duration_s) <= _MOST_JITTER * repetition_time_s
    ]
    for name in sorted(set(durations_s) - set(agreeing)):
        message = (
            f"A frame is acquired in {duration_s:g} s by {first}, which was used, and in "
            f"{durations_s[name]:g} s by {name}. Remove the wrong one."
        )
        findings.append(Finding("warn", "frame-timing", message))
    if duration_s == repetition_time_s:
        return duration_s, {}
    fields = {"DelayTime": round(repetition_time_s - duration_s, 6)}
    # Our outputs have a RepetitionTime, beside which BIDS wants DelayTime and no duration.
    if "VolumeTiming" not in metadata:
        fields |= {name: durations_s[name] for name in agreeing if name in _DURATIONS}
    return duration_s, fields


def _listed_slice_times_s(
    metadata: dict[str, Any], duration_s: float, repetition_time_s: float, findings: list[Finding]
) -> tuple[float, ...] | None:
    """SliceTiming as it is listed, if a scanner can have kept to it."""
    if not metadata.get("SliceTiming"):
        return None
    times_s = as_numbers(metadata["SliceTiming"])
    if not times_s:
        problem = "SliceTiming is not a list of numbers"
    elif min(times_s) < 0 or max(times_s) > repetition_time_s:
        problem = (
            f"SliceTiming runs from {min(times_s):g} to {max(times_s):g}, "
            f"outside one frame of {repetition_time_s:g} s"
        )
    elif max(times_s) > duration_s + _TOLERANCE * repetition_time_s:
        problem = (
            f"SliceTiming runs to {max(times_s):g} s, but the sidecar also says that a frame is "
            f"acquired in {duration_s:g} s"
        )
    elif _are_too_close(times_s, duration_s):
        problem = (
            f"SliceTiming puts all {len(times_s)} slices within "
            f"{1000 * (max(times_s) - min(times_s)):.3g} ms, which no scanner can do"
        )
    else:
        return times_s
    consequence = f"Each frame stands for {duration_s / 2:g} s after its start."
    findings.append(_not_corrected(f"{problem}. {consequence} Mend the sidecar."))
    return None


def _are_too_close(times_s: tuple[float, ...], duration_s: float) -> bool:
    """One time for all slices is how a 3-D readout is declared, unless that time is 0."""
    n_steps = len(set(times_s)) - 1
    if n_steps == 0:
        return times_s[0] < _SHORTEST_SLICE_S
    span_s = max(times_s) - min(times_s)
    # The times of simultaneous slices may differ by rounding, but then they fill the frame.
    return span_s / n_steps < _SHORTEST_SLICE_S and span_s < duration_s / 3


def _pause_after(times_s: tuple[float, ...], repetition_time_s: float) -> dict[str, float]:
    distinct_s = np.unique(times_s)
    if len(distinct_s) < 2:
        return {}
    pause_s = repetition_time_s - distinct_s[-1] - np.diff(distinct_s).max()
    is_sparse = pause_s > _LEAST_PAUSE * repetition_time_s
    return {"DelayTime": round(float(pause_s), 6)} if is_sparse else {}


def _corrected_to_s(
    metadata: dict[str, Any], middle_s: float, repetition_time_s: float, findings: list[Finding]
) -> float:
    """The moment within a frame that another program shifted the slices to."""
    start_s = as_number(metadata.get("StartTime"))
    done = "SliceTimingCorrected is true, so the slices are not shifted again."
    if start_s is not None and 0 <= start_s <= repetition_time_s:
        findings.append(Finding("note", "slice-timing", done))
        return start_s
    message = (
        f"{done} No usable StartTime says which moment they were shifted to, so the middle of "
        f"the acquisition is assumed ({middle_s:g} s). Add StartTime, in seconds."
    )
    findings.append(Finding("warn", "slice-timing", message))
    return middle_s


def _place_slices(
    times_s: tuple[float, ...], metadata: dict[str, Any], header: Header, findings: list[Finding]
) -> tuple[tuple[float, ...], int] | None:
    """The times by voxel index, and their axis: the sidecar's, else the header's, else k."""
    direction = metadata.get("SliceEncodingDirection")
    if direction not in (None, "i", "j", "k", "i-", "j-", "k-"):
        problem = f"SliceEncodingDirection is {direction!r}, not i, j or k"
        findings.append(_not_corrected(f"{problem}. Mend the sidecar."))
        return None
    stated = "ijk".index(direction[0]) if direction else None
    named = list(dict.fromkeys(a for a in (stated, header.slice_axis) if a is not None)) or [2]
    fitting = [axis for axis in named if header.grid.shape[axis] == len(times_s)]
    if not fitting:
        problem = (
            f"SliceTiming has {len(times_s)} times for {header.grid.shape[named[0]]} slices along "
            f"{'ijk'[named[0]]}"
        )
        findings.append(_not_corrected(f"{problem}. Mend it, or give SliceEncodingDirection."))
        return None
    if len(named) > 1:
        conflict = (
            f"SliceEncodingDirection is {direction}, but the header's slice_dim is "
            f"{'ijk'[named[1]]}"
        )
        if len(fitting) > 1:
            findings.append(_not_corrected(f"{conflict}. Mend the wrong one."))
            return None
        severity: Severity = "note" if fitting == [stated] else "warn"
        message = f"{conflict}. Only {'ijk'[fitting[0]]} has {len(times_s)} slices, so it is used."
        findings.append(Finding(severity, "slice-timing", message))
    is_reversed = bool(direction and direction.endswith("-"))
    return (times_s[::-1] if is_reversed else times_s), fitting[0]


def _not_corrected(reason: str) -> Finding:
    return Finding("warn", "slice-timing", f"Slice timing is not corrected: {reason}")
