"""A run between its preprocessing and its analysis."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.timing import contradicting_repetition_time_s
from macaqueprep.derivatives.runs import RunFacts, SpaceCodes
from macaqueprep.func.drift import legendre_drift
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.func.realignment import Realignment
from macaqueprep.pipeline.bold.measures import Coverage
from macaqueprep.pipeline.bold.resampling import FrameSampler, write_run_series
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Steps
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import SpaceRequest, resolve_spaces
from macaqueprep.spatial.images import Series


@dataclass(frozen=True, eq=False)
class RunFrames:
    """What a model of the run needs to know of its frames."""

    stem: str
    facts: RunFacts
    confounds: pd.DataFrame
    n_non_steady: int
    header_repetition_time_s: float | None  # if it contradicts the one that is used

    @property
    def drift(self) -> np.ndarray:
        return legendre_drift(len(self.confounds) - self.n_non_steady, self.facts.repetition_time_s)


@dataclass(frozen=True, eq=False)
class PreprocessedRun:
    inputs: RunInputs
    facts: RunFacts
    codes: SpaceCodes
    sampler: FrameSampler
    motion: Realignment  # with its final censoring
    space: SpaceRequest  # the template space that its confounds and results come from
    series: Deferred[NormalisedRun]
    coverage: Coverage
    confounds: pd.DataFrame

    @property
    def frames(self) -> RunFrames:
        inputs = self.inputs
        rival_s = contradicting_repetition_time_s(inputs.header, self.facts.repetition_time_s)
        return RunFrames(
            inputs.run.stem, self.facts, self.confounds, self.motion.n_non_steady, rival_s
        )


def keep_series(
    run: PreprocessedRun, settings: Settings, step: Steps[RunDetails]
) -> Deferred[Series]:
    """Writes the series if it is asked for. A later call then reads it, and resamples nothing."""
    files = None
    if run.space in resolve_spaces(settings.output_spaces, run.space.name):
        in_space = step.within(run.space.entities)
        files = in_space(write_run_series, run.series, run.space, run.codes, run.facts)

    def load() -> Series:
        if files and not run.series.is_loaded:
            return files.series(run.space.entities + names.SERIES)
        return run.series.take().series

    return Deferred(run.series.key, load)
