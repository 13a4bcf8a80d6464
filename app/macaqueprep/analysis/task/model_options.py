"""The user's choices for a task model."""

from dataclasses import dataclass

from macaqueprep.analysis.task.responses import AUTO, Shape


@dataclass(frozen=True)
class ModelOptions:
    shape: Shape = AUTO
    has_derivative: bool = False
    fir_length_s: float | None = None
    has_single_trials: bool = False

    @property
    def is_fir(self) -> bool:
        return self.shape == Shape("fir")


DEFAULT_MODEL = ModelOptions()
