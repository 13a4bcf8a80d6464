"""`--retinotopy`: polar angle, eccentricity and field sign, from one run to the group."""

from macaqueprep.pipeline.models.kind import ModelKind
from macaqueprep.pipeline.models.kinds.retinotopy.animals import combine_animals
from macaqueprep.pipeline.models.kinds.retinotopy.faults import judge_runs
from macaqueprep.pipeline.models.kinds.retinotopy.maps import (
    combine_on_cortex,
    combine_runs,
)
from macaqueprep.pipeline.models.kinds.retinotopy.one_run import fit_on_cortex, fit_run
from macaqueprep.records.details import RETINOTOPY

MODEL = ModelKind(
    RETINOTOPY,
    "retinotopy",
    fit_run,
    combine_runs,
    combine_animals,
    fit_on_cortex=fit_on_cortex,
    combine_on_cortex=combine_on_cortex,
    judge_runs=judge_runs,
    rank=15,
)
