"""All that is estimated on a run's own grid: pose, motion, distortion and coregistration."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import TISSUE_NAMES
from macaqueprep.errors import InputError
from macaqueprep.func import quality
from macaqueprep.func.coregistration import epi_weightings, find_epi_pose, make_target
from macaqueprep.func.echoes import echo_weights
from macaqueprep.func.frame_selection import count_non_steady_frames, typical_frame
from macaqueprep.func.normalisation import Corrections
from macaqueprep.func.realignment import locate_head
from macaqueprep.func.resampling import aligned_mean
from macaqueprep.func.temporal_snr import raw_temporal_snr
from macaqueprep.records.findings import Finding
from macaqueprep.settings.output_spaces import ANATOMY
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.orientation import describe_orientation
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.rolls import NO_ROLL, Roll
from macaqueprep.spatial.voxel_scale import advise_voxel_scale, likely_voxel_scale
from macaqueprep.spatial.wrap_around import find_wrap_around
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.runs.job import RunJob
from macaqueprep.workflow.runs.placement import Guide, Placer
from macaqueprep.workflow.runs.tracking import track_frames
from macaqueprep.workflow.runs.unwrapping import decide_roll

_RESCALED_SCORE = 0.53  # a human brain, shrunk to fit, can reach the score that only warns
_SIZE_TOLERANCE, _TEMPLATE_SIZE_TOLERANCE = 0.05, 0.15


@dataclass(frozen=True, eq=False)
class RunEstimate:
    corrections: Corrections
    anat_to_epi: np.ndarray  # from points of the anatomy to the undistorted run
    guide: Guide | None  # if later runs of the session may follow this one
    roll: Roll = NO_ROLL  # all of the above is on the unwrapped grid


class Estimator:
    def __init__(self, anatomy: Anatomy, context: Context) -> None:
        native, self._context = anatomy.native, context
        self._target = make_target(
            native.head,
            {name: native.tissues.probability(name) for name in TISSUE_NAMES},
            anatomy.upright_to_native,
            context.template.brain_mask,
            anatomy.is_own,
        )
        self._placer = Placer(self._target, context)

    def estimate(self, job: RunJob, guides: list[Guide]) -> RunEstimate | None:
        """None if the run cannot be placed. Its record then says why."""
        record, target = job.record, self._target
        n_non_steady, pose = self._find_pose(job)
        if record.verdict == "fail":
            return None
        first = job.echoes[0]
        roll = Roll.from_details(record.details)
        head = locate_head(first.grid, pose, target)
        realignment = track_frames(first, n_non_steady, head, job.inputs, self._context, record)
        motion, usable = realignment.reference_to_frame, realignment.best_available
        n_threads = self._context.settings.n_threads
        means = [
            aligned_mean(echo, motion, usable, n_threads, realignment.warps) for echo in job.echoes
        ]
        weights = echo_weights(means, job.inputs.echo_times_s)
        reference = means[0].with_data(
            np.sum([w.data * m.data for w, m in zip(weights, means, strict=True)], axis=0)
        )

        placement, guide = self._placer.place(reference, pose, job.inputs, guides, record)
        placed, static = placement.coregistration, placement.static
        anat_to_epi = target.anat_to_epi(placed.upright_to_epi)
        record.details["orientation"] = asdict(describe_orientation(placed.upright_to_epi))
        brain = placed.brain_mask(target)
        job.outputs.native(
            roll.rewrap(static.correct(reference) if static else reference),
            roll.rewrap(brain),
            static and replace(static, voxels=roll.rewrap(static.voxels)),
        )
        job.outputs.transforms(
            motion, anat_to_epi, ANATOMY if target.is_own else self._context.template.space
        )
        step_s = job.facts.repetition_time_s
        raw_tsnr = raw_temporal_snr(job.echoes, weights, brain, realignment, step_s, n_threads)
        corrections = Corrections(
            realignment, static, weights, reference, placed.flat_reference, raw_tsnr
        )
        return RunEstimate(corrections, anat_to_epi, guide, roll)

    def _find_pose(self, job: RunJob) -> tuple[int, Pose]:
        record, given = job.record, self._context.settings.dummy_scans
        first = job.echoes[0]
        record.findings += job.reading_findings
        with self._context.progress.step("pose"):
            detected = count_non_steady_frames(first)
            n_non_steady = detected if given is None else given
            frame = typical_frame(first, n_non_steady)
            if frame.data.min() == frame.data.max():
                raise InputError(f"{job.inputs.header.path.name} is blank. Convert the run again.")
            pose = self._pose_after_unwrapping(frame, job)
            doubts = quality.judge_epi_pose(pose)
            if pose.score < quality.SOUND_POSE_SCORE:
                doubts = self._judge_voxel_size(frame, job) or doubts
        record.metrics |= {"pose_score": pose.score, "pose_margin": pose.margin}
        record.details["start"] = "search" if job.inputs.start is None else "given"
        record.findings += quality.judge_dummy_scans(detected, given) + doubts
        if record.verdict == "fail":
            job.outputs.rejected_reference(frame)
        return n_non_steady, pose

    def _pose_after_unwrapping(self, frame: Volume, job: RunJob) -> Pose:
        """If the run is rolled back, its frames and its record are changed."""
        target, start = self._target, job.inputs.start

        def search(roll: Roll) -> Pose:
            return find_epi_pose(roll.unwrap(frame), target, self._context.options, start)

        pose = search(NO_ROLL)
        wrap = find_wrap_around(
            frame,
            pose,
            epi_weightings(target),
            target.brain_mask,
            fit_scale=not target.is_own,
            search=search if start is None and quality.judge_epi_pose(pose) else None,
        )
        if wrap is None:
            return pose
        roll, finding = decide_roll(wrap, job.inputs, target)
        job.record.findings.append(finding)
        job.record.metrics["wrapped_share"] = wrap.share
        if not roll:
            return pose
        job.echoes[:] = map(roll.unwrap_series, job.echoes)
        job.record.details |= roll.as_details()
        return search(roll)

    def _judge_voxel_size(self, frame: Volume, job: RunJob) -> list[Finding]:
        target, n_threads = self._target, self._context.settings.n_threads
        tolerance = _SIZE_TOLERANCE if target.is_own else _TEMPLATE_SIZE_TOLERANCE
        factor = likely_voxel_scale(
            frame, epi_weightings(target), target.brain_mask, _RESCALED_SCORE, tolerance, n_threads
        )
        if factor is None:
            return []
        given = job.inputs.run.echoes[0].voxel_scale
        advice = advise_voxel_scale(frame.grid.voxel_size_mm, factor, given, "func")
        return [Finding("fail", "coregistration", f"The brain has the wrong size. {advice}")]
