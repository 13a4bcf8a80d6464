"""One run's linear model, fitted by nilearn under each signal's own noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from nilearn.glm import OLSModel

from macaqueprep.analysis.denoising import orthonormal_basis
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.noise import NOISE_MODELS, Whitener, choose_noise_models

_SIGNALS_PER_FIT = 4096
_LEAST_VARIANCE = 1e-10  # in squared percent; under it, a signal does not vary


class _WhitenedModel(OLSModel):
    """As nilearn's ARModel, which would take the frames on either side of a gap for neighbours."""

    def __init__(self, design: np.ndarray, whitener: Whitener) -> None:
        self.whiten = whitener
        super().__init__(design)


@dataclass(frozen=True, eq=False)
class RunFit:
    conditions: list[str]
    effects: np.ndarray  # (signal, condition), in percent for each unit of the regressor
    noise_variance: np.ndarray  # for each signal; infinite where there are no data
    noise_model: np.ndarray  # for each signal, its place in `precisions`
    precisions: np.ndarray  # (noise model, condition, condition), at a noise variance of 1
    degrees_of_freedom: int

    def take(self, signals: np.ndarray) -> "RunFit":
        """The fit of these signals, where -1 stands for one with no data."""
        return replace(
            self,
            effects=self.effects[signals],
            noise_variance=np.where(signals >= 0, self.noise_variance[signals], np.inf),
            noise_model=self.noise_model[signals],
        )


def fit_run(
    signals: np.ndarray,
    design: Design,
    pool: Callable[[np.ndarray], np.ndarray],
    n_threads: int = 1,
) -> RunFit:
    """`signals` is (frame, signal), in scanner units. Each is scaled to percent of its mean."""
    matrix, kept, n_conditions = design.matrix, design.kept, len(design.conditions)
    basis = np.column_stack([orthonormal_basis(matrix), np.full(len(matrix), len(matrix) ** -0.5)])
    means = signals.mean(axis=0, dtype=np.float64, where=kept[:, None])
    with np.errstate(invalid="ignore"):
        chosen = choose_noise_models(signals, basis, kept, pool, n_threads)
    effects = np.zeros((len(means), n_conditions), np.float32)
    variances = np.full(len(means), np.inf, np.float32)
    precisions = np.zeros((len(NOISE_MODELS), n_conditions, n_conditions))
    for index in np.unique(chosen[means > 0]):
        model = _WhitenedModel(matrix, Whitener(NOISE_MODELS[index], kept))
        precisions[index] = condition_precision(model.whitened_design, n_conditions)
        members = np.flatnonzero((chosen == index) & (means > 0))
        for part in np.array_split(members, len(members) // _SIGNALS_PER_FIT + 1):
            result = model.fit(100 * (signals[np.ix_(kept, part)] / means[part] - 1))
            effects[part] = result.theta[:n_conditions].T
            # nilearn's dispersion counts columns, which is not the rank if two conditions coincide.
            variances[part] = (result.whitened_residuals**2).sum(0) / design.degrees_of_freedom
    variances[variances < _LEAST_VARIANCE] = np.inf
    return RunFit(
        design.conditions, effects, variances, chosen, precisions, design.degrees_of_freedom
    )


def condition_precision(matrix: np.ndarray, n_conditions: int) -> np.ndarray:
    """The inverse covariance of the first columns' weights, with the other columns fitted too."""
    others = np.linalg.qr(matrix[:, n_conditions:])[0]
    own = matrix[:, :n_conditions] - others @ (others.T @ matrix[:, :n_conditions])
    return own.T @ own
