"""`--dry-run`: what was found and what would be done to it, from headers and sidecars alone."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.seeds import resolve_seeds
from macaqueprep.dataset.behaviour import FIXATION, BehaviourRules, frames_meeting, why_rejected
from macaqueprep.dataset.checks import CheckedParticipant
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.checks import check_call
from macaqueprep.pipeline.job import Animal
from macaqueprep.pipeline.models.session_model import asked_model, gain_seed
from macaqueprep.records.details import Review
from macaqueprep.resume.corrections import recall_corrections
from macaqueprep.resume.currency import standing_warnings
from macaqueprep.resume.same_animal import check_same_animal
from macaqueprep.settings import bundle
from macaqueprep.settings.flags import Settings, describe_correction
from macaqueprep.settings.output_spaces import check_spaces
from macaqueprep.spatial.nifti import Header
from macaqueprep.templates.additions import find_other_template
from macaqueprep.templates.loading import load_template, locate_template

_INDENT = " " * 8


@dataclass(frozen=True)
class Plan:
    lines: tuple[str, ...]
    template_problem: str | None  # raised after the scans are shown, which need no template


def make_plan(settings: Settings) -> Plan:
    """Writes and downloads nothing."""
    call = check_call(settings)
    problem = None
    try:
        files = locate_template(
            settings.template_dir, True, settings.atlas, settings.surfaces, settings.other_template
        )
        atlases = ", ".join(dict.fromkeys(entry.atlas for entry in files.atlases))
        template = f"{files.space} ({atlases}) from {files.head.parent}"
    except UsageError as error:
        files = None
        problem = None if _would_download(settings) else str(error)
        template = "missing" if problem else "NMT31Sym, to be downloaded from TemplateFlow"
    space = files.space if files else "NMT31Sym"
    others = (
        files.others
        if files
        else [find_other_template(str(t), space) for t in settings.other_template]
    )
    for own in call.sites.values():
        check_spaces(own.output_spaces, space, [other.space for other in others])
    if files and (settings.seed or settings.atlas or settings.gain_region):
        loaded = load_template(files)
        resolve_seeds(settings.seed, loaded)
        gain_seed(settings.gain_region, loaded)
    lines = [f"Template: {template}", f"Output: {settings.output_dir}"]
    lines += [f"Other template: {other.space}, from {other.paths()[0]}" for other in others]
    lines += [f"warn: {remark}" for remark in (*(files.remarks if files else ()), *call.remarks)]
    if call.task_plan:
        lines += _describe_task_model(call.task_plan, settings)
    lines += [f"Session model of {line}" for line in call.session_tests]
    lines += [f"Own regions of {line}" for line in call.own_regions]
    if (model := asked_model(settings)) and model.gain_region:
        by = model.gain_contrast or "all conditions"
        lines.append(f"Each session's gain is divided out, by {by} in {model.gain_region}")
    for checked in call.participants:
        own = call.sites[checked.participant.site]
        check_same_animal(checked.participant, own)
        review = call.review_of(checked)
        lines += ["", checked.participant.name, *_describe(checked, call.task_plan, review, own)]
        lines += [f"  {line}" for line in recall_corrections(checked, own).lines()]
        label = checked.participant.label
        if stored := read_subject_record(own.output_dir, label):
            animal = Animal(own, label, checked.participant.site, review)
            record = animal.checked_against(call.tables[checked.participant.name], stored)
            lines += [f"  stored: {text}" for text in standing_warnings(record)]
    lines += [f"fail: {site}/sub-{label}: {reason}" for site, label, reason in call.unread]
    return Plan(tuple(lines), problem)


def _describe(
    checked: CheckedParticipant, task_plan: TaskPlan | None, review: Review, settings: Settings
) -> Iterator[str]:
    findings = list(checked.findings(task_plan, review))

    def remarks(name: str, indent: str) -> Iterator[str]:
        return (f"{indent}{f.severity}: {f.message}" for about, f in findings if about == name)

    yield from remarks(checked.participant.name, "  ")
    for scan, header in checked.anatomies.items():
        yield f"  {scan.suffix}   {scan.relative_path}"
        if isinstance(header, Header):
            yield _INDENT + _geometry(header)
    if checked.anatomies and checked.has_usable_scans:
        engine = settings.registration_engine
        yield (
            f"{_INDENT}-> orientation, bias correction, registration ({engine}), brain mask, "
            "tissues, atlases"
        )
    for scans in checked.participant.anatomies:
        yield from (f"  T2w   {scan.relative_path}" for scan in scans.t2w_scans if scans.t1w_scans)
        yield from (f"  yours {path}" for path in scans.manual_files.paths)
        yield from (f"  edits {path}" for path in [scans.tissue_edits] if path)
        yield from (f"  frame {path}" for path in [scans.landmarks] if path)
    for run, inputs in checked.runs.items():
        yield from (f"  BOLD  {scan.relative_path}" for scan in run.echoes)
        if isinstance(inputs, RunInputs):
            yield from (_INDENT + line for line in _describe_run(inputs, settings))
        if task_plan:
            own = task_plan.events_of(run)
            for use, events in (("task model", own.events), ("nuisance events", own.nuisance)):
                if counts := Counter(event.condition for event in events).items():
                    yield f"{_INDENT}-> {use}: " + ", ".join(f"{n} x {c}" for c, n in counts)
        yield from remarks(run.stem, _INDENT)


def _describe_run(inputs: RunInputs, settings: Settings) -> Iterator[str]:
    header = inputs.header
    acquisition = inputs.acquisition
    timing = f"{header.n_frames} frames, TR {acquisition.repetition_time_s:g} s"
    if acquisition.sparse_fields:
        timing += f" with a pause of {acquisition.sparse_fields['DelayTime']:g} s"
    yield f"{_geometry(header)}, {timing}, {'MION' if inputs.is_mion else 'BOLD'}"
    static = inputs.field_source.describe() if inputs.field_source else "warp to the anatomy"
    dynamic = settings.dynamic_distortion
    steps = {
        "orientation": True,
        "motion correction": True,
        f"per-frame distortion ({dynamic})": dynamic != "off",
        "echo combination": len(inputs.headers) > 1,
        "coregistration": True,
        f"static distortion by {static}": inputs.field_source or settings.use_syn_sdc,
        "despiking": "despike" not in settings.ignore,
        "slice timing": acquisition.slice_times_s,
        "resampling, confounds, region time series": True,
    }
    yield "-> " + ", ".join(step for step, is_done in steps.items() if is_done)
    if settings.whole_fov:
        yield "-> the field of view around the brain is kept"
    yield from _describe_behaviour(inputs, BehaviourRules.of(settings))


def _describe_behaviour(inputs: RunInputs, rules: BehaviourRules) -> Iterator[str]:
    columns = inputs.behaviour.columns
    if columns:
        yield f"recorded: {', '.join(columns)}"
    for own in inputs.behaviour.rhythms:
        outcome = f"not used, since {own.why_unused}" if own.why_unused else ""
        yield f"-> {own.name} trace: {outcome or f'{own.rate_per_min:.0f} cycles a minute'}"
    if window := inputs.behaviour.window:
        x, y = window.centre_deg
        yield (
            f"-> fixation within {window.side_deg:g} x {window.side_deg:g} degrees around "
            f"({x:g}, {y:g}): {np.nanmean(columns[FIXATION]):.0%}"
        )
    if rules.confounds:
        yield f"-> further confounds: {', '.join(rules.confounds)}"
    for rule in rules.censor:
        count = frames_meeting(columns, [rule], inputs.header.n_frames).sum()
        yield f"-> censored where {rule}" + (
            f": {count} frame(s)" if rule.column in columns else ""
        )
    if why := why_rejected(columns, rules.reject):
        yield f"-> left out of all results: {why}"
    else:
        for rule in rules.reject:
            is_known = rule.column in columns
            yield (
                f"-> kept, because it does not meet {rule}"
                if is_known
                else f"-> left out if on average {rule}"
            )


def _describe_task_model(plan: TaskPlan, settings: Settings) -> Iterator[str]:
    yield from (f"Contrast {c.label}: {c.describe()}" for c in plan.contrasts)
    yield from (f"Contrast {f.label}: {f.describe()}" for f in plan.f_contrasts)
    yield from (f"Conjunction {n}: {' and '.join(own)}" for n, own in plan.conjunctions.items())
    yield from (f"{topic}: {words}" for topic, words in plan.model_facts(()).items())
    if plan.model.has_single_trials:
        yield "Single trials: a map and region values for each event"
    yield f"Threshold: {describe_correction(settings)}"


def _geometry(header: Header) -> str:
    size = " x ".join(f"{size_mm:.3g}" for size_mm in header.grid.voxel_size_mm)
    return f"{' x '.join(map(str, header.grid.shape))} voxels of {size} mm"


def _would_download(settings: Settings) -> bool:
    """If not, what went wrong in locating the template is no matter of an empty cache."""
    if settings.template_dir or settings.offline or bundle.TEMPLATE.is_dir():
        return False
    try:
        locate_template(None, True, needs_meshes=settings.surfaces)
    except UsageError:
        return True
    return False
