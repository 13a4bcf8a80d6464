"""The gain of each day, as the dose of MION sets it for all responses at once."""

from collections.abc import Mapping

import numpy as np

from macaqueprep.analysis.design_columns import UnfitDesign
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import plain_mean

_CLEAR_T = 5.0  # of a voxel's mean over the days
_LEAST_VOXELS = 10
_LEAST_GAIN = 0.25  # a day with less has hardly responded, and its noise would be blown up
_BIWEIGHT_SDS = 3.0
_N_STEPS = 10


def session_gains(days: Mapping[str, Estimate], is_reference: np.ndarray) -> dict[str, float]:
    """With a mean of 1. A patch that changes by itself has no say, unless it is half of all.

    Raises `UnfitDesign`.
    """
    usual = plain_mean(list(days.values()))
    is_known = np.isfinite([day.effect for day in days.values()]).all(axis=0)
    is_used = is_reference & is_known & (np.abs(usual.t) > _CLEAR_T)
    if is_used.sum() < _LEAST_VOXELS:
        raise UnfitDesign(
            f"Only {is_used.sum()} voxel(s) of the reference respond clearly, so they cannot give "
            "the gain. Choose another --gain-region or --gain-contrast."
        )
    ratios = np.array([day.effect for day in days.values()])[:, is_used] / usual.effect[is_used]
    errors = np.sqrt([day.variance for day in days.values()])[:, is_used] / usual.effect[is_used]
    gains = np.median(ratios, axis=1, keepdims=True)
    for _ in range(_N_STEPS):
        # A voxel is judged by all its days together, so that every day is measured by the same.
        misfits = np.sqrt(np.mean(((ratios - gains) / errors) ** 2, axis=0))
        limit = _BIWEIGHT_SDS * np.quantile(misfits, 0.25) + 1e-9
        weights = np.maximum(1 - (misfits / limit) ** 2, 0) ** 2 / np.mean(errors**2, axis=0)
        gains = (ratios @ weights / weights.sum())[:, None]
    found = dict(zip(days, (gains[:, 0] / gains.mean()).tolist(), strict=True))
    if weak := [label for label, gain in found.items() if gain < _LEAST_GAIN]:
        raise UnfitDesign(
            f"In ses-{weak[0]}, the reference has {found[weak[0]]:.0%} of its usual response, "
            "which is too little to divide by. Reject that session, or choose another reference."
        )
    return found
