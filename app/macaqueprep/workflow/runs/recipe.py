"""One functional run, from its raw frames to its region series."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import TISSUE_NAMES
from macaqueprep.dataset.records import Participant, Run
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.runs import RunFacts, RunWriter
from macaqueprep.errors import InputError
from macaqueprep.findings import Finding
from macaqueprep.func import quality
from macaqueprep.func.alignment import locate_head
from macaqueprep.func.coregistration import find_epi_pose, make_target
from macaqueprep.func.echoes import echo_weights
from macaqueprep.func.frame_selection import count_non_steady_frames, typical_frame
from macaqueprep.func.normalisation import Corrections, NormalisedRun, normalise_run
from macaqueprep.func.resampling import aligned_mean
from macaqueprep.output_spaces import ANATOMY, RUN, SpaceRequest
from macaqueprep.spatial.images import Series
from macaqueprep.spatial.nifti import read_series
from macaqueprep.spatial.orientation import describe_orientation
from macaqueprep.spatial.pose import Pose
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.runs.analysis import AnalysedRun, PreparedRun, analyse_run
from macaqueprep.workflow.runs.cleaning import Cleaner
from macaqueprep.workflow.runs.inspection import RunInputs, inspect_run
from macaqueprep.workflow.runs.measures import measure_and_write
from macaqueprep.workflow.runs.placement import Placer
from macaqueprep.workflow.runs.spaces import OutputGrids
from macaqueprep.workflow.runs.tracking import track_frames


@dataclass(frozen=True, eq=False)
class _Job:
    inputs: RunInputs
    echoes: list[Series]
    cleaner: Cleaner
    outputs: RunWriter
    record: ScanRecord


class RunRecipe:
    """Processes the runs of one participant, which share an anatomy."""

    def __init__(
        self, participant: Participant, anatomy: Anatomy, anatomy_code: int, context: Context
    ) -> None:
        self._anatomy_code = anatomy_code
        self._participant, self._context, self._step = participant, context, context.progress.step
        self._n_threads, native = context.settings.n_threads, anatomy.native
        tissues = {name: native.tissues.probability(name) for name in TISSUE_NAMES}
        self._target = make_target(
            native.head,
            tissues,
            anatomy.upright_to_native,
            context.template.brain_mask,
            anatomy.is_own,
        )
        self._placer = Placer(self._target, context)
        self._grids = OutputGrids(context.template, anatomy)

    def process(self, run: Run, record: ScanRecord) -> AnalysedRun | None:
        """A run that fails a check stops there, so it gets no region series."""
        job = self._read(run, record)
        n_non_steady, pose = self._find_pose(job)
        if record.verdict == "fail":
            return None
        corrections, anat_to_epi = self._estimate(job, n_non_steady, pose)
        job.cleaner.before_resampling(job.echoes, corrections.track)

        wanted = list(self._context.spaces)
        if not self._target.is_own and SpaceRequest(ANATOMY) in wanted:
            wanted.remove(SpaceRequest(ANATOMY))
            record.findings.append(
                Finding("warn", "dataset", "There is no T1w space without a T1w scan.")
            )
        first = self._context.analysis_space
        final, analysed = self._analyse(job, corrections, anat_to_epi, first in wanted)
        for space in wanted:
            if final and space != first:
                resampled = self._resample(job, final, anat_to_epi, space)
                job.cleaner.after_resampling(resampled, final.track)
                with self._step(f"write {space.name}"):
                    if space.name != RUN:
                        job.outputs.maps(resampled, space)
                    job.outputs.series(resampled, space)
                del resampled  # so that two output series are never held at once
        return analysed

    def _read(self, run: Run, record: ScanRecord) -> _Job:
        with self._step("read"):
            inputs = inspect_run(run, self._participant, self._context.settings)
            echoes = [read_series(header) for header in inputs.headers]
        cleaner, acquisition = Cleaner(inputs, self._context), inputs.acquisition
        facts = RunFacts(
            task_name=acquisition.task_name,
            repetition_time_s=acquisition.repetition_time_s,
            start_time_s=cleaner.start_time_s,
            mean_time_s=acquisition.middle_time_s,
            contrast_agent="MION" if inputs.is_mion else "none",
            is_despiked=cleaner.despikes,
            native_code=inputs.header.space_code,
        )
        sources = [scan.relative_path for scan in run.echoes]
        outputs = RunWriter(
            self._context.settings.output_dir, run.stem, sources, facts, self._anatomy_code
        )
        record.files = outputs.written
        record.findings += inputs.findings
        record.details |= {
            "voxel_size_mm": inputs.header.grid.voxel_size_mm.round(3).tolist(),
            "repetition_time_s": facts.repetition_time_s,
            "slice_timing_corrected": facts.start_time_s is not None,
            "despiked": facts.is_despiked,
            "contrast_agent": facts.contrast_agent,
            "n_echoes": len(echoes),
        }
        return _Job(inputs, echoes, cleaner, outputs, record)

    def _find_pose(self, job: _Job) -> tuple[int, Pose]:
        record, given = job.record, self._context.settings.dummy_scans
        with self._step("pose"):
            detected = count_non_steady_frames(job.echoes[0])
            n_non_steady = detected if given is None else given
            frame = typical_frame(job.echoes[0], n_non_steady)
            if frame.data.min() == frame.data.max():
                raise InputError(f"{job.inputs.header.path.name} is blank. Convert the run again.")
            pose = find_epi_pose(frame, self._target, self._context.effort, job.inputs.start)
        record.metrics |= {"pose_score": pose.score, "pose_margin": pose.margin}
        record.details["start"] = "search" if job.inputs.start is None else "given"
        record.findings += quality.judge_dummy_scans(detected, given) + quality.judge_epi_pose(pose)
        if record.verdict == "fail":
            job.outputs.rejected_reference(frame)
        return n_non_steady, pose

    def _estimate(self, job: _Job, n_non_steady: int, pose: Pose) -> tuple[Corrections, np.ndarray]:
        """All corrections, and the map from points of the anatomy to the undistorted run."""
        record, target, first = job.record, self._target, job.echoes[0]
        head = locate_head(first.grid, pose, target)
        track = track_frames(first, n_non_steady, head, job.inputs, self._context, record)
        motion, usable = track.reference_to_frame, track.best_available
        means = [
            aligned_mean(echo, motion, usable, self._n_threads, track.warps) for echo in job.echoes
        ]
        weights = echo_weights(means, job.inputs.echo_times_s)
        reference = means[0].with_data(
            np.sum([w.data * m.data for w, m in zip(weights, means, strict=True)], axis=0)
        )

        placement = self._placer.place(reference, pose, job.inputs, record)
        placed, static = placement.coregistration, placement.static
        anat_to_epi = placed.upright_to_epi @ np.linalg.inv(target.upright_to_anat)
        record.details["orientation"] = asdict(describe_orientation(placed.upright_to_epi))
        job.outputs.native(
            static.correct(reference) if static else reference, placed.brain_mask(target), static
        )
        job.outputs.transforms(
            motion, anat_to_epi, ANATOMY if target.is_own else self._context.template.space
        )
        return Corrections(track, static, weights, reference, placed.flat_reference), anat_to_epi

    def _resample(
        self, job: _Job, corrections: Corrections, anat_to_epi: np.ndarray, space: SpaceRequest
    ) -> NormalisedRun:
        with self._step(f"resample to {space.name}") as advance:
            brain, points_mm = self._grids.locate(space, job.inputs.header.grid, anat_to_epi)
            return normalise_run(
                job.echoes, corrections, brain, points_mm, self._n_threads, advance
            )

    def _analyse(
        self, job: _Job, corrections: Corrections, anat_to_epi: np.ndarray, keeps_series: bool
    ) -> tuple[Corrections | None, AnalysedRun | None]:
        """The corrections with their final censoring, and the results, as far as each is sound."""
        space, record = self._context.analysis_space, job.record
        grid = self._grids.analysis(space, job.inputs.header.grid)
        run = self._resample(job, corrections, anat_to_epi, space)
        track = job.cleaner.recount_outliers(run, corrections.track)
        job.cleaner.after_resampling(run, track)
        with self._step("confounds and outputs"):
            confounds = measure_and_write(run, track, grid, space, job.outputs, record)
            if confounds is None:
                return None, None
            if keeps_series:
                job.outputs.series(run, space)
        prepared = PreparedRun(
            job.inputs.run,
            job.outputs.facts,
            run.series,
            run.brain_mask,
            run.has_signal,
            confounds,
            track.n_non_steady,
        )
        return replace(corrections, track=track), analyse_run(prepared, self._context, record)
