"""Whether maps agree with each other, and with how the visual field is laid out in any macaque."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from macaqueprep.analysis.retinotopy.tuning import TESTED, Axis
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.over_runs import run_estimate
from macaqueprep.records.findings import some_of
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.masks import nearest_places, union_on_finest_grid

_FALSE_DISCOVERY_RATE = 0.01
_LEAST_VOXELS = 15
_MIDLINE_MM = 1.5  # nearer to it, smoothing has mixed the hemispheres
_CLEAR_SIDE = 0.2  # the mean cosine towards the other side
_MOST_TURN_DEG, _CLEAR_TURN = 60, 0.4  # another convention gives 90, and a late response up to 40
_CLEAR_LIKENESS, _CLEARLY_MORE = 0.5, 1.25
_CLEAR_CORRELATION, _LEAST_SPAN_MM = 0.3, 12.0
_CONVENTION = "polar_angle is 0 to the animal's right, and 90 is up"


@dataclass(frozen=True, eq=False)
class Phases:
    """The first harmonic of each voxel of a mask, as a complex t."""

    axis: Axis
    mask: Volume
    scores: np.ndarray

    @classmethod
    def of(cls, fit: RunFit, axis: Axis, mask: Volume) -> "Phases | None":
        """None if the run cannot tell both parts of it."""
        cosine, sine = (run_estimate(fit, {name: 1.0}) for name in TESTED)
        if not (cosine and sine):
            return None
        return cls(axis, mask, np.nan_to_num(cosine.t + 1j * sine.t).astype(np.complex64))

    @classmethod
    def of_map(cls, positions_deg: Volume, axis: Axis, passing: Volume) -> "Phases":
        """Of a finished map, each of whose passing voxels is clear."""
        shares = axis.shares(positions_deg.data[passing.data])
        return cls(axis, passing, 10 * np.exp(2j * np.pi * shares))

    def at(self, mask: Volume) -> "Phases":
        scores = np.append(self.scores, 0)[nearest_places(self.mask, mask)]
        return replace(self, mask=mask, scores=scores)

    def clear_voxels(self) -> np.ndarray:
        """Their places, or none if they are too few to judge by."""
        p = stats.false_discovery_control(
            stats.chi2.sf(np.abs(self.scores.astype(complex)) ** 2, 2)
        )
        clear = np.flatnonzero(p < _FALSE_DISCOVERY_RATE)
        return clear if len(clear) >= _LEAST_VOXELS else clear[:0]

    def degrees(self, voxels: np.ndarray) -> np.ndarray:
        return self.axis.degrees(np.angle(self.scores[voxels]) / (2 * np.pi) % 1)

    def by_hemisphere(self) -> list[np.ndarray]:
        """The clear voxels' angles as unit vectors, turned so that the other side is at 1."""
        clear = self.clear_voxels()
        x_mm = mask_points_mm(self.mask)[clear, 0]
        vectors = np.exp(1j * np.radians(self.degrees(clear)))
        return [vectors[x_mm < -_MIDLINE_MM], -vectors[x_mm > _MIDLINE_MM]]

    def side(self) -> int:
        """1 if the hemispheres prefer the other side of the field, -1 their own, or else 0."""
        cosines = np.concatenate(self.by_hemisphere()).real
        is_clear = len(cosines) >= _LEAST_VOXELS and abs(cosines.mean()) > _CLEAR_SIDE
        return int(np.sign(cosines.mean())) if is_clear else 0


def pooled(runs: Sequence[Phases]) -> Phases:
    """They share their axis."""
    mask = union_on_finest_grid([run.mask for run in runs])
    total = sum(run.at(mask).scores for run in runs)
    return Phases(runs[0].axis, mask, total / np.sqrt(len(runs)))


def why_mirrored(angles: Phases) -> str | None:
    if angles.side() >= 0:
        return None
    return (
        "The hemispheres prefer their own side of the visual field, so the stimulus or the image "
        f"is mirrored, or the response has the other sign. Check that {_CONVENTION}, as seen in "
        "any mirror. Then check the image's left and right, and its contrast agent."
    )


def why_turned(angles: Phases) -> str | None:
    """Of runs together, since a late response turns each direction's map by itself."""
    sides = angles.by_hemisphere()
    if not angles.axis.is_circle or min(map(len, sides)) < _LEAST_VOXELS:
        return None
    mean = np.mean([own.mean() for own in sides])
    if abs(mean) < _CLEAR_TURN or abs(turn_deg := np.angle(mean, deg=True)) < _MOST_TURN_DEG:
        return None
    return (
        f"The line between the two hemispheres' halves of the visual field is {abs(turn_deg):.0f} "
        f"degrees off the vertical. Check that {_CONVENTION}, and that onsets count from the "
        "first frame in the file."
    )


def conflicts(runs: Mapping[str, Phases]) -> Iterator[tuple[str, str]]:
    """Each run whose map is the reverse of most others', with words for that."""
    mask = union_on_finest_grid([run.mask for run in runs.values()])
    on_mask = [run.at(mask) for run in runs.values()]
    is_clear = np.zeros((len(runs), np.count_nonzero(mask.data)), bool)
    for row, run in zip(is_clear, on_mask, strict=True):
        row[run.clear_voxels()] = True
    used = is_clear.sum(axis=0) > 1
    units = is_clear[:, used] * np.exp(1j * np.angle([run.scores[used] for run in on_mask]))
    counts = np.abs(units) @ np.abs(units).T
    alike, reverse = (np.abs(units @ own.T) / (counts + 1e-9) for own in (units.conj(), units))
    is_known = (counts > _LEAST_VOXELS) & (np.maximum(alike, reverse) > _CLEAR_LIKENESS)
    np.fill_diagonal(is_known, False)
    is_reverse = is_known & (reverse > _CLEARLY_MORE * alike)
    for name, rivals, known in zip(runs, is_reverse, is_known, strict=True):
        if 2 * rivals.sum() > known.sum():
            yield (
                name,
                f"Its map runs the other way than that of {some_of(np.array(list(runs))[rivals])}. "
                "The events of one of them give the wrong direction, or a field upside down.",
            )


def why_upside_down(angles: Phases) -> str | None:
    """In NMT."""
    clear = angles.clear_voxels()
    heights = np.sin(np.radians(angles.degrees(clear)))
    if not _rises_with(mask_points_mm(angles.mask)[clear, 2], heights):
        return None
    return f"Dorsal cortex prefers the upper field, and not the lower. Check that {_CONVENTION}."


def doubt_of_eccentricity(points_mm: np.ndarray, eccentricities_deg: np.ndarray) -> str | None:
    """From the tuned voxels in NMT. Only a doubt, since part of a true map can run that way."""
    if not _rises_with(np.abs(points_mm[:, 0]), eccentricities_deg):
        return None
    return (
        "Lateral cortex prefers the periphery, and not the fovea. Check the rings' direction in "
        "the events, and the contrast agent."
    )


def _rises_with(places_mm: np.ndarray, values: np.ndarray) -> bool:
    is_wide = len(values) >= 10 * _LEAST_VOXELS and np.ptp(places_mm) > _LEAST_SPAN_MM
    return bool(is_wide and np.corrcoef(places_mm, values)[0, 1] > _CLEAR_CORRELATION)
