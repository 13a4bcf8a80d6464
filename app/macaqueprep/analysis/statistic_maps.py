"""A test's results made ready to read: maps, a corrected threshold, clusters and regions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from macaqueprep.analysis.clusters import Clusters, find_clusters
from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.regions import RegionMap
from macaqueprep.analysis.thresholds import (
    Threshold,
    corrected_p_values,
    find_threshold,
    region_p_values,
)
from macaqueprep.settings.flags import Correction
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import unmask


@dataclass(frozen=True, eq=False)
class StatisticMap:
    images: dict[str, Volume]  # by statistic; NaN where nothing was tested
    threshold: Threshold
    clusters: Clusters
    regions: pd.DataFrame
    degrees_of_freedom: float


@dataclass(frozen=True, eq=False)
class MapMaker:
    mask: Volume  # the voxels that estimates have a value for
    sided_regions: RegionMap
    tested_regions: RegionMap  # the rows that estimates of regions have a value for
    correction: Correction
    alpha: float

    def contrast(self, voxels: Estimate, regions: Estimate) -> StatisticMap:
        def statistics(estimate: Estimate) -> dict[str, np.ndarray]:
            return {"effect": estimate.effect, "variance": estimate.variance, "z": estimate.z}

        freedom = np.where(np.isnan(regions.effect), np.nan, regions.degrees_of_freedom)
        return self._make(
            statistics(voxels),
            {**statistics(regions), "degrees_of_freedom": freedom},
            float(np.nanmedian(voxels.degrees_of_freedom)),
        )

    def f_test(self, voxels: FTest, regions: FTest) -> StatisticMap:
        return self._make(
            {"F": voxels.f, "z": voxels.z},
            {"F": regions.f, "z": regions.z},
            float(np.nanmedian(voxels.degrees_of_freedom)),
        )

    def _make(
        self, voxels: dict[str, np.ndarray], regions: dict[str, np.ndarray], freedom: float
    ) -> StatisticMap:
        has_sign = "effect" in voxels
        images = {name: unmask(values, self.mask) for name, values in voxels.items()}
        threshold = find_threshold(voxels["z"], self.correction, self.alpha, has_sign)
        effect = images["effect"].data if has_sign else None
        clusters = find_clusters(images["z"], effect, threshold, self.sided_regions)
        p = region_p_values(regions["z"], has_sign)
        corrected = [
            corrected_p_values(p[rows], self.correction) for _, rows in self.tested_regions.levels()
        ]
        table = self.tested_regions.table.assign(**regions, p=p, p_corrected=np.hstack(corrected))
        return StatisticMap(images, threshold, clusters, table, freedom)
