"""The steps that measure a run in template space: its quality, and its confounds."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from macaqueprep.analysis.duplicates import noise_pattern
from macaqueprep.dataset.behaviour import Behaviour, frames_meeting
from macaqueprep.derivatives.runs import RunWriter, SpaceCodes
from macaqueprep.func import quality
from macaqueprep.func.confounds import carpet_sample, compute_confounds
from macaqueprep.func.motion import HEAD_RADIUS_MM
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.temporal_snr import temporal_snr
from macaqueprep.pipeline.bold.resampling import FrameSampler
from macaqueprep.pipeline.bold.stored_run import Coverage
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.expressions import Rule
from macaqueprep.settings.output_spaces import SpaceRequest

_PHASE_WORDS = (
    "A harmonic of the phase at the frame's StartTime, or 0 where the trace is not trusted. The "
    "same was regressed out of each raw slice at its own time."
)


def measure_run_quality(
    out: Output[RunDetails],
    resampled: Deferred[NormalisedRun],
    motion: Realignment,
    sampler: FrameSampler,
    space: SpaceRequest,
    codes: SpaceCodes,
    repetition_time_s: float,
) -> Coverage:
    run = resampled.load()
    mask = run.brain_mask
    grid = sampler.analysis_grid(space)
    brain = grid.brain.with_data(grid.brain.data & ~grid.is_damaged)
    with out.progress.step("temporal SNR"):
        tsnr = mask.with_data(np.zeros(mask.data.shape, np.float32))
        signals = run.brain_signals()
        tsnr.data[mask.data] = temporal_snr(signals, motion, repetition_time_s, out.n_threads)
        metrics = quality.measure_run(motion, run, brain, tsnr.data[mask.data])
        RunWriter(out.writer, codes).quality_maps(run, tsnr, space)
    out.metrics |= asdict(metrics)
    # The limits speak of spoiled images. What the user's rules take is judged by what it leaves.
    spoiled = replace(motion, excluded=None).censored
    judged = replace(metrics, censored_fraction=spoiled[motion.steady].mean())
    out.findings += quality.judge_run(judged)
    out.findings += quality.judge_voids(run, brain, grid.tissue_shares)
    out.details.analysis_space = space.entities
    out.details.head_radius_mm = HEAD_RADIUS_MM
    out.details.censor_limits = asdict(motion.limits)
    in_view = run.in_view if sampler.grids.load().keeps_field_of_view else None
    has_signal = mask.with_data(run.has_signal.data & ~grid.is_damaged)
    return Coverage(mask, has_signal, noise_pattern(run.series, mask), in_view)


def compute_run_confounds(
    out: Output[RunDetails],
    resampled: Deferred[NormalisedRun],
    motion: Realignment,
    sampler: FrameSampler,
    space: SpaceRequest,
    codes: SpaceCodes,
    repetition_time_s: float,
    behaviour: Behaviour,
    rules: tuple[Rule, ...],
) -> pd.DataFrame:
    run = resampled.load()
    tissues = sampler.analysis_grid(space).tissue_shares
    with out.progress.step("confounds and outputs"):
        signals = run.brain_signals()
        shares = {name: share[run.brain_mask.data] for name, share in tissues.items()}
        confounds = compute_confounds(signals, shares, motion, repetition_time_s)
        columns = {name: values.to_numpy() for name, values in confounds.table.items()}
        if motion.excluded is not None:
            excluded = motion.excluded | frames_meeting(columns, rules, len(signals))
            if np.any(excluded & motion.kept):
                motion = replace(motion, excluded=excluded)
                confounds = compute_confounds(signals, shares, motion, repetition_time_s)
                out.metrics["n_censored"] = int(motion.censored.sum())
                out.metrics["censored_fraction"] = float(motion.censored[motion.steady].mean())
        physiology = sampler.filters.physiology
        phases = physiology.regressors(len(signals)) if physiology else {}
        words = behaviour.descriptions | dict.fromkeys(phases, _PHASE_WORDS)
        confounds = confounds.with_recorded(behaviour.columns | phases, words, rules)
        RunWriter(out.writer, codes).confounds(confounds, carpet_sample(signals, shares))
    out.findings += confounds.findings
    return confounds.table
