"""Which of a participant's anatomical scans show what their names say."""

from dataclasses import dataclass

from macaqueprep.anat.contrasts import best_contrast, template_in
from macaqueprep.anat.preparation import find_anatomical_pose
from macaqueprep.anat.quality import SOUND_POSE_SCORE, judge_anatomical_pose
from macaqueprep.dataset.images import read_anatomical_header, restore_magnitude
from macaqueprep.dataset.records import Scan
from macaqueprep.errors import InputError
from macaqueprep.findings import Finding, verdict_of
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import read_volume
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.voxel_scale import advise_voxel_scale, likely_voxel_scale
from macaqueprep.workflow.context import Context

_NATURAL_SPREAD = 0.15  # of adult brains around the template, in length


@dataclass(frozen=True, eq=False)
class Candidate:
    scan: Scan
    space_code: int
    volume: Volume
    pose: Pose
    findings: list[Finding]


def examine_scans(scans: tuple[Scan, ...], context: Context) -> tuple[list[Candidate], list[str]]:
    """The sound scans, or else the first that could be read; and why others are left out."""
    candidates, problems = [], []
    for scan in scans:
        try:
            candidates.append(_examine(scan, context))
        except InputError as error:
            if error.may_pass:  # a result without this scan would be kept for good
                raise
            problems.append(str(error))
    if not candidates:
        raise InputError(" ".join(problems))
    for verdict in ("pass", "warn", "fail"):
        if chosen := [c for c in candidates if verdict_of(_about_pose(c)) == verdict]:
            break
    chosen = chosen[:1] if verdict == "fail" else chosen
    for candidate in (candidate for candidate in candidates if candidate not in chosen):
        problems.append(f"{candidate.scan.path.name}. {_about_pose(candidate)[0].message}")
    return chosen, problems


def _about_pose(candidate: Candidate) -> list[Finding]:
    return [finding for finding in candidate.findings if finding.check == "pose"]


def _examine(scan: Scan, context: Context) -> Candidate:
    template, name = context.template, scan.path.name
    with context.progress.step(f"pose of {name}"):
        header = read_anatomical_header(scan)
        volume = read_volume(header)
        if volume.data.min() == volume.data.max():
            raise InputError(f"{name} is blank. Convert the scan again.")
        findings = [*header.findings, *restore_magnitude(volume.data, header)]
        pose = find_anatomical_pose(volume, template, context.effort, scan.suffix)
        doubts = judge_anatomical_pose(pose)
        if doubts and (advice := _scale_advice(scan, volume, context)):
            doubts = [Finding("fail", "pose", f"The brain has the wrong size. {advice}")]
        elif verdict_of(doubts) != "fail":
            seen = best_contrast(volume, pose, template)
            if (seen == "T1w") != (scan.suffix == "T1w"):
                message = (
                    f"The scan looks like a {seen} and not like a {scan.suffix}, "
                    "by the contrast of "
                    "its grey and white matter. Give it the suffix of its contrast."
                )
                doubts = [Finding("fail", "pose", message)]
    return Candidate(scan, header.space_code, volume, pose, findings + doubts)


def _scale_advice(scan: Scan, volume: Volume, context: Context) -> str | None:
    template = context.template
    targets = {scan.suffix: template_in(scan.suffix, template)}
    factor = likely_voxel_scale(
        volume,
        targets,
        template.brain_mask,
        SOUND_POSE_SCORE,
        _NATURAL_SPREAD,
        context.settings.n_threads,
    )
    if factor is None:
        return None
    return advise_voxel_scale(volume.grid.voxel_size_mm, factor, scan.voxel_scale, "anat")
