"""Measuring how well an anatomy was placed, and judging the measures.

`docs/quality.md` gives the values that sound and spoiled scans reach, beside each limit.
"""

from dataclasses import dataclass

import numpy as np

from macaqueprep.anat.contrasts import template_in
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.findings import Finding, Limit, check_limits
from macaqueprep.spatial.images import mask_volume_ml, smooth
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.similarity import local_correlation
from macaqueprep.templates.model import Template

_NO_BRAIN = (
    "The scan may be noise, another contrast than its name says, or another species. "
    "Look at the raw file."
)
_LEAST_SIGNAL = 0.1  # of the brain's level: under it, a voxel is outside the scan or blanked
_LOOK = "Look at the template's edges over the anatomy, and at the raw file for artefacts."
SOUND_POSE_SCORE = 0.58
_WHOLE = 0.97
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
        "The best pose leads the next by only {value:.2f}",
        _NO_BRAIN,
        warn_under=0.2,
        fail_under=0.1,
    ),
)
_LIMITS = (
    Limit(
        "local_correlation",
        "registration",
        "Local correlation with the template is {value:.2f}",
        _LOOK,
        warn_under=0.72,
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
    Limit(
        "extreme_jacobian_share",
        "registration",
        "The warp squeezes or stretches {value:.3f} of the brain more than threefold",
        f"A lesion or an implant does this, and labels near it are unreliable. {_LOOK}",
        warn_over=0.03,
        fail_over=0.1,
    ),
    Limit(
        "brain_volume_ratio",
        "brain-mask",
        "The brain is {value:.2f} times the template's volume",
        "Check the mask, and the voxel size in the header.",
        warn_under=_ADULT_RATIOS[0],
        warn_over=_ADULT_RATIOS[1],
        fail_under=0.25,
        fail_over=2.0,
    ),
    Limit(
        "coverage",
        "brain-mask",
        "The scan covers {value:.2f} of the brain",
        "Volumes and labels near the cut are unreliable. Use an uncropped scan.",
        warn_under=_WHOLE,
        fail_under=0.75,
    ),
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
    gm_volume_ml: float
    wm_volume_ml: float
    csf_volume_ml: float


def measure_anatomy(anatomy: Anatomy, template: Template, contrast: str = "T1w") -> AnatomyMetrics:
    native, warp, mask = anatomy.native, anatomy.warp, template.brain_mask
    jacobian = warp.jacobian().data[resample(mask, warp.grid, method="mask").data]
    voxel_ml = native.head.grid.voxel_volume_mm3 / 1000
    gm_ml, wm_ml, csf_ml = (float(p.sum()) * voxel_ml for p in native.tissues.probabilities)
    warped = anatomy.in_template.head.data
    floor = _LEAST_SIGNAL * np.percentile(warped[mask.data], 75)
    return AnatomyMetrics(
        local_correlation=local_correlation(
            template_in(contrast, template).data, warped, mask.data
        ),
        jacobian_min=float(jacobian.min()),
        jacobian_max=float(jacobian.max()),
        extreme_jacobian_share=float(np.mean((jacobian < 1 / 3) | (jacobian > 3))),
        folded_voxels=int(np.sum(jacobian <= 0)),
        coverage=float(np.mean(smooth(anatomy.in_template.head, 1.0).data[mask.data] > floor)),
        brain_volume_ml=mask_volume_ml(native.brain_mask),
        brain_volume_ratio=mask_volume_ml(native.brain_mask) / mask_volume_ml(mask),
        gm_volume_ml=gm_ml,
        wm_volume_ml=wm_ml,
        csf_volume_ml=csf_ml,
    )


def judge_anatomical_pose(pose: Pose) -> list[Finding]:
    return check_limits({"pose_score": pose.score, "pose_margin": pose.margin}, _POSE_LIMITS)


def judge_anatomy(metrics: AnatomyMetrics) -> list[Finding]:
    return check_limits(vars(metrics), _LIMITS)


def unlikely_size(metrics: AnatomyMetrics) -> float | None:
    """For a brain that is too large or small for an adult, the voxel scale that would mend it."""
    ratio, is_whole = metrics.brain_volume_ratio, metrics.coverage >= _WHOLE
    return (
        None
        if _ADULT_RATIOS[0] <= ratio <= _ADULT_RATIOS[1] or not is_whole
        else round(ratio ** (-1 / 3), 2)
    )
