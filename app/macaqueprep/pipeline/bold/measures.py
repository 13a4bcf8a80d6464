"""The steps that measure a run in template space: its quality, and its confounds."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from macaqueprep.analysis.duplicates import noise_pattern
from macaqueprep.derivatives.runs import RunWriter, SpaceCodes
from macaqueprep.func import quality
from macaqueprep.func.carpet import carpet_sample
from macaqueprep.func.confounds import compute_confounds
from macaqueprep.func.motion_parameters import HEAD_RADIUS_MM
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.temporal_snr import temporal_snr
from macaqueprep.pipeline.bold.resampling import FrameSampler
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial.images import Volume


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where a run has signal, on its grid in the template."""

    brain_mask: Volume
    has_signal: Volume  # inside the brain or beside it
    noise: np.ndarray  # by which a copy of the run is known

    @property
    def mask(self) -> Volume:
        return self.brain_mask.with_data(self.brain_mask.data & self.has_signal.data)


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
    brain = sampler.analysis_grid(space).brain
    with out.progress.step("temporal SNR"):
        tsnr = mask.with_data(np.zeros(mask.data.shape, np.float32))
        signals = run.brain_signals()
        tsnr.data[mask.data] = temporal_snr(signals, motion, repetition_time_s, out.n_threads)
        metrics = quality.measure_run(motion, run, brain, tsnr.data[mask.data])
        RunWriter(out.writer, codes).quality_maps(run, tsnr, space)
    out.metrics |= asdict(metrics)
    out.findings += quality.judge_run(metrics)
    out.details.analysis_space = space.entities
    out.details.head_radius_mm = HEAD_RADIUS_MM
    out.details.censor_limits = asdict(motion.limits)
    return Coverage(mask, run.has_signal, noise_pattern(run.series, mask))


def compute_run_confounds(
    out: Output[RunDetails],
    resampled: Deferred[NormalisedRun],
    motion: Realignment,
    sampler: FrameSampler,
    space: SpaceRequest,
    codes: SpaceCodes,
    repetition_time_s: float,
) -> pd.DataFrame:
    run = resampled.load()
    tissues = sampler.analysis_grid(space).tissue_shares
    with out.progress.step("confounds and outputs"):
        signals = run.brain_signals()
        shares = {name: share[run.brain_mask.data] for name, share in tissues.items()}
        confounds = compute_confounds(signals, shares, motion, repetition_time_s)
        RunWriter(out.writer, codes).confounds(confounds, carpet_sample(signals, shares))
    out.findings += confounds.findings
    return confounds.table
