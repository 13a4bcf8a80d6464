"""The clusters of one task map, of which an animal's own regions are made."""

from contextlib import suppress

from macaqueprep.analysis.clusters import Clusters
from macaqueprep.analysis.task.hypotheses import RunDesigns
from macaqueprep.analysis.task.over_runs import UnrepeatedSessions
from macaqueprep.analysis.task.run_model import TaskFit
from macaqueprep.pipeline.models.kind import RunSet
from macaqueprep.pipeline.models.kinds.task.runs import task_model_for, tests_of


def clusters_of(run_set: RunSet[TaskFit], request: object, label: str) -> Clusters | None:
    """Of a contrast, a condition or a conjunction. None if these runs cannot give that map."""
    designs = RunDesigns([run.fit.design for run in run_set.runs])
    plan = task_model_for(request, designs)
    conjunctions = {name.lower(): parts for name, parts in plan.conjunctions.items()}
    parts = [name.lower() for name in conjunctions.get(label.lower(), [label])]
    contrasts = plan.contrasts_for(designs.conditions)[0]
    weights = [designs.scaled(own).weights for own in contrasts if own.label.lower() in parts]
    *tests, maker = tests_of(run_set)
    with suppress(UnrepeatedSessions):
        voxels, regions = ([*filter(None, map(own.contrast, weights))] for own in tests)
        if len(voxels) == len(regions) == len(parts) == 1:
            return maker.contrast(voxels[0].estimate, regions[0].estimate, voxels[0].flips).clusters
        if len(voxels) == len(regions) == len(parts):
            estimates = ([own.estimate for own in found] for found in (voxels, regions))
            return maker.conjunction(*estimates).clusters
    return None
