"""Grey matter, white matter and CSF from the animal's own intensities.

A Gaussian mixture is fitted by expectation-maximisation, with the template's blurred segmentation
as the prior. Deep grey matter and vessels are classes of their own, because in a T1w both are too
bright to be told from white matter by intensity alone.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.images import Volume, mask_bounds, mask_points_mm, smooth
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.spatial.transforms import Warp
from macaqueprep.templates.model import Template, Tissue

TISSUE_NAMES = ("GM", "WM", "CSF")  # labels 1, 2 and 3, in the order that BIDS gives them
_MERGED_INTO = {
    Tissue.CSF: "CSF",
    Tissue.CORTEX: "GM",
    Tissue.SUBCORTEX: "GM",
    Tissue.WHITE: "WM",
    Tissue.VESSEL: "CSF",
}
_PRIOR_BLUR_MM = 0.8  # about the error of the warp
# Lets a clear intensity overrule the template anywhere. The other two classes stay in place.
_PRIOR_FLOOR = {Tissue.CSF: 0.03, Tissue.CORTEX: 0.03, Tissue.WHITE: 0.03}
_N_FIT_VOXELS = 60_000
_N_ITERATIONS = 10
_SHADING_DEGREE = 3  # of the polynomial that takes up what N4 left
_NEIGHBOUR_SIGMA_MM, _NEIGHBOUR_WEIGHT = 0.5, 1.0  # removes speckle, and keeps 1 mm blades


@dataclass(frozen=True, eq=False)
class Tissues:
    probabilities: np.ndarray  # (3, i, j, k), ordered as TISSUE_NAMES; sum to 1 in the brain
    affine: np.ndarray

    def probability(self, name: str) -> Volume:
        return Volume(self.probabilities[TISSUE_NAMES.index(name)], self.affine)

    def labels(self) -> Volume:
        labels = (self.probabilities.argmax(axis=0) + 1) * self.probabilities.any(axis=0)
        return Volume(labels.astype(np.uint8), self.affine)


@dataclass(frozen=True, eq=False)
class _Mixture:
    means: np.ndarray  # (class, 1)
    spreads: np.ndarray
    shading: np.ndarray  # polynomial coefficients

    def posteriors(self, values: np.ndarray, priors: np.ndarray) -> np.ndarray:
        # Past the outermost means, the widest Gaussian would win: bright voxels would become CSF.
        values = np.clip(values, self.means.min(), (self.means + self.spreads).max())
        distances = (values - self.means) / self.spreads
        return _normalise(priors * (np.exp(-0.5 * distances**2) + 1e-12) / self.spreads)


def segment_tissues(head: Volume, brain_mask: Volume, template: Template, warp: Warp) -> Tissues:
    if np.count_nonzero(head.data[brain_mask.data]) < 1000:
        raise ProcessingError("The brain mask holds almost no signal. Look at the raw scan.")
    classes = [tissue for tissue in Tissue if (template.tissues.data == tissue).any()]
    points_mm = warp.moving_to_fixed(mask_points_mm(brain_mask))
    priors = _priors(template, classes, points_mm)
    values = head.data[brain_mask.data] / np.abs(head.data[brain_mask.data]).mean()
    positions = (points_mm - points_mm.mean(axis=0)) / np.ptp(points_mm, axis=0) * 2

    some = np.random.default_rng(0).permutation(len(values))[:_N_FIT_VOXELS]
    mixture = _fit(values[some], priors[:, some], _polynomials(positions[some]))
    chunks = np.array_split(positions, len(positions) // 200_000 + 1)
    shading = np.concatenate([_polynomials(chunk) @ mixture.shading for chunk in chunks])
    posteriors = _follow_neighbours(mixture.posteriors(values / shading, priors), brain_mask)

    maps = np.zeros((len(TISSUE_NAMES), *head.data.shape), np.float32)
    for tissue, posterior in zip(classes, posteriors, strict=True):
        maps[TISSUE_NAMES.index(_MERGED_INTO[tissue])][brain_mask.data] += posterior
    return Tissues(np.clip(maps, 0, 1, out=maps), head.affine)


def tissues_of_template(template: Template) -> Tissues:
    labels = _labels_with_fluid_outside(template)
    maps = [
        np.isin(labels, [t for t, into in _MERGED_INTO.items() if into == name])
        for name in TISSUE_NAMES
    ]
    return Tissues((maps & template.brain_mask.data).astype(np.float32), template.head.affine)


def _labels_with_fluid_outside(template: Template) -> np.ndarray:
    # Just outside the brain lies fluid, and a brain mask can take some in.
    return np.where(template.tissues.data == 0, Tissue.CSF, template.tissues.data)


def _priors(template: Template, classes: list[Tissue], points_mm: np.ndarray) -> np.ndarray:
    labels = _labels_with_fluid_outside(template)
    priors = []
    for tissue in classes:
        share = smooth(template.tissues.with_data(labels == tissue), _PRIOR_BLUR_MM)
        at_points = sample_at(share, points_mm)
        priors.append(at_points + _PRIOR_FLOOR.get(tissue, 1e-8))
    return _normalise(np.array(priors))


def _fit(values: np.ndarray, priors: np.ndarray, basis: np.ndarray) -> _Mixture:
    values = np.minimum(values, np.percentile(values, 99.9)).astype(np.float64)
    posteriors, shading = _normalise(priors**3), np.eye(basis.shape[1])[0]
    for _ in range(_N_ITERATIONS):
        flat = values / (basis @ shading)
        weights = posteriors / posteriors.sum(axis=1, keepdims=True)
        means = (weights @ flat)[:, None]
        spreads = np.sqrt((weights * (flat - means) ** 2).sum(axis=1, keepdims=True)) + 1e-3
        posteriors = _Mixture(means, spreads, shading).posteriors(flat, priors)
        precisions = posteriors / spreads**2
        weighted = basis.T * (precisions * means**2).sum(axis=0)
        pull = basis.T @ (values * (precisions * means).sum(axis=0))
        shading = np.linalg.lstsq(weighted @ basis, pull, rcond=None)[0]
    return _Mixture(*(part.astype(np.float32) for part in (means, spreads, shading)))


def _polynomials(positions: np.ndarray) -> np.ndarray:
    """Every monomial up to the shading degree, the constant first."""
    x, y, z = (np.vander(axis, _SHADING_DEGREE + 1, increasing=True) for axis in positions.T)
    degrees = (
        d for d in product(range(_SHADING_DEGREE + 1), repeat=3) if sum(d) <= _SHADING_DEGREE
    )
    return np.stack([x[:, i] * y[:, j] * z[:, k] for i, j, k in degrees], axis=1)


def _follow_neighbours(posteriors: np.ndarray, brain_mask: Volume) -> np.ndarray:
    """One mean-field step of a Markov random field."""
    first, last = mask_bounds(brain_mask)
    mask = brain_mask.data[tuple(slice(a, b + 1) for a, b in zip(first, last, strict=True))]
    sigma_voxels = _NEIGHBOUR_SIGMA_MM / brain_mask.grid.voxel_size_mm
    box, agreement = np.zeros(mask.shape, np.float32), []
    for posterior in posteriors:
        box[mask] = posterior
        agreement.append(ndimage.gaussian_filter(box, sigma_voxels, truncate=2)[mask])
    return _normalise(posteriors * np.exp(_NEIGHBOUR_WEIGHT * np.array(agreement)))


def _normalise(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=0)
