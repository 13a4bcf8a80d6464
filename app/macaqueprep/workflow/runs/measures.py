"""From a run in template space to its measures and confounds."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.runs import RunWriter
from macaqueprep.func import quality
from macaqueprep.func.carpet import carpet_sample
from macaqueprep.func.confounds import compute_confounds
from macaqueprep.func.motion_parameters import HEAD_RADIUS_MM
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.temporal_snr import temporal_snr
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.workflow.runs.spaces import AnalysisGrid


def measure_and_write(
    run: NormalisedRun,
    realignment: Realignment,
    grid: AnalysisGrid,
    space: SpaceRequest,
    outputs: RunWriter,
    record: ScanRecord,
    n_threads: int,
) -> pd.DataFrame | None:
    """Returns the confounds, unless the run fails a check."""
    mask, signals, repetition_time_s = (
        run.brain_mask,
        run.brain_signals(),
        outputs.facts.repetition_time_s,
    )
    tsnr = mask.with_data(np.zeros(mask.data.shape, np.float32))
    tsnr.data[mask.data] = temporal_snr(signals, realignment, repetition_time_s, n_threads)
    metrics = quality.measure_run(realignment, run, grid.brain, tsnr.data[mask.data])
    record.metrics |= asdict(metrics)
    record.findings += quality.judge_run(metrics)
    record.details["analysis_space"] = space.entities
    record.details["head_radius_mm"] = HEAD_RADIUS_MM
    record.details["censor_limits"] = asdict(realignment.limits)
    outputs.maps(run, space)
    outputs.quality_maps(run, tsnr, space)
    if record.verdict == "fail":
        return None
    shares = {name: share[mask.data] for name, share in grid.tissue_shares.items()}
    confounds = compute_confounds(signals, shares, realignment, repetition_time_s)
    record.findings += confounds.findings
    outputs.confounds(confounds, carpet_sample(signals, shares))
    return confounds.table
