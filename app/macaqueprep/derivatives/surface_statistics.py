"""A test's maps on the common mesh."""

from collections.abc import Callable, Mapping

import numpy as np

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.thresholds import Threshold
from macaqueprep.derivatives.statistics import STATISTICS
from macaqueprep.derivatives.surfaces import SurfaceWriter
from macaqueprep.derivatives.writer import Sidecar
from macaqueprep.records import names

Split = Callable[[np.ndarray], Mapping[str, np.ndarray]]  # from tested vertices to each side's all
SIGNIFICANT = "significant"


def write_mesh_test(
    outputs: SurfaceWriter,
    prefix: str,
    result: Estimate | FTest,
    threshold: Threshold,
    split: Split,
    common: Sidecar,
    further: Mapping[str, np.ndarray] | None = None,
    meanings: Mapping[str, str] | None = None,
) -> None:
    z = result.z
    maps = {
        "z": z,
        SIGNIFICANT: np.where(np.isnan(z), np.nan, threshold.passes(z)),
        **(further or {}),
    }
    if isinstance(result, FTest):
        maps["F"] = result.f
    else:
        maps |= {"effect": result.effect, "variance": result.variance, "t": result.t}
    words = {**STATISTICS, SIGNIFICANT: "1 where the threshold is passed.", **(meanings or {})}
    common = {**common, "ThresholdZ": round(threshold.z, 4), "Correction": threshold.method}
    for statistic, values in maps.items():
        sidecar = {"Description": f"{words[statistic]} NaN if untested.", **common}
        for side, own in split(values).items():
            outputs.statistic(side, names.statistic_map(prefix, statistic), own, sidecar)
