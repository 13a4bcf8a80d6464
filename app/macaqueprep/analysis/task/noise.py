"""The noise's spectrum, read from the residuals, so that it may have any shape.

Cosine coefficients of stationary noise are nearly independent. Whitening is therefore a weight on
each, and a censored frame gets a regressor of its own, which is the same as leaving it out.

The spectrum has three layers: a smooth curve for the whole run; the narrow peaks that stand out
from it, such as aliased breathing; and each signal's own departure, as far as that is reliable.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, ndimage
from scipy.cluster import vq

from macaqueprep.spatial.threads import map_over_voxels

POOLING_FWHM_MM = 5.0  # one voxel's own estimate is noisy enough to add false positives
TRUSTED_FREEDOM = 20  # with fewer, two bands cannot follow the slope of slow noise
_LEAST_FREEDOM = 5  # with fewer, the noise is taken to be white
_FIRST_BAND_FREEDOM = 6.0  # each further band is as wide as all before it
_N_SAMPLED_SIGNALS = 1000  # they give the whole run's power at one frequency to 5%
_ALIKE_LOG_POWER = 0.3
_N_ROUNDS = 5
_STEEPEST_SLOPE = -2.0  # of log power on log frequency, as in a random walk
_PEAK_SDS = 3.0
_PEAK_REACH = 15  # frequency steps to each side that a peak is compared with
_NEARBY_SD = 2.0  # in frequency steps
_WIDEST_RANGE = 1e6  # of power; a filtered series has none at some frequencies
_STRONG_RESPONSE_F = 50.0  # such a signal's misfit would pass for a peak of the noise
_FEWEST_CLASSES, _MOST_CLASSES = 6, 32
_OPERATIONS_FOR_CLASSES = (
    2e9  # each class has a factorisation, which many censored frames make slow
)

Pool = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class CosineBasis:
    """Over the frames from the first kept one to the last."""

    kept: np.ndarray

    @property
    def _kept_in_span(self) -> np.ndarray:
        return np.trim_zeros(self.kept)

    def transform(self, values: np.ndarray) -> np.ndarray:
        """From (kept frame, column) to (frequency, column)."""
        placed = np.zeros((len(self._kept_in_span), values.shape[1]), values.dtype)
        placed[self._kept_in_span] = values
        return fft.dct(placed, axis=0, norm="ortho", overwrite_x=True)

    def fixed_basis(self, regressors: np.ndarray) -> np.ndarray:
        """(frequency, column): these, made orthonormal, and one that leaves out each gap."""
        frames = np.arange(len(self._kept_in_span))
        gaps = fft.dct(1.0 * (frames[:, None] == frames[~self._kept_in_span]), axis=0, norm="ortho")
        return np.hstack([self.transform(np.linalg.qr(regressors)[0]), gaps])


@dataclass(frozen=True, eq=False)
class NoiseSpectra:
    powers: np.ndarray  # (class, frequency), up to each signal's own variance
    classes: np.ndarray  # for each signal
    peaks: np.ndarray  # for each frequency, the whole run's power over its smooth curve


def estimate_spectra(
    coefficients: np.ndarray,
    responses: np.ndarray,
    nuisance: np.ndarray,
    other_shapes: np.ndarray,
    pool: Pool | None,
    n_threads: int = 1,
) -> NoiseSpectra:
    """`coefficients` is (frequency, signal), all 0 for a signal that is missing.

    A regression takes noise with it, so each frequency's residual power is set against what the
    regressors leave of it. The three (frequency, column) arrays are orthonormal together, but for
    columns of 0. `pool` shares estimates among neighbours. Without it, the signals are regions.
    """
    present = np.flatnonzero(coefficients.any(axis=0))
    model = _real_columns(responses, nuisance)
    regressors = _real_columns(model, other_shapes)
    n_frequencies, n_signals = coefficients.shape
    if not len(present) or n_frequencies - regressors.shape[1] < _LEAST_FREEDOM:
        flat = np.ones(n_frequencies)
        return NoiseSpectra(flat[None], np.zeros(n_signals, np.intp), flat)
    sample = coefficients[:, present[:: len(present) // _N_SAMPLED_SIGNALS + 1]]
    sample = sample[:, _is_quiet(sample, responses, regressors)]
    bands = _Bands.of(_freedom_left(regressors))
    # Quiet signals need no other shapes, which would hide the noise beside the task's frequency.
    levels, detail = _whole_run(sample, model, bands)
    power = bands.power(levels, detail)
    residuals = _Residuals(regressors, power)
    departures = _departures(coefficients, residuals, bands, present, pool, n_threads)
    affordable = _OPERATIONS_FOR_CLASSES / (n_frequencies * regressors.shape[1] ** 2)
    n_classes = int(np.clip(affordable, _FEWEST_CLASSES, _MOST_CLASSES))
    centres, classes = _classify(departures, present, n_classes)
    powers = np.array([bands.power(levels + centre, detail) for centre in centres])
    # scipy's median filter goes wrong on a run that is shorter than its window.
    around = sliding_window_view(np.pad(power, _PEAK_REACH, "edge"), 2 * _PEAK_REACH + 1)
    return NoiseSpectra(powers, classes, power / np.median(around, axis=1))


def typical_power(coefficients: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """The smooth spectrum of the median signal, which a response that is not modelled leaves be.

    `coefficients` is (frequency, signal), and `regressors` are orthonormal.
    """
    sample = coefficients[:, :: coefficients.shape[1] // _N_SAMPLED_SIGNALS + 1]
    bands = _Bands.of(_freedom_left(regressors))
    levels = np.zeros(len(bands.centres))
    no_peaks = np.zeros(len(sample))
    for _ in range(_N_ROUNDS):
        residuals = _Residuals(regressors, bands.power(levels, no_peaks))
        squares = np.median(bands.members @ residuals.squares(sample), axis=1)
        levels += np.log(squares / (bands.members @ residuals.freedom) + 1e-6)
    return bands.power(levels, no_peaks)


def whitened_basis(orthonormal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the weighted columns. Their condition allows the quick Cholesky."""
    white = orthonormal * weights
    factor = np.linalg.cholesky(white.T @ white)
    return linalg.solve_triangular(factor, white.T, lower=True, check_finite=False).T


def _freedom_left(orthonormal: np.ndarray) -> np.ndarray:
    """At each frequency, after these regressors."""
    return np.maximum(1 - np.sum(orthonormal**2, axis=1), 0)


def _real_columns(*parts: np.ndarray) -> np.ndarray:
    columns = np.hstack(parts)
    return columns[:, columns.any(axis=0)]


def _is_quiet(sample: np.ndarray, responses: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """True for signals with no strong response, and at least for the quietest quarter."""
    left = np.sum((sample - regressors @ (regressors.T @ sample)) ** 2, axis=0)
    variances = left / (len(regressors) - regressors.shape[1]) + 1e-30
    f = np.sum((responses.T @ sample) ** 2, axis=0) / responses.shape[1] / variances
    return f <= max(_STRONG_RESPONSE_F / responses.shape[1] ** 0.5, np.quantile(f, 0.25))


class _Residuals:
    """Of a fit to whitened coefficients."""

    def __init__(self, regressors: np.ndarray, power: np.ndarray) -> None:
        weights = power[:, None] ** -0.5
        basis = whitened_basis(regressors, weights)
        self.freedom = _freedom_left(basis)
        self._weights = weights.astype(np.float32)
        self._basis = basis.astype(np.float32)

    def squares(self, coefficients: np.ndarray) -> np.ndarray:
        """(frequency, signal), scaled so that white noise gives `freedom`."""
        white = coefficients * self._weights
        white -= self._basis @ (self._basis.T @ white)
        white *= white
        return white * np.float32(self.freedom.sum()) / (white.sum(axis=0) + np.float32(1e-20))


@dataclass(frozen=True, eq=False)
class _Bands:
    """About an octave each, and none with so few degrees of freedom that it would be all noise."""

    members: np.ndarray  # (band, frequency), 0 or 1
    centres: np.ndarray  # in log frequency
    log_frequencies: np.ndarray

    @classmethod
    def of(cls, freedom: np.ndarray) -> "_Bands":
        first = min(_FIRST_BAND_FREEDOM, freedom.sum() / 2.5)
        n_bands = int(np.log2(freedom.sum() / first) + 1.5)
        ends = np.geomspace(first, freedom.sum(), n_bands)
        members = np.eye(n_bands)[np.searchsorted(ends[:-1], np.cumsum(freedom) - freedom / 2)].T
        log_frequencies = np.log(np.arange(len(freedom)) + 1.0)
        centres = members @ (freedom * log_frequencies) / (members @ freedom)
        return cls(members, centres, log_frequencies)

    def curve(self, levels: np.ndarray) -> np.ndarray:
        """For each frequency, from a level for each band."""
        return np.interp(self.log_frequencies, self.centres, levels)

    def power(self, levels: np.ndarray, detail: np.ndarray) -> np.ndarray:
        """From log power by band and by frequency. It goes on rising below the first band."""
        slope = (levels[1] - levels[0]) / (self.centres[1] - self.centres[0])
        below = np.minimum(self.log_frequencies - self.centres[0], 0)
        power = np.exp(self.curve(levels) + np.clip(slope, _STEEPEST_SLOPE, 0) * below + detail)
        return np.maximum(power / power.max(), 1 / _WIDEST_RANGE)


def _whole_run(
    sample: np.ndarray, regressors: np.ndarray, bands: _Bands
) -> tuple[np.ndarray, np.ndarray]:
    """The log power that leaves white residuals: a level for each band, and narrow detail."""
    levels = np.zeros(len(bands.centres))
    detail = np.zeros(len(sample))
    for _ in range(_N_ROUNDS):
        residuals = _Residuals(regressors, bands.power(levels, detail))
        squares = residuals.squares(sample).mean(axis=1, dtype=float)
        change = np.log(bands.members @ squares / (bands.members @ residuals.freedom) + 1e-6)
        levels += change
        detail += _narrow_peaks(squares / np.exp(bands.curve(change)), residuals.freedom)
    return levels, detail + _doubt(bands.power(levels, detail), residuals.freedom)


def _doubt(power: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Added log power. What the regressors hide may be as strong as the frequencies around it."""
    sums, counts = ndimage.gaussian_filter1d([power * freedom, freedom], _NEARBY_SD, axis=1)
    return np.log1p((1 - freedom) * np.maximum(sums / (counts + 1e-6) / power - 1, 0))


def _narrow_peaks(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The log of residual power, where it departs from 1 by more than chance explains."""
    is_free = freedom > 0.5 * np.median(freedom)
    ratios = np.log(squares[is_free] / freedom[is_free] + 1e-6)
    # Neighbouring frequencies have like power and independent errors.
    chance_sd = np.median(np.abs(np.diff(ratios))) / 0.954
    window = np.array([0.5, 1, 0.5])
    near_freedom = ndimage.convolve1d(freedom, window)
    # Where the regressors take nearly all, the frequencies further off must speak.
    wide_squares, wide_freedom = (
        ndimage.gaussian_filter1d([squares, freedom], _NEARBY_SD, axis=1) + 0.02
    )
    near_squares = ndimage.convolve1d(squares, window) + 0.5 * wide_squares / wide_freedom
    excess = np.log(near_squares / (near_freedom + 0.5))
    limit = _PEAK_SDS * chance_sd / np.sqrt(near_freedom + 0.5)
    return excess * np.maximum(1 - limit**2 / (excess**2 + 1e-12), 0)


def _departures(
    coefficients: np.ndarray,
    residuals: _Residuals,
    bands: _Bands,
    present: np.ndarray,
    pool: Pool | None,
    n_threads: int,
) -> np.ndarray:
    """(signal, band): the log of each signal's power over the whole run's.

    Each band is measured twice, at alternate frequencies. Their disagreement shows how much of a
    departure is chance, however alike neighbouring signals are.
    """
    # Sine and cosine of one frequency go together, where there are enough to spare.
    step = 2 if residuals.freedom.sum() >= 4 * _FIRST_BAND_FREEDOM else 1
    is_first = (np.cumsum(residuals.freedom) - residuals.freedom / 2) % (2 * step) < step
    halves = np.vstack([bands.members * is_first, bands.members * ~is_first]).astype(np.float32)

    def measure(values: np.ndarray, _: slice) -> np.ndarray:
        return halves @ residuals.squares(values)

    sums = np.hstack(map_over_voxels(measure, coefficients, n_threads))
    freedoms = halves @ residuals.freedom + 1e-9
    departures = np.zeros((sums.shape[1], len(bands.centres)))
    if pool:
        has_data = np.zeros(sums.shape[1], np.float32)
        has_data[present] = 1
        sums = np.array([pool(row) for row in sums]) / (pool(has_data) + 1e-12)
        departures[present] = _reliable_logs(sums[:, present], freedoms)
        return departures
    own = sums[:, present]
    of_alike = _reliable_logs(_means_of_alike(own, coefficients[:, present]), freedoms)
    own = own / np.exp(np.tile(of_alike, 2).T)
    departures[present] = of_alike + _reliable_logs(
        own * freedoms.sum() / own.sum(axis=0), freedoms
    )
    return departures


def _means_of_alike(values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Of (row, region) values, over the regions that have about as much fast noise.

    A large region averages its thermal noise away and keeps its slow activity, so its spectrum is
    far steeper than a small one's.
    """
    fast = np.log(np.mean(coefficients[len(coefficients) // 2 :] ** 2, axis=0) + 1e-12)
    order = np.argsort(fast, kind="stable")
    starts, ends = np.searchsorted(fast[order], [fast - _ALIKE_LOG_POWER, fast + _ALIKE_LOG_POWER])
    sums = np.pad(np.cumsum(values[:, order], axis=1, dtype=float), ((0, 0), (1, 0)))
    return (sums[:, ends] - sums[:, starts]) / (ends - starts)


def _reliable_logs(sums: np.ndarray, freedoms: np.ndarray) -> np.ndarray:
    """(signal, band), from (half band, signal) squares and each half's degrees of freedom."""
    first, second = np.split(sums.T + 1e-9, 2, axis=1)
    first_freedom, second_freedom = np.split(freedoms, 2)
    freedom = first_freedom + second_freedom
    ratios = (first + second) / freedom
    apart = np.log(first * second_freedom / (second * first_freedom))
    chance_sd = apart.std(axis=0) * np.sqrt(first_freedom * second_freedom) / freedom + 1e-3
    reliable, errors = _reliable_part(np.log(ratios) / chance_sd)
    reliable *= chance_sd
    # Power that is uncertain gives z heavy tails, as few degrees of freedom give t.
    caution = errors * chance_sd**2
    return reliable + np.log(np.mean(ratios / np.exp(reliable), axis=0)) + caution


def _reliable_part(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Wiener filter on (signal, band) values whose errors have a variance of 1.

    Also returns the variance of the error that is left in each band.
    """
    centred = values - values.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(values))
    by_chance = (1 + np.sqrt(values.shape[1] / len(values))) ** 2  # Marchenko and Pastur's edge
    gains = 1 - by_chance / np.maximum(variances, by_chance)
    errors = gains**2 + (1 - gains) ** 2 * np.maximum(variances - 1, 0)
    return centred @ (directions * gains) @ directions.T, directions**2 @ errors


def _classify(
    departures: np.ndarray, present: np.ndarray, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Typical departures, and the nearest of them for each signal. Signals alike share one fit."""
    sample = departures[present[:: len(present) // (4 * _N_SAMPLED_SIGNALS) + 1]]
    groups = [sample]
    while len(groups) < n_classes:
        groups.sort(key=lambda group: group.var(axis=0).sum() * np.sqrt(len(group)))
        centred = groups[-1] - groups[-1].mean(axis=0)
        if np.mean(centred**2) < 0.04**2:  # that changes z by 2%
            break
        is_above = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        groups[-1:] = [groups[-1][is_above], groups[-1][~is_above]]
    centres = np.array([group.mean(axis=0) for group in groups])
    return centres, vq.vq(departures, centres)[0].astype(np.intp)
