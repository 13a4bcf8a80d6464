"""Measuring a run, and judging the measures. `docs/quality.md` gives the reason for each limit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from macaqueprep.func.anatomy_match import AnatomyMatch
from macaqueprep.func.coregistration import AnatomicalTarget, Coregistration
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.func.realignment import Realignment
from macaqueprep.records.findings import Finding, Limit, check_limits, verdict_of
from macaqueprep.spatial.images import Volume, mask_centre_mm
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.transforms import mean_apart_mm

_NO_MATCH = (
    "Look at the raw run, and check its voxel size and that it comes from this animal. "
    "For a slab, give a start with --coreg-init."
)
SOUND_POSE_SCORE = 0.45
_SURELY_OWN_Z, _CLEAR_LEAD_Z = -1.5, 2.0
_LEAST_VOID_ML, _LARGE_VOID_ML = 0.2, 3.0
_POSE_LIMITS = (
    Limit(
        "pose_score",
        "coregistration",
        "The best match of the run to the anatomy scores {value:.2f}",
        _NO_MATCH,
        warn_under=SOUND_POSE_SCORE,
        fail_under=0.33,
    ),
    Limit(
        "pose_margin",
        "coregistration",
        "The run's orientation is uncertain: the best one beats the next by only {value:.2f}",
        _NO_MATCH,
        warn_under=0.15,
        fail_under=0.06,
    ),
)
_SHIFT_LIMIT = Limit(
    "coregistration_shift_mm",
    "coregistration",
    "The coarse and the fine coregistration differ by {value:.1f} mm",
    "Strong distortion can cause this. Look at the report's picture of the coregistration.",
    warn_over=1.5,
    fail_over=4.0,
)
_MATCH_LIMIT = Limit(
    "anatomy_match",
    "coregistration",
    "The run's fine detail correlates {value:.3f} with the anatomy's",
    "Look at the run over the anatomy. A field map, or a start from --coreg-init, may help.",
    warn_under=0.3,
    fail_under=0.18,
)
# The template stands in for an anatomy only roughly, so only a weak match with its own holds a run.
_OWN_MATCH_LIMIT = replace(_MATCH_LIMIT, hold_under=_MATCH_LIMIT.warn_under)
_OWN_ANATOMY_LIMITS = (
    Limit(
        "mirror_z",
        "coregistration",
        "The run fits the mirrored anatomy better, by {value:.1f} standard errors",
        "Left and right are probably swapped in one of the two. Check both headers against a "
        "marker or a known asymmetry, and mend the wrong one.",
        warn_over=1.5,
        hold_over=1.5,
        fail_over=5,
    ),
    Limit(
        "apparent_size",
        "coregistration",
        "The brain is {value:.2f} times as long in the run as in the anatomy",
        "Check the voxel size of both, and that they are of one animal at one age.",
        warn_under=0.95,
        warn_over=1.05,
        hold_under=0.95,
        hold_over=1.05,
        fail_under=0.87,
        fail_over=1.15,
    ),
    Limit(
        "template_z",
        "coregistration",
        "The run's folds fit the template better than this anatomy, by {value:.1f} standard errors",
        "It probably comes from another animal. Check your log, and file it under the right one.",
        warn_over=2.0,
        hold_over=2.0,
    ),
)
_LIMITS = (
    Limit(
        "coverage",
        "coverage",
        "The run has signal in {value:.2f} of the brain",
        "Regions that are less than half covered get no time series. That is expected for a slab.",
        warn_under=0.85,
    ),
    Limit(
        "tsnr_median",
        "tsnr",
        "Median temporal SNR is {value:.1f}",
        "Look at the carpet plot for spikes, and check the coil.",
        warn_under=10,
        fail_under=2,
    ),
)
# AFNI's three levels of warning.
_CENSORING_LEVELS = (
    (0.5, "Most of the run is lost: consider leaving it out."),
    (0.2, "Estimates from this run are much noisier for it."),
    (0.1, "Check that the lost frames do not follow the task."),
)


@dataclass(frozen=True)
class RunMetrics:
    n_frames: int
    n_non_steady: int
    n_censored: int
    censored_fraction: float  # of the steady frames
    reference_frame: int
    mean_fd_mm: float
    max_fd_mm: float
    mean_enorm: float
    coverage: float
    tsnr_median: float


def measure_run(
    realignment: Realignment, run: NormalisedRun, brain: Volume, tsnr: np.ndarray
) -> RunMetrics:
    after_first = slice(realignment.n_non_steady + 1, None)
    return RunMetrics(
        n_frames=len(realignment.censored),
        n_non_steady=realignment.n_non_steady,
        n_censored=int(realignment.censored.sum()),
        censored_fraction=float(realignment.censored[realignment.steady].mean()),
        reference_frame=realignment.reference_frame,
        mean_fd_mm=float(realignment.framewise_displacement_mm[after_first].mean()),
        max_fd_mm=float(realignment.framewise_displacement_mm[after_first].max()),
        mean_enorm=float(realignment.enorm[after_first].mean()),
        coverage=float(run.has_signal.data[brain.data].mean()),
        tsnr_median=float(np.median(tsnr)),
    )


def judge_voids(
    run: NormalisedRun, brain: Volume, tissue_shares: Mapping[str, np.ndarray]
) -> Iterator[Finding]:
    """Air and a head post leave small ones in most runs."""
    is_tissue = brain.data & (tissue_shares["GM"] + tissue_shares["WM"] > 0.5)
    pieces, _ = ndimage.label(is_tissue & run.in_view.data & ~run.has_signal.data)
    volumes_ml = np.bincount(pieces.ravel())[1:] * brain.grid.voxel_volume_mm3 / 1000
    for number in np.flatnonzero(volumes_ml >= _LEAST_VOID_ML):
        x, y, z = mask_centre_mm(brain.with_data(pieces == number + 1))
        message = (
            f"The run has a void of {volumes_ml[number]:.2g} ml where its anatomy has tissue, on "
            f"the {'left' if x < 0 else 'right'} around ({x:.0f}, {y:.0f}, {z:.0f}) mm in the "
            "template. Maps and regions have no result there."
        )
        yield Finding("warn" if volumes_ml[number] >= _LARGE_VOID_ML else "note", "void", message)


def coregistration_shift_mm(pose: Pose, fine: Coregistration, target: AnatomicalTarget) -> float:
    """How far two methods with different metrics disagree, over the brain that is in view."""
    points_mm = target.points_in_view(fine.flat_reference.grid, pose.target_to_scan, every=11)
    return mean_apart_mm(fine.upright_to_epi, pose.target_to_scan, points_mm)


def judge_epi_pose(pose: Pose) -> list[Finding]:
    return check_limits(pose.metrics, _POSE_LIMITS)


def judge_coregistration(shift_mm: float) -> list[Finding]:
    return check_limits({_SHIFT_LIMIT.metric: shift_mm}, [_SHIFT_LIMIT])


def judge_match(match: AnatomyMatch, is_own: bool) -> list[Finding]:
    further = _OWN_ANATOMY_LIMITS if can_tell_sides(match, is_own) else ()
    return check_limits(match.metrics, [_OWN_MATCH_LIMIT if is_own else _MATCH_LIMIT, *further])


def can_tell_sides(match: AnatomyMatch, is_own: bool) -> bool:
    """Sides and size mean nothing against a template, or where the run matches nothing."""
    return is_own and verdict_of(check_limits(match.metrics, [_MATCH_LIMIT])) != "fail"


def may_be_another_animals(match: AnatomyMatch) -> bool:
    return match.template_z > _SURELY_OWN_Z


def judge_other_animal(leads_z: Mapping[str, float]) -> list[Finding]:
    """`leads_z` says for each label how much better that anatomy fits the run."""
    label = max(leads_z, key=leads_z.__getitem__, default=None)
    if label is None or leads_z[label] <= _CLEAR_LEAD_Z:
        return []
    message = (
        f"The run's folds fit sub-{label} better than this animal, by {leads_z[label]:.1f} "
        "standard errors. Check your log, and file the run, or the anatomy, under the right one."
    )
    return [Finding("warn", "identity", message, holds=True)]


def judge_run(metrics: RunMetrics) -> list[Finding]:
    findings = check_limits(vars(metrics), _LIMITS)
    for share, advice in _CENSORING_LEVELS:
        if metrics.censored_fraction >= share:
            message = f"{metrics.censored_fraction:.0%} of the frames are censored. {advice}"
            return [*findings, Finding("warn", "censoring", message)]
    return findings


def judge_dummy_scans(n_detected: int, n_given: int | None) -> list[Finding]:
    if n_given is None or n_detected <= n_given:
        return []
    message = (
        f"--dummy-scans is {n_given}, but the first {n_detected} frame(s) are brighter than the "
        "rest. Raise it, or leave it out."
    )
    return [Finding("warn", "censoring", message)]
