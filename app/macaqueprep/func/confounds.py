"""The confounds table, with the column names of fMRIPrep and nilearn, and the carpet's voxels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from sklearn.utils.extmath import randomized_svd

from macaqueprep.func.drift import cosine_drift
from macaqueprep.func.frame_selection import CensorLimits
from macaqueprep.func.motion import HEAD_RADIUS_MM, MOTION_COLUMNS
from macaqueprep.func.realignment import Realignment
from macaqueprep.records.findings import Finding
from macaqueprep.settings.expressions import Rule
from macaqueprep.spatial.large_arrays import take_columns
from macaqueprep.spatial.spline_basis import MM_PER_PERCENT_STRETCH

_PURE_SHARE = 0.9  # of a voxel, so that little grey matter signal gets into a noise regressor
_LEAST_VOXELS = 30  # where fewer are pure, the purest this many serve
_LEAST_SHARE = 0.5  # under this, the regressor is mostly another tissue
_DVARS_VOXELS, _DVARS_VALUES = 5000, 10**7  # a long run says enough with fewer voxels
_COMPCOR_VARIANCE = 0.5
_COMPCOR_LEAST, _COMPCOR_MOST = 5, 30

_LEAST_STRETCH_PERCENT = 0.05  # RMS; the noise of a large region's mean is about as large
_FRAMES_PER_MODE = 6  # each mode costs a degree of freedom
_MOST_MODES = 30

_CARPET_VOXELS = {"GM": 160, "WM": 60, "CSF": 30}


@dataclass(frozen=True, eq=False)
class Confounds:
    table: pd.DataFrame
    descriptions: dict[str, dict[str, object]]
    findings: tuple[Finding, ...]

    def with_recorded(
        self, columns: Mapping[str, np.ndarray], words: Mapping[str, str], rules: Sequence[Rule]
    ) -> "Confounds":
        """With what was recorded beside the run, and a word of the user's rules for censoring."""
        descriptions = dict(self.descriptions)
        descriptions.update({name: {"Description": words[name]} for name in columns})
        censoring = [str(descriptions["censored"]["Description"]), *map(str, rules)]
        descriptions["censored"] = {"Description": ", or with ".join(censoring)}
        table = pd.concat([self.table, pd.DataFrame(columns, self.table.index)], axis=1)
        return Confounds(table, descriptions, self.findings)


def compute_confounds(
    signals: np.ndarray,
    tissue_shares: Mapping[str, np.ndarray],
    realignment: Realignment,
    repetition_time_s: float,
) -> Confounds:
    """`signals` is (frame, brain voxel); `tissue_shares` gives "WM" and "CSF" for those voxels."""
    wm, csf = (_purest_voxels(tissue_shares[name]) for name in ("WM", "CSF"))
    combined = np.union1d(wm, csf)
    basic = {
        "global_signal": signals.mean(axis=1, dtype=np.float64),
        "csf": take_columns(signals, csf).mean(axis=1, dtype=np.float64),
        "white_matter": take_columns(signals, wm).mean(axis=1, dtype=np.float64),
        **dict(zip(MOTION_COLUMNS, realignment.parameters.T, strict=True)),
    }
    columns: dict[str, np.ndarray] = {}
    for name, values in basic.items():
        change = np.diff(values, prepend=np.nan)
        columns[name], columns[f"{name}_derivative1"] = values, change
        columns[f"{name}_power2"], columns[f"{name}_derivative1_power2"] = values**2, change**2
    columns["dvars"], columns["std_dvars"] = _dvars(signals, realignment.best_available)
    columns["framewise_displacement"] = realignment.framewise_displacement_mm
    columns["enorm"], columns["outlier_fraction"] = realignment.enorm, realignment.outlier_fraction
    if realignment.warp_size_mm is not None:
        columns["dynamic_distortion"] = realignment.warp_size_mm
    columns["censored"] = (~realignment.kept).astype(int)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (realignment.n_non_steady, 0))

    descriptions = _descriptions(realignment.limits)
    if (warps := realignment.warp_shift_and_stretch) is not None:
        for n, mode in enumerate(_distortion_modes(warps, realignment.best_available).T):
            columns[f"distortion_mode_{n:02d}"] = mode
            descriptions[f"distortion_mode_{n:02d}"] = {
                "Description": "A principal component of the frames' warps, as its RMS stretch in "
                f"the brain. A shift of {MM_PER_PERCENT_STRETCH:g} mm counts as 1%.",
                "Units": "%",
            }
    steady = signals[realignment.n_non_steady :]
    cosines = cosine_drift(len(steady), repetition_time_s)
    columns |= {f"cosine{n:02d}": padded(cosine) for n, cosine in enumerate(cosines.T)}
    usable = realignment.best_available[realignment.steady]
    for prefix, mask, voxels in (("a", "combined", combined), ("c", "CSF", csf), ("w", "WM", wm)):
        components = _compcor(take_columns(steady, voxels), cosines, usable)
        for n, (component, description) in enumerate(components):
            columns[f"{prefix}_comp_cor_{n:02d}"] = padded(component)
            descriptions[f"{prefix}_comp_cor_{n:02d}"] = {"Mask": mask, **description}
    frames = np.arange(len(signals))
    for name, chosen in (
        ("non_steady_state_outlier", frames[: realignment.n_non_steady]),
        ("motion_outlier", frames[realignment.censored]),
    ):
        columns |= {f"{name}{n:02d}": (frames == f).astype(np.int8) for n, f in enumerate(chosen)}

    findings = tuple(
        Finding(
            "warn",
            "confounds",
            f"Hardly any voxel of this run is mainly {name}, so its {name} confounds "
            "hold other tissue too. Do not regress them out.",
        )
        for name, voxels in (("WM", wm), ("CSF", csf))
        if tissue_shares[name][voxels].mean() < _LEAST_SHARE
    )
    descriptions = {name: text for name, text in descriptions.items() if name in columns}
    return Confounds(pd.DataFrame(columns), descriptions, findings)


def _purest_voxels(shares: np.ndarray) -> np.ndarray:
    count = max(int(np.sum(shares >= _PURE_SHARE)), _LEAST_VOXELS)
    return np.sort(np.argsort(-shares, kind="stable")[:count])


def _dvars(signals: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RMS frame-to-frame change at a median of 1000, and as a multiple of what noise predicts."""
    squares = [np.mean((after - before) ** 2) for before, after in pairwise(signals)]
    rms = np.sqrt(np.array([np.nan, *squares]))
    n_sampled = min(_DVARS_VOXELS, _DVARS_VALUES // len(signals))
    sample = np.arange(0, signals.shape[1], max(signals.shape[1] // n_sampled, 1))
    some = take_columns(signals, sample)[usable].astype(np.float64)
    lower, upper = np.percentile(some, [25, 75], axis=0)
    centred = some - some.mean(axis=0)
    lag_one = (centred[1:] * centred[:-1]).sum(axis=0) / ((centred**2).sum(axis=0) + 1e-30)
    expected = np.mean(np.sqrt(2 * (1 - lag_one)) * (upper - lower) / 1.349)
    return rms * 1000 / max(abs(np.median(some)), 1e-30), rms / max(expected, 1e-30)


def _compcor(
    signals: np.ndarray, cosines: np.ndarray, usable: np.ndarray
) -> list[tuple[np.ndarray, dict[str, object]]]:
    """The leading principal components of high-passed noise voxels, each scaled to one variance.

    They are found in the `usable` frames, or they would describe little but the censored ones.
    `signals` is used up.
    """
    drift = np.column_stack([np.ones(len(signals)), cosines]).astype(np.float32)
    residuals = signals
    residuals -= signals[usable].mean(axis=0)
    residuals -= drift @ (np.linalg.pinv(drift[usable], rcond=1e-4) @ residuals[usable])
    residuals /= residuals[usable].std(axis=0) + 1e-20
    rank = max(min(int(usable.sum()) - drift.shape[1], signals.shape[1], _COMPCOR_MOST), 1)
    _, singular_values, patterns = randomized_svd(residuals[usable], rank, random_state=0)
    components = residuals @ patterns.T / (singular_values + 1e-20)
    shares = singular_values**2 / (np.sum(residuals[usable] ** 2, dtype=np.float64) + 1e-30)
    cumulative = np.cumsum(shares)
    count = max(int(np.searchsorted(cumulative, _COMPCOR_VARIANCE)) + 1, _COMPCOR_LEAST)
    return [
        (
            components[:, n],
            {
                "Method": "aCompCor",
                "Retained": True,
                "SingularValue": float(singular_values[n]),
                "VarianceExplained": float(shares[n]),
                "CumulativeVarianceExplained": float(cumulative[n]),
            },
        )
        for n in range(min(count, rank))
    ]


def _descriptions(limits: CensorLimits) -> dict[str, dict[str, object]]:
    directions = {"x": "right", "y": "front", "z": "top"}
    texts = {
        **{
            f"{kind}_{axis}": (f"{words} the voxel axis nearest to the animal's {direction}", unit)
            for kind, words, unit in (
                ("trans", "Shift of the brain's centre along", "mm"),
                ("rot", "Right-handed turn about", "rad"),
            )
            for axis, direction in directions.items()
        },
        "global_signal": ("Mean of the brain mask", "arbitrary"),
        "csf": ("Mean of the purest CSF voxels", "arbitrary"),
        "white_matter": ("Mean of the purest white matter voxels", "arbitrary"),
        "dvars": ("RMS change since the frame before, at a median intensity of 1000", "arbitrary"),
        "std_dvars": ("DVARS as a multiple of what the run's noise predicts", None),
        "framewise_displacement": (
            f"Sum of absolute changes, with turns on a radius of {HEAD_RADIUS_MM:g} mm",
            "mm",
        ),
        "enorm": ("Euclidean norm of the change of motion, in mm and degrees", None),
        "outlier_fraction": ("Share of brain voxels that are outliers, before despiking", None),
        "dynamic_distortion": ("RMS size of the frame's phase-encode warp in the brain", "mm"),
        "censored": (
            f"1 for a frame left out of denoising: not in the steady state, on either side of "
            f"an enorm over {limits.enorm}, or with outliers over {limits.outlier_fraction}",
            None,
        ),
    }
    return {
        name: {"Description": text, **({"Units": unit} if unit else {})}
        for name, (text, unit) in texts.items()
    }


def _distortion_modes(shift_and_stretch: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(frame, mode): principal components of the warps, as RMS stretch in percent.

    A warp piles tissue up or spreads it out, and so changes the signal of whole regions at once.
    Its fit is never exact, and the error follows the warp, so these serve as confounds. They are
    found in the `usable` frames, or they would describe little but the censored ones.
    """
    shift_mm, stretch = shift_and_stretch.swapaxes(0, 1)
    percent = np.hstack([shift_mm / MM_PER_PERCENT_STRETCH, 100 * stretch])
    centred = (percent - percent[usable].mean(axis=0)) / np.sqrt(stretch.shape[1])
    count = int(np.clip(usable.sum() // _FRAMES_PER_MODE, 1, _MOST_MODES))
    _, sizes, patterns = randomized_svd(centred[usable], count, random_state=0)
    return centred @ patterns[sizes > _LEAST_STRETCH_PERCENT * np.sqrt(usable.sum())].T


def carpet_sample(signals: np.ndarray, tissue_shares: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Evenly spread columns of (frame, voxel) `signals`, named like `GM_000`."""
    likeliest = np.argmax([tissue_shares[name] for name in _CARPET_VOXELS], axis=0)
    columns: dict[str, np.ndarray] = {}
    for label, (name, count) in enumerate(_CARPET_VOXELS.items()):
        voxels = np.flatnonzero(likeliest == label)
        chosen = voxels[np.linspace(0, len(voxels) - 1, min(count, len(voxels))).astype(int)]
        courses = take_columns(signals, chosen).T
        columns |= {f"{name}_{n:03d}": course for n, course in enumerate(courses)}
    return pd.DataFrame(columns)
