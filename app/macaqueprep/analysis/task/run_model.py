"""Fitting the task model to one run's voxels and regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.event_clock import doubt_clock
from macaqueprep.analysis.task.fitting import RunFit, fit_run, joined_fits
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.analysis.task.responses import Event
from macaqueprep.analysis.task.single_trials import fit_trials, trials_of
from macaqueprep.analysis.task.timing_scores import score_timings
from macaqueprep.analysis.task.timing_verdicts import KnownShift, TimingEvidence
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.large_arrays import take_columns


@dataclass(frozen=True, eq=False)
class TaskFit:
    design: Design
    voxels: RunFit
    regions: RunFit
    is_brain: np.ndarray  # for each voxel
    noise_peaks: dict[str, float]  # by condition: the noise at its frequencies, over that nearby


@dataclass(frozen=True, eq=False)
class SingleTrials:
    events: list[Event]
    voxels: np.ndarray  # (event, voxel)
    regions: np.ndarray


def why_unfit(design: Design) -> str | None:
    """Why the run cannot be fitted, as a sentence. None if it can."""
    length_s = design.timing.length_s
    if not design.conditions:
        return f"None of its events falls on the kept frames of its {length_s:g} s."
    freedom = diagnostics.FREEDOM_LIMIT.judge(design.degrees_of_freedom)
    return freedom.message if freedom and freedom.severity == "fail" else None


def weigh_timing(
    design: Design,
    events: Sequence[Event],
    signals: np.ndarray,
    known_shifts: tuple[KnownShift, ...] = (),
) -> TimingEvidence:
    """`signals` is (frame, voxel of the brain). `events` include those outside the run."""
    listed = [event for event in events if not event.is_modulator]
    timing = design.timing
    return TimingEvidence(
        score_timings(signals, design, listed),
        doubt_clock(listed, timing, has_durations=not design.model.is_fir),
        timing.repetition_time_s,
        timing.length_s,
        design.is_mion,
        known_shifts,
        # A time course ignores durations, so its events may be the starts of long blocks.
        may_be_later=design.model.is_fir and not all(event.duration_s for event in listed),
    )


def fit_task(
    design: Design, voxels: np.ndarray, parts: Sequence[Volume], regions: np.ndarray, n_threads: int
) -> tuple[TaskFit, SingleTrials | None]:
    """Regions are fitted from their own unsmoothed means, since a mean of z values is no z.

    `voxels` are those of all `parts` together. Each part has its own noise, and the brain is first.
    """
    mask = np.any([part.data for part in parts], axis=0)
    places = [np.flatnonzero(part.data[mask]) for part in parts]
    order = np.argsort(np.concatenate(places))
    fitted = [
        fit_run(
            take_columns(voxels, own) if len(parts) > 1 else voxels,
            design,
            smoother_within(part, POOLING_FWHM_MM),
            n_threads,
        )
        for part, own in zip(parts, places, strict=True)
    ]
    of_regions = fit_run(regions, design, None, n_threads)
    noise_peaks = dict(zip(design.conditions, fitted[0][1].peaks.tolist(), strict=True))
    of_voxels = joined_fits([fit for fit, _ in fitted]).take(order)
    fit = TaskFit(design, of_voxels, of_regions[0], parts[0].data[mask], noise_peaks)
    if not design.model.has_single_trials:
        return fit, None
    trials = np.hstack([fit_trials(design, *own) for own in fitted])[:, order]
    return fit, SingleTrials(trials_of(design), trials, fit_trials(design, *of_regions))
