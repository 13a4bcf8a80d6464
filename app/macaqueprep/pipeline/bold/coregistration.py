"""The steps that place a run on the anatomy, and check that it lies there."""

from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.derivatives.citation import ENGINES
from macaqueprep.derivatives.runs import RunWriter, SpaceCodes
from macaqueprep.func import quality
from macaqueprep.func.anatomy_match import AverageBrain, match_anatomy
from macaqueprep.func.coregistration import (
    AnatomicalTarget,
    Coregistration,
    coregister,
    follow_other_run,
)
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.func.normalisation import Corrections
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.series_faults import judge_frames
from macaqueprep.func.temporal_snr import raw_temporal_snr
from macaqueprep.pipeline.bold.frames import Echoes, RunPose
from macaqueprep.pipeline.bold.motion import MeanImage
from macaqueprep.pipeline.bold.stored_run import store_arrays
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.pose import describe_orientation
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.wrap_around import Roll


@dataclass(frozen=True, eq=False)
class CoregisteredRun:
    coregistration: Coregistration
    weighting: str  # which form of the anatomy the run looks like
    static: StaticShift | None = None
    follows_another: bool = False
    is_doubted: bool = False


@dataclass(frozen=True, eq=False)
class ReferenceImage:
    """A coregistered run that later ones of its session may follow."""

    name: str
    coregistration: Coregistration


@dataclass(frozen=True, eq=False)
class RunEstimate:
    corrections: Corrections
    anat_to_epi: np.ndarray  # from points of the anatomy to the undistorted run
    roll: Roll  # all of the above is on the unwrapped grid


def coregister_run(
    out: Output[RunDetails],
    mean: MeanImage,
    run: RunPose,
    anatomy: Deferred[AnatomicalTarget],
    options: RegistrationOptions,
) -> CoregisteredRun:
    target = anatomy.load()
    with out.progress.step("coregistration"):
        placed = coregister(mean.reference, run.pose.target_to_scan, target, options)
    _judge_against_pose(out, run, placed, target)
    if placed.is_by_tissues:
        out.methods.append(
            "The mean image was registered rigidly to the image that the anatomy's tissues "
            "predicted for it."
        )
    elif target.is_own:
        how = f"rigidly to the anatomy by mutual information, using {ENGINES['greedy']}"
        out.methods.append(f"The mean image was registered {how}.")
    else:
        out.methods.append(
            "For lack of a T1-weighted image, the mean image was registered affinely to the "
            "template."
        )
    return CoregisteredRun(placed, run.pose.weighting, is_doubted=bool(out.findings))


def follow_reference(
    out: Output[RunDetails],
    other: ReferenceImage,
    mean: MeanImage,
    run: RunPose,
    anatomy: Deferred[AnatomicalTarget],
) -> CoregisteredRun | None:
    """Straight from its pose. The reference's fit to the anatomy then serves for it."""
    target = anatomy.load()
    start = run.pose.target_to_scan
    with out.progress.step("coregistration"):
        flat = correct_bias(mean.reference, target.brain_mask, start)
        posed = Coregistration(start, flat, other.coregistration.is_by_tissues)
        placed = align_to_reference(out, other, CoregisteredRun(posed, run.pose.weighting), anatomy)
    if placed:
        _judge_against_pose(out, run, placed.coregistration, target)
    return placed


def align_to_reference(
    out: Output[RunDetails],
    other: ReferenceImage,
    placed: CoregisteredRun,
    target: Deferred[AnatomicalTarget],
) -> CoregisteredRun | None:
    followed = follow_other_run(placed.coregistration, other.coregistration, target.load())
    if followed is None:
        return None
    out.details.aligned_to = other.name
    out.methods.append("Later runs of a session were aligned rigidly to its first like run.")
    return replace(placed, coregistration=followed, follows_another=True)


def _judge_against_pose(
    out: Output[RunDetails], run: RunPose, placed: Coregistration, target: AnatomicalTarget
) -> None:
    shift_mm = quality.coregistration_shift_mm(run.pose, placed, target)
    out.metrics["coregistration_shift_mm"] = shift_mm
    out.findings += quality.judge_coregistration(shift_mm)
    out.details.coregistration_cost = "tissues" if placed.is_by_tissues else "mutual information"


def check_against_anatomy(
    out: Output[RunDetails],
    placed: CoregisteredRun,
    anatomy: Deferred[AnatomicalTarget],
    average: Deferred[AverageBrain | None],
) -> bool:
    """Whether it matches beyond doubt."""
    target = anatomy.load()
    with out.progress.step("match and sides"):
        match = match_anatomy(placed.coregistration, target, average.load())
    out.metrics |= match.metrics if target.is_own else {"anatomy_match": match.anatomy_match}
    if match.folds and quality.may_be_another_animals(match):
        description = "The run's fine detail, by which it is compared with other animals."
        store_arrays(out.writer, names.RUN_FOLDS, match.folds, description)
    out.findings += quality.judge_match(match, target.is_own)
    out.details.are_sides_judged = quality.can_tell_sides(match, target.is_own)
    return not out.findings


def write_estimates(
    out: Output[RunDetails],
    echoes: Deferred[Echoes],
    pose: RunPose,
    motion: Realignment,
    mean: MeanImage,
    run: CoregisteredRun,
    anatomy: Deferred[AnatomicalTarget],
    codes: SpaceCodes,
    repetition_time_s: float,
) -> RunEstimate:
    """It also measures what only the uncorrected frames can show."""
    target = anatomy.load()
    series = echoes.load().series
    placed = run.coregistration
    static = run.static
    rewrap = pose.roll.rewrap
    anat_to_epi = target.anat_to_epi(placed.upright_to_epi)
    brain = placed.brain_mask(target)
    outputs = RunWriter(out.writer, codes)
    outputs.native(
        rewrap(static.correct(mean.reference) if static else mean.reference),
        rewrap(brain),
        static and replace(static, voxels=rewrap(static.voxels)),
    )
    outputs.transforms(motion.reference_to_frame, anat_to_epi)
    out.details.orientation = describe_orientation(placed.upright_to_epi)
    out.findings += judge_frames(series[0], motion.steady, motion.kept)
    weights = mean.echo_weights
    raw_tsnr = raw_temporal_snr(series, weights, brain, motion, repetition_time_s, out.n_threads)
    corrections = Corrections(
        motion, static, weights, mean.reference, placed.flat_reference, raw_tsnr
    )
    return RunEstimate(corrections, anat_to_epi, pose.roll)
