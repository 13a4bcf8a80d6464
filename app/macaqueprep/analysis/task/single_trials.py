"""Each event's own response, by least squares separate (Mumford et al., 2012).

An event is fitted beside one regressor for the other events of each condition. The noise and the
limit on motion are those of the run's main model.
"""

from dataclasses import replace

import numpy as np

from macaqueprep.analysis.task.design import LEAST_RESPONSE, Design
from macaqueprep.analysis.task.fitting import FittedNoise, RunFit
from macaqueprep.analysis.task.noise import CosineBasis, whitened_basis
from macaqueprep.analysis.task.responses import Event, typical_peak

_LEAST_OWN_SHARE = 1e-6  # of a regressor's squares; with less, others explain all of it


def trials_of(design: Design) -> list[Event]:
    return sorted((e for e in design.events if not e.is_modulator), key=lambda e: e.onset_s)


def fit_trials(design: Design, fit: RunFit, noise: FittedNoise) -> np.ndarray:
    """(trial, signal): each event's peak response in percent. NaN where it cannot be told."""
    trials = trials_of(design)
    cosines = CosineBasis(design.kept)
    peaks = np.array([typical_peak([e], design.is_mion, design.model.shape) for e in trials])
    units = np.column_stack([design.response_to([replace(e, amplitude=1)]) for e in trials])
    units = units[design.kept]
    is_seen = np.abs(units).max(axis=0) > LEAST_RESPONSE * peaks
    names = sorted({event.condition for event in trials})
    amplitudes = np.array([[e.amplitude * (e.condition == n) for n in names] for e in trials])
    of_drift = cosines.transform(np.linalg.qr(design.fixed_regressors)[0])
    fixed = np.hstack([of_drift, cosines.gaps()])
    units = cosines.transform(units)
    motion_mm = cosines.transform(design.bounded_motion_mm)

    effects = np.full((len(trials), len(fit.effects)), np.nan, np.float32)
    for number, power in enumerate(noise.powers):
        weights = power[:, None] ** -0.5
        basis = whitened_basis(fixed, weights)
        white = np.hstack([units, motion_mm]) * weights
        responses, motion = np.hsplit(white - basis @ (basis.T @ white), [len(trials)])
        ridge = np.eye(motion.shape[1]) / noise.motion_variances[number]
        readers = responses - motion @ np.linalg.solve(
            motion.T @ motion + ridge, motion.T @ responses
        )
        mixes = _separately(readers.T @ responses, amplitudes)
        members = np.flatnonzero((fit.noise_model == number) & np.isfinite(fit.noise_variance))
        estimators = (mixes @ (readers * weights).T).astype(np.float32)
        effects[:, members] = estimators @ noise.coefficients[:, members]
    return effects * np.where(is_seen, peaks, np.nan).astype(np.float32)[:, None]


def _separately(products: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """(trial, trial): the mix of all trials' projections that gives each one's weight.

    `products` are those of the trials' regressors, and `amplitudes` is (trial, condition).
    """
    mixes = np.full(products.shape, np.nan)
    for trial, own in enumerate(np.eye(len(products))):
        others = amplitudes * (1 - own)[:, None]
        shared = products @ others
        left = own - others @ np.linalg.lstsq(others.T @ shared, shared[trial], rcond=1e-10)[0]
        if (size := left @ products[trial]) > _LEAST_OWN_SHARE * products[trial, trial]:
            mixes[trial] = left / size
    return mixes
