"""Named nuisance models, each fitted as one regression on the frames that are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from macaqueprep.analysis.motion_regressors import (
    MOST_PERCENT_PER_MM,
    MOTION_PATTERN,
    WARP_PATTERN,
    displacements_mm,
    real_movements_mm,
)
from macaqueprep.records.findings import Finding, Limit
from macaqueprep.records.names import PHASE_COLUMN
from macaqueprep.settings.flags import DenoiseStrategy, MotionRegressors, Settings
from macaqueprep.spatial.threads import map_over_voxels

_N_COMPCOR = 5  # of each tissue, as Muschelli et al. (2014)
_RANK_TOLERANCE = 1e-7  # a weaker direction is rounding error of the others
_FREE_MOVEMENT_MM = 0.03  # RMS. No response can imitate so much, so it is regressed in full.
_MOTION_WORDS = "the six motion parameters and their derivatives"
# For each strategy: its drift, and what it has besides that and motion.
_STRATEGY_WORDS = {
    "afni": ("Legendre polynomials", ""),
    "24p": ("Legendre polynomials", "the squares of those twelve"),
    "acompcor": (
        "a linear trend and cosines slower than 128 s",
        f"{_N_COMPCOR} principal components each of white matter and CSF",
    ),
    "gsr": ("Legendre polynomials", "the global signal and its derivative"),
}
# The 95% interval of a correlation is about +-0.45 at 20, and spans nearly everything under 5.
_FREEDOM_LIMIT = Limit(
    "degrees_of_freedom",
    "censoring",
    "Denoising leaves {value:.0f} degrees of freedom",
    "That is too few for reliable correlations.",
    warn_under=20,
    fail_under=2,  # with one left, every correlation is exactly +1 or -1
)


@dataclass(frozen=True)
class Denoising:
    strategy: DenoiseStrategy = "afni"
    band_hz: tuple[float, ...] | None = None
    motion_regressors: MotionRegressors = "auto"
    confounds: tuple[str, ...] = ()  # further columns of the confounds table

    @classmethod
    def of(cls, settings: Settings, confounds: tuple[str, ...]) -> "Denoising":
        return cls(
            settings.denoise_strategy, settings.band_pass, settings.motion_regressors, confounds
        )

    def describe(self) -> str:
        text, further = _STRATEGY_WORDS[self.strategy]
        if self.motion_regressors != "none":
            text += f", {_MOTION_WORDS}"
        if further and (self.strategy, self.motion_regressors) != ("24p", "none"):
            text += f", and {further}"
        if self.confounds:
            text += f", and the columns {', '.join(self.confounds)}"
        if self.band_hz:
            text += f", with all frequencies outside {self.band_hz[0]:g} to {self.band_hz[1]:g} Hz"
        return text


@dataclass(frozen=True, eq=False)
class NuisanceModel:
    regressors: dict[str, np.ndarray]  # by kind, each (kept frame, regressor); no constant
    kept: np.ndarray  # for every frame of the run
    # (kept frame, direction), apart from the regressors and from each other. Each may take only as
    # much signal as so small a movement can cause.
    small_movements_mm: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal, and without the constant, so that its width is the freedom that is spent."""
        return orthonormal_basis(np.hstack(list(self.regressors.values())))

    @property
    def degrees_of_freedom(self) -> int:
        n_spent = 1 + self.basis.shape[1] + self.small_movements_mm.shape[1]
        return max(int(self.kept.sum()) - n_spent, 0)

    def budget(self) -> dict[str, int]:
        """The frames lost to censoring, and the regressors of each kind."""
        counts = {kind: columns.shape[1] for kind, columns in self.regressors.items()}
        counts["motion"] = counts.get("motion", 0) + self.small_movements_mm.shape[1]
        return {"censored": int((~self.kept).sum()), "mean": 1, **counts}

    def judge(self) -> list[Finding]:
        if not (finding := _FREEDOM_LIMIT.judge(self.degrees_of_freedom)):
            return []
        spent = ", ".join(f"{kind} {count}" for kind, count in self.budget().items() if count)
        advice = "Widen or drop --band-pass." if "band-pass" in self.regressors else ""
        message = f"{finding.message} Of {len(self.kept)} frames: {spent}. {advice}".strip()
        return [Finding(finding.severity, finding.check, message)]


def nuisance_model(
    confounds: pd.DataFrame,
    drift: np.ndarray,
    repetition_time_s: float,
    choice: Denoising,
    pass_band_hz: tuple[float, float] | None = None,
) -> NuisanceModel:
    """`drift` has the constant first, and a row for each frame from the first steady one on.

    `pass_band_hz` is what an earlier filter has left of the run.
    """
    kept = confounds["censored"].to_numpy() == 0
    steady = confounds.iloc[len(kept) - len(drift) :]

    rows = kept[len(kept) - len(steady) :]

    def with_derivatives(table: pd.DataFrame) -> np.ndarray:
        """The change since a censored frame is unknown, and counts as none."""
        values = table.to_numpy(float)
        changes = np.diff(values, axis=0, prepend=values[:1])
        return np.hstack([values, np.where(np.roll(rows, 1)[:, None], changes, 0)])

    moved_mm = displacements_mm(steady)
    rigid_mm = with_derivatives(moved_mm.filter(regex=MOTION_PATTERN))[rows]
    squares_mm = [_squares_mm(rigid_mm)] if choice.strategy == "24p" else []
    warps_mm = moved_mm.filter(regex=WARP_PATTERN).to_numpy()[rows]
    motion_mm = np.hstack([rigid_mm, *squares_mm, warps_mm])

    parts = {"drift": drift[:, 1:], "motion": np.empty((len(steady), 0))}
    if choice.strategy == "gsr":
        parts["global signal"] = with_derivatives(steady[["global_signal"]])
    elif choice.strategy == "acompcor":
        # The components were found after this high-pass, so they say nothing of slower noise.
        parts["drift"] = np.hstack(
            [drift[:, 1:2], steady.filter(regex=r"^cosine\d\d+$").to_numpy(float)]
        )
        first = rf"^[wc]_comp_cor_0[0-{_N_COMPCOR - 1}]$"
        parts["CompCor"] = steady.filter(regex=first).to_numpy(float)
    if len((phases := steady.filter(like=PHASE_COLUMN)).columns):
        parts["heartbeat and breathing"] = phases.to_numpy(float)
    if choice.confounds:
        parts["your confounds"] = chosen_columns(steady, choice.confounds).to_numpy()
    if bands := [band for band in (choice.band_hz, pass_band_hz) if band]:
        band_hz = max(band[0] for band in bands), min(band[1] for band in bands)
        kind = "band-pass" if choice.band_hz else "earlier filter"
        parts[kind] = waves_outside(band_hz, len(steady), repetition_time_s)
    parts = {kind: columns[rows] for kind, columns in parts.items()}
    small_mm = motion_mm[:, :0]
    if choice.motion_regressors == "all":
        parts["motion"] = motion_mm
    elif choice.motion_regressors == "auto" and rows.any():
        real_mm = real_movements_mm(motion_mm, orthonormal_basis(np.hstack(list(parts.values()))))
        is_small = real_mm.std(axis=0) < _FREE_MOVEMENT_MM
        parts["motion"] = real_mm[:, ~is_small]
        small_mm = real_mm[:, is_small]
    return NuisanceModel(parts, kept, small_mm)


def chosen_columns(confounds: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Those that the run has. An unknown value becomes the mean of the kept frames."""
    table = confounds[[name for name in names if name in confounds]].astype(float)
    return table.fillna(table[confounds["censored"] == 0].mean()).fillna(0)


def denoise(signals: np.ndarray, model: NuisanceModel, n_threads: int = 1) -> None:
    """Replace each (frame, signal) column by its residuals plus its mean. Other frames get NaN."""
    basis = model.basis
    small_mm = model.small_movements_mm
    per_mm = small_mm.T / np.sum(small_mm**2, axis=0)[:, None]

    def clean(piece: np.ndarray, _: slice) -> None:
        values = piece[model.kept].astype(np.float64)
        means = values.mean(axis=0)
        centred = np.nan_to_num(values - means)
        # nilearn's `clean` does the same, at a cost that grows with the square of the frames.
        left = centred - basis @ (basis.T @ centred)
        if len(per_mm):
            most = np.nan_to_num(np.abs(means)) * MOST_PERCENT_PER_MM / 100
            left -= small_mm @ np.clip(per_mm @ left, -most, most)
        piece[model.kept] = means + left
        piece[~model.kept] = np.nan

    map_over_voxels(clean, signals, n_threads, in_place=True)


def orthonormal_basis(columns: np.ndarray) -> np.ndarray:
    """Spans what the columns add to a constant, whatever their units."""
    if len(columns) < 2:
        return np.empty((len(columns), 0))
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-10 * np.linalg.norm(columns, axis=0)
    return linalg.orth(centred[:, varies] / lengths[varies], rcond=_RANK_TOLERANCE)


def _squares_mm(motion_mm: np.ndarray) -> np.ndarray:
    """With the columns themselves, these span their squares. Each is about as large as its own."""
    centred = motion_mm - motion_mm.sum(axis=0) / max(len(motion_mm), 1)
    return centred**2 * np.sqrt(len(centred)) / (np.linalg.norm(centred, axis=0) + 1e-30)


def waves_outside(
    band_hz: tuple[float, ...], n_frames: int, repetition_time_s: float
) -> np.ndarray:
    """A filter as regressors, as in AFNI: it then spreads no censored frame, and its cost shows."""
    waves = []
    for cycles in range(1, n_frames // 2 + 1):
        if not band_hz[0] <= cycles / (n_frames * repetition_time_s) <= band_hz[1]:
            phases = 2 * np.pi * cycles * np.arange(n_frames) / n_frames
            waves += [np.cos(phases), np.sin(phases)][: 1 + (2 * cycles < n_frames)]
    return np.reshape(waves, (-1, n_frames)).T
