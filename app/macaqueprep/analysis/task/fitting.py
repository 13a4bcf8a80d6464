"""One run's task model, by generalised least squares on its kept frames.

Regressing motion in full costs power wherever motion resembles the task, even where it leaves no
trace. Its weights are therefore random effects. Their variance is the largest that the residuals
around a voxel allow, up to what a movement can physically cause. It is raised where the motion
that most resembles the task leaves a larger trace than the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from macaqueprep.analysis.motion_regressors import LEAST_FOLLOWING_MM, MOST_PERCENT_PER_MM
from macaqueprep.analysis.task.blocks import BlockFit, block_shapes, effect_loads, uncorrelated
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.noise import CosineBasis, Pool, estimate_spectra, whitened_basis
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.threads import map_in_threads, map_over_voxels

_SIGNALS_PER_FIT = 2048
_LEAST_VARIANCE = 1e-10  # in squared percent; under it, a signal does not vary
_RANK_TOLERANCE = 1e-12  # of a sum of squares; a weaker direction is rounding error

# Variances of motion's weights, in noise variances per squared millimetre.
_PRIOR_VARIANCES = 3.0 ** np.arange(-3, 14)
_N_JUDGED_ALONE = 2
_N_POOLED = 10  # about how many independent voxels one pooled value stands for
_PLAUSIBLE_LOG_LIKELIHOOD = 1.0  # under the best
_CLEAR_LOG_LIKELIHOOD = 0.5  # by which a direction alone must prefer a larger variance


@dataclass(frozen=True, eq=False)
class RunFit:
    conditions: list[str]
    effects: np.ndarray  # (signal, condition), in percent for each unit of the regressor
    noise_variance: np.ndarray  # for each signal; infinite where there are no data
    noise_model: np.ndarray  # for each signal, its place in `precisions`
    precisions: np.ndarray  # (noise model, condition, condition), at a noise variance of 1
    degrees_of_freedom: int
    blocks: BlockFit | None = None  # None with time courses
    # What regressing the motion in full would take from `effects`; and for each noise model, the
    # (condition, condition) covariance of that at a noise variance of 1.
    spared: np.ndarray | None = None
    spared_covariances: np.ndarray | None = None

    def take(self, signals: np.ndarray) -> "RunFit":
        """The fit of these signals, where -1 stands for one with no data."""
        return replace(
            self,
            effects=self.effects[signals],
            noise_variance=np.where(signals >= 0, self.noise_variance[signals], np.inf),
            noise_model=self.noise_model[signals],
            blocks=self.blocks and self.blocks.take(signals),
            spared=None if self.spared is None else self.spared[signals],
        )


@dataclass(frozen=True, eq=False)
class FittedNoise:
    """What a second model of the same signals needs. Its arrays are by frequency."""

    coefficients: np.ndarray  # (frequency, signal), in percent
    powers: np.ndarray  # (noise model, frequency), with a mean of 1
    motion_variances: np.ndarray  # for each noise model: the prior of the bounded motion
    peaks: np.ndarray  # for each condition, how far the noise peaks at its own frequencies


def joined_fits(fits: Sequence[RunFit]) -> RunFit:
    """Of one design, on several sets of signals, which follow one another."""
    firsts = np.cumsum([0, *(len(fit.precisions) for fit in fits)])
    names = ("effects", "noise_variance", "precisions", "spared", "spared_covariances")
    return replace(
        fits[0],
        blocks=BlockFit.joined([fit.blocks for fit in fits if fit.blocks]),
        noise_model=np.concatenate([fit.noise_model + firsts[n] for n, fit in enumerate(fits)]),
        **{name: np.concatenate([getattr(fit, name) for fit in fits]) for name in names},
    )


def fit_run(
    signals: np.ndarray, design: Design, pool: Pool | None = None, n_threads: int = 1
) -> tuple[RunFit, FittedNoise]:
    """`signals` is (frame, signal), in scanner units. Each is scaled to percent of its mean."""
    cosines = CosineBasis(design.kept)
    coefficients = percent_coefficients(signals, cosines, n_threads)
    blocks = block_shapes(design)
    responses, bounded_mm, shapes, differences = (
        cosines.transform(columns)
        for columns in (
            design.matrix[:, : len(design.conditions)],
            design.bounded_motion_mm,
            design.other_shapes,
            blocks.columns,
        )
    )
    fixed = cosines.fixed_basis(design.fixed_regressors)
    of_responses, _ = _split(responses, fixed)
    of_motion, _ = _split(bounded_mm, np.hstack([fixed, of_responses]))
    nuisance = np.hstack([fixed, of_motion])
    of_shapes, _ = _split(shapes, np.hstack([nuisance, of_responses]))
    spectra = estimate_spectra(coefficients, of_responses, nuisance, of_shapes, pool, n_threads)

    n_signals = signals.shape[1]
    variances = np.empty(n_signals)
    by_response = np.empty((responses.shape[1], n_signals))
    by_motion = np.empty((bounded_mm.shape[1], n_signals))
    together = np.empty((len(_PRIOR_VARIANCES), n_signals), np.float32)
    n_alone = _count_like_the_task(of_responses.T @ bounded_mm, int(design.kept.sum()))
    alone = np.empty((n_alone, *together.shape), np.float32)

    regressors = (fixed, responses, bounded_mm, shapes)
    typical = _WhitenedModel(*regressors, differences, np.exp(np.log(spectra.powers).mean(axis=0)))
    rotation = uncorrelated(blocks, typical.block_covariance)
    by_block = np.empty((differences.shape[1], n_signals), np.float32)
    block_variances = np.empty((len(spectra.powers), len(by_block)))

    def fit_class(index: int) -> _Overlap:
        model = _WhitenedModel(*regressors, differences @ rotation, spectra.powers[index])
        block_variances[index] = np.diag(model.block_covariance)
        members = np.flatnonzero(spectra.classes == index)
        for part in np.array_split(members, len(members) // _SIGNALS_PER_FIT + 1):
            *parts, left = model.project(coefficients[:, part])
            by_response[:, part], by_motion[:, part], by_block[:, part] = parts
            variances[part] = np.maximum(left / design.degrees_of_freedom, _LEAST_VARIANCE)
            scores = by_motion[:, part] / np.sqrt(variances[part])
            together[:, part], alone[..., part] = model.overlap.log_likelihoods(scores, n_alone)
        return model.overlap

    overlaps = map_in_threads(fit_class, range(len(spectra.powers)), n_threads)
    priors = np.zeros(n_signals, np.intp)
    if bounded_mm.shape[1]:
        priors = _choose_priors(together, alone, variances, pool)
    kinds, chosen = np.unique(spectra.classes * len(_PRIOR_VARIANCES) + priors, return_inverse=True)
    effects = np.empty((n_signals, len(design.conditions)), np.float32)
    spared = np.empty_like(effects)
    precisions, spared_covariances = [], []
    for number, kind in enumerate(kinds):
        index, prior = divmod(kind, len(_PRIOR_VARIANCES))
        members = np.flatnonzero(chosen == number)
        effects[members], precision = overlaps[index].solve(
            by_response[:, members], by_motion[:, members], _PRIOR_VARIANCES[prior]
        )
        precisions.append(precision)
        reader = overlaps[index].spared_reader(_PRIOR_VARIANCES[prior])
        spared[members] = (reader @ by_motion[:, members]).T
        spared_covariances.append(reader @ reader.T)
    variances[variances <= _LEAST_VARIANCE] = np.inf
    classes, priors = np.divmod(kinds, len(_PRIOR_VARIANCES))
    block_fit = None
    if not design.model.is_fir:
        loads = effect_loads(blocks, typical.block_leaks)
        block_fit = BlockFit(blocks.conditions, by_block.T, block_variances[classes], loads)
    fit = RunFit(
        design.conditions,
        effects,
        variances.astype(np.float32),
        chosen,
        np.array(precisions),
        design.degrees_of_freedom,
        block_fit,
        spared,
        np.array(spared_covariances),
    )
    # Whitening moves weight away from a peak, so only one under most of the response counts.
    shares = (responses - fixed @ (fixed.T @ responses)) ** 2
    peaks = shares.sum(axis=0) / (1 / spectra.peaks @ shares + 1e-30)
    powers = spectra.powers[classes] / spectra.powers[classes].mean(axis=1, keepdims=True)
    return fit, FittedNoise(coefficients, powers, np.asarray(_PRIOR_VARIANCES)[priors], peaks)


def percent_coefficients(
    signals: np.ndarray, cosines: CosineBasis, n_threads: int = 1
) -> np.ndarray:
    """(frequency, signal). A signal that is missing, or whose mean is not positive, is all 0."""

    def transform(part: np.ndarray, piece: slice) -> None:
        values = part[cosines.kept]
        means = values.mean(axis=0, dtype=np.float64).astype(values.dtype)
        is_known = np.isfinite(means) & (means > 0)
        values[:, ~is_known] = means[~is_known] = 1
        coefficients[:, piece] = cosines.transform((values - means) * (100 / means))

    coefficients = large_arrays.zeros((len(np.trim_zeros(cosines.kept)), signals.shape[1]), "F")
    map_over_voxels(transform, signals, n_threads)
    return coefficients


class _WhitenedModel:
    """The model under one noise spectrum. Its arrays are (frequency, column).

    The `fixed` regressors are fitted first, then the responses, then the motion. So whatever
    motion and a response have in common can be shared out afterwards.
    """

    def __init__(
        self,
        fixed: np.ndarray,
        responses: np.ndarray,
        motion_mm: np.ndarray,
        other_shapes: np.ndarray,
        block_differences: np.ndarray,
        power: np.ndarray,
    ) -> None:
        self._weights = np.sqrt(np.mean(power) / power)[:, None]
        of_fixed = whitened_basis(fixed, self._weights)
        of_responses, responses = _split(responses * self._weights, of_fixed)
        motion_mm = motion_mm * self._weights
        of_motion, motion = _split(motion_mm, np.hstack([of_fixed, of_responses]))
        self.overlap = _Overlap(responses, of_responses.T @ motion_mm, motion)
        basis = np.hstack([of_responses, of_motion, of_fixed])
        basis = np.hstack([basis, _split(other_shapes * self._weights, basis)[0]])
        white = block_differences * self._weights
        self.block_leaks = self.overlap.per_condition @ of_responses.T @ white
        of_blocks, blocks = _split(white, basis)
        # The ridge gives what cannot be told a huge variance.
        ridge = _RANK_TOLERANCE * np.diag(np.sum(white**2, axis=0) + 1e-18)
        self.block_covariance = np.linalg.inv(blocks.T @ blocks + ridge)
        self._per_block = self.block_covariance @ blocks.T @ of_blocks.T
        self._basis = basis

    def project(self, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
        """The parts along responses and motion, the blocks' differences, and residual squares."""
        white = coefficients * self._weights
        parts = self._basis.T @ white
        left = np.einsum("fs,fs->s", white, white) - np.einsum("ps,ps->s", parts, parts)
        by_response, by_motion, _ = np.split(parts, np.cumsum(self.overlap.shared.shape))
        return by_response, by_motion, self._per_block @ white, left


@dataclass(frozen=True, eq=False)
class _Overlap:
    """The whitened regressors, in the orthonormal bases that the signals were projected on."""

    responses: np.ndarray  # (response basis, condition)
    shared: np.ndarray  # (response basis, motion)
    motion: np.ndarray  # (motion basis, motion), with orthogonal rows

    def log_likelihoods(self, scores: np.ndarray, n_alone: int) -> tuple[np.ndarray, np.ndarray]:
        """Of each prior variance: from all motion, and from each direction like the task alone."""
        together = _prior_log_likelihoods(scores, np.sum(self.motion**2, axis=1))
        like_the_task = np.linalg.svd(self.shared, full_matrices=False)[2][:n_alone]
        readers = like_the_task @ np.linalg.pinv(self.motion)
        errors = np.linalg.norm(readers, axis=1, keepdims=True) + 1e-12
        alone = [
            _prior_log_likelihoods(reader[None] @ scores / error, error**-2)
            for reader, error in zip(readers, errors, strict=True)
        ]
        return together, np.reshape(alone, (len(readers), *together.shape))

    def solve(
        self, by_response: np.ndarray, by_motion: np.ndarray, prior_variance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (signal, condition) effects, and their precision at a noise variance of 1."""
        motion, shared = self.motion, self.shared
        motion_covariance = self._motion_covariance(prior_variance)
        cleaned = by_response - shared @ motion_covariance @ motion.T @ by_motion
        covariance = np.eye(len(shared)) + shared @ motion_covariance @ shared.T
        precision = self.responses.T @ np.linalg.solve(covariance, self.responses)
        return (self.per_condition @ cleaned).T, precision

    def spared_reader(self, prior_variance: float) -> np.ndarray:
        """(condition, motion basis): gives `solve`'s effects less those with no limit on motion."""
        limited = self._motion_covariance(prior_variance) @ self.motion.T
        return self.per_condition @ self.shared @ (np.linalg.pinv(self.motion) - limited)

    def _motion_covariance(self, prior_variance: float) -> np.ndarray:
        motion = self.motion
        return np.linalg.inv(motion.T @ motion + np.eye(len(motion)) / prior_variance)

    @cached_property
    def per_condition(self) -> np.ndarray:
        return np.linalg.pinv(self.responses)


def _split(columns: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of what the columns add to the `known` one, and the columns in it.

    Where they add fewer directions than there are columns, the rest is 0 in both.
    """
    sizes = np.linalg.norm(columns, axis=0)
    basis, lengths, mixes = np.linalg.svd(columns - known @ (known.T @ columns), False)
    is_real = lengths**2 > _RANK_TOLERANCE * (mixes**2 @ sizes**2)
    return basis * is_real, (lengths * is_real)[:, None] * mixes


def condition_precision(matrix: np.ndarray, n_conditions: int) -> np.ndarray:
    """The inverse covariance of the first columns' weights, with the other columns fitted too."""
    others = np.linalg.qr(matrix[:, n_conditions:])[0]
    own = matrix[:, :n_conditions] - others @ (others.T @ matrix[:, :n_conditions])
    return own.T @ own


def _prior_log_likelihoods(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(prior variance, signal), from (direction, signal) t values of independent directions.

    `information` is each direction's sum of squares, after whitening and the other regressors.
    """
    spreads = 1 + np.outer(_PRIOR_VARIANCES, information)
    values = -0.5 * (np.log(spreads).sum(axis=1, keepdims=True) + (1 / spreads) @ scores**2)
    return values.astype(np.float32)


def _count_like_the_task(shared_mm: np.ndarray, n_frames: int) -> int:
    """How many mixes of motion really follow the task, and would do harm if under-regressed.

    They must each be judged alone, or harmless directions would outvote them. `shared_mm` is
    (response, motion), in an orthonormal basis of the responses.
    """
    following_mm = np.linalg.svd(shared_mm, compute_uv=False) / np.sqrt(n_frames)
    return min(int(np.sum(following_mm >= LEAST_FOLLOWING_MM)), _N_JUDGED_ALONE)


def _choose_priors(
    together: np.ndarray, alone: np.ndarray, noise_variances: np.ndarray, pool: Pool | None
) -> np.ndarray:
    """For each signal, its place in `_PRIOR_VARIANCES`.

    The log likelihoods are of all directions `together`, and of each one like the task `alone`.
    """
    together = _pooled(together, pool)
    is_plausible = together >= together.max(axis=0) - _PLAUSIBLE_LOG_LIKELIHOOD
    chosen = len(_PRIOR_VARIANCES) - 1 - is_plausible[::-1].argmax(axis=0)
    for own in alone:
        own = _pooled(own, pool)
        lead = own.max(axis=0) - np.take_along_axis(own, chosen[None], axis=0)[0]
        # One direction says little of its variance, so a clear trace gets the benefit of the doubt.
        raised = np.where(lead > _CLEAR_LOG_LIKELIHOOD, own.argmax(axis=0) + 1, 0)
        chosen = np.maximum(chosen, raised)
    possible = np.searchsorted(_PRIOR_VARIANCES, MOST_PERCENT_PER_MM**2 / noise_variances)
    return np.minimum(chosen, np.minimum(possible, len(_PRIOR_VARIANCES) - 1))


def _pooled(likelihoods: np.ndarray, pool: Pool | None) -> np.ndarray:
    if pool is None:
        return likelihoods
    return likelihoods + _N_POOLED * np.array([pool(row) for row in likelihoods])
