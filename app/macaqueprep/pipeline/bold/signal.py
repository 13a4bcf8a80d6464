"""The steps that test a run's intensities: their range, their spectrum and their sign."""

from dataclasses import replace

import numpy as np

from macaqueprep.dataset.response_sign import GIVE_THE_SIGN, Response
from macaqueprep.func.clipping import find_clipping, judge_clipping
from macaqueprep.func.contrast_agent import (
    contradicts,
    describe_contrast,
    looks_like_mion,
    white_to_grey_ratio,
)
from macaqueprep.func.coregistration import AnatomicalTarget
from macaqueprep.func.earlier_filter import find_pass_band_hz
from macaqueprep.func.realignment import HeadFrame
from macaqueprep.pipeline.bold.coregistration import CoregisteredRun, RunEstimate
from macaqueprep.pipeline.bold.frames import Echoes
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output


def leave_out_clipped_voxels(
    out: Output[RunDetails], echoes: Deferred[Echoes], head: HeadFrame, estimate: RunEstimate
) -> RunEstimate | None:
    """The estimate with those voxels marked. None if the brain has none."""
    corrections = estimate.corrections
    clipping = find_clipping(echoes.load().series, corrections.realignment.best_available)
    out.findings += judge_clipping(clipping, head.brain_mask) if clipping else ()
    if not (clipping and out.findings):
        return None
    out.metrics["clipped_share"] = float(clipping.voxels.data[head.brain_mask].mean())
    out.methods.append("Voxels at the end of the scanner's range were left out of the analysis.")
    return replace(estimate, corrections=replace(corrections, clipped=clipping.voxels))


def find_earlier_filter(
    out: Output[RunDetails],
    echoes: Deferred[Echoes],
    head: HeadFrame,
    n_non_steady: int,
    repetition_time_s: float,
) -> tuple[float, float] | None:
    """The band in hertz that the raw run was filtered to, if it was."""
    frames = echoes.load().first.frames[n_non_steady:]
    values = frames.reshape(len(frames), -1)
    if band_hz := find_pass_band_hz(values, np.flatnonzero(head.brain_mask), repetition_time_s):
        band = f"{band_hz[0]:.2g} to {band_hz[1]:.2g} Hz"
        message = (
            f"This run was already filtered, to about {band}. The models leave out the other "
            "frequencies, and count fewer degrees of freedom. Unfiltered data would be better."
        )
        out.findings.append(Finding("note", "confounds", message))
        out.methods.append("Frequencies that an earlier filter had removed were left out.")
    return band_hz


def check_contrast_agent(
    out: Output[RunDetails],
    placed: CoregisteredRun,
    target: Deferred[AnatomicalTarget],
    response: Response,
) -> None:
    ratio = white_to_grey_ratio(placed.coregistration, target.load())
    out.metrics["white_to_grey_ratio"] = ratio
    out.details.is_sign_given = response.is_given
    # A run that looks like BOLD may have a weak dose, so its responses are asked before it is held.
    is_unlabelled = looks_like_mion(ratio) and not (response.is_mion or response.is_given)
    out.details.is_sign_unknown = response.is_unknown or is_unlabelled
    if contradicts(ratio, response.is_mion):
        advice = "Check that. With MION, activity lowers the signal."
        if is_unlabelled:
            advice = f"It gets no task map until its sign is known. {GIVE_THE_SIGN}"
        message = f"{describe_contrast(ratio, response.is_mion)} {advice}"
        out.findings.append(Finding("warn", "contrast-agent", message))
