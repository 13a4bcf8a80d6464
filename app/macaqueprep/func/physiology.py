"""Heartbeat and breathing: the peaks in a trace, which cycles to trust, and their phases."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from macaqueprep.records.names import CARDIAC, PHASE_COLUMN, RESPIRATORY

MOST_SHIFT_S = 15.0  # by which a recording's clock is sought to be off
_LEAST_TRUSTED = 0.7  # of the run
_LEAST_LIKENESS = 0.75  # the correlation of a cycle with the usual one
_N_NEARBY = 9  # cycles
_N_POINTS = 32  # at which a cycle's shape is read
_N_SHOWN = 24  # cycles in each excerpt


@dataclass(frozen=True)
class _Body:
    """What is possible for one rhythm of a macaque."""

    rates_per_min: tuple[float, float]  # over a whole run
    most_sought_per_min: float  # a belt that shows a pulse must not pass with every second beat
    band_hz: tuple[float, float]
    least_sampling_hz: float
    most_change: float  # the factor by which a cycle may differ from those around it
    n_harmonics: int

    @property
    def filtered_hz(self) -> float:
        """The rate at which its trace is filtered and searched."""
        return 8 * self.band_hz[1]


_BODIES = {
    CARDIAC: _Body((80, 250), 310, (0.7, 25), 20, 1.4, 3),
    RESPIRATORY: _Body((10, 90), 260, (0.08, 4), 4, 1.9, 2),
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

    def phases(self, times_s: np.ndarray) -> np.ndarray:
        """As unit vectors. They are 0 in a cycle that is not trusted."""
        cycles = np.interp(times_s, self.peaks_s, np.arange(len(self.peaks_s)), -1, -1)
        return self.is_trusted[np.floor(cycles).astype(int)] * np.exp(2j * np.pi * cycles)

    def retimed(self, shift_s: float, stretch: float) -> "Rhythm":
        """What the recording has at time t happened at `shift_s + stretch * t`."""
        excerpts = self.excerpts * [[stretch], [1]] + [[shift_s], [0]]
        return replace(self, peaks_s=shift_s + stretch * self.peaks_s, excerpts=excerpts)

    def regressors(self, times_s: np.ndarray) -> dict[str, np.ndarray]:
        """The cosines and sines of its phase's harmonics."""
        phases = self.phases(times_s)
        return {
            f"{PHASE_COLUMN}{self.name}_{wave}{order}": part(phases**order)
            for order in range(1, _BODIES[self.name].n_harmonics + 1)
            for wave, part in (("cos", np.real), ("sin", np.imag))
        }


def find_rhythm(
    name: str, source: str, times_s: np.ndarray, values: np.ndarray, run_s: float
) -> Rhythm:
    """From a trace of any scale and either polarity. NaN is a missing sample."""
    from scipy import signal  # too slow to load for a dataset without traces

    body = _BODIES[name]
    slow_s = 3 * 60 / body.rates_per_min[0]
    margin_s = slow_s + MOST_SHIFT_S
    is_used = np.isfinite(values) & (times_s > -margin_s) & (times_s < run_s + margin_s)
    times_s, values = times_s[is_used], values[is_used].astype(float)

    def without_peaks(why: str) -> Rhythm:
        return Rhythm(name, source, np.empty(0), np.empty(0, bool), np.empty((0, 2, 0)), why)

    if len(values) < 2 or not np.ptp(values) or np.ptp(times_s) < 2 * slow_s:
        return without_peaks("it is flat or missing during the run")
    if (covered := np.ptp(times_s.clip(0, run_s)) / run_s) < _LEAST_TRUSTED:
        return without_peaks(f"it covers only {covered:.0%} of the run")
    if (sampling_hz := 1 / np.median(np.diff(times_s))) < 0.99 * body.least_sampling_hz:
        needed = f"and it takes {body.least_sampling_hz:g}"
        return without_peaks(f"it has {sampling_hz:.3g} samples a second, {needed}")
    rate_hz = body.filtered_hz
    clock_s = np.arange(times_s[0], times_s[-1], 1 / rate_hz)
    averaged = ndimage.uniform_filter1d(values, max(round(sampling_hz / rate_hz), 1))
    band = signal.butter(2, body.band_hz, "bandpass", fs=rate_hz, output="sos")
    trace = signal.sosfiltfilt(band, np.interp(clock_s, times_s, averaged))
    # A sensor's gain wanders, and the sharper side of a cycle tells its time best.
    window = round(slow_s * rate_hz / 2)
    spans = ndimage.maximum_filter1d(trace, window) - ndimage.minimum_filter1d(trace, window)
    scaled = trace / (spans + 0.01 * np.median(spans) + 1e-30)
    scaled *= -1 if np.mean(scaled**3) < -0.3 * scaled.std() ** 3 else 1

    shortest = rate_hz * 60 / body.most_sought_per_min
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
