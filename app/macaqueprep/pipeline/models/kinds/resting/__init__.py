"""`--resting-maps`: ALFF, fALFF, ReHo and homotopic connectivity, from a run's to the group's."""

from macaqueprep.pipeline.models.kind import ModelKind
from macaqueprep.pipeline.models.kinds.resting.maps import (
    combine_animals,
    combine_on_cortex,
    combine_runs,
    measures,
)
from macaqueprep.pipeline.models.kinds.resting.one_run import fit_run, measure_on_cortex
from macaqueprep.records.details import RESTING_MAPS

MODEL = ModelKind(
    RESTING_MAPS,
    "resting",
    fit_run,
    combine_runs,
    combine_animals,
    fit_on_cortex=measure_on_cortex,
    combine_on_cortex=combine_on_cortex,
    measures=measures,
    rank=30,
)
