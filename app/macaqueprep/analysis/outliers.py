"""Scans that are clearly worse than the other animals', even in a study of three."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

LEAST_ANIMALS = 3  # of two, either could be the odd one
_LIMIT_IN_SDS = 3.5  # the usual cut for a modified z-score


@dataclass(frozen=True)
class _Rule:
    """Among a few animals the spread can be tiny by chance, so it has a floor."""

    bad_side: int  # 1 high, -1 low, 0 either
    least_sd: float
    log_offset: float | None = None  # if ratios matter, values are compared as log(value + this)


_RULES = {
    "brain_volume_ml": _Rule(0, least_sd=0.07, log_offset=0),
    "local_correlation": _Rule(-1, least_sd=0.02),
    "pose_score": _Rule(-1, least_sd=0.05),
    "thickness_mean_mm": _Rule(0, least_sd=0.1),
    "coverage": _Rule(-1, least_sd=0.03),
    "tsnr_median": _Rule(-1, least_sd=0.1, log_offset=0),
    "mean_fd_mm": _Rule(1, least_sd=0.2, log_offset=0.05),
    "censored_fraction": _Rule(1, least_sd=0.04),
}


def find_outliers(metrics: pd.DataFrame, animals: pd.Series) -> pd.Series:
    """For each row of one kind of scan, the metrics in which it stands out.

    The norm is that of the animals' medians, so an animal with many runs does not set it.
    """
    marks: dict[object, list[str]] = {row: [] for row in metrics.index}
    for name, rule in _RULES.items():
        values = metrics[name].astype(float) if name in metrics else pd.Series(dtype=float)
        if rule.log_offset is not None:
            values = np.log(values + rule.log_offset)
        typical = values.groupby(animals).median().dropna()
        if len(typical) < LEAST_ANIMALS:
            continue
        centre = typical.median()
        spread = 1.4826 * np.median(np.abs(typical - centre))
        scores = (values - centre) / max(spread, rule.least_sd)
        badness = scores * rule.bad_side if rule.bad_side else scores.abs()
        for row in metrics.index[badness > _LIMIT_IN_SDS]:
            marks[row].append(name)
    return pd.Series(marks, dtype=object)
