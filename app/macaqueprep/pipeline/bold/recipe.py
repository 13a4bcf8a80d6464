"""One functional run, from its raw frames to its results. `docs/methods.md` describes each step."""

from dataclasses import replace

from macaqueprep.analysis.denoising import Denoising
from macaqueprep.dataset.behaviour import BehaviourRules
from macaqueprep.dataset.response_sign import SIGN_UNKNOWN
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.task_plan import RunEvents, left_out
from macaqueprep.func.frame_selection import CensorLimits
from macaqueprep.pipeline.bold.analysis import (
    AnalysedRun,
    AnalysisOptions,
    correlate_regions,
    extract_signals,
    fit_task_model,
    mark_analysed,
    plan_denoising,
)
from macaqueprep.pipeline.bold.behaviour import censor_by_rules, judge_behaviour
from macaqueprep.pipeline.bold.coregistration import (
    check_against_anatomy,
    coregister_run,
    write_estimates,
)
from macaqueprep.pipeline.bold.distortion import StaticInputs, correct_static_distortion
from macaqueprep.pipeline.bold.frames import (
    PoseInputs,
    describe_run,
    find_non_steady_frames,
    find_run_pose,
    locate_brain,
    read_echoes,
    run_facts,
    undo_wrap_around,
)
from macaqueprep.pipeline.bold.measures import compute_run_confounds, measure_run_quality
from macaqueprep.pipeline.bold.motion import (
    combine_echoes,
    count_outliers,
    estimate_frame_distortion,
    estimate_head_motion,
)
from macaqueprep.pipeline.bold.preprocessed import PreprocessedRun, keep_series
from macaqueprep.pipeline.bold.resampling import (
    FrameSampler,
    TimeFilters,
    censor_frames,
    choose_despiking,
    choose_slice_timing,
    filter_raw_frames,
    filter_resampled,
    note_missing_t1w_space,
    resample_run,
    write_reference,
    write_run_series,
)
from macaqueprep.pipeline.bold.session import Session
from macaqueprep.pipeline.bold.signal import check_contrast_agent, leave_out_clipped_voxels
from macaqueprep.pipeline.bold.surface import SurfaceInputs, fit_on_mesh, sample_surface
from macaqueprep.pipeline.bold.target import RunTarget
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Steps
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import ANATOMY, RUN, SpaceRequest, resolve_spaces
from macaqueprep.spatial.images import Series
from macaqueprep.spatial.registration_inputs import registration_options


def preprocess_run(
    run: RunInputs,
    anatomy: RunTarget,
    settings: Settings,
    space: SpaceRequest,
    session: Session,
    step: Steps[RunDetails],
) -> PreprocessedRun:
    """A run that fails a check stops there. Frames are read only if a step has work to do."""
    options = registration_options(settings)
    limits = CensorLimits(settings.censor_motion, settings.censor_outliers)
    rules = BehaviourRules.of(settings)
    target = anatomy.target
    codes = anatomy.space_codes(run.header)
    tr_s = run.acquisition.repetition_time_s

    step(describe_run, run, anatomy.stored.details.fingerprint)
    raw = step.defer(read_echoes, run.headers)
    n_dummy = step(find_non_steady_frames, raw, settings.dummy_scans, codes)
    step.stop_if_failed()
    given = PoseInputs.of(run, raw, n_dummy)
    pose = session.known_pose(given) or step(find_run_pose, given, target, codes, options)
    session.offer_pose(pose)
    step.stop_if_failed()
    echoes = step.defer(undo_wrap_around, raw, pose.roll)
    head = step(locate_brain, echoes, pose, target)
    outliers = step(count_outliers, echoes, head, n_dummy, tr_s)
    motion = step(estimate_head_motion, echoes, head, n_dummy, outliers, limits)
    axis, mode = run.acquisition.phase_encoding.axis, settings.dynamic_distortion
    motion = step(estimate_frame_distortion, echoes, head, motion, axis, mode)
    mean = step(combine_echoes, echoes, motion, run.echo_times_s)
    static = StaticInputs.of(run, motion, settings, anatomy.fields)
    placed = None if static.is_wanted else session.follow(mean, pose)
    placed = placed or step(coregister_run, mean, pose, target, options)
    placed = session.align(step(correct_static_distortion, mean, placed, static, target, options))
    step(check_against_anatomy, placed, target, anatomy.average)
    session.offer_place(placed)
    estimate = step(write_estimates, echoes, pose, motion, mean, placed, target, codes, tr_s)
    estimate = step(leave_out_clipped_voxels, echoes, head, estimate) or estimate
    step(check_contrast_agent, placed, target, run.response)
    despikes = step(choose_despiking, "despike" in settings.ignore)
    delays = step(choose_slice_timing, run.acquisition, run.header.grid)
    filters = TimeFilters(despikes, delays)
    motion = step(censor_by_rules, motion, run.behaviour, rules.censor)
    frames = step.defer(filter_raw_frames, echoes, filters, motion)
    sampler = FrameSampler(frames, filters, estimate, run.header.grid, anatomy.grids)
    resampled = step.defer(resample_run, sampler, motion, space)
    motion = step(censor_frames, resampled, motion, tr_s)
    series = step.defer(filter_resampled, resampled, filters, motion)
    coverage = step(measure_run_quality, series, motion, sampler, space, codes, tr_s)
    step.within(space.entities)(write_reference, series, space, codes)
    step.stop_if_failed()
    recorded = (run.behaviour, rules.censor)
    confounds = step(compute_run_confounds, series, motion, sampler, space, codes, tr_s, *recorded)
    step(judge_behaviour, confounds, run.behaviour, rules)
    facts = run_facts(run, despikes)
    return PreprocessedRun(run, facts, codes, sampler, motion, space, series, coverage, confounds)


def store_series(
    run: PreprocessedRun, settings: Settings, step: Steps[RunDetails]
) -> Deferred[Series]:
    spaces = resolve_spaces(settings.output_spaces, run.space.name)
    if not settings.surfaces and all(space == run.space for space in spaces):
        run.sampler.frames.release()  # no other output needs the raw frames
    return keep_series(run, settings, step)


def analyse_run(
    run: PreprocessedRun,
    series: Deferred[Series],
    events: RunEvents | None,
    settings: Settings,
    options: AnalysisOptions,
    step: Steps[RunDetails],
) -> AnalysedRun | None:
    """None if the run has too few frames. Its record then says so."""
    denoising = Denoising(
        settings.denoise_strategy, settings.band_pass, settings.motion_regressors, options.confounds
    )
    needs_voxels = bool(options.seeds or settings.glm or settings.write_denoised)
    frames = run.frames
    signals = step.defer(extract_signals, series, run.coverage, options, needs_voxels)
    task = None
    if events and events.events and step.details.is_sign_unknown:
        events = RunEvents((), (left_out(frames.stem, SIGN_UNKNOWN),))
    if events:  # before denoising, which changes the signals in place
        task = step(fit_task_model, signals, frames, events, options)
    model = step(plan_denoising, frames, denoising, bool(task and task.fit))
    if step.record.verdict == "fail":
        return None
    connectivity = None
    if model:
        write_denoised = settings.write_denoised
        connectivity = step(
            correlate_regions, signals, frames, model, denoising, options, write_denoised
        )
    fingerprint = step.store.keys.of(run.series, run.confounds, run.inputs.run.echoes[0].events)
    step(mark_analysed, fingerprint, options.key)
    return AnalysedRun(
        run.inputs.run, run.inputs.is_mion, fingerprint, run.coverage, connectivity, task
    )


def write_other_spaces(
    run: PreprocessedRun, anatomy: RunTarget, settings: Settings, step: Steps[RunDetails]
) -> None:
    """Each is resampled from the raw frames, and only one is in memory at a time."""
    run.series.release()
    for space in resolve_spaces(settings.output_spaces, anatomy.stored.space):
        in_space = step.within(space.entities or f"{RUN}_")
        if space.name == ANATOMY and not anatomy.is_own:
            step(note_missing_t1w_space)
        elif space != run.space:
            resampled = step.defer(
                resample_run, run.sampler, run.motion, space, anatomy.links.get(space.name)
            )
            series = step.defer(filter_resampled, resampled, run.sampler.filters, run.motion)
            if space.name != RUN:  # which has had its reference since the coregistration
                in_space(write_reference, series, space, run.codes)
            in_space(write_run_series, series, space, run.codes, run.facts)
            series.release()


def analyse_on_mesh(
    run: PreprocessedRun,
    analysed: AnalysedRun | None,
    anatomy: RunTarget,
    settings: Settings,
    step: Steps[RunDetails],
) -> AnalysedRun | None:
    """Puts the run on the cortex, if the anatomy has one, and repeats its analysis there."""
    if not anatomy.surfaces:
        return analysed
    with step.optional("surface series"):
        cortex = SurfaceInputs.of(anatomy, settings.cifti_output)
        files = step(sample_surface, run.sampler, run.motion, cortex, run.space, run.facts)
        if analysed:
            fit = analysed.task and analysed.task.fit
            models = (fit.design if fit else None, analysed.connectivity)
            n_frames = run.inputs.header.n_frames
            given = (files, n_frames, cortex, run.sampler.estimate)
            on_mesh = step(fit_on_mesh, *given, *models, settings.smoothing_fwhm)
            return replace(analysed, on_mesh=on_mesh)
    return analysed
