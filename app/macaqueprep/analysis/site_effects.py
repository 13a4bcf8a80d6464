"""How much sites differ in a table's signals, and how the animals lie before and after that."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats


@dataclass(frozen=True, eq=False)
class SiteEffects:
    # For each signal. NaN unless every animal has it.
    shares: np.ndarray  # of the variance that the covariates leave, beyond what chance gives
    p: np.ndarray
    # (animal, 2): the leading principal components of all signals, each in units of its SD.
    before: np.ndarray
    after: np.ndarray  # with each site's fitted effect taken away


def site_effects(
    values: np.ndarray, sites: np.ndarray, covariates: np.ndarray
) -> SiteEffects | None:
    """`values` is (animal, signal). None if nothing shows how animals vary within a site."""
    members = (sites[:, None] == np.unique(sites)[1:]).astype(float)
    members -= members.mean(axis=0)
    others = np.column_stack([covariates, np.ones(len(sites))])
    design = np.column_stack([members, others])
    is_known = np.isfinite(values).all(axis=0) & (np.ptp(values, axis=0) > 0)
    freedom, n_sites = len(design) - design.shape[1], members.shape[1]
    if not (freedom > 0 and n_sites and is_known.any()):
        return None
    scores = stats.zscore(values[:, is_known].astype(float))
    weights = linalg.lstsq(design, scores)[0]
    left = np.sum((scores - design @ weights) ** 2, axis=0) + 1e-30
    total = np.sum((scores - others @ linalg.lstsq(others, scores)[0]) ** 2, axis=0) + 1e-30
    shares, p = np.full((2, len(is_known)), np.nan)
    shares[is_known] = np.maximum(1 - left / freedom / (total / (freedom + n_sites)), 0)
    p[is_known] = stats.f.sf((total - left) / n_sites / (left / freedom), n_sites, freedom)
    after = scores - members @ weights[:n_sites]
    return SiteEffects(shares, p, _components(scores), _components(after))


def _components(scores: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(scores @ scores.T / scores.shape[1])
    return (directions * np.sqrt(np.maximum(variances, 0)))[:, :-3:-1]
