"""A whole kind of model in one module: how far the signal rises through a run, in percent."""

import numpy as np

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import fixed_effects
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.derivatives.statistics import write_statistic_map
from macaqueprep.pipeline.models.animal_results import AnimalMap, read_task_map
from macaqueprep.pipeline.models.kind import Fitted, ModelKind
from macaqueprep.spatial.masks import nearest_places


def fit_run(run, job, step):
    return Fitted(step(fit_lines, run))


def fit_lines(out, run):
    kept = run.inputs.confounds["censored"].to_numpy() == 0
    time = np.linspace(0, 1, len(kept))[kept]
    time -= time.mean()

    def rise(signals):
        percent = 100 * signals[kept] / signals[kept].mean(axis=0) - 100
        slope = time @ percent / (time @ time)
        variance = (percent - np.outer(time, slope)).var(axis=0, ddof=2) / (time @ time)
        return Estimate(slope, variance, len(time) - 2)

    return AnimalMap(run.inputs.coverage.mask, rise(run.voxels.load()), rise(run.regions.load()[0]))


def combine(parts, atlases, inference, writer, details, space):
    mask = parts[0].mask.with_data(parts[0].mask.data.copy())
    mask.data[mask.data] = np.all([nearest_places(p.mask, parts[0].mask) >= 0 for p in parts], 0)
    maker = MapMaker(mask, atlases.sided(mask.grid), atlases.chosen(mask.grid), inference)
    voxels, regions = ([p.voxels_at(mask) for p in parts], [p.regions for p in parts])
    result = maker.contrast(fixed_effects(voxels), fixed_effects(regions))
    prefix = f"{space}contrast-trend_"
    details.maps = [write_statistic_map(writer, "trend", prefix, result, {"Contrast": "rise"})]


def combine_runs(out, stored, request):
    own = stored.load()
    parts, analysis = [run.fit for run in own.runs], own.analysis
    space = analysis.space.entities
    combine(parts, analysis.atlases, own.inference, own.writer(out), out.details, space)


def combine_animals(group):
    root, details, atlases = group.writer.root, group.record.details, group.atlases
    parts = [read_task_map(root, r, r.details.maps[0], atlases) for r in group.members.values()]
    combine(parts, atlases, group.inference, group.writer, details, details.space)


MODEL = ModelKind("trend", "trend", fit_run, combine_runs, combine_animals)
