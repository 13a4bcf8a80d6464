"""Statistical maps with their tables of clusters and regions, of an animal or a group."""

from typing import Any

import numpy as np

from macaqueprep.analysis.statistic_maps import StatisticMap
from macaqueprep.derivatives.writer import REGION_COLUMNS, Sidecar, Writer
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE

_STATISTICS = {
    "effect": "Peak response in percent of the mean signal. Activation is positive, with MION too.",
    "variance": "The variance of the effect, in squared percent.",
    "z": "The standard normal score with the same p value as the t or F statistic.",
    "F": "The F statistic of all conditions together.",
}
_LEVEL_COLUMNS = {
    "atlas": {"Description": "The atlas"},
    "scale": {"Description": "Its level; n/a if it has none"},
    **REGION_COLUMNS,
}
_CLUSTER_COLUMNS = {
    "cluster": {"Description": "Voxels of one sign that share a face, numbered by their peaks"},
    "name": {"Description": "The region, of any level, that best matches the cluster's upper half"},
    "peak_zscore": {"Description": "z at the peak, whose place in the template is peak_*_mm"},
    "peak_effect": {"Description": "The effect at the peak", "Units": "%"},
    "mean_effect": {"Description": "The mean effect of the cluster", "Units": "%"},
}
_SHARE_COLUMNS = {
    "share_of_cluster": {"Description": "How much of the cluster lies in the region"},
    "share_of_region": {"Description": "How much of the region lies in the cluster"},
}
_TEST_COLUMNS = {
    **{name: {"Description": words} for name, words in _STATISTICS.items()},
    "p": {"Description": "Uncorrected; two-sided but for the F test"},
    "p_corrected": {"Description": "Corrected for the regions of this atlas and level"},
}


def write_statistic_map(
    writer: Writer, prefix: str, result: StatisticMap, common: Sidecar
) -> dict[str, Any]:
    """`prefix` ends like `contrast-faces_`. Returns what a report needs to show the map."""
    threshold = {"ThresholdZ": round(result.threshold.z, 4), "Correction": result.threshold.method}
    common = {**common, **threshold, "DegreesOfFreedom": round(result.degrees_of_freedom, 1)}
    for name, image in result.images.items():
        sidecar = {"Description": f"{_STATISTICS[name]} Not thresholded; 0 if untested.", **common}
        known = image.with_data(np.nan_to_num(image.data))
        writer.volume(f"{prefix}stat-{name}_statmap", known, TEMPLATE_SPACE_CODE, sidecar)
    clusters = result.clusters
    sidecar = {"Description": "The number of each voxel's cluster, or 0.", **common}
    writer.volume(f"{prefix}stat-cluster_statmap", clusters.numbers, TEMPLATE_SPACE_CODE, sidecar)
    for name, table, columns in (
        ("clusters", clusters.table, _CLUSTER_COLUMNS),
        ("overlaps", clusters.shares, {**_LEVEL_COLUMNS, **_SHARE_COLUMNS}),
        ("regions", result.regions, {**_LEVEL_COLUMNS, **_TEST_COLUMNS}),
    ):
        described = {column: text for column, text in columns.items() if column in table}
        writer.table(prefix + name, table, {**common, **described})
    return {
        "prefix": prefix,
        "threshold_z": result.threshold.z,
        "correction": result.threshold.method,
        "degrees_of_freedom": round(result.degrees_of_freedom, 1),
        "n_clusters": len(clusters.table),
    }
