"""Heartbeat and breathing: their peaks in a trace, and what their phases explain of a run.

This is RETROICOR (Glover et al., 2000). A macaque's heart beats several times in a frame, so each
slice has phases of its own, and they are fitted before anything mixes the slices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from macaqueprep.records.names import CARDIAC, PHASE_COLUMN, RESPIRATORY
from macaqueprep.spatial.threads import map_over_voxels

_LEAST_TRUSTED = 0.7  # of the run
_LEAST_LIKENESS = 0.75  # the correlation of a cycle with the usual one
_N_NEARBY = 9  # cycles
_N_POINTS = 32  # at which a cycle's shape is read
_N_SHOWN = 24  # cycles in each excerpt
_SLOWEST_FITTED_HZ = 0.05  # a response to blocks is slower, and so cannot enter the fit
_LEAST_FAST = 0.5  # of a regressor's size. One that aliases to slower is left to the models.


@dataclass(frozen=True)
class _Body:
    """What is possible for one rhythm of a macaque."""

    rates_per_min: tuple[float, float]  # over a whole run
    band_hz: tuple[float, float]
    least_sampling_hz: float
    most_change: float  # the factor by which a cycle may differ from those around it
    n_harmonics: int

    @property
    def filtered_hz(self) -> float:
        """The rate at which its trace is filtered and searched."""
        return 8 * self.band_hz[1]


_BODIES = {
    CARDIAC: _Body((80, 250), (0.7, 25), 20, 1.4, 3),
    RESPIRATORY: _Body((10, 90), (0.08, 4), 4, 1.9, 2),
}


@dataclass(frozen=True, eq=False)
class Rhythm:
    """Times count from the start of the run's first frame."""

    name: str  # cardiac or respiratory
    source: str  # the name of its recording
    peaks_s: np.ndarray
    is_trusted: np.ndarray  # for the cycle that begins at each peak
    excerpts: np.ndarray  # (excerpt, time or value, sample): a usual stretch, and the worst
    why_unused: str = ""  # a clause

    @property
    def rates_per_min(self) -> np.ndarray:
        return 60 / np.diff(self.peaks_s, append=np.inf)

    @property
    def rate_per_min(self) -> float:
        return float(np.median(self.rates_per_min[self.is_trusted]))

    def regressors(self, times_s: np.ndarray) -> dict[str, np.ndarray]:
        """The sines and cosines of its phase. They are 0 in a cycle that is not trusted."""
        cycles = np.interp(times_s, self.peaks_s, np.arange(len(self.peaks_s)), -1, -1)
        is_known = self.is_trusted[np.floor(cycles).astype(int)]
        return {
            f"{PHASE_COLUMN}{self.name}_{wave.__name__}{order}": is_known
            * wave(2 * np.pi * order * cycles)
            for order in range(1, _BODIES[self.name].n_harmonics + 1)
            for wave in (np.cos, np.sin)
        }


def find_rhythm(
    name: str, source: str, times_s: np.ndarray, values: np.ndarray, run_s: float
) -> Rhythm:
    """From a trace of any scale and either polarity. NaN is a missing sample."""
    from scipy import signal  # too slow to load for a dataset without traces

    body = _BODIES[name]
    margin_s = 3 * 60 / body.rates_per_min[0]
    is_used = np.isfinite(values) & (times_s > -margin_s) & (times_s < run_s + margin_s)
    times_s, values = times_s[is_used], values[is_used].astype(float)

    def without_peaks(why: str) -> Rhythm:
        return Rhythm(name, source, np.empty(0), np.empty(0, bool), np.empty((0, 2, 0)), why)

    if len(values) < 2 or not np.ptp(values) or np.ptp(times_s) < 2 * margin_s:
        return without_peaks("it is flat or missing during the run")
    if (sampling_hz := 1 / np.median(np.diff(times_s))) < 0.99 * body.least_sampling_hz:
        needed = f"and it takes {body.least_sampling_hz:g}"
        return without_peaks(f"it has {sampling_hz:.3g} samples a second, {needed}")
    rate_hz = body.filtered_hz
    clock_s = np.arange(times_s[0], times_s[-1], 1 / rate_hz)
    averaged = ndimage.uniform_filter1d(values, max(round(sampling_hz / rate_hz), 1))
    band = signal.butter(2, body.band_hz, "bandpass", fs=rate_hz, output="sos")
    trace = signal.sosfiltfilt(band, np.interp(clock_s, times_s, averaged))
    # A sensor's gain wanders, and the sharper side of a cycle tells its time best.
    window = round(margin_s * rate_hz / 2)
    spans = ndimage.maximum_filter1d(trace, window) - ndimage.minimum_filter1d(trace, window)
    scaled = trace / (spans + 0.01 * np.median(spans) + 1e-30)
    scaled *= -1 if np.mean(scaled**3) < -0.3 * scaled.std() ** 3 else 1

    shortest = 0.8 * rate_hz * 60 / body.rates_per_min[1]
    peaks = signal.find_peaks(scaled, distance=shortest, prominence=0.5, wlen=2 * window)[0]
    if len(peaks) > _N_NEARBY:
        period = float(np.median(np.diff(peaks)))
        smooth = ndimage.gaussian_filter1d(scaled, period / 40)
        given = {"distance": period / 2, "prominence": 0.25, "wlen": 2 * window}
        peaks = _without_echoes(smooth, signal.find_peaks(smooth, **given)[0], period)
    if len(peaks) <= _N_NEARBY:
        return without_peaks("it has next to no peaks")
    is_trusted = np.append(_are_regular(scaled, peaks, body), False)
    peaks_s = clock_s[peaks]
    excerpts = _excerpts(np.array([clock_s, trace]), peaks, is_trusted)
    why = _why_unused(peaks_s, is_trusted, run_s, body)
    return Rhythm(name, source, peaks_s, is_trusted, excerpts, why)


def _without_echoes(trace: np.ndarray, peaks: np.ndarray, period: float) -> np.ndarray:
    """A T wave or a dicrotic wave is a lower peak that splits a usual cycle, or most cycles."""
    heights = trace[peaks]
    is_lower = heights[1:-1] < 0.7 * np.minimum(heights[:-2], heights[2:])
    splits = (peaks[2:] - peaks[:-2] < 1.5 * period) | (3 * is_lower.sum() > len(peaks))
    return np.delete(peaks, 1 + np.flatnonzero(is_lower & splits))


def _are_regular(trace: np.ndarray, peaks: np.ndarray, body: _Body) -> np.ndarray:
    """For each cycle: whether it is as long as its neighbours, and they have the usual shape."""
    lengths = np.diff(peaks)
    changes = lengths / ndimage.median_filter(lengths, _N_NEARBY, mode="mirror")
    places = peaks[:-1, None] + lengths[:, None] * np.linspace(0, 1, _N_POINTS)
    likeness = _likeness(trace[np.rint(places).astype(int)])
    is_alike = ndimage.median_filter(likeness, _N_NEARBY, mode="mirror") > _LEAST_LIKENESS
    is_possible = lengths < 2 * body.filtered_hz * 60 / body.rates_per_min[0]
    return is_alike & is_possible & (np.abs(np.log(changes)) < np.log(body.most_change))


def _likeness(cycles: np.ndarray) -> np.ndarray:
    """The correlation of each (cycle, point) row with their mean shape."""
    cycles = cycles - cycles.mean(axis=1, keepdims=True)
    cycles /= np.linalg.norm(cycles, axis=1, keepdims=True) + 1e-30
    usual = cycles.mean(axis=0)
    return cycles @ usual / (np.linalg.norm(usual) + 1e-30)


def _why_unused(peaks_s: np.ndarray, is_trusted: np.ndarray, run_s: float, body: _Body) -> str:
    share = np.diff(peaks_s.clip(0, run_s))[is_trusted[:-1]].sum() / run_s
    if share < _LEAST_TRUSTED:
        return f"it shows regular cycles in only {share:.0%} of the run"
    rate, (least, most) = 60 / np.median(np.diff(peaks_s)[is_trusted[:-1]]), body.rates_per_min
    if not least <= rate <= most:
        return f"it has {rate:.0f} cycles a minute, where a macaque has {least:g} to {most:g}"
    return ""


def _excerpts(trace: np.ndarray, peaks: np.ndarray, is_trusted: np.ndarray) -> np.ndarray:
    """`trace` is (time or value, sample)."""
    length = min(round(_N_SHOWN * np.median(np.diff(peaks))), trace.shape[1])
    worst = ndimage.uniform_filter1d(1.0 * is_trusted[:-1], _N_SHOWN).argmin()
    starts = np.clip(peaks[[len(peaks) // 2, worst]] - length // 2, 0, trace.shape[1] - length)
    return np.array([trace[:, start : start + length : length // 1000 + 1] for start in starts])


def remove_rhythms(
    signals: np.ndarray,
    offsets_s: np.ndarray,
    rhythms: Sequence[Rhythm],
    repetition_time_s: float,
    is_fitted: np.ndarray,
    n_threads: int = 1,
) -> np.ndarray:
    """In place, from (frame, voxel) signals that were each taken `offsets_s` into their frames.

    A fit is shrunk by the share of it that chance explains, so a voxel without a pulse stays nearly
    as it is. Returns the (rhythm, voxel) p values, which are 0 if the rhythm cannot be tested.
    """
    n_frames = len(signals)
    n_slow = int(min(2 * _SLOWEST_FITTED_HZ * repetition_time_s, 0.4) * n_frames) + 1
    cosines = fft.idct(np.eye(n_frames, n_slow), axis=0, norm="ortho")[is_fitted]
    slow, sizes, _ = np.linalg.svd(cosines, full_matrices=False)
    slow = slow[:, sizes > 0.1].astype(np.float32)
    times_s, slices = np.unique(offsets_s, return_inverse=True)
    starts_s = repetition_time_s * np.arange(n_frames)
    fits = [_SliceFit(rhythms, starts_s + own, is_fitted, slow) for own in times_s]

    def clean(values: np.ndarray, voxels: slice) -> np.ndarray:
        fast = values[is_fitted] - values[is_fitted].mean(axis=0)
        fast -= slow @ (slow.T @ fast)
        p = np.ones((len(rhythms), values.shape[1]))
        for number in np.unique(slices[voxels]):
            own = np.flatnonzero(slices[voxels] == number)
            explained, p[:, own] = fits[number].explained(fast[:, own])
            values[:, own] -= explained
        return p

    return np.hstack(map_over_voxels(clean, signals, n_threads, in_place=True))


class _SliceFit:
    def __init__(
        self, rhythms: Sequence[Rhythm], times_s: np.ndarray, kept: np.ndarray, slow: np.ndarray
    ) -> None:
        self._wholes, self._are_testable, fasts = [], [], []
        for rhythm in rhythms:
            columns = np.column_stack(list(rhythm.regressors(times_s).values()))
            columns -= columns[kept].mean(axis=0)
            fast = columns[kept] - slow @ (slow.T @ columns[kept])
            basis, sizes, mixes = np.linalg.svd(fast, full_matrices=False)
            is_fast = sizes > _LEAST_FAST * np.sqrt(kept.sum() / 2)
            self._wholes.append((columns @ mixes[is_fast].T / sizes[is_fast]).astype(np.float32))
            self._are_testable.append(is_fast.all())
            fasts.append(basis[:, is_fast].astype(np.float32))
        self._fast = np.hstack(fasts)
        # Each frame is predicted from the others, or the fit would take a share of every response.
        leverages = np.array([np.sum(own**2, axis=1) for own in fasts])
        self._own_shares = leverages / np.maximum(1 - leverages.sum(axis=0), 0.5)
        self._kept = kept
        self._reader = np.linalg.pinv(self._fast, 0.3)
        self._freedom = max(kept.sum() - slow.shape[1] - self._fast.shape[1], 1)

    def explained(self, fast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What to take from all frames, and the p values, from the fitted frames' fast part."""
        weights = self._reader @ fast
        residuals = fast - self._fast @ weights
        noise = np.sum(residuals**2, axis=0) / self._freedom + 1e-20
        ends = np.cumsum([whole.shape[1] for whole in self._wholes])
        parts, p = [], []
        of_rhythms = (self._wholes, self._own_shares, np.split(weights, ends[:-1]))
        for whole, shares, own in zip(*of_rhythms, strict=True):
            f = np.sum(own**2, axis=0) / max(len(own), 1) / noise
            fitted = whole @ own
            fitted[self._kept] -= shares[:, None] * residuals
            parts.append(fitted * (1 - 1 / np.maximum(f, 1)))
            p.append(special.fdtrc(max(len(own), 1), self._freedom, f))
        return np.sum(parts, axis=0), np.array(p) * np.array(self._are_testable)[:, None]
