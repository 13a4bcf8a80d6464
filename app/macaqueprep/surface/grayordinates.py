"""Where a run is sampled for the common mesh, and for the subcortex of a CIFTI file."""

import numpy as np

from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.overlap import coarse_shares, overlap_matrix
from macaqueprep.templates.model import Hemisphere, Template, Tissue

N_DEPTHS = 4  # half a millimetre apart
# CIFTI's structures, and the SARM level and regions of each. The rest of SARM is OTHER.
_STRUCTURES = {
    "ACCUMBENS": (5, ("Acb",)),
    "AMYGDALA": (2, ("Amy",)),
    "CAUDATE": (5, ("Cd",)),
    "CEREBELLUM": (2, ("Cb",)),
    "DIENCEPHALON_VENTRAL": (2, ("POC", "Hy", "PreThal")),
    "HIPPOCAMPUS": (3, ("HF",)),
    "PALLIDUM": (3, ("Pd",)),
    "PUTAMEN": (5, ("Pu",)),
    "THALAMUS": (2, ("Thal", "EpiThal")),
    "BRAIN_STEM": (2, ("PrT", "Mid", "Pons", "Med")),
}


def ribbon_points_mm(pair: Hemisphere) -> np.ndarray:
    """As (vertex, depth, 3): the middles of equal steps from the white to the pial surface."""
    depths = ((np.arange(N_DEPTHS) + 0.5) / N_DEPTHS)[:, None]
    white_mm, pial_mm = pair.white.vertices_mm[:, None], pair.pial.vertices_mm[:, None]
    return white_mm + depths * (pial_mm - white_mm)


def subcortical_structures(template: Template, grid: Grid) -> dict[str, Volume]:
    """The voxels that are at least half subcortex, each in the structure that fills most of it."""
    masks, overlap = fine_structures(template), overlap_matrix(template.grid, grid)
    shares = np.stack([coarse_shares(m, template.grid, grid, overlap) for m in masks.values()])
    owners = np.where(shares.sum(axis=0) >= 0.499, shares.argmax(axis=0), -1)
    return {
        name: Volume(owners == number, grid.affine)
        for number, name in enumerate(masks)
        if (owners == number).any()
    }


def fine_structures(template: Template) -> dict[str, np.ndarray]:
    """On the template's grid, by CIFTI's names."""
    sarm = {level.level: level for level in template.parcellations if level.atlas == "SARM"}
    if not {2, 3, 5} <= set(sarm):
        return {"OTHER_GREY_MATTER": template.tissues.data == Tissue.SUBCORTEX}
    masks = {}
    for structure, (level, names) in _STRUCTURES.items():
        indices = [region.index for region in sarm[level].regions if region.name in names]
        mask = np.isin(sarm[level].labels, indices)
        if structure == "BRAIN_STEM":
            masks[structure] = mask
        else:
            masks[f"{structure}_LEFT"] = mask & template.is_left
            masks[f"{structure}_RIGHT"] = mask & ~template.is_left
    return {**masks, "OTHER": (sarm[2].labels > 0) & ~np.any([*masks.values()], axis=0)}
