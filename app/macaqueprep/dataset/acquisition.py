"""How a run was acquired, from its sidecars and its header."""

from dataclasses import dataclass
from typing import Any

from macaqueprep.dataset.contrast_labels import hint_of_agent, mion_label
from macaqueprep.dataset.scans import Scan
from macaqueprep.dataset.sidecars import (
    as_number,
    as_numbers,
    as_truth,
    read_metadata,
    says_radians,
)
from macaqueprep.dataset.timing import FrameTiming, read_timing
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Grid
from macaqueprep.spatial.nifti import Header
from macaqueprep.spatial.phase_encoding import PhaseEncoding

LEAST_FRAMES = 10
_LONGEST_TE_S = 0.5
_COMPONENTS = {"P": "phase", "PHASE": "phase", "REAL": "real part", "IMAGINARY": "imaginary part"}
_LONGEST_READOUT_S = 0.5  # a larger value is not in seconds


@dataclass(frozen=True)
class Acquisition(FrameTiming):
    task_name: str
    phase_encoding: PhaseEncoding
    echo_time_s: float | None
    mion_label: str | None  # where the name or the sidecar says so
    hint_of_agent: str | None  # what leaves open whether the run has MION
    negative_contrast: bool | None  # BIDS's field: whether activation lowers the signal


def read_acquisition(scan: Scan, header: Header, use_slice_timing: bool) -> Acquisition:
    findings: list[Finding] = []
    metadata = read_metadata(scan, findings)
    timing = read_timing(metadata, header, use_slice_timing)
    findings += timing.findings
    encoding = read_phase_encoding(metadata, header.grid)
    if lack := _lacking(encoding, metadata):
        message = f"No sidecar gives {lack}, which a field map would need."
        findings.append(Finding("note", "distortion", message))
    negative_contrast = as_truth(metadata.get("NegativeContrast"))
    hint = hint_of_agent(scan, metadata)
    if negative_contrast is None and metadata.get("NegativeContrast") is not None:
        message = "NegativeContrast is not used: it is neither true nor false. Mend the sidecar."
        findings.append(Finding("warn", "contrast-agent", message))
        hint = hint or "NegativeContrast cannot be read"
    return Acquisition(
        **{**vars(timing), "findings": (*findings, *_judge_echo_times(metadata))},
        task_name=str(metadata.get("TaskName") or scan.entities.get("task", "unknown")),
        phase_encoding=encoding,
        echo_time_s=_echo_time_s(metadata),
        mion_label=mion_label(scan, metadata),
        hint_of_agent=hint,
        negative_contrast=negative_contrast,
    )


def other_component(scan: Scan) -> str | None:
    """Why a scan that is named as a magnitude image is none, if its sidecar gives it away."""
    metadata = read_metadata(scan)
    image_type = metadata.get("ImageType")
    words = image_type if isinstance(image_type, list) else str(image_type).split("\\")
    words = [str(w).strip().upper() for w in (*words, metadata.get("ComplexImageComponent"))]
    if {"M", "MAGNITUDE"} & set(words):
        return None
    if word := next((word for word in words if word in _COMPONENTS), None):
        return f"its sidecar says {word}, so it holds the {_COMPONENTS[word]} of the signal"
    if says_radians(metadata):
        return "its Units are radians, so it holds the phase of the signal"
    return None


def _echo_time_s(metadata: dict[str, Any]) -> float | None:
    echo_time_s = as_number(metadata.get("EchoTime"))
    return echo_time_s if echo_time_s and 0 < echo_time_s < _LONGEST_TE_S else None


def _judge_echo_times(metadata: dict[str, Any]) -> list[Finding]:
    n_echoes = len(set(as_numbers(metadata.get("EchoTime")) or ()))
    if n_echoes < 2:
        return []
    message = (
        f"The sidecar lists {n_echoes} echo times for one file. Unless the echoes were combined, "
        "split it into echo-1, echo-2 and so on, each with its own EchoTime."
    )
    return [Finding("warn", "series", message)]


def _lacking(encoding: PhaseEncoding, metadata: dict[str, Any]) -> str | None:
    if encoding.axis is None:
        given = metadata.get("PhaseEncodingDirection")
        return "PhaseEncodingDirection" + (f" as i, j or k (it is {given!r})" if given else "")
    if encoding.sign is None:
        return "the sign of PhaseEncodingDirection"
    return "TotalReadoutTime in seconds" if encoding.readout_time_s is None else None


def read_phase_encoding(metadata: dict[str, Any], grid: Grid) -> PhaseEncoding:
    direction = str(metadata.get("PhaseEncodingDirection", "")).strip()
    # dcm2niix writes PhaseEncodingAxis where the scanner does not tell it the sign.
    letter = direction.removesuffix("-") or str(metadata.get("PhaseEncodingAxis", "")).strip()
    axis = {"i": 0, "j": 1, "k": 2}.get(letter)
    if axis is None:
        return PhaseEncoding(None, None, None)
    sign = (-1 if direction.endswith("-") else 1) if direction else None
    return PhaseEncoding(axis, sign, _readout_time_s(metadata, "", grid.shape[axis]))


def estimated_readout_time_s(metadata: dict[str, Any], grid: Grid, axis: int) -> float | None:
    """Philips does not tell the readout time. dcm2niix estimates it, under other names."""
    return _readout_time_s(metadata, "Estimated", grid.shape[axis])


def _readout_time_s(metadata: dict[str, Any], prefix: str, n_lines: int) -> float | None:
    readout_s = as_number(metadata.get(f"{prefix}TotalReadoutTime"))
    spacing_s = as_number(metadata.get(f"{prefix}EffectiveEchoSpacing"))
    if readout_s is None and spacing_s:
        readout_s = spacing_s * (n_lines - 1)
    return readout_s if readout_s and 0 < readout_s < _LONGEST_READOUT_S else None
