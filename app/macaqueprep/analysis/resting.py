"""Voxel-wise measures of resting signals: ALFF, fALFF, ReHo and homotopic connectivity.

Signals are denoised (frame, voxel) arrays. Only the frames that are kept count.
"""

import numpy as np
from scipy import fft, sparse, stats

from macaqueprep.analysis.connectivity import as_fisher_z
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.spatial.threads import map_over_voxels

BAND_HZ = (0.01, 0.1)
_AMPLITUDE_SCATTER = 4 / np.pi - 1  # the variance of one frequency's amplitude, over its square
_LEAST_PAIRS = 0.2  # of those that a lag has in a whole run
_LEAST_NEIGHBOURS = 14  # of 27
_LEAST_SYMMETRY = 0.99


def slow_amplitudes(
    signals: np.ndarray,
    kept: np.ndarray,
    repetition_time_s: float,
    freedom: int,
    n_threads: int = 1,
) -> tuple[Estimate, Estimate]:
    """ALFF, in percent per root hertz so that no run's length matters, and fALFF.

    Gaps spread power over all frequencies. So each band is scaled to the power that the kept pairs
    of frames show at each lag, which gaps do not bias.
    """
    n_frames = len(kept)
    frequencies_hz = fft.rfftfreq(n_frames, repetition_time_s)[1:]
    is_slow = (frequencies_hz >= BAND_HZ[0] - 1e-9) & (frequencies_hz <= BAND_HZ[1] + 1e-9)
    bands = np.array([is_slow, ~is_slow], float)
    pairs = fft.irfft(np.abs(fft.rfft(1.0 * kept)) ** 2, n_frames) / n_frames

    def sums(values: np.ndarray, _: slice) -> np.ndarray:
        means = values[kept].mean(axis=0, dtype=np.float64)
        percent = np.where(
            kept[:, None], 100 * (values / np.where(means > 0, means, np.nan) - 1), 0
        )
        power = np.abs(fft.rfft(percent, axis=0)) ** 2
        lags = fft.irfft(power, n_frames, axis=0) / np.maximum(pairs, _LEAST_PAIRS)[:, None]
        whole, seen = bands @ fft.rfft(lags, axis=0).real[1:], bands @ power[1:]
        return bands @ np.sqrt(power[1:]) * np.sqrt(np.maximum(whole, 0) / np.maximum(seen, 1e-30))

    slow, other = np.hstack(map_over_voxels(sums, signals, n_threads))
    n_slow, n_other = np.maximum(bands.sum(axis=1) * kept.mean(), 1)
    alff = slow / max(is_slow.sum(), 1) * np.sqrt(2 * repetition_time_s / n_frames)
    share = slow / np.where(slow + other > 0, slow + other, np.nan)
    of_share = (share * (1 - share)) ** 2 * (1 / n_slow + 1 / n_other)
    return (
        Estimate(alff, _AMPLITUDE_SCATTER * alff**2 / n_slow, freedom),
        Estimate(share, _AMPLITUDE_SCATTER * of_share, freedom),
    )


def regional_homogeneity(
    signals: np.ndarray, kept: np.ndarray, mask: Volume, freedom: int
) -> Estimate:
    """Kendall's W of each voxel with those of its 26 neighbours that lie in the mask."""
    numbers = np.pad(np.where(mask.data, mask.data.cumsum().reshape(mask.data.shape), 0), 1)
    voxels = np.argwhere(mask.data)
    others = np.array([numbers[tuple((voxels + step).T)] for step in np.ndindex(3, 3, 3)])
    places, own = np.nonzero(others)
    members = sparse.csr_array((np.ones(len(own), np.float32), (own, others[places, own] - 1)))
    n_kept, counts = int(kept.sum()), np.count_nonzero(others, axis=0)
    ranks = np.hstack(
        map_over_voxels(lambda v, _: stats.rankdata(v[kept], axis=0).astype("f4"), signals, 1)
    )
    ranks -= (n_kept + 1) / 2
    squares = sum(np.square(members @ frame, dtype=np.float64) for frame in ranks)
    w = np.where(
        counts >= _LEAST_NEIGHBOURS, 12 * squares / (counts**2 * (n_kept**3 - n_kept)), np.nan
    )
    n_independent = _n_independent(_persistence(signals, kept) ** 2, kept, freedom)
    return Estimate(w, 2 * (w * (1 - w)) ** 2 / n_independent, freedom)


def is_symmetric(head: Volume, brain_mask: Volume) -> bool:
    """About x = 0."""
    points_mm = mask_points_mm(brain_mask)[::7]
    sides = [sample_at(head, points_mm * [sign, 1, 1]) for sign in (1, -1)]
    return bool(np.corrcoef(sides)[0, 1] > _LEAST_SYMMETRY)


def hemispheres(mask: Volume) -> list[Volume]:
    """The left, the right, and between them the voxels that draw on both."""
    x_mm = mask.grid.points_mm()[:, 0].reshape(mask.data.shape)
    sides = np.sign(x_mm) * (np.abs(x_mm) > 0.99 * mask.grid.voxel_size_mm[0])
    return [mask.with_data(mask.data & (sides == side)) for side in (-1, 1, 0)]


def homotopic_connectivity(
    signals: np.ndarray, kept: np.ndarray, mask: Volume, freedom: int
) -> Estimate:
    """Fisher's z of each voxel with its mirror image. It is unknown at the midline."""
    numbers = np.full(mask.data.shape, -1)
    numbers[mask.data] = np.arange(np.count_nonzero(mask.data))
    numbers[hemispheres(mask)[2].data] = -1
    twins = numbers[mask.grid.nearest_voxels(mask_points_mm(mask) * [-1, 1, 1])]
    centred = signals[kept] - signals[kept].mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-20)
    r = sum(frame * frame[twins] for frame in centred)
    persistence = _persistence(signals, kept)
    n_independent = _n_independent(persistence * persistence[twins], kept, freedom)
    z = np.where(twins >= 0, as_fisher_z(np.asarray(r)), np.nan)
    return Estimate(z, 1 / np.maximum(n_independent - 2, 1) + 0 * z, freedom)


def _persistence(signals: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The correlation of each kept frame with the next."""
    means, firsts = signals[kept].mean(axis=0), np.flatnonzero(kept[1:] & kept[:-1])
    products = sum((signals[n] - means) * (signals[n + 1] - means) for n in firsts)
    return products / np.maximum(len(firsts) * signals[kept].var(axis=0), 1e-20)


def _n_independent(product: np.ndarray, kept: np.ndarray, freedom: int) -> np.ndarray:
    """For two signals whose correlations from frame to frame have this product (Bartlett, 1935)."""
    product = np.clip(product, 0, 0.99)
    return np.minimum(kept.sum() * (1 - product) / (1 + product), freedom)
