"""The steps that follow the head through a run: outliers, motion and per-frame distortion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from macaqueprep.func.distortion.dynamic import DynamicDistortion, judge_axis
from macaqueprep.func.echoes import echo_weights
from macaqueprep.func.frame_selection import CensorLimits, Outliers, find_outliers
from macaqueprep.func.motion import estimate_motion, motion_parameters
from macaqueprep.func.realignment import HeadFrame, Realignment, find_jolted
from macaqueprep.func.resampling import aligned_mean
from macaqueprep.pipeline.bold.frames import Echoes
from macaqueprep.records.details import DistortionOutcome, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.flags import DynamicDistortionMode
from macaqueprep.spatial.images import Volume

_LEAST_SEEN_MM = 0.02  # RMS, in the most warped frame. No single frame shows less.
_LEAST_AGAINST_SIDECAR_MM = 0.1  # the same, for an axis that the sidecar does not give


@dataclass(frozen=True, eq=False)
class MeanImage:
    reference: Volume  # the mean of the aligned frames, with its echoes combined
    echo_weights: Sequence[Volume]


def count_outliers(
    out: Output[RunDetails],
    echoes: Deferred[Echoes],
    head: HeadFrame,
    n_non_steady: int,
    repetition_time_s: float,
) -> Outliers:
    series = echoes.load().first
    return find_outliers(series, head.brain_mask, n_non_steady, repetition_time_s, out.n_threads)


def estimate_head_motion(
    out: Output[RunDetails],
    echoes: Deferred[Echoes],
    head: HeadFrame,
    n_non_steady: int,
    outliers: Outliers,
    limits: CensorLimits,
) -> Realignment:
    series = echoes.load().first
    fractions = outliers.fractions
    reference = int(np.nanargmin(fractions + outliers.is_response))
    trusted = fractions <= max(limits.outlier_fraction, np.nanmedian(fractions))
    with out.progress.step("motion") as advance:
        matrices = estimate_motion(
            series, series.frames[reference], head.brain_mask, out.n_threads, advance, trusted
        )
    out.methods += [
        "Rigid head motion was estimated against each run's frame with the fewest outliers.",
        "That fit allowed for local changes of brightness.",
    ]
    parameters = motion_parameters(matrices, head.centre_mm, head.axes)
    motion = Realignment(n_non_steady, reference, matrices, parameters, fractions, limits)
    return replace(motion, is_response=outliers.is_response)


def estimate_frame_distortion(
    out: Output[RunDetails],
    echoes: Deferred[Echoes],
    head: HeadFrame,
    rigid: Realignment,
    given_axis: int | None,
    mode: DynamicDistortionMode,
) -> Realignment:
    if mode == "off":
        out.details.dynamic_distortion = DistortionOutcome(False, "turned off")
        return rigid
    series = echoes.load().first
    with out.progress.step("per-frame distortion") as advance:
        reference = series.frames[rigid.reference_frame]
        is_outlier = ~(rigid.outlier_fraction <= rigid.limits.outlier_fraction)
        dynamic = DynamicDistortion(
            series, rigid.reference_to_frame, reference, head.brain_mask, out.n_threads, is_outlier
        )
        suspicion = np.where(
            rigid.is_response is not None and rigid.is_response, np.nan, rigid.outlier_fraction
        )
        is_settled = mode == "on" and given_axis is not None
        seen_axis = None if is_settled else dynamic.distorted_axis(suspicion)
        axis = given_axis if is_settled else seen_axis
        fit = None
        if axis is not None:
            column = int(np.abs(series.affine[:3, axis] @ head.axes).argmax())
            warped = replace(rigid, phase_encode_column=column)
            fit = dynamic.estimate(axis, rigid.steady, advance, partial(find_jolted, warped, head))
        # A strong response can pass for an axis. It then leaves no warp.
        least_mm = _LEAST_SEEN_MM if axis == given_axis else _LEAST_AGAINST_SIDECAR_MM
        if fit and (is_settled or fit.size_mm.max() > least_mm):
            out.findings += judge_axis(given_axis, fit.warps.axis)
            rigid, why = warped, "asked for" if is_settled else "the frames show it"
        else:
            fit = dynamic.estimate_faint(rigid.kept, given_axis)
            why = "the frames show a faint one together"
    if fit is None:
        out.details.dynamic_distortion = DistortionOutcome(
            False, "the frames show none beyond noise"
        )
        if mode == "on":
            message = (
                "--dynamic-distortion on had no effect: neither the sidecar nor the data tell the "
                "axis. Add PhaseEncodingDirection."
            )
            out.findings.append(Finding("warn", "distortion", message))
        return rigid
    out.details.dynamic_distortion = DistortionOutcome(True, why, axis="ijk"[fit.warps.axis])
    out.metrics["dynamic_distortion_mm"] = float(fit.size_mm[rigid.steady].mean())
    out.methods.append(
        "As in Pypreclin (Tasserie et al., 2020), each frame was also corrected for its own "
        "distortion, by a smooth warp along the phase-encode axis that was fitted together with "
        "the motion."
    )
    return replace(
        rigid,
        reference_to_frame=fit.reference_to_frame,
        parameters=motion_parameters(fit.reference_to_frame, head.centre_mm, head.axes),
        warps=fit.warps,
        warp_size_mm=fit.size_mm,
        warp_shift_and_stretch=fit.shift_and_stretch,
    )


def combine_echoes(
    out: Output[RunDetails],
    echoes: Deferred[Echoes],
    motion: Realignment,
    echo_times_s: Sequence[float | None],
) -> MeanImage:
    """An only echo has a weight of 1."""
    matrices = motion.reference_to_frame
    means = [
        aligned_mean(echo, matrices, motion.best_available, out.n_threads, motion.warps)
        for echo in echoes.load().series
    ]
    weights = echo_weights(means, echo_times_s)
    parts = [weight.data * mean.data for weight, mean in zip(weights, means, strict=True)]
    if len(means) > 1:
        out.methods.append("Echoes were combined with T2* weights.")
    return MeanImage(means[0].with_data(np.sum(parts, axis=0)), weights)
