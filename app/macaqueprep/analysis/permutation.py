"""What the largest statistic or cluster would be by chance, over runs, sessions or animals."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from macaqueprep.analysis.estimates import Estimate

_MOST_DRAWS = 2048  # all those of twelve units; a corrected p of 0.05 is then known to 0.005
_VALUES_PER_BATCH = 2**22
_LEAST_COUNTED_T = 1.5  # a smaller one gets a p of 1, which spares most of the counting
_MOST_CELLS = 4  # distinct values of a column that codes groups, or their interaction
_MOST_RATIO = 100.0  # of two variances in one signal, so that no freak decides their mean
# So few animals may vary more than they show, or only in a small part of the brain.
_TINY_GROUP, _TINY_GROUP_SPREAD = 3, 1.5
_TIE = 1 - 1e-5  # single precision must not part a statistic from its own permutation


@dataclass(frozen=True, eq=False)
class _Draws:
    """Ways to rearrange (unit, signal) `residuals`, as they change the model."""

    residuals: np.ndarray
    bases: np.ndarray  # (draw, column, unit)
    variances: np.ndarray  # (draw, unit): of the place that each unit's residual is put in


@dataclass(frozen=True, eq=False)
class LinearTest:
    """`values` is (animal, signal), and `design` is (animal, column) with a constant.

    The first column is tested, where all animals know the signal. Chance is drawn by flipping the
    signs of what the other columns leave (Winkler et al., 2014), and also by shuffling it, and the
    larger p counts. Flipping alone takes a small sample to be symmetric. Plain shuffling errs in
    a quarter of all studies where four animals vary twice as much as eight others, so a small
    group keeps its larger spread. Shuffling cannot change a mean, so that is only flipped.
    """

    values: np.ndarray
    design: np.ndarray
    blocks: np.ndarray  # a number for each animal. It is shuffled only with those that share it.

    @property
    def n_draws(self) -> int:
        return len(self._signs)

    @cached_property
    def estimate(self) -> Estimate:
        residuals, freedom = self._residuals
        reader = np.linalg.pinv(self.design)[0]
        effect, scale = reader @ residuals, reader @ reader
        squares = np.sum(residuals**2, axis=0)
        left = squares - effect**2 / scale
        is_tested = left > 1e-12 * np.nansum(np.square(self.values, dtype=float), axis=0)
        parts = (effect, scale * left / freedom, freedom)
        return Estimate(*(np.where(is_tested, part, np.nan) for part in parts))

    def corrected_p(self) -> np.ndarray:
        """Two-sided and family-wise, by the largest t."""
        observed = np.abs(self.estimate.t)
        return np.max([_share_as_large(null, observed) for null, _ in self._chances], axis=0)

    def fdr_p(self) -> np.ndarray:
        """The false discovery rate, from how often any signal's t is as large by chance."""
        p = np.max([shares for _, shares in self._chances], axis=0)
        is_tested = ~np.isnan(p)
        p[is_tested] = stats.false_discovery_control(p[is_tested])
        return p

    def corrected_p_within(self, families: np.ndarray) -> np.ndarray:
        """`families` numbers each signal's own."""
        if not families.any():
            return self.corrected_p()
        p = np.empty(len(families))
        for is_member in (families == family for family in np.unique(families)):
            p[is_member] = replace(self, values=self.values[:, is_member]).corrected_p()
        return p

    def critical_z(self, alpha: float) -> float:
        """The z past which `corrected_p` is at most `alpha`, if all signals share their units."""
        t = max(np.sort(null)[::-1][int(alpha * len(null))] for null, _ in self._chances) / _TIE
        return float(Estimate(np.array(float(t)), np.array(1.0), self._residuals[1].max()).z)

    def cluster_p(self, neighbours: sparse.csr_array, voxel_p: float) -> np.ndarray:
        """For each signal, the family-wise p of its cluster's mass. It is 1 outside any cluster."""
        freedom = self._residuals[1]
        distinct, places = np.unique(freedom, return_inverse=True)
        least_t = stats.t.isf(voxel_p / 2, distinct)[places]
        members, masses = _cluster_masses(np.nan_to_num(self.estimate.t) / least_t, neighbours)
        p = np.ones(len(freedom))
        p[members] = 0
        for draws in self._schemes if len(members) else ():
            largest = [
                _cluster_masses(t / least_t, neighbours)[1].max(initial=0)
                for batch in self._null_t(draws)
                for t in batch
            ]
            p[members] = np.maximum(p[members], _share_as_large(np.array(largest), masses))
        return p

    @cached_property
    def _chances(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._chance(draws) for draws in self._schemes]

    def _chance(self, draws: _Draws) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's largest t; and for each signal, the share of all t that reach its own."""
        observed = _TIE * np.abs(self.estimate.t)
        heights = np.sort(observed[observed > _LEAST_COUNTED_T])
        counts = np.zeros(len(heights) + 1)
        largest = []
        for t in map(np.abs, self._null_t(draws)):
            largest.append(t.max(axis=1))
            reached = np.searchsorted(heights, t[t > _LEAST_COUNTED_T], "right")
            counts += np.bincount(reached, minlength=len(counts))
        n_draws = len(draws.bases) * max(int(np.sum(~np.isnan(observed))), 1)
        shares = np.append(np.maximum(np.cumsum(counts[::-1])[::-1][1:], 1) / n_draws, 1)
        p = np.where(observed > _LEAST_COUNTED_T, shares[np.searchsorted(heights, observed)], 1)
        return np.concatenate(largest), np.where(np.isnan(observed), np.nan, p)

    @cached_property
    def _residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the model without the tested column, and 0 if unknown; and the degrees of freedom."""
        values = np.where(np.isfinite(self.values).all(axis=0), self.values, 0).astype(float)
        others = self._basis[:, :-1]
        freedom = np.full(values.shape[1], len(values) - self.design.shape[1])
        return values - others @ (others.T @ values), freedom

    @cached_property
    def _basis(self) -> np.ndarray:
        """Orthonormal, with what the tested column adds to the others last."""
        return np.linalg.qr(np.roll(self.design, -1, axis=1))[0]

    @cached_property
    def _signs(self) -> np.ndarray:
        return _sign_flips(len(self.values))

    @cached_property
    def _spreads(self) -> np.ndarray:
        """For each animal: 1, or in a small group its SD over that of the others, if that is more.

        All signals together give it, since so few animals say little in one.
        """
        weights = np.linalg.pinv(self.design)[0] ** 2
        is_heavy = weights > 1.001 * weights.mean()
        has_groups = len(np.unique(self.design[:, 0].round(9))) <= _MOST_CELLS
        is_tested = np.isfinite(self.estimate.effect)
        if not (has_groups and is_tested.any() and 0 < 2 * is_heavy.sum() < len(weights)):
            return np.ones(len(weights))
        residuals = self._residuals[0][:, is_tested]
        squares = (residuals - self._basis @ (self._basis.T @ residuals)) ** 2
        freedoms = 1 - np.sum(self._basis**2, axis=1)
        few, others = (
            squares[own].sum(axis=0) / freedoms[own].sum() for own in (is_heavy, ~is_heavy)
        )
        freedom = max(freedoms[~is_heavy].sum(), 3)
        ratio = np.mean(np.minimum(few / (others + 1e-30), _MOST_RATIO)) * (freedom - 2) / freedom
        is_tiny = is_heavy.sum() <= min(_TINY_GROUP, len(weights) / 3)
        return np.where(is_heavy, max(np.sqrt(ratio), _TINY_GROUP_SPREAD if is_tiny else 1), 1)

    @cached_property
    def _schemes(self) -> list[_Draws]:
        residuals, basis, spreads = self._residuals[0], self._basis.T, self._spreads
        flips = _Draws(residuals, self._signs[:, None] * basis, np.ones_like(self._signs))
        if not np.ptp(self.design[:, 0]):
            return [flips]
        orders = np.tile(np.arange(len(self.values)), (_MOST_DRAWS, 1))
        random = np.random.default_rng(0)
        for is_member in (self.blocks == block for block in np.unique(self.blocks)):
            orders[1:, is_member] = random.permuted(orders[1:, is_member], axis=1)
        others = np.linalg.qr(basis[:-1].T / spreads[:, None])[0]
        alike = residuals / spreads[:, None]
        alike -= others @ (others.T @ alike)
        return [
            flips,
            _Draws(alike, (basis * spreads)[:, orders].swapaxes(0, 1), spreads[orders] ** 2),
        ]

    def _null_t(self, draws: _Draws) -> Iterator[np.ndarray]:
        """(draw, signal), in batches. It is 0 for a signal that is not tested."""
        lengths = np.linalg.norm(draws.residuals, axis=0) + 1e-30
        units = (draws.residuals / lengths * np.isfinite(self.estimate.effect)).astype(np.float32)
        squares, freedom = units**2, self._residuals[1].astype(np.float32)
        n_draws = len(draws.bases)
        n_batches = min(n_draws * units.shape[1] // _VALUES_PER_BATCH + 1, n_draws)
        for batch in np.array_split(np.arange(n_draws), n_batches):
            left = draws.variances[batch].astype(np.float32) @ squares
            for column in draws.bases[batch].swapaxes(0, 1):
                tested = np.ascontiguousarray(column, np.float32) @ units
                left -= tested**2
            yield tested * np.sqrt(freedom / np.maximum(left, 1e-4))


@dataclass(frozen=True, eq=False)
class FlippedUnits:
    """The (unit, signal) parts of a mixed-effects `estimate`, whose signs chance can flip.

    Flipping is exact only for a statistic that each flip can have anew. So clusters are weighed by
    a weighted t test over the units, and keep the signals where the estimate passes too.
    """

    effects: np.ndarray
    variances: np.ndarray  # infinite where a unit has no value
    estimate: Estimate

    @property
    def n_units(self) -> int:
        return len(self.effects)

    @property
    def n_draws(self) -> int:
        return len(_sign_flips(self.n_units))

    def cluster_p(self, neighbours: sparse.csr_array, voxel_p: float) -> np.ndarray:
        """For each signal, the family-wise p of its cluster's mass. It is 1 outside any cluster."""
        flips = self._heights(voxel_p)
        observed = next(flips)
        members, masses = _cluster_masses(observed, neighbours)
        p = np.ones(len(observed))
        if len(members):
            largest = [_cluster_masses(own, neighbours)[1].max(initial=0) for own in flips]
            p[members] = _share_as_large(np.array([masses.max(), *largest]), masses)
        return np.where(np.sign(observed) * self.estimate.z >= stats.norm.isf(voxel_p / 2), p, 1)

    def _heights(self, voxel_p: float) -> Iterator[np.ndarray]:
        """Each flip's t over the least that forms a cluster. The first flips nothing."""
        weights = 1 / self.variances
        lengths = np.sqrt(weights.sum(axis=0) * np.sum(weights * self.effects**2, axis=0)) + 1e-30
        parts = (weights * self.effects / lengths).astype(np.float32)
        freedom = np.count_nonzero(weights, axis=0) - 1
        steps = np.arange(1, self.n_units + 1)
        scales = np.append(0, np.sqrt(steps) / stats.t.isf(voxel_p / 2, steps))[freedom.clip(0)]
        for signs in _sign_flips(self.n_units):
            cosines = signs @ parts
            yield scales * cosines / np.sqrt(np.maximum(1 - cosines**2, 1e-4))


def _sign_flips(n_units: int) -> np.ndarray:
    """(draw, unit) signs: all if they are few, and always the data as they are."""
    if 2 ** (n_units - 1) <= _MOST_DRAWS:
        signs = [(1, *others) for others in itertools.product((1, -1), repeat=n_units - 1)]
        return np.array(signs, np.float32)
    drawn = np.random.default_rng(0).choice((1, -1), (_MOST_DRAWS - 1, n_units))
    return np.vstack([np.ones(n_units), drawn]).astype(np.float32)


def _share_as_large(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    n_as_large = len(null) - np.searchsorted(np.sort(null), _TIE * observed)
    return np.where(np.isnan(observed), np.nan, np.maximum(n_as_large, 1) / len(null))


def _cluster_masses(
    heights: np.ndarray, neighbours: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The signals past 1 or -1, and for each the summed heights of its cluster of one sign."""
    members = np.flatnonzero(np.abs(heights) >= 1)
    if not len(members):
        return members, np.empty(0)
    own = heights[members]
    links = neighbours[members][:, members]
    starts = np.repeat(np.arange(len(members)), np.diff(links.indptr))
    links.data = own[starts] * own[links.indices] > 0
    links.eliminate_zeros()
    clusters = connected_components(links, directed=False)[1]
    return members, np.bincount(clusters, np.abs(own))[clusters]


def voxel_neighbours(mask: np.ndarray) -> sparse.csr_array:
    """(voxel, voxel), for those of the mask that share a face."""
    numbers = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    sheets = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    pairs = np.hstack([np.stack([own[1:].ravel(), own[:-1].ravel()]) for own in sheets])
    return linked(pairs[:, (pairs >= 0).all(axis=0)], int(mask.sum()))


def linked(pairs: np.ndarray, n_signals: int) -> sparse.csr_array:
    """From a (2, link) array. Each link is held one way round."""
    return sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (n_signals, n_signals))
