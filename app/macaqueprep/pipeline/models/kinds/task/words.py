"""A task model in words, for sidecars, the report and the methods text."""

from collections.abc import Iterator

from macaqueprep.analysis.mixed_effects import LEAST_SAMPLE
from macaqueprep.analysis.task.model_options import ModelOptions
from macaqueprep.dataset.task_plan import TaskModel
from macaqueprep.pipeline.models.kind import Analysis
from macaqueprep.records.details import TaskDetails

_SHAPES = {
    "mion": "the MION response (Jung et al., 2021)",
    "block": "the BOLD response of AFNI's BLOCK model",
    "spm": "SPM's canonical response, as nilearn has it",
    "glover": "Glover's response, as nilearn has it",
}
_WARP_MODES = "the leading modes of any per-frame warps"
_MOTION_MODELS = {
    "auto": f". The six motion parameters, {_WARP_MODES} and their largest products entered as "
    "random effects, whose variance was estimated around each voxel and limited to what such "
    "movement can cause. In a run whose motion followed the task, they were regressed in full.",
    "all": f", the six motion parameters and {_WARP_MODES}.",
    "none": ". Motion was not regressed.",
}


def task_sentences(
    details: TaskDetails, is_mion: bool, plan: TaskModel, options: Analysis
) -> list[str]:
    return [
        f"For task statistics, voxels were {options.smoothing_words}, and scaled to percent of "
        "their mean.",
        *_response_sentences(plan.model, is_mion),
        "Each run was fitted by generalised least squares on its kept frames, under a noise "
        "spectrum estimated from the residuals around each voxel, together with Legendre "
        f"polynomials{_MOTION_MODELS[options.motion_regressors]}",
        *_further_sentences(plan, options.confounds, options.whole_fov),
        "Contrasts were formed within each run, and combined by mixed effects. The variance "
        f"between blocks, runs and, from {LEAST_SAMPLE} on, sessions was estimated with the help "
        "of neighbouring voxels (after Worsley et al., 2002).",
        *_threshold_sentences(details),
    ]


def _further_sentences(
    plan: TaskModel, confounds: tuple[str, ...], whole_fov: bool
) -> Iterator[str]:
    if whole_fov:
        yield "The field of view around the brain was analysed too, apart from it."
    if plan.baseline:
        yield f"Events of {', '.join(plan.baseline)} served as the baseline."
    if plan.model.has_derivative:
        yield "Each response had its temporal derivative beside it."
    if plan.modulators:
        columns = " and for ".join(plan.modulators)
        yield f"Each condition had a parametric regressor for {columns}, centred within the run."
    if plan.nuisance_events:
        yield (
            f"Events of {', '.join(plan.nuisance_events)} were regressed out as a response and, if "
            "brief, as an immediate artefact in each of the four seconds after their onset."
        )
    if confounds:
        yield f"The model also held {', '.join(confounds)}."
    if plan.model.has_single_trials:
        yield (
            "Single trials were estimated by least squares separate (Mumford et al., 2012), with "
            "the variation of the other trials counted as noise."
        )
    for contrast in plan.f_contrasts:
        yield f"The map {contrast.label} was an {contrast.describe()}."
    for label, parts in plan.conjunctions.items():
        yield f"The map {label} was the least z of {' and '.join(parts)} (Nichols et al., 2005)."


def _response_sentences(model: ModelOptions, is_mion: bool) -> list[str]:
    sign = ", signed so that activation is positive" if is_mion else ""
    if model.is_fir:
        return [
            f"Responses were estimated with a regressor for each frame after an onset{sign}.",
            "A contrast tested their mean over those lags, and an F test all lags together.",
        ]
    shape = model.shape.resolved(is_mion)
    words = f"the response in {shape.name}" if shape.values else _SHAPES[shape.name]
    return [
        f"Events were convolved with {words}{sign}, and scaled so that a typical event peaks at 1.",
        "The conditions of a contrast shared that scale.",
    ]


def _threshold_sentences(details: TaskDetails) -> list[str]:
    by_cluster = [entry for entry in details.maps if entry.corrects_clusters]
    others = (entry for entry in details.maps if not entry.corrects_clusters)
    plain = " or ".join(dict.fromkeys(entry.correction.split(",")[0] for entry in others))
    if not by_cluster:
        return [f"Maps were thresholded by {plain}."]
    return [
        f"Contrasts were thresholded by {by_cluster[0].correction.split(',')[0]}, by flipping "
        f"the signs of runs or, from {LEAST_SAMPLE} on, of sessions.",
        f"Other maps were thresholded by {plain}.",
    ]
