"""Motion and per-frame distortion of one run."""

from dataclasses import replace
from functools import partial

import numpy as np

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.func.distortion.dynamic import DynamicDistortion
from macaqueprep.func.frame_selection import CensorLimits, outlier_fractions
from macaqueprep.func.motion import estimate_motion
from macaqueprep.func.motion_parameters import motion_parameters
from macaqueprep.func.realignment import HeadFrame, Realignment
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Series
from macaqueprep.workflow.context import Context


def track_frames(
    series: Series,
    n_non_steady: int,
    head: HeadFrame,
    inputs: RunInputs,
    context: Context,
    record: ScanRecord,
) -> Realignment:
    settings, step, mask = context.settings, context.progress.step, head.brain_mask
    with step("motion") as advance:
        repetition_time_s = inputs.acquisition.repetition_time_s
        outliers = outlier_fractions(
            series, mask, n_non_steady, repetition_time_s, settings.n_threads
        )
        reference = int(np.nanargmin(outliers))
        trusted = outliers <= max(settings.censor_outliers, np.nanmedian(outliers))
        motion = estimate_motion(
            series, series.frames[reference], mask, settings.n_threads, advance, trusted
        )
    limits = CensorLimits(settings.censor_motion, settings.censor_outliers)
    parameters = motion_parameters(motion, head.centre_mm, head.axes)
    realignment = Realignment(n_non_steady, reference, motion, parameters, outliers, limits)
    if settings.dynamic_distortion == "off":
        record.details["dynamic_distortion"] = {"applied": False, "why": "turned off"}
        return realignment

    with step("per-frame distortion") as advance:
        dynamic = DynamicDistortion(
            series, motion, series.frames[reference], mask, settings.n_threads
        )
        given, is_forced = (
            inputs.acquisition.phase_encoding.axis,
            settings.dynamic_distortion == "on",
        )
        seen = None if is_forced and given is not None else dynamic.distorted_axis(outliers)
        axis, why, findings = decide_axis(given, seen, is_forced)
        record.findings += findings
        if axis is None:
            record.details["dynamic_distortion"] = {"applied": False, "why": why}
            return realignment
        column = int(np.abs(series.affine[:3, axis] @ head.axes).argmax())
        realignment = replace(realignment, phase_encode_column=column)
        fit = dynamic.estimate(
            axis, realignment.steady, advance, partial(_jolted, realignment, head)
        )
    record.details["dynamic_distortion"] = {"applied": True, "why": why, "axis": "ijk"[axis]}
    record.metrics["dynamic_distortion_mm"] = float(fit.size_mm[realignment.steady].mean())
    return replace(
        realignment,
        reference_to_frame=fit.reference_to_frame,
        parameters=motion_parameters(fit.reference_to_frame, head.centre_mm, head.axes),
        warps=fit.warps,
        warp_size_mm=fit.size_mm,
        warp_stretch=fit.stretch,
    )


def _jolted(realignment: Realignment, head: HeadFrame, motion: np.ndarray) -> np.ndarray:
    """The frames that this motion would censor. Outliers are counted once the warps are undone."""
    parameters = motion_parameters(motion, head.centre_mm, head.axes)
    return replace(
        realignment, parameters=parameters, outlier_fraction=np.zeros(len(motion))
    ).censored


def decide_axis(
    given: int | None, seen: int | None, is_forced: bool
) -> tuple[int | None, str, list[Finding]]:
    """The axis to correct along or None, the reason, and anything that the user should know."""
    if given is not None and is_forced:
        return given, "asked for", []
    if seen is None:
        message = (
            "--dynamic-distortion on had no effect: neither the sidecar nor the data tell the "
            "axis. Add PhaseEncodingDirection."
        )
        findings = [Finding("warn", "distortion", message)] if is_forced else []
        return None, "the frames show none beyond noise", findings
    if given is None:
        message = (
            "No sidecar gives PhaseEncodingDirection. The frames are warped along "
            f"{'ijk'[seen]}, so that axis was taken."
        )
        return seen, "the frames show it", [Finding("note", "distortion", message)]
    if given != seen:
        message = (
            f"The frames are warped along {'ijk'[seen]}, but PhaseEncodingDirection says "
            f"{'ijk'[given]}, so they were not corrected. Was the image reoriented without its "
            "sidecar? A field map would then be applied along the wrong axis too."
        )
        return None, "the sidecar and the data disagree", [Finding("warn", "distortion", message)]
    return seen, "the frames show it", []
