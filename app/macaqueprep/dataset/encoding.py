"""An EPI's phase encoding, from its sidecars."""

from typing import Any

from macaqueprep.dataset.sidecars import as_number
from macaqueprep.spatial.images import Grid
from macaqueprep.spatial.phase_encoding import PhaseEncoding

_LONGEST_READOUT_S = 0.5  # a larger value is not in seconds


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
