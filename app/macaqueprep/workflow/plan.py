"""`--dry-run`: what was found and what would be done to it, from headers and sidecars alone."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from macaqueprep.analysis.seeds import resolve_seeds
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.records import Participant, Run
from macaqueprep.derivatives.dataset_files import check_output_folder
from macaqueprep.errors import InputError, UsageError
from macaqueprep.findings import Finding
from macaqueprep.output_spaces import resolve_spaces
from macaqueprep.settings import Settings
from macaqueprep.spatial.nifti_header import Header, read_header
from macaqueprep.templates.loading import load_template, locate_template
from macaqueprep.workflow.anatomy_recipe import NO_T1W, RUNS_ALONE
from macaqueprep.workflow.group.level import check_group_call
from macaqueprep.workflow.results.task_plan import TaskPlan, plan_task_maps
from macaqueprep.workflow.runs.inspection import inspect_run


@dataclass(frozen=True)
class Plan:
    lines: tuple[str, ...]
    template_problem: str | None  # raised after the scans are shown, which need no template


def make_plan(settings: Settings) -> Plan:
    """Writes and downloads nothing."""
    dataset = discover(settings)
    check_output_folder(settings.output_dir, settings.bids_dir)
    task_plan, problem = plan_task_maps(dataset, settings), None
    try:
        files = locate_template(settings.template_dir, offline=True)
        atlases = ", ".join(dict.fromkeys(entry.atlas for entry in files.atlases))
        template = f"{files.space} ({atlases}) from {files.head.parent}"
    except UsageError as error:
        files = None
        problem = str(error) if settings.template_dir or settings.offline else None
        template = "missing" if problem else "NMT31Sym, to be downloaded from TemplateFlow"
    resolve_spaces(settings.output_spaces, files.space if files else "NMT31Sym")
    if files and settings.seed:
        resolve_seeds(settings.seed, load_template(files))
    lines = [f"Template: {template}", f"Output: {settings.output_dir}", *dataset.skipped]
    if task_plan:
        lines += [f"Contrast {c.label}: {c.describe()}" for c in task_plan.contrasts]
    for participant in dataset.participants:
        lines += ["", f"sub-{participant.label}", *_describe(participant, task_plan, settings)]
    return Plan(tuple(lines), problem)


def make_group_plan(settings: Settings) -> Plan:
    cohort = check_group_call(settings)
    lines = [f"sub-{animal.label} is included." for animal in cohort.included]
    lines += [f"sub-{label} is left out. {reason}" for label, reason in cohort.left_out.items()]
    return Plan(tuple(lines), None)


def _describe(
    participant: Participant, task_plan: TaskPlan | None, settings: Settings
) -> Iterator[str]:
    yield from _remarks(participant.findings, "  ")
    if not participant.t1w_scans:
        yield f"  warn: {RUNS_ALONE.message}" if participant.runs else f"  fail: {NO_T1W}"
    steps = (
        f"pose, N4, affine and warp ({settings.registration_engine}), brain mask, tissues, atlases"
    )
    for scan in participant.t1w_scans:
        yield f"  T1w   {scan.relative_path}"
        try:
            header = read_header(scan.path)
        except InputError as error:
            yield f"        fail: {error}"
            continue
        yield f"        {_geometry(header)}"
        yield f"        -> {steps}"
        yield from _remarks(header.findings, " " * 8)
        steps = "used only if the T1w above is unusable"
    for run in participant.runs:
        yield from (f"  BOLD  {scan.relative_path}" for scan in run.echoes)
        yield from (" " * 8 + line for line in _describe_run(run, participant, settings))
        if task_plan:
            given = task_plan.runs[run.stem]
            counts = Counter(event.condition for event in given.events)
            if counts:
                yield (
                    " " * 8 + "-> task model: " + ", ".join(f"{n} x {c}" for c, n in counts.items())
                )
            yield from _remarks(given.findings, " " * 8)


def _describe_run(run: Run, participant: Participant, settings: Settings) -> Iterator[str]:
    try:
        inputs = inspect_run(run, participant, settings)
    except InputError as error:
        yield f"fail: {error}"
        return
    header, acquisition, source = inputs.header, inputs.acquisition, inputs.field_source
    timing = f"{header.n_frames} frames, TR {acquisition.repetition_time_s:g} s"
    yield f"{_geometry(header)}, {timing}, {'MION' if inputs.is_mion else 'BOLD'}"
    static = source.describe() if source else "warp to the anatomy" * settings.use_syn_sdc
    steps = {
        "pose": True,
        "motion": True,
        f"per-frame distortion ({settings.dynamic_distortion})": settings.dynamic_distortion
        != "off",
        "echo combination": len(run.echoes) > 1,
        "coregistration": True,
        f"static distortion by {static}": static,
        "despiking": "despike" not in settings.ignore,
        "slice timing": acquisition.slice_times_s,
        "one resampling, confounds, regions": True,
    }
    yield "-> " + ", ".join(step for step, is_done in steps.items() if is_done)
    yield from _remarks(inputs.findings, "")


def _geometry(header: Header) -> str:
    size = " x ".join(f"{size_mm:.3g}" for size_mm in header.grid.voxel_size_mm)
    return f"{' x '.join(map(str, header.grid.shape))} voxels of {size} mm"


def _remarks(findings: Iterable[Finding], indent: str) -> Iterator[str]:
    return (f"{indent}{finding.severity}: {finding.message}" for finding in findings)
