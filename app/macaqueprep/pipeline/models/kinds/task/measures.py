"""Each run's own task effects, on one scale."""

from collections.abc import Iterator, Mapping

from macaqueprep.analysis.design_columns import UnfitDesign
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.hypotheses import RunDesigns
from macaqueprep.analysis.task.over_runs import Weights, run_estimate
from macaqueprep.analysis.task.run_model import TaskFit
from macaqueprep.derivatives.statistics import SLOPE_UNITS
from macaqueprep.pipeline.models.kind import MapMeasure, RunSet
from macaqueprep.pipeline.models.kinds.task.runs import task_model_for
from macaqueprep.spatial.large_arrays import listed


def measures(run_set: RunSet[TaskFit], request: object) -> Iterator[MapMeasure]:
    designs = RunDesigns([run.fit.design for run in run_set.runs])
    voxels, regions = _voxel_fits(run_set), {run.name: run.fit.regions for run in run_set.runs}
    for contrast in task_model_for(request, designs).contrasts_for(designs.conditions)[0]:
        weights = designs.scaled(contrast).weights
        yield MapMeasure(
            contrast.label,
            f"contrast-{contrast.label}_",
            designs.describe(contrast),
            SLOPE_UNITS if designs.is_slope(contrast) else "%",
            _estimates(voxels, weights),
            _estimates(regions, weights),
        )


def gain_reference(run_set: RunSet[TaskFit], request: object, label: str) -> dict[str, Estimate]:
    """Raises `UnfitDesign`."""
    designs = RunDesigns([run.fit.design for run in run_set.runs])
    contrasts = task_model_for(request, designs).contrasts_for(designs.conditions)[0]
    scaled = {own.label.lower(): designs.scaled(own).weights for own in contrasts}
    if label and label.lower() not in scaled:
        known = ", ".join(own.label for own in contrasts)
        raise UnfitDesign(f"--gain-contrast {label} is none of these maps: {known}.")
    in_all = set.intersection(*(set(run.fit.voxels.conditions) for run in run_set.runs))
    plain = [
        designs.scaled(own).weights
        for own in contrasts
        if len(own.weights) == 1 and not designs.is_slope(own)
    ]
    mean = {name: weight for own in plain if set(own) <= in_all for name, weight in own.items()}
    if not (label or mean):
        raise UnfitDesign("No condition is in all runs. Give a --gain-contrast that each day has.")
    return _estimates(_voxel_fits(run_set), scaled[label.lower()] if label else mean)


def _voxel_fits(run_set: RunSet[TaskFit]) -> dict[str, RunFit]:
    return run_set.on_common_mask((run, run.fit.voxels) for run in run_set.runs)


def _estimates(fits: Mapping[str, RunFit], weights: Weights) -> dict[str, Estimate]:
    used = {name: weight for name, weight in weights.items() if weight}
    return dict(listed((n, own) for n, fit in fits.items() if (own := run_estimate(fit, used))))
