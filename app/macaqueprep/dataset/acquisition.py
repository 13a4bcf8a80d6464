"""How a run was acquired, from its sidecars and its header."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from macaqueprep.dataset.contrast_labels import mion_label
from macaqueprep.dataset.encoding import PhaseEncoding, read_phase_encoding
from macaqueprep.dataset.records import Scan
from macaqueprep.dataset.sidecars import as_number, read_metadata
from macaqueprep.errors import InputError
from macaqueprep.findings import Finding
from macaqueprep.spatial.nifti_header import Header

LEAST_FRAMES = 10
_SHORTEST_TR_S, _LONGEST_TR_S = 0.05, 30.0  # past these, the unit is wrong
_LONGEST_TE_S = 0.5
_TR_TOLERANCE = 0.01


@dataclass(frozen=True)
class Acquisition:
    repetition_time_s: float
    slice_times_s: tuple[float, ...] | None  # by voxel index; None when slice timing is skipped
    slice_axis: int
    slice_timing_why: str  # why it is skipped, if it is
    middle_time_s: float  # of the acquisition within a frame; slices are shifted to it
    task_name: str
    phase_encoding: PhaseEncoding
    echo_time_s: float | None
    mion_label: str | None  # where the name or the sidecar says so
    findings: tuple[Finding, ...]


def read_acquisition(scan: Scan, header: Header, use_slice_timing: bool) -> Acquisition:
    metadata = read_metadata(scan)
    findings: list[Finding] = []
    if "VolumeTiming" in metadata and "RepetitionTime" not in metadata:
        raise InputError(
            f"{scan.path.name} has VolumeTiming. Only evenly spaced frames can be used."
        )
    repetition_time_s = _repetition_time_s(metadata, header, findings)
    slice_times_s, slice_axis, why = None, 2, ""
    if not use_slice_timing:
        why = "as asked"
        findings.append(Finding("note", "slice-timing", "Slice timing was ignored, as asked."))
        with suppress(InputError):  # the times still say when a frame was taken
            slice_times_s, _ = _slice_times_s(metadata, header, repetition_time_s)
    elif not metadata.get("SliceTiming"):
        why = "no sidecar gives SliceTiming"
        findings.append(Finding("note", "slice-timing", f"Slice timing is not corrected: {why}."))
    else:
        try:
            slice_times_s, slice_axis = _slice_times_s(metadata, header, repetition_time_s)
        except InputError as error:
            why = "its SliceTiming is unusable"
            message = f"Slice timing is not corrected: {error}. Mend the sidecar."
            findings.append(Finding("warn", "slice-timing", message))
    span_s = slice_times_s or (0, repetition_time_s)
    encoding = read_phase_encoding(metadata, header.grid)
    if lack := _lacking(encoding, metadata):
        message = f"No sidecar gives {lack}, which a field map would need."
        findings.append(Finding("note", "distortion", message))
    task_name = str(metadata.get("TaskName") or scan.entities.get("task", "unknown"))
    echo_time_s = as_number(metadata.get("EchoTime"))
    return Acquisition(
        repetition_time_s=repetition_time_s,
        slice_times_s=slice_times_s if use_slice_timing else None,
        slice_axis=slice_axis,
        slice_timing_why=why,
        middle_time_s=(min(span_s) + max(span_s)) / 2,
        task_name=task_name,
        phase_encoding=encoding,
        echo_time_s=echo_time_s if echo_time_s and 0 < echo_time_s < _LONGEST_TE_S else None,
        mion_label=mion_label(scan, metadata),
        findings=tuple(findings),
    )


def _lacking(encoding: PhaseEncoding, metadata: dict[str, Any]) -> str | None:
    if encoding.axis is None:
        given = metadata.get("PhaseEncodingDirection")
        return "PhaseEncodingDirection" + (f" as i, j or k (it is {given!r})" if given else "")
    if encoding.sign is None:
        return "the sign of PhaseEncodingDirection"
    return "TotalReadoutTime in seconds" if encoding.readout_time_s is None else None


def _repetition_time_s(metadata: dict[str, Any], header: Header, findings: list[Finding]) -> float:
    def plausible(value: float | None) -> float | None:
        readings = () if value is None else (value, value / 1000)
        return next((s for s in readings if _SHORTEST_TR_S <= s <= _LONGEST_TR_S), None)

    given = metadata.get("RepetitionTime")
    sidecar_s, header_s = plausible(as_number(given)), plausible(header.frame_step_s)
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
    elif header_s and abs(header_s / sidecar_s - 1) > _TR_TOLERANCE:
        problem = f"The sidecar's TR of {sidecar_s:g} s was used, not the header's {header_s:g} s"
    else:
        return chosen_s
    findings.append(Finding("warn", "repetition-time", f"{problem}. Check that this is right."))
    return round(chosen_s, 6)


def _slice_times_s(
    metadata: dict[str, Any], header: Header, repetition_time_s: float
) -> tuple[tuple[float, ...], int]:
    direction = metadata.get("SliceEncodingDirection", "k")
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise InputError(f"SliceEncodingDirection is {direction!r}, not i, j or k")
    axis, given = "ijk".index(direction[0]), metadata.get("SliceTiming")
    numbers = [as_number(value) for value in given] if isinstance(given, list) else [None]
    times_s = tuple(number for number in numbers if number is not None)
    if len(times_s) != len(numbers):
        raise InputError("SliceTiming is not a list of numbers")
    if len(times_s) != header.grid.shape[axis]:
        raise InputError(
            f"SliceTiming has {len(times_s)} times for {header.grid.shape[axis]} slices"
        )
    if min(times_s) < 0 or max(times_s) > repetition_time_s:
        raise InputError(
            f"SliceTiming runs from {min(times_s):g} to {max(times_s):g}, "
            f"outside one frame of {repetition_time_s:g} s"
        )
    return (times_s[::-1] if direction.endswith("-") else times_s), axis
