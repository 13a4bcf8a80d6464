"""An animal's tissues, cerebellum and ventricles, as the share of each voxel that each fills."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Grid, Volume, smooth
from macaqueprep.spatial.resampling import Resampler, Transform
from macaqueprep.spatial.transforms import Warp
from macaqueprep.templates.model import CEREBELLUM, VENTRICLES, Edit, Template, Tissue

TISSUE_NAMES = ("GM", "WM", "CSF")  # labels 1, 2 and 3, in the order that BIDS gives them
_MERGED = {
    "GM": (Tissue.CORTEX, Tissue.SUBCORTEX),
    "WM": (Tissue.WHITE,),
    "CSF": (Tissue.CSF, Tissue.VESSEL),
}

# Ventricles differ more than a warp can follow.
_PART_REACHES_MM = {CEREBELLUM: 0.7, VENTRICLES: 1.5}
_MADE_OF = {
    CEREBELLUM: (Tissue.CORTEX, Tissue.SUBCORTEX, Tissue.WHITE),
    VENTRICLES: (Tissue.CSF,),
}


@dataclass(frozen=True, eq=False)
class Tissues:
    """Only a box around the brain is held. Every method answers on the whole grid."""

    shares: np.ndarray  # (5, i, j, k), in the order of `Tissue`; they sum to 1 in the brain
    first_voxel: np.ndarray  # of the box
    grid: Grid

    @property
    def box_grid(self) -> Grid:
        return self.grid.subgrid(self.first_voxel, np.array(self.shares.shape[1:]))

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.first_voxel, self.first_voxel + self.shares.shape[1:]))

    def in_box(self, *tissues: Tissue) -> Volume:
        total = np.sum([self.shares[tissue - 1] for tissue in tissues], axis=0)
        return Volume(np.minimum(total, 1), self.box_grid.affine)

    def whole(self, boxed: np.ndarray) -> Volume:
        data = np.zeros(self.grid.shape, boxed.dtype)
        data[self.box] = boxed
        return Volume(data, self.grid.affine)

    def probability(self, name: str) -> Volume:
        """Of one of `TISSUE_NAMES`."""
        return self.whole(self.in_box(*_MERGED[name]).data)

    def named(self) -> dict[str, Volume]:
        """Each of `TISSUE_NAMES`, in the box alone."""
        return {name: self.in_box(*_MERGED[name]) for name in TISSUE_NAMES}

    def volume_ml(self, *tissues: Tissue) -> float:
        n_voxels = float(self.in_box(*tissues).data.sum(dtype=np.float64))
        return n_voxels * self.grid.voxel_volume_mm3 / 1000

    def labels(self) -> Volume:
        """Numbered as `TISSUE_NAMES`."""
        return self._largest(np.array([share.data for share in self.named().values()]))

    def classes(self) -> Volume:
        """Numbered as `Tissue`. Each lies within its label of `labels`."""
        labels = self.labels().data[self.box]
        is_open = np.zeros(self.shares.shape, bool)
        for number, name in enumerate(TISSUE_NAMES, start=1):
            is_open[[tissue - 1 for tissue in _MERGED[name]]] = labels == number
        return self._largest(self.shares * is_open)

    def carried(self, brain_mask: Volume, to_native: Transform) -> "Tissues":
        """Onto the grid of another space's mask."""
        resampler = Resampler(self.box_grid, brain_mask.grid, to_native)
        shares = np.stack([resampler.linear(share).data for share in self.shares])
        shares *= brain_mask.data / np.maximum(shares.sum(axis=0), 1e-6)
        return Tissues(np.clip(shares, 0, 1), np.zeros(3, int), brain_mask.grid)

    def edited(self, edits: Volume) -> "Tissues":
        """Painted voxels hold one tissue alone. Paint outside the brain mask is passed over."""
        painted = edits.data[self.box] * self.shares.any(axis=0)
        is_nucleus = self.in_box(Tissue.SUBCORTEX).data > self.in_box(Tissue.CORTEX).data
        shares = self.shares * (painted == 0)
        shares[Tissue.WHITE - 1][painted == Edit.WHITE] = 1
        shares[Tissue.CORTEX - 1][(painted == Edit.GREY) & ~is_nucleus] = 1
        shares[Tissue.SUBCORTEX - 1][(painted == Edit.GREY) & is_nucleus] = 1
        shares[Tissue.CSF - 1][painted == Edit.NOT_BRAIN] = 1
        return replace(self, shares=shares)

    def with_ribbon(
        self, in_white: np.ndarray, in_pial: np.ndarray, trust: np.ndarray
    ) -> "Tissues":
        """With the cortex of fitted surfaces, as far as `trust` is 1. All three are on the box."""
        fluid, cortex, nuclei, white, vessel = self.shares
        outside = 1 - in_pial
        fitted = np.stack(
            [
                in_white * fluid + outside * (fluid + cortex),
                (in_pial - in_white) * self.shares.any(axis=0),
                (in_white + outside) * nuclei,
                in_white * (white + cortex + vessel) + outside * white,
                outside * vessel,
            ]
        )
        return replace(self, shares=np.clip(self.shares + trust * (fitted - self.shares), 0, 1))

    def _largest(self, shares: np.ndarray) -> Volume:
        return self.whole(((shares.argmax(axis=0) + 1) * shares.any(axis=0)).astype(np.uint8))


def template_classes(template: Template) -> np.ndarray:
    """Just outside the brain lies fluid, and a brain mask can take some in."""
    return np.where(template.tissues.data == 0, Tissue.CSF, template.tissues.data)


def tissues_of_template(template: Template) -> Tissues:
    classes = template_classes(template) * template.brain_mask.data
    shares = np.array([classes == tissue for tissue in Tissue], np.float32)
    return Tissues(shares, np.zeros(3, int), template.grid)


def part_shares(tissues: Tissues, template: Template, warp: Warp) -> dict[str, Volume]:
    """For each part that the template has, its share of each voxel of the scan.

    That is the animal's own tissue, where the template has the part.
    """
    resampler = Resampler(template.grid, tissues.box_grid, warp.moving_to_fixed)
    classes = template_classes(template)
    shares = {}
    for name, mask in template.parts.items():
        rivals = np.isin(classes, _MADE_OF[name]) & ~mask
        own, other = (resampler.linear(data) for data in (mask, rivals))
        near_own, near_other = (
            smooth(share, _PART_REACHES_MM[name]).data for share in (own, other)
        )
        is_nearer = (near_own > near_other) | (own.data > 0.5)
        share = tissues.in_box(*_MADE_OF[name]).data * (is_nearer & (other.data < 0.5))
        pieces, _ = ndimage.label(share > 0.1)
        is_reached = np.bincount(pieces.ravel(), own.data.ravel()) > 0
        is_reached[0] = False
        shares[name] = tissues.whole(share * is_reached[pieces])
    return shares
