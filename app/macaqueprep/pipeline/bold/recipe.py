"""One run, from its raw frames to its stored files. `docs/methods.md` describes each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from macaqueprep.dataset.behaviour import BehaviourRules
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.scans import Run
from macaqueprep.dataset.timing import contradicting_repetition_time_s
from macaqueprep.derivatives.runs import RunFacts, SpaceCodes, run_writer
from macaqueprep.func.frame_selection import CensorLimits
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.func.realignment import Realignment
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
from macaqueprep.pipeline.bold.physiology import Physiology, choose_rhythms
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
from macaqueprep.pipeline.bold.session import NoReferenceFits, Session, SessionReference
from macaqueprep.pipeline.bold.signal import (
    check_contrast_agent,
    find_earlier_filter,
    leave_out_clipped_voxels,
)
from macaqueprep.pipeline.bold.stored_run import (
    ModelInputs,
    keep_unasked_series,
    store_model_inputs,
)
from macaqueprep.pipeline.bold.surface import SurfaceInputs, sample_surface
from macaqueprep.pipeline.bold.target import RunTarget
from macaqueprep.pipeline.job import Job
from macaqueprep.progress import Work
from macaqueprep.records.details import RUN_FLAGS, RunDetails, options_of
from macaqueprep.records.quality import AnatomyRecord, RunRecord
from macaqueprep.resume import archive
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Steps
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import (
    ANATOMY,
    RUN,
    SpaceRequest,
    model_space,
    resolve_spaces,
)
from macaqueprep.spatial.registration_inputs import registration_options

_REFERENCE = "reference.npz"


@dataclass(frozen=True, eq=False)
class CorrectedRun:
    """All its estimates are made, so any space is one interpolation away."""

    facts: RunFacts
    codes: SpaceCodes
    sampler: FrameSampler
    motion: Realignment
    pass_band_hz: tuple[float, float] | None  # of a filter that the raw run had been through


def preprocess_run_task(
    job: Job, anatomy: AnatomyRecord, references: Sequence[str], may_get_more: bool, work: Work
) -> tuple[RunRecord, bool] | None:
    """Also tells whether the run is a new reference. None if it is put off for lack of one."""
    ((run, inputs),) = job.checked.runs.items()
    assert isinstance(inputs, RunInputs)
    settings = job.with_threads(work)
    store = job.store(work, run.stem)
    store.recall_stamps([anatomy.name])
    record = _blank_record(job, run, anatomy)
    reference = None
    writer = run_writer(store.root, run.stem, record.details.sources)
    try:
        with store.attempt(record, record.details, writer) as step:
            target = RunTarget.of(job, anatomy, step)
            known = [archive.load(store.folder_of(n) / _REFERENCE, store.root) for n in references]
            session = Session(known, may_get_more, inputs, target.target, step)
            corrected, own = estimate_run(inputs, target, settings, session, step)
            if own:
                archive.save(store.folder_of(run.stem) / _REFERENCE, own)
            reference = own
            _write_outputs(corrected, inputs, target, settings, step)
    except NoReferenceFits:
        return None
    return record, reference is not None


def _blank_record(job: Job, run: Run, anatomy: AnatomyRecord) -> RunRecord:
    sources = [scan.relative_path for scan in run.echoes]
    options = {flag: own for flag, own in anatomy.details.options.items() if flag != "--surfaces"}
    options |= options_of(vars(job.settings), RUN_FLAGS)
    details = RunDetails(
        anatomy=anatomy.name, sources=sources, inputs=job.inputs[run.stem], options=options
    )
    of_events = job.task_plan.events_of(run).findings if job.task_plan else ()
    findings = [*job.checked.findings_on(run.stem), *(own for own in of_events if own.holds)]
    return RunRecord(name=run.stem, source=sources[0], findings=findings, details=details)


def estimate_run(
    run: RunInputs,
    anatomy: RunTarget,
    settings: Settings,
    session: Session,
    step: Steps[RunDetails],
) -> tuple[CorrectedRun, SessionReference | None]:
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
    step.stop_if_failed()
    echoes = step.defer(undo_wrap_around, raw, pose.roll)
    head = step(locate_brain, echoes, pose, target)
    outliers = step(count_outliers, echoes, head, n_dummy, tr_s)
    motion = step(estimate_head_motion, echoes, head, n_dummy, outliers, limits)
    axis, mode = run.acquisition.phase_encoding.axis, settings.dynamic_distortion
    motion = step(estimate_frame_distortion, echoes, head, motion, axis, mode)
    mean = step(combine_echoes, echoes, motion, run.echo_times_s)
    static = StaticInputs.of(
        run, motion, settings, step.store.keys.of(run.field_source, target, options)
    )
    placed = None if static.is_wanted else session.follow(mean, pose)
    placed = placed or step(coregister_run, mean, pose, target, options)
    placed = session.align(step(correct_static_distortion, mean, placed, static, target, options))
    matches = step(check_against_anatomy, placed, target, anatomy.average)
    estimate = step(write_estimates, echoes, pose, motion, mean, placed, target, codes, tr_s)
    estimate = step(leave_out_clipped_voxels, echoes, head, estimate) or estimate
    step(check_contrast_agent, placed, target, run.response)
    despikes = step(choose_despiking, "despike" in settings.ignore)
    delays = step(choose_slice_timing, run.acquisition, run.header.grid)
    motion = step(censor_by_rules, motion, run.behaviour, rules.censor)
    recorded = Physiology(run.behaviour.rhythms, run.acquisition)
    physiology = step(choose_rhythms, recorded, echoes, head, motion) if recorded.rhythms else None
    filters = TimeFilters(despikes, delays, physiology)
    frames = step.defer(filter_raw_frames, echoes, filters, motion)
    sampler = FrameSampler(frames, filters, estimate, run.header.grid, anatomy.grids)
    band_hz = step(find_earlier_filter, echoes, head, n_dummy, tr_s)
    corrected = CorrectedRun(run_facts(run, despikes), codes, sampler, motion, band_hz)
    return corrected, session.as_reference(pose, placed, matches)


def resample_to_template(
    run: CorrectedRun, space: SpaceRequest, step: Steps[RunDetails]
) -> tuple[CorrectedRun, Deferred[NormalisedRun]]:
    """The run comes back with its final censoring."""
    resampled = step.defer(resample_run, run.sampler, run.motion, space)
    motion = step(censor_frames, resampled, run.motion, run.facts.repetition_time_s)
    series = step.defer(filter_resampled, resampled, run.sampler.filters, motion)
    return replace(run, motion=motion), series


def measure_run(
    run: CorrectedRun,
    given: RunInputs,
    space: SpaceRequest,
    settings: Settings,
    step: Steps[RunDetails],
) -> tuple[CorrectedRun, ModelInputs, str]:
    """In the space of the models. The text is a fingerprint of the series and its confounds."""
    rules = BehaviourRules.of(settings)
    tr_s = run.facts.repetition_time_s
    in_space = step.within(space.entities)

    run, series = resample_to_template(run, space, step)
    measured = (series, run.motion, run.sampler, space, run.codes, tr_s)
    coverage = step(measure_run_quality, *measured)
    in_space(write_reference, series, space, run.codes)
    step.stop_if_failed()
    confounds = step(compute_run_confounds, *measured, given.behaviour, rules.censor)
    step(judge_behaviour, confounds, given.behaviour, rules)
    fingerprint = step.store.keys.of(series, confounds)
    is_output = space in resolve_spaces(settings.output_spaces, space.name)
    if is_output:
        in_space(write_run_series, series, space, run.codes, run.facts)
    folder = step.store.folder_of(step.record.name)
    keep_unasked_series(folder, fingerprint, None if is_output else series, tr_s)
    rival_s = contradicting_repetition_time_s(given.header, tr_s)
    frames = (confounds, run.motion.n_non_steady, rival_s)
    return (
        run,
        ModelInputs(given.run.stem, run.facts, *frames, coverage, run.pass_band_hz),
        fingerprint,
    )


def _write_outputs(
    run: CorrectedRun,
    given: RunInputs,
    anatomy: RunTarget,
    settings: Settings,
    step: Steps[RunDetails],
) -> None:
    of_models = model_space(settings.output_spaces, anatomy.stored.space)
    run, inputs, fingerprint = measure_run(run, given, of_models, settings, step)
    for space in resolve_spaces(settings.output_spaces, anatomy.stored.space):
        if space.name == ANATOMY and not anatomy.is_own:
            step(note_missing_t1w_space)
        elif space != of_models:
            _write_in_space(run, space, anatomy, step.within(space.entities or f"{RUN}_"))
    cortex = None
    if anatomy.surfaces:
        with step.optional("surface series"):
            template = anatomy.template
            labelled = template.whole if settings.cifti_output else template.images
            meshes = SurfaceInputs(anatomy.surfaces, template.mesh, labelled, settings.cifti_output)
            cortex = step(sample_surface, run.sampler, run.motion, meshes, of_models, run.facts)
    step(store_model_inputs, inputs, cortex, fingerprint)


def _write_in_space(
    run: CorrectedRun, space: SpaceRequest, anatomy: RunTarget, step: Steps[RunDetails]
) -> None:
    link = anatomy.links.get(space.name)
    resampled = step.defer(resample_run, run.sampler, run.motion, space, link)
    series = step.defer(filter_resampled, resampled, run.sampler.filters, run.motion)
    if space.name != RUN:  # which has had its reference since the coregistration
        step(write_reference, series, space, run.codes)
    step(write_run_series, series, space, run.codes, run.facts)
