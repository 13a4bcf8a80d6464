"""Correlations between regions, and with seeds: from a run's to those of the group."""

from macaqueprep.pipeline.models.kind import ModelKind
from macaqueprep.pipeline.models.kinds.connectivity.animals import combine_animals
from macaqueprep.pipeline.models.kinds.connectivity.one_run import (
    correlate_on_cortex,
    correlate_own_regions,
    fit_run,
)
from macaqueprep.pipeline.models.kinds.connectivity.runs import (
    combine_on_cortex,
    combine_runs,
    measures,
)
from macaqueprep.records.details import CONNECTIVITY

MODEL = ModelKind(
    CONNECTIVITY,
    "connectivity",
    fit_run,
    combine_runs,
    combine_animals,
    fit_on_cortex=correlate_on_cortex,
    combine_on_cortex=combine_on_cortex,
    measures=measures,
    fit_own_regions=correlate_own_regions,
    rank=20,
)
