"""Fitting the task model to one run's voxels and regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.fitting import RunFit, fit_run
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.analysis.task.responses import Event
from macaqueprep.spatial.images import Volume


@dataclass(frozen=True, eq=False)
class TaskFit:
    design: Design
    voxels: RunFit
    regions: RunFit
    noise_peaks: dict[str, float]  # by condition: the noise at its frequencies, over that nearby


def why_unfit(design: Design, events: Sequence[Event]) -> str | None:
    """Why the run cannot be fitted, as a sentence. None if it can."""
    length_s = design.timing.length_s
    if diagnostics.are_in_milliseconds(events, length_s):
        return f"Its events far outlast its {length_s:g} s. Give them in seconds from its start."
    if not design.conditions:
        return f"None of its events falls on the kept frames of its {length_s:g} s."
    freedom = diagnostics.FREEDOM_LIMIT.judge(design.degrees_of_freedom)
    return freedom.message if freedom and freedom.severity == "fail" else None


def fit_task(
    design: Design, voxels: np.ndarray, mask: Volume, regions: np.ndarray, n_threads: int
) -> TaskFit:
    """Regions are fitted from their own unsmoothed means, since a mean of z values is no z."""
    of_voxels, peaks = fit_run(voxels, design, smoother_within(mask, POOLING_FWHM_MM), n_threads)
    of_regions, _ = fit_run(regions, design, None, n_threads)
    noise_peaks = dict(zip(design.conditions, peaks.tolist(), strict=True))
    return TaskFit(design, of_voxels, of_regions, noise_peaks)
