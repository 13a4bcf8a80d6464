"""The axis along which an EPI is distorted, and by how much for each hertz."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PhaseEncoding:
    """A field of f Hz shifts tissue by `f * readout_time_s * sign` voxels. None is unknown."""

    axis: int | None
    sign: int | None
    readout_time_s: float | None
