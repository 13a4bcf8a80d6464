"""Measuring how well an anatomy was placed, and judging the measures.

`docs/quality.md` gives the values that sound and spoiled scans reach, beside each limit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import Tissues
from macaqueprep.anat.weighting import template_in
from macaqueprep.records.findings import Finding, Limit, check_limits
from macaqueprep.spatial.images import Grid, Volume, dilate, mask_points_mm, mask_volume_ml, smooth
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.resampling import points_inside, resample
from macaqueprep.spatial.similarity import LOCAL_WINDOW_VOXELS, local_correlation
from macaqueprep.templates.model import Template, Tissue

_NO_BRAIN = (
    "The scan may be noise, another contrast than its name says, or another species. "
    "Look at the raw file."
)
_LEAST_SIGNAL = 0.1  # of the brain's level: under it, a voxel is outside the scan or blanked
_LOOK = "Look at the template's edges over the anatomy, and at the raw file for artefacts."
SOUND_POSE_SCORE = 0.58
_WHOLE = 0.97
_MOST_LESION_SHARE = 0.1
_WINDOW_MM, _LEAST_PAIRS = 4.5, 100
_ADULT_RATIOS = (0.6, 1.5)  # of the template's volume
_POSE_LIMITS = (
    Limit(
        "pose_score",
        "pose",
        "The best match to a macaque brain scores {value:.2f}",
        _NO_BRAIN,
        warn_under=SOUND_POSE_SCORE,
        fail_under=0.45,
    ),
    Limit(
        "pose_margin",
        "pose",
        "The head's orientation is uncertain: the best one beats the next by only {value:.2f}",
        _NO_BRAIN,
        warn_under=0.2,
        fail_under=0.1,
    ),
)
_WARP_LIMITS = (
    Limit(
        "local_correlation",
        "registration",
        "Local correlation with the template is {value:.2f}",
        _LOOK,
        warn_under=0.72,
        hold_under=0.72,
        fail_under=0.55,
    ),
    Limit(
        "folded_voxels",
        "registration",
        "The warp folds in {value:.0f} brain voxels",
        "Try another --registration-engine.",
        warn_over=0,
        fail_over=100,
    ),
)
_JACOBIAN_LIMIT = Limit(
    "extreme_jacobian_share",
    "registration",
    "The warp squeezes or stretches {value:.3f} of the brain more than threefold",
    f"A lesion or an implant does this: give --lesion-mask. {_LOOK}",
    warn_over=0.03,
    hold_over=0.03,
    fail_over=0.1,
)
_JACOBIAN_LIMITS = {
    "T1w": _JACOBIAN_LIMIT,
    # An ex vivo brain, which comes as a T2w, has lost its shape and needs a stronger warp.
    "T2w": replace(_JACOBIAN_LIMIT, hold_over=0.06),
}
_MASK_LIMITS = (
    Limit(
        "brain_volume_ratio",
        "brain-mask",
        "The brain is {value:.2f} times the template's volume",
        "Check the mask, and the voxel size in the header.",
        warn_under=_ADULT_RATIOS[0],
        warn_over=_ADULT_RATIOS[1],
        hold_under=_ADULT_RATIOS[0],
        hold_over=_ADULT_RATIOS[1],
        fail_under=0.25,
        fail_over=2.0,
    ),
    Limit(
        "coverage",
        "brain-mask",
        "The scan covers {value:.2f} of the brain",
        "Volumes and labels near the cut are unreliable. Use an uncropped scan.",
        warn_under=_WHOLE,
        hold_under=_WHOLE,
        fail_under=0.75,
    ),
)
EX_VIVO_ADVICE = (
    "An ex vivo scan works if it is named _T2w. Give any other the suffix of its contrast."
)
_CONTRAST = "White matter is {value:.2f} times as bright as cortex"
_CONTRAST_LIMITS = {
    "T1w": Limit(
        "ratio",
        "pose",
        _CONTRAST,
        f"It looks like an ex vivo brain or a FLAIR, and not like a T1w. {EX_VIVO_ADVICE}",
        warn_under=1.04,
        hold_under=1.04,
        fail_under=1.0,
    ),
    "T2w": Limit(
        "ratio",
        "pose",
        _CONTRAST,
        "It does not look like a T2w. Give it the suffix of its contrast.",
        warn_over=0.99,
        hold_over=0.99,
        fail_over=1.03,
    ),
}
_OWN_MASK_LIMIT = Limit(
    "own_mask_dice",
    "brain-mask",
    "Your brain mask has a Dice of {value:.2f} with the template's",
    "Check that it was drawn on this scan.",
    warn_under=0.85,
    hold_under=0.85,
    fail_under=0.6,
)
_PROPORTIONS_LIMIT = Limit(
    "stretch",
    "brain-mask",
    "Against the template, the brain is {value:.2f} times as long in one direction as in another",
    "The voxel size is probably wrong along one axis. Mend the header.",
    warn_over=1.25,
    hold_over=1.25,
)


@dataclass(frozen=True)
class AnatomyMetrics:
    local_correlation: float
    jacobian_min: float
    jacobian_max: float
    extreme_jacobian_share: float
    folded_voxels: int
    coverage: float
    brain_volume_ml: float
    brain_volume_ratio: float


@dataclass(frozen=True)
class TissueMetrics:
    gm_volume_ml: float
    wm_volume_ml: float
    csf_volume_ml: float
    cortex_volume_ml: float
    brain_tissue_volume_ml: float  # grey and white matter, without CSF
    snr: float
    cnr: float


def measure_anatomy(anatomy: Anatomy, template: Template, weighting: str = "T1w") -> AnatomyMetrics:
    """A lesion does not count against the registration."""
    native, warp, mask = anatomy.native, anatomy.warp, template.brain_mask
    judged = mask.data
    if lesion := anatomy.lesion:
        judged = (
            judged & ~resample(dilate(lesion, 1.5), mask.grid, warp.fixed_to_moving, "mask").data
        )
    jacobian = warp.jacobian().data[resample(mask.with_data(judged), warp.grid, method="mask").data]
    warped, fixed = anatomy.in_template.head, template_in(weighting, template)
    floor = _LEAST_SIGNAL * np.percentile(warped.data[judged], 75)
    window = max(round(_WINDOW_MM / mask.grid.voxel_size_mm.min()) | 1, LOCAL_WINDOW_VOXELS)
    return AnatomyMetrics(
        local_correlation=local_correlation(fixed.data, warped.data, judged, window),
        jacobian_min=float(jacobian.min()),
        jacobian_max=float(jacobian.max()),
        extreme_jacobian_share=float(np.mean((jacobian < 1 / 3) | (jacobian > 3))),
        folded_voxels=int(np.sum(jacobian <= 0)),
        coverage=float(np.mean(smooth(warped, 1.0).data[judged] > floor)),
        brain_volume_ml=mask_volume_ml(native.brain_mask),
        brain_volume_ratio=mask_volume_ml(native.brain_mask) / mask_volume_ml(mask),
    )


def measure_tissues(head: Volume, tissues: Tissues) -> TissueMetrics:
    grey_ml = tissues.volume_ml(Tissue.CORTEX, Tissue.SUBCORTEX)
    white_ml = tissues.volume_ml(Tissue.WHITE)
    box = tissues.box
    snr, cnr = _signal_and_contrast(head.data[box], tissues.labels().data[box])
    return TissueMetrics(
        gm_volume_ml=grey_ml,
        wm_volume_ml=white_ml,
        csf_volume_ml=tissues.volume_ml(Tissue.CSF, Tissue.VESSEL),
        cortex_volume_ml=tissues.volume_ml(Tissue.CORTEX),
        brain_tissue_volume_ml=grey_ml + white_ml,
        snr=snr,
        cnr=cnr,
    )


def share_in_view(scan: Grid, pose: Pose, template: Template) -> float:
    """Of the brain, by the pose alone. A warp can squeeze a cut brain into its scan."""
    points_mm = mask_points_mm(template.brain_mask)[::7]
    return float(points_inside(scan, points_mm, pose.target_to_scan).mean())


def _signal_and_contrast(head: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """White matter's level, and its difference from grey, over the noise in deep white matter.

    The noise comes from differences between neighbours, which shading does not reach.
    """
    deep = ndimage.binary_erosion(labels == 2)
    pairs = (head[1:] - head[:-1])[deep[1:] & deep[:-1]]
    if len(pairs) < _LEAST_PAIRS or not (labels == 1).any():
        return math.nan, math.nan
    noise = float(pairs.std()) / math.sqrt(2) + 1e-20
    white, grey = float(np.median(head[deep])), float(np.median(head[labels == 1]))
    return white / noise, abs(white - grey) / noise


def judge_weighting(white_over_cortex: float, suffix: str) -> list[Finding]:
    return check_limits({"ratio": white_over_cortex}, [_CONTRAST_LIMITS[suffix]])


def judge_own_mask(anatomy: Anatomy, template: Template) -> list[Finding]:
    own, warped = template.brain_mask.data, anatomy.in_template.brain_mask.data
    dice = 2 * np.sum(own & warped) / (own.sum() + warped.sum())
    return check_limits({_OWN_MASK_LIMIT.metric: dice}, [_OWN_MASK_LIMIT])


def judge_found_lesion(anatomy: Anatomy, lesion: Volume) -> Finding:
    """So much of the brain may be a fault of the scan, or of its registration."""
    volume_ml = mask_volume_ml(lesion)
    share = volume_ml / mask_volume_ml(anatomy.native.brain_mask)
    message = (
        f"A lesion, a void or a track takes {volume_ml:.2g} ml, or {share:.1%} of the brain. The "
        "registration, the tissues and the time series leave it out. Volumes and thickness within "
        "5 mm of it are uncertain. Look at its outline. To replace that, give --lesion-mask. If "
        "the brain is sound, give --ignore lesions."
    )
    return Finding("warn", "lesion", message, holds=share > _MOST_LESION_SHARE)


def judge_proportions(template_to_scan: np.ndarray) -> list[Finding]:
    """Thick slices that are stored as cubes can leave the brain's volume plausible."""
    longest, _, shortest = np.linalg.svd(template_to_scan[:3, :3], compute_uv=False)
    return check_limits({_PROPORTIONS_LIMIT.metric: longest / shortest}, [_PROPORTIONS_LIMIT])


def judge_anatomical_pose(pose: Pose) -> list[Finding]:
    return check_limits(pose.metrics, _POSE_LIMITS)


def judge_anatomy(metrics: AnatomyMetrics, weighting: str = "T1w") -> list[Finding]:
    return check_limits(vars(metrics), [*_WARP_LIMITS, _JACOBIAN_LIMITS[weighting], *_MASK_LIMITS])


def unlikely_size(metrics: AnatomyMetrics) -> float | None:
    """For a brain that is too large or small for an adult, the voxel scale that would mend it."""
    ratio, is_whole = metrics.brain_volume_ratio, metrics.coverage >= _WHOLE
    return (
        None
        if _ADULT_RATIOS[0] <= ratio <= _ADULT_RATIOS[1] or not is_whole
        else round(ratio ** (-1 / 3), 2)
    )
