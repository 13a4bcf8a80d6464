"""Clusters of a thresholded map, with the atlas regions that they lie in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

from macaqueprep.analysis.peaks import find_peaks
from macaqueprep.analysis.regions import RegionMap
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.transforms import apply_affine

_LEAST_LISTED_SHARE = 0.05  # in the cluster's own row; the table of shares has them all
_LEAST_LABELLED = 0.15  # a cluster with less in any region lies in white matter or CSF
_CORE_HEIGHT = 0.5  # of the peak z. Smoothing spreads a cluster's skirt over its neighbours.


@dataclass(frozen=True, eq=False)
class Clusters:
    numbers: Volume  # each voxel's cluster, or 0
    table: pd.DataFrame  # a row for each cluster, that with the highest z first
    shares: pd.DataFrame  # a row for each cluster and each region that it touches
    peaks: pd.DataFrame  # a row for each local maximum, by cluster


def find_clusters(
    z: Volume,
    effect: np.ndarray | None,
    passes: np.ndarray,
    regions: RegionMap,
    error: np.ndarray | float = 0.0,
) -> Clusters:
    """Voxels of one sign that share a face form a cluster. `regions` has the two sides apart.

    `error` is the standard error of the effect. An F test has neither, and its z stands in.
    """
    numbers, highest = _number_clusters(z.data, passes)
    voxels, heights = np.flatnonzero(numbers), np.abs(z.data).ravel()
    owners = numbers.ravel()[voxels] - 1
    n_voxels, voxel_mm3 = np.bincount(owners, minlength=len(highest)), z.grid.voxel_volume_mm3

    def overlaps_mm3(rows: np.ndarray, chosen: np.ndarray, n_rows: int) -> sparse.csr_array:
        members = (np.ones(len(chosen)), (rows, chosen))
        return sparse.csr_array(members, (n_rows, z.data.size)) @ regions.overlap_mm3.T

    def named(rows: np.ndarray, chosen: np.ndarray, n_rows: int) -> list[str | None]:
        sizes_mm3 = np.bincount(rows, minlength=n_rows) * voxel_mm3
        return _names(overlaps_mm3(rows, chosen, n_rows), sizes_mm3, regions)

    def places(kind: str, places_voxels: np.ndarray) -> dict[str, np.ndarray]:
        places_mm = apply_affine(z.affine, places_voxels).astype(float).round(2)
        return {f"{kind}_{axis}_mm": places_mm[:, n] for n, axis in enumerate("xyz")}

    effects = np.full(z.data.size, np.nan) if effect is None else effect.ravel()
    sizes, error = (z.data, 1.0) if effect is None else (effect, error)
    errors = np.broadcast_to(error, z.data.shape)
    found = list(find_peaks(numbers, z.data, sizes, errors, z.grid.voxel_size_mm))
    at_voxels = np.reshape([peak.place_voxels for peak in found], (-1, 3))
    nearest = np.ravel_multi_index(tuple(np.rint(at_voxels).astype(int).T), z.data.shape)
    tops = np.concatenate([voxels[:0], *(peak.top for peak in found)])
    of_tops = np.repeat(np.arange(len(found)), np.array([len(peak.top) for peak in found], int))
    peaks = pd.DataFrame(
        {
            "cluster": np.array([peak.cluster for peak in found], int),
            "name": named(of_tops, tops, len(found)),
            **places("peak", at_voxels),
            "peak_zscore": z.data.ravel()[nearest],
            "peak_effect": effects[nearest],
        }
    )
    is_core = heights[voxels] >= _CORE_HEIGHT * heights[highest][owners]
    masses = np.where(numbers, np.abs(sizes), 0)
    centres = ndimage.center_of_mass(masses, numbers, np.arange(1, len(highest) + 1))
    table = peaks.drop_duplicates("cluster").reset_index(drop=True)
    table = table.assign(
        name=pd.Series(named(owners[is_core], voxels[is_core], len(highest))),
        mean_effect=np.bincount(owners, effects[voxels], len(highest)) / n_voxels,
        n_voxels=n_voxels,
        volume_mm3=n_voxels * voxel_mm3,
    )
    shares = _shares(overlaps_mm3(owners, voxels, len(highest)), n_voxels * voxel_mm3, regions)
    table = table.assign(
        **_listed(shares, table, regions), **places("centre", np.reshape(centres, (-1, 3)))
    )
    return Clusters(z.with_data(numbers), table, shares, peaks)


def without_specks(
    z: np.ndarray, passes: np.ndarray, least_voxels: int, sure_z: float
) -> np.ndarray:
    """`passes`, but for small clusters in which no voxel reaches `sure_z`."""
    numbers, highest = _number_clusters(z, passes)
    is_large = np.bincount(numbers.ravel())[1:] >= least_voxels
    return np.append(False, is_large | (np.abs(z.ravel()[highest]) >= sure_z))[numbers]


def _number_clusters(z: np.ndarray, passes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's cluster, from 1 for the highest peak, and the flat index of each peak."""
    (above, n_above), (below, _) = ndimage.label(passes & (z > 0)), ndimage.label(passes & (z < 0))
    labels = np.where(below > 0, below + n_above, above)
    voxels = np.flatnonzero(labels)
    voxels = voxels[np.argsort(-np.abs(z.ravel()[voxels]), kind="stable")]
    peaks = voxels[np.sort(np.unique(labels.ravel()[voxels], return_index=True)[1])]
    ranks = np.zeros(len(peaks) + 1, np.int32)
    ranks[labels.ravel()[peaks]] = np.arange(1, len(peaks) + 1)
    return ranks[labels], peaks


def _shares(
    overlaps_mm3: sparse.csr_array, volumes_mm3: np.ndarray, regions: RegionMap
) -> pd.DataFrame:
    cells = overlaps_mm3.tocoo()
    level = np.concatenate([np.full(s.stop - s.start, s.start) for _, s in regions.levels()])
    order = np.lexsort((-cells.data, level[cells.col], cells.row))
    clusters, rows, overlap_mm3 = cells.row[order], cells.col[order], cells.data[order]
    table = regions.table.iloc[rows].assign(
        overlap_mm3=overlap_mm3,
        share_of_cluster=overlap_mm3 / volumes_mm3[clusters],
        share_of_region=overlap_mm3 / regions.overlap_mm3.sum(axis=1)[rows],
    )
    table.insert(0, "cluster", clusters + 1)
    return table


def _listed(shares: pd.DataFrame, table: pd.DataFrame, regions: RegionMap) -> dict[str, pd.Series]:
    """For each level, each cluster's larger shares as text."""
    shares, columns = shares[shares["share_of_cluster"] >= _LEAST_LISTED_SHARE], {}
    for parcellation, rows in regions.levels():
        texts: dict[int, list[str]] = {}
        own = shares[(shares.index >= rows.start) & (shares.index < rows.stop)]
        for cluster, region, share in own[["cluster", "region", "share_of_cluster"]].to_numpy():
            texts.setdefault(cluster, []).append(f"{region} {share:.0%}")
        name = "_".join(str(part) for part in (parcellation.atlas, parcellation.level) if part)
        columns[name] = table["cluster"].map({n: ", ".join(words) for n, words in texts.items()})
    return columns


def _names(
    core_overlaps_mm3: sparse.csr_array, cores_mm3: np.ndarray, regions: RegionMap
) -> list[str | None]:
    """Of the regions that hold half of a core's labelled part, the one most like it by Dice."""
    table = regions.table
    # An atlas with no levels, such as D99, covers the same ground again.
    is_naming = (table["scale"].notna() | table["scale"].isna().all()).to_numpy(bool)
    is_coarsest = is_naming & (table["scale"].fillna(1) == 1).to_numpy(bool)
    sizes_mm3, names = regions.overlap_mm3.sum(axis=1), []
    for cluster, core_mm3 in enumerate(cores_mm3):
        overlap_mm3 = core_overlaps_mm3[[cluster]].toarray()[0] * is_naming
        labelled_mm3 = max(overlap_mm3[is_coarsest].sum(), overlap_mm3.max())
        holds_enough = overlap_mm3 >= 0.999 * min(labelled_mm3 / 2, overlap_mm3.max())
        dice = holds_enough * overlap_mm3 / (labelled_mm3 + sizes_mm3 + 1e-9)
        finest_best = len(dice) - 1 - np.argmax(dice[::-1].round(9))
        is_labelled = labelled_mm3 >= _LEAST_LABELLED * core_mm3
        names.append(table["region"].iloc[finest_best] if is_labelled else None)
    return names
