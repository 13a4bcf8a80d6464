"""A test's results made ready to read: maps, a corrected threshold, clusters and regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from macaqueprep.analysis.clusters import Clusters, find_clusters, without_specks
from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.permutation import FlippedUnits, LinearTest, voxel_neighbours
from macaqueprep.analysis.regions import RegionMap
from macaqueprep.analysis.thresholds import (
    Inference,
    Threshold,
    corrected_p_values,
    find_threshold,
    region_p_values,
)
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import unmask


@dataclass(frozen=True, eq=False)
class StatisticMap:
    images: dict[str, Volume]  # by statistic; NaN where nothing was tested
    threshold: Threshold
    clusters: Clusters
    regions: pd.DataFrame
    degrees_of_freedom: float  # the median
    shared_freedom: tuple[float, ...] = ()  # of its t or F, if all voxels have the same


@dataclass(frozen=True, eq=False)
class MapMaker:
    mask: Volume  # the voxels that estimates have a value for
    sided_regions: RegionMap
    tested_regions: RegionMap  # the rows that estimates of regions have a value for
    inference: Inference

    def contrast(
        self, voxels: Estimate, regions: Estimate, test: LinearTest | FlippedUnits | None = None
    ) -> StatisticMap:
        """`test` is that which gave `voxels`, if its runs or animals can be permuted."""

        def statistics(estimate: Estimate) -> dict[str, np.ndarray]:
            return {"effect": estimate.effect, "variance": estimate.variance, "z": estimate.z}

        def freedom(estimate: Estimate) -> np.ndarray:
            return np.where(np.isnan(estimate.effect), np.nan, estimate.degrees_of_freedom)

        result = self._make(
            {**statistics(voxels), "t": voxels.t, "dof": freedom(voxels)},
            {**statistics(regions), "degrees_of_freedom": freedom(regions)},
            float(np.nanmedian(voxels.degrees_of_freedom)),
            test,
        )
        result.regions["t"] = regions.t
        return replace(result, shared_freedom=_shared(voxels.z, voxels.degrees_of_freedom))

    def f_test(self, voxels: FTest, regions: FTest) -> StatisticMap:
        result = self._make(
            {"F": voxels.f, "z": voxels.z},
            {"F": regions.f, "z": regions.z},
            float(np.nanmedian(voxels.degrees_of_freedom)),
            None,
        )
        freedom = _shared(voxels.f, voxels.n_tested, voxels.degrees_of_freedom)
        return replace(result, shared_freedom=freedom)

    def conjunction(self, voxels: Sequence[Estimate], regions: Sequence[Estimate]) -> StatisticMap:
        """The least z, which tests that every one is positive (Nichols et al., 2005)."""
        least = [{"z": np.min([own.z for own in parts], axis=0)} for parts in (voxels, regions)]
        freedom = min(float(np.nanmedian(own.degrees_of_freedom)) for own in voxels)
        return self._make(least[0], least[1], freedom, None)

    def _make(
        self,
        voxels: dict[str, np.ndarray],
        regions: dict[str, np.ndarray],
        freedom: float,
        test: LinearTest | FlippedUnits | None,
    ) -> StatisticMap:
        has_sign = "effect" in voxels
        z = voxels["z"]
        images = {name: unmask(values, self.mask) for name, values in voxels.items()}
        neighbours = partial(voxel_neighbours, self.mask.data)
        threshold = self.inference.threshold(z, has_sign, test, neighbours)
        passes = threshold.passes(z)
        effect = images["effect"].data if has_sign else None
        on_grid = unmask(passes, self.mask).data > 0
        if threshold.cluster_p is None:
            sure_z = find_threshold(z, "bonferroni", self.inference.alpha, has_sign).z
            least = self.inference.least_cluster_voxels
            on_grid = without_specks(images["z"].data, on_grid, least, sure_z)
        error = np.sqrt(images["variance"].data) if has_sign else 1.0
        clusters = find_clusters(images["z"], effect, on_grid, self.sided_regions, error)
        if threshold.cluster_p is not None:
            numbers, firsts = np.unique(clusters.numbers.data[self.mask.data], return_index=True)
            clusters.table["p_corrected"] = threshold.cluster_p[firsts[numbers > 0]]
        p = region_p_values(regions["z"], has_sign)
        corrected = [
            corrected_p_values(p[rows], self.inference.correction)
            for _, rows in self.tested_regions.levels()
        ]
        table = self.tested_regions.table.assign(**regions, p=p, p_corrected=np.hstack(corrected))
        overlap_mm3 = self.tested_regions.overlap_mm3[:, np.flatnonzero(self.mask.data)]
        tested_mm3 = overlap_mm3 @ (1.0 * ~np.isnan(z))
        tested_mm3[tested_mm3 == 0] = np.nan
        table["share_significant"] = overlap_mm3 @ (1.0 * passes) / tested_mm3
        if has_sign:
            table["share_significant_positive"] = (
                overlap_mm3 @ (1.0 * passes * (z > 0)) / tested_mm3
            )
        return StatisticMap(images, threshold, clusters, table, freedom)


def _shared(statistic: np.ndarray, *freedoms: np.ndarray | float) -> tuple[float, ...]:
    """The least of each, if no tested voxel has over a hundredth more. Otherwise none."""
    is_tested = np.isfinite(statistic)
    tested = [np.broadcast_to(own, is_tested.shape)[is_tested] for own in freedoms]
    if is_tested.any() and all(own.max() <= 1.01 * own.min() for own in tested):
        return tuple(float(own.min()) for own in tested)
    return ()
