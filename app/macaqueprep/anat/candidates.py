"""Whether an anatomical scan shows what its name says, and which of several leads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from macaqueprep.anat.preparation import ManualInputs, find_anatomical_pose
from macaqueprep.anat.quality import (
    EX_VIVO_ADVICE,
    SOUND_POSE_SCORE,
    judge_anatomical_pose,
    judge_weighting,
)
from macaqueprep.anat.weighting import template_in, white_over_cortex
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.voxel_scale import advise_voxel_scale, is_outsize, likely_voxel_scale
from macaqueprep.spatial.wrap_around import NO_ROLL, Roll, WrapAround, find_wrap_around
from macaqueprep.templates.model import Template

_NATURAL_SPREAD = 0.15  # of adult brains around the template, in length


@dataclass(frozen=True, eq=False)
class AnatomicalScan:
    source: str  # its path in the raw dataset
    session: str | None
    weighting: str  # T1w or T2w
    contrast_agent: str | None  # its `ce-` label
    space_code: int  # NIfTI's
    voxel_scale: float  # the user's correction, which `volume` has had
    volume: Volume
    findings: list[Finding]
    is_quieted: bool = False  # it is an MP2RAGE's uniform image, whose background was darkened

    @property
    def name(self) -> str:
        return PurePosixPath(self.source).name


@dataclass(frozen=True, eq=False)
class Candidate:
    scan: AnatomicalScan  # after its roll, and with the findings of its pose
    pose: Pose
    wrap: WrapAround | None
    manual: ManualInputs  # after that roll
    doubts: Sequence[Finding] = ()  # those of its findings that are about its pose or a fold-over

    @property
    def roll(self) -> Roll:
        return (self.wrap and self.wrap.roll) or NO_ROLL

    @property
    def is_folded_over(self) -> bool:
        return bool(self.wrap and not self.wrap.roll)

    @property
    def has_doubtful_header(self) -> bool:
        """Whether its header leaves its sides or its voxel size open."""
        return any(own.holds and own not in self.doubts for own in self.scan.findings)


def examine(
    scan: AnatomicalScan, manual: ManualInputs, template: Template, options: RegistrationOptions
) -> Candidate:
    """Finds the pose, undoes any wrap-around, and checks the brain's size and weighting."""
    # The full search takes many minutes in a head that is several times too large.
    if is_outsize(scan.volume) and (advice := _scale_advice(scan, template, options.n_threads)):
        raise InputError(f"The brain in {scan.name} has the wrong size. {advice}")
    pose, wrap = _find_pose(scan, manual, template, options)
    roll = (wrap and wrap.roll) or NO_ROLL
    scan = replace(scan, volume=roll.unwrap(scan.volume))
    findings = [*scan.findings, _judge_wrap_around(wrap, scan.name)] if wrap else scan.findings
    doubts = judge_anatomical_pose(pose)
    if doubts and not wrap and (advice := _scale_advice(scan, template, options.n_threads)):
        doubts = [Finding("fail", "pose", f"The brain has the wrong size. {advice}")]
    elif verdict_of(doubts) != "fail":
        ratio = white_over_cortex(scan.volume, pose, template)
        doubts = judge_weighting(ratio, scan.weighting) + doubts
    elif scan.weighting == "T1w" and _fits_as_t2w(scan, template, options):
        doubts = [Finding("fail", "pose", f"It fits the template only as a T2w. {EX_VIVO_ADVICE}")]
    scan = replace(scan, findings=findings + doubts)
    folds = findings[-1:] if wrap and not wrap.roll else []
    return Candidate(scan, pose, wrap, manual.unwrapped(roll), [*folds, *doubts])


def rank(candidate: Candidate) -> tuple[int, bool, bool, float]:
    """The least leads: the soundest, then one without a contrast agent, then the finest."""
    return (
        ("pass", "warn", "fail").index(verdict_of(candidate.doubts)),
        candidate.has_doubtful_header,
        candidate.scan.contrast_agent is not None,
        round(float(np.log(candidate.scan.volume.grid.voxel_volume_mm3)), 1),
    )


def _find_pose(
    scan: AnatomicalScan, manual: ManualInputs, template: Template, options: RegistrationOptions
) -> tuple[Pose, WrapAround | None]:
    """The pose is in the scan as it is once rolled back, if it can be."""

    def search(roll: Roll) -> Pose:
        volume = roll.unwrap(scan.volume)
        return find_anatomical_pose(
            volume, template, options, scan.weighting, manual.unwrapped(roll)
        )

    pose = search(NO_ROLL)
    wrap = find_wrap_around(
        scan.volume,
        pose,
        {scan.weighting: template_in(scan.weighting, template)},
        template.brain_mask,
        fit_scale=True,
        search=search if manual.start is None and judge_anatomical_pose(pose) else None,
    )
    return search(wrap.roll) if wrap and wrap.roll else pose, wrap


def _fits_as_t2w(scan: AnatomicalScan, template: Template, options: RegistrationOptions) -> bool:
    return not judge_anatomical_pose(find_anatomical_pose(scan.volume, template, options, "T2w"))


def _scale_advice(scan: AnatomicalScan, template: Template, n_threads: int) -> str | None:
    targets = {scan.weighting: template_in(scan.weighting, template)}
    factor = likely_voxel_scale(
        scan.volume, targets, template.brain_mask, SOUND_POSE_SCORE, _NATURAL_SPREAD, n_threads
    )
    if factor is None:
        return None
    return advise_voxel_scale(scan.volume.grid.voxel_size_mm, factor, scan.voxel_scale, "anat")


def _judge_wrap_around(wrap: WrapAround, name: str) -> Finding:
    if wrap.roll:
        message = "It was rolled back. Outputs on the raw grid stay wrapped like it."
        return Finding("note", "brain-mask", f"{wrap.describe(name)} {message}")
    message = (
        "It may lie on other tissue there (a fold-over), so it was not rolled back, and the scan "
        f"covers {wrap.coverage:.2f} of the brain. Masks, labels and volumes are unreliable at "
        "both ends of that axis. Use a scan with a larger field of view."
    )
    return Finding("warn", "fold-over", f"{wrap.describe(name)} {message}", holds=True)
