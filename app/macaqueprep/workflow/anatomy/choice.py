"""Which of a participant's anatomical scans show what their names say."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.anat.preparation import ManualInputs, find_anatomical_pose
from macaqueprep.anat.quality import SOUND_POSE_SCORE, judge_anatomical_pose, judge_weighting
from macaqueprep.anat.weighting import template_in, white_over_cortex
from macaqueprep.dataset.images import read_anatomical_header
from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.rolls import NO_ROLL, Roll
from macaqueprep.spatial.voxel_scale import advise_voxel_scale, likely_voxel_scale
from macaqueprep.spatial.wrap_around import WrapAround, find_wrap_around
from macaqueprep.templates.model import Template
from macaqueprep.workflow.anatomy.reading import read_anatomical_scan

FOLD_OVER = "fold-over"  # the check of a wrap-around that stays
_NATURAL_SPREAD = 0.15  # of adult brains around the template, in length


@dataclass(frozen=True, eq=False)
class Candidate:
    scan: Scan
    space_code: int
    volume: Volume  # after its roll
    pose: Pose
    findings: list[Finding]
    wrap: WrapAround | None = None
    is_masked: bool = False  # its pose was found within the user's mask

    @property
    def roll(self) -> Roll:
        return (self.wrap and self.wrap.roll) or NO_ROLL

    @property
    def doubts(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.check in ("pose", FOLD_OVER)]


@dataclass(frozen=True, eq=False)
class Examiner:
    template: Template
    options: RegistrationOptions
    progress: Progress

    def sound_scans(
        self, scans: Sequence[Scan], guided: tuple[Scan, ManualInputs] | None = None
    ) -> tuple[list[Candidate], list[Finding]]:
        """The sound scans, the reference first; or else the best. And why others are left out.

        The reference is the one that the user's aids are for, or else the first of the finest.
        """
        candidates, problems = [], []
        for scan in scans:
            try:
                manual = guided[1] if guided and guided[0] == scan else ManualInputs()
                candidates.append(self._examine(scan, manual))
            except InputError as error:
                # A result without this scan would be kept for good, or lack the user's masks.
                if error.may_pass or (guided and guided[0] == scan):
                    raise
                problems.append(str(error))
        if not candidates:
            raise InputError(" ".join(problems))

        def rank(candidate: Candidate) -> tuple[bool, int, bool, float]:
            return (
                not (guided and candidate.scan == guided[0]),
                ("pass", "warn", "fail").index(verdict_of(candidate.doubts)),
                "ce" in candidate.scan.entities,
                round(float(np.log(candidate.volume.grid.voxel_volume_mm3)), 1),
            )

        first, *others = sorted(candidates, key=rank)
        problems += [f"{c.scan.path.name}. {c.doubts[0].message}" for c in others if c.doubts]
        findings = [Finding("warn", "dataset", f"Left out: {problem}") for problem in problems]
        return [first, *(candidate for candidate in others if not candidate.doubts)], findings

    def _examine(self, scan: Scan, manual: ManualInputs) -> Candidate:
        template, name = self.template, scan.path.name
        with self.progress.step(f"pose of {name}"):
            header = read_anatomical_header(scan)
            volume, findings = read_anatomical_scan(scan, header)
            pose, wrap = self._find_pose(volume, scan.weighting, manual)
            if wrap:
                volume = (wrap.roll or NO_ROLL).unwrap(volume)
                findings.append(_judge_wrap_around(wrap, name))
            doubts = judge_anatomical_pose(pose)
            if doubts and not wrap and (advice := self._scale_advice(scan, volume)):
                doubts = [Finding("fail", "pose", f"The brain has the wrong size. {advice}")]
            elif verdict_of(doubts) != "fail":
                ratio = white_over_cortex(volume, pose, template)
                doubts = judge_weighting(ratio, scan.weighting) + doubts
        is_masked = manual.brain_mask is not None
        return Candidate(scan, header.space_code, volume, pose, findings + doubts, wrap, is_masked)

    def _find_pose(
        self, raw: Volume, weighting: str, manual: ManualInputs
    ) -> tuple[Pose, WrapAround | None]:
        """The pose is in the scan as it is once rolled back, if it can be."""
        template = self.template

        def search(roll: Roll) -> Pose:
            aids = manual.unwrapped(roll)
            return find_anatomical_pose(roll.unwrap(raw), template, self.options, weighting, aids)

        pose = search(NO_ROLL)
        wrap = find_wrap_around(
            raw,
            pose,
            {weighting: template_in(weighting, template)},
            template.brain_mask,
            fit_scale=True,
            search=search if manual.start is None and judge_anatomical_pose(pose) else None,
        )
        return search(wrap.roll) if wrap and wrap.roll else pose, wrap

    def _scale_advice(self, scan: Scan, volume: Volume) -> str | None:
        targets, mask = (
            {scan.weighting: template_in(scan.weighting, self.template)},
            self.template.brain_mask,
        )
        factor = likely_voxel_scale(
            volume, targets, mask, SOUND_POSE_SCORE, _NATURAL_SPREAD, self.options.n_threads
        )
        if factor is None:
            return None
        return advise_voxel_scale(volume.grid.voxel_size_mm, factor, scan.voxel_scale, "anat")


def _judge_wrap_around(wrap: WrapAround, name: str) -> Finding:
    if wrap.roll:
        message = "It was rolled back. Outputs on the raw grid stay wrapped like it."
        return Finding("note", "brain-mask", f"{wrap.describe(name)} {message}")
    message = (
        "It may lie on other tissue there (a fold-over), so it was not rolled back, and the scan "
        f"covers {wrap.coverage:.2f} of the brain. Masks, labels and volumes are unreliable at "
        "both ends of that axis. Use a scan with a larger field of view."
    )
    return Finding("warn", FOLD_OVER, f"{wrap.describe(name)} {message}")
