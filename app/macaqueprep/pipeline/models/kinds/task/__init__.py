"""`--glm`: task maps, from a run's fit to those of the group."""

from macaqueprep.pipeline.models.kind import ModelKind
from macaqueprep.pipeline.models.kinds.task.animals import combine_animals
from macaqueprep.pipeline.models.kinds.task.cortex import combine_on_cortex, fit_on_cortex
from macaqueprep.pipeline.models.kinds.task.measures import gain_reference, measures
from macaqueprep.pipeline.models.kinds.task.one_run import fit_own_regions, fit_run, judge_responses
from macaqueprep.pipeline.models.kinds.task.runs import combine_runs, request_of
from macaqueprep.records.details import TASK_MAPS

MODEL = ModelKind(
    TASK_MAPS,
    "task",
    fit_run,
    combine_runs,
    combine_animals,
    request=request_of,
    fit_on_cortex=fit_on_cortex,
    combine_on_cortex=combine_on_cortex,
    measures=measures,
    gain_reference=gain_reference,
    fit_own_regions=fit_own_regions,
    judge_runs=judge_responses,
    rank=10,
)
