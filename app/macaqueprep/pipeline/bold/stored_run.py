"""Where preprocessing ends: all that a model needs of a run, in files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from macaqueprep.derivatives.runs import RunFacts
from macaqueprep.derivatives.writer import Writer
from macaqueprep.func.drift import legendre_drift
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.records.details import RunDetails
from macaqueprep.resume import archive
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import write_series

_NAME = "desc-model_inputs"
MODEL_INPUTS = f"{_NAME}.npz"


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where a run has signal, on its grid in the template."""

    brain_mask: Volume
    has_signal: Volume  # inside the brain or beside it
    noise: np.ndarray  # by which a copy of the run is known
    field_of_view: Volume | None = None  # if the user wants results all over it

    @property
    def parts(self) -> list[Volume]:
        """The brain, and any field of view around it. Neither has a say in the other's results."""
        brain = self.brain_mask.with_data(self.brain_mask.data & self.has_signal.data)
        around = self.field_of_view
        return [brain, brain.with_data(around.data & ~brain.data)] if around else [brain]

    @property
    def mask(self) -> Volume:
        return self.field_of_view or self.parts[0]


@dataclass(frozen=True, eq=False)
class CortexCoverage:
    is_cortex: dict[str, np.ndarray]  # for each side's vertices
    is_clipped: np.ndarray  # for each vertex of the cortex: the left, and then the right


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """All but the series themselves."""

    stem: str
    facts: RunFacts
    confounds: pd.DataFrame
    n_non_steady: int
    header_repetition_time_s: float | None  # if it contradicts the one that is used
    coverage: Coverage
    pass_band_hz: tuple[float, float] | None = None  # of a filter before ours

    @property
    def drift(self) -> np.ndarray:
        return legendre_drift(len(self.confounds) - self.n_non_steady, self.facts.repetition_time_s)


def store_model_inputs(
    out: Output[RunDetails], inputs: ModelInputs, cortex: CortexCoverage | None, fingerprint: str
) -> None:
    description = "The run's coverage, timing and confounds, as macaqueprep's models read them."
    store_arrays(out.writer, _NAME, (inputs, cortex), description, is_compressed=True)
    out.details.fingerprint = fingerprint


def store_arrays(
    writer: Writer, name: str, value: object, description: str, is_compressed: bool = False
) -> Path:
    path = writer.path(name, ".npz", {"Description": description})
    archive.save(path, value, is_compressed)
    return path


def unasked_series_path(folder: Path, fingerprint: str | None) -> Path:
    """Among the run's stored steps, if no output space is the one that the models use."""
    return folder / f"series-{fingerprint}.nii.gz"


def keep_unasked_series(
    folder: Path, fingerprint: str, run: Deferred[NormalisedRun] | None, repetition_time_s: float
) -> None:
    """In place of any earlier one."""
    path = unasked_series_path(folder, fingerprint)
    for earlier in set(folder.glob("series-*")) - ({path} if run else set()):
        earlier.unlink()
    if run and not path.exists():
        write_series(path, run.load().series, repetition_time_s)
