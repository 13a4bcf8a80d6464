"""The first steps of a run: what it is, its frames, and where the head lies in them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.duplicates import image_digests
from macaqueprep.dataset.acquisition import LEAST_FRAMES
from macaqueprep.dataset.images import read_scan_header, restore_magnitude
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.derivatives.runs import RunFacts, RunWriter, SpaceCodes
from macaqueprep.errors import InputError
from macaqueprep.func import quality
from macaqueprep.func.coregistration import AnatomicalTarget, find_epi_pose
from macaqueprep.func.frame_selection import count_non_steady_frames, typical_frame
from macaqueprep.func.head_search import (
    RollObstacles,
    decide_roll,
    find_run_wrap_around,
    judge_run_size,
    pose_like,
)
from macaqueprep.func.realignment import HeadFrame, locate_head
from macaqueprep.func.series_faults import judge_series
from macaqueprep.progress import Work
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import Grid, Series, Volume
from macaqueprep.spatial.nifti import Header, read_series
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.wrap_around import NO_ROLL, Roll
from macaqueprep.version import __version__


@dataclass(frozen=True, eq=False)
class Echoes:
    series: list[Series]  # the shortest echo first
    findings: list[Finding]  # of reading them

    @property
    def first(self) -> Series:
        return self.series[0]


@dataclass(frozen=True, eq=False)
class PoseInputs:
    raw: Deferred[Echoes]
    n_non_steady: int
    header: Header
    voxel_scale: float
    start: np.ndarray | None  # the user's, from points of the anatomy to the run
    obstacles: RollObstacles

    def frame(self) -> Volume:
        frame = typical_frame(self.raw.load().first, self.n_non_steady)
        if frame.data.min() == frame.data.max():
            raise InputError(f"{self.header.path.name} is blank. Convert the run again.")
        return frame

    @classmethod
    def of(cls, run: RunInputs, raw: Deferred[Echoes], n_non_steady: int) -> "PoseInputs":
        field_grids = []
        if run.field_source:
            with suppress(InputError):  # it will not be used, and that step says why
                field_grids = [read_scan_header(scan).grid for scan in run.field_source.scans]
        is_shifted = run.acquisition.slice_times_s is not None
        obstacles = RollObstacles(run.acquisition.slice_axis if is_shifted else None, field_grids)
        return cls(
            raw, n_non_steady, run.header, run.run.echoes[0].voxel_scale, run.start, obstacles
        )


@dataclass(frozen=True, eq=False)
class RunPose:
    pose: Pose  # in the run as it is after its roll
    roll: Roll
    is_doubted: bool = False
    is_reusable: bool = False  # it was searched for, and nothing was amiss


@dataclass(frozen=True, eq=False)
class KnownPose:
    name: str  # of its run
    grid: Grid
    pose: Pose


def run_facts(run: RunInputs, is_despiked: bool) -> RunFacts:
    acquisition = run.acquisition
    return RunFacts(
        task_name=acquisition.task_name,
        repetition_time_s=acquisition.repetition_time_s,
        is_slice_time_corrected=acquisition.slice_times_s is not None or acquisition.was_corrected,
        mean_time_s=acquisition.middle_time_s,
        sparse_fields=acquisition.sparse_fields,
        contrast_agent="MION" if run.is_mion else "none",
        is_negative_contrast=run.response.is_negative,
        is_despiked=is_despiked,
    )


def describe_run(out: Output[RunDetails], run: RunInputs, anatomy_fingerprint: str | None) -> None:
    acquisition = run.acquisition
    out.findings += run.findings
    out.details = RunDetails(
        macaqueprep_version=__version__,
        anatomy_fingerprint=anatomy_fingerprint,
        voxel_size_mm=run.header.grid.voxel_size_mm.round(3).tolist(),
        voxel_scale=run.run.echoes[0].voxel_scale,
        repetition_time_s=acquisition.repetition_time_s,
        frame_time_s=acquisition.middle_time_s,
        delay_time_s=acquisition.sparse_fields.get("DelayTime"),
        n_echoes=len(run.headers),
        contrast_agent="MION" if run.is_mion else "none",
        contrast_agent_why=run.response.why,
        negative_contrast=run.response.is_negative,
    )
    if run.is_mion:
        out.methods.append("Contrast was enhanced by MION.")
    if run.is_mion and not run.response.is_negative:
        out.methods.append("The series had been inverted, so that activation raised its signal.")
    if acquisition.sparse_fields:
        out.methods.append(
            "Sampling was sparse, and each frame stood for the middle of its acquisition."
        )


def read_echoes(work: Work, headers: Sequence[Header]) -> Echoes:
    findings = []
    with work.progress.step("read"):
        series = [read_series(header) for header in headers]
        for echo, header in zip(series, headers, strict=True):
            findings += restore_magnitude(echo.frames, header)
    return Echoes(series, findings)


def find_non_steady_frames(
    out: Output[RunDetails], raw: Deferred[Echoes], n_given: int | None, codes: SpaceCodes
) -> int:
    """It first checks that the series is one time course of one head."""
    series = raw.load().first
    out.findings += judge_series(series)
    if out.has_failed:
        RunWriter(out.writer, codes).rejected_reference(typical_frame(series, 0))
        return 0
    out.details.image_digests = image_digests([series.frames[LEAST_FRAMES - 1]])
    n_detected = count_non_steady_frames(series)
    out.findings += raw.load().findings + quality.judge_dummy_scans(n_detected, n_given)
    return n_detected if n_given is None else n_given


def find_run_pose(
    out: Output[RunDetails],
    run: PoseInputs,
    anatomy: Deferred[AnatomicalTarget],
    codes: SpaceCodes,
    options: RegistrationOptions,
) -> RunPose:
    target = anatomy.load()
    frame = run.frame()

    def search(roll: Roll) -> Pose:
        return find_epi_pose(roll.unwrap(frame), target, options, run.start)

    with out.progress.step("pose"):
        pose = search(NO_ROLL)
        roll = NO_ROLL
        if wrap := find_run_wrap_around(frame, pose, target, search if run.start is None else None):
            roll, finding = decide_roll(wrap, run.header, run.obstacles, target)
            out.findings.append(finding)
            out.metrics["wrapped_share"] = wrap.share
        if roll:
            pose = search(roll)
            roll.record_in(out.details)
            out.methods.append("Wrap-around was undone by a circular shift of whole voxels.")
        doubts = quality.judge_epi_pose(pose)
        if pose.score < quality.SOUND_POSE_SCORE:
            doubts = judge_run_size(frame, run.voxel_scale, target, out.n_threads) or doubts
    out.metrics |= pose.metrics
    out.details.start = "search" if run.start is None else "given"
    out.findings += doubts
    if out.has_failed:
        RunWriter(out.writer, codes).rejected_reference(frame)
    return RunPose(pose, roll, bool(doubts), is_reusable=run.start is None and not out.findings)


def reuse_pose(
    out: Output[RunDetails], known: KnownPose, run: PoseInputs, anatomy: Deferred[AnatomicalTarget]
) -> RunPose | None:
    """None if the run needs a search of its own."""
    frame = run.frame()
    with out.progress.step("pose"):
        pose = pose_like(known.pose, frame, anatomy.load())
    if pose is None:
        return None
    out.metrics |= pose.metrics
    out.details.start = "search"
    out.details.pose_from = known.name
    return RunPose(pose, NO_ROLL)


def undo_wrap_around(work: Work, raw: Deferred[Echoes], roll: Roll) -> Echoes:
    return Echoes([roll.unwrap_series(echo) for echo in raw.load().series], [])


def locate_brain(
    out: Output[RunDetails],
    echoes: Deferred[Echoes],
    run: RunPose,
    target: Deferred[AnatomicalTarget],
) -> HeadFrame:
    return locate_head(echoes.load().first.grid, run.pose, target.load())
