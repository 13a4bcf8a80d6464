"""An animal's own regions, drawn or localised: adding them to the runs of one result.

They depend on other runs than the result's, so they are measured here and not with each run's fit.
"""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from macaqueprep.analysis.own_regions import localised_regions, named_alike
from macaqueprep.analysis.regions import OwnLevel, RegionLabels
from macaqueprep.analysis.task.run_model import TaskFit
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Writer
from macaqueprep.errors import InputError
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.drawn_regions import drawn_regions, stored_path
from macaqueprep.pipeline.models.kind import Analysis, ModelKind, ResultRequest, RunSet, StoredRun
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.pipeline.models.kinds.task.localiser import clusters_of
from macaqueprep.pipeline.models.run import fit_files, read_model_inputs, run_set_of, stored_run
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import (
    TASK_MAPS,
    Localiser,
    OwnRegionEntry,
    OwnRegions,
    ResultDetails,
    RunDetails,
)
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.records.quality import ResultRecord, SubjectRecord
from macaqueprep.resume import archive
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.settings.expressions import parse_localiser
from macaqueprep.spatial.images import mask_centre_mm, mask_volume_ml
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.spatial.resampling import resample

_MOST_SEEDS = 20  # each has a dozen files and a figure
_TABLE_COLUMNS = {
    "Description": "The animal's own regions. Those that overlap are in further images.",
    "task": {"Description": "Whose runs defined it. --regions never tests it on that task."},
}


@dataclass(frozen=True, eq=False)
class _Source:
    """One image or localiser, for the runs of one result."""

    what: str
    whole: RegionLabels
    tasks: Sequence[str]  # that defined each of its regions
    by_run: Mapping[str, RegionLabels]  # for those that may not have the whole
    halves: Sequence[RegionLabels] = ()  # of a localiser, if these runs are its own
    is_drawn: bool = False

    @property
    def parts(self) -> list[RegionLabels]:
        return [self.whole, *self.halves]


def asked_regions(
    job: Job, record: SubjectRecord, asked: Sequence[ResultRecord]
) -> OwnRegions | None:
    """A localiser is the task's result with the most runs, of this call or of an earlier one."""
    settings, localisers = job.settings, []
    for task, label in map(parse_localiser, settings.localiser):
        stored = (
            own
            for own in record.named_results
            if own.is_usable
            and own.name not in {new.name for new in asked}
            and label.lower() in (entry.label.lower() for entry in own.details.maps)
        )
        fitting = (
            own
            for own in (*asked, *stored)
            if own.details.kind == TASK_MAPS and own.details.entities.get("task") == task
        )
        best = max(fitting, key=lambda own: len(own.details.runs), default=None)
        localisers.append(
            Localiser(task, label, settings.localiser_radius, best.name if best else "")
        )
    drawn = list(drawn_regions(job, record)) if asked else []
    return OwnRegions(drawn, localisers) if drawn or localisers else None


def with_own_regions(
    runs: Deferred[RunSet[Any]], analysis: Analysis, plan: SubjectRecord, step: Steps[ResultDetails]
) -> Deferred[RunSet[Any]]:
    """The same runs, in which the regions are one more level of an atlas, and further seeds."""
    details, kind = step.details, model_kinds()[step.details.kind]
    sources = _sources(plan, step)
    regions = list(dict.fromkeys(n for s in sources for own in s.parts for n in own.names if n))
    if not regions:
        return runs
    seeds = [name for own in sources if not own.halves for name in own.whole.names if name]
    step(describe_own_regions, sources, regions, len(seeds), analysis, kind.name, details.is_brief)
    fields = {}
    for run in (copy.deepcopy(run) for run in plan.runs if run.name in details.runs):
        # In the run's own folder, since the results of its session and of its animal share it.
        of_run = Steps(step.store, run, run.details, _no_writer(step), f"{kind.label}_")
        files = fit_files(run, kind, step.store.root)
        stored = stored_run(read_model_inputs(files)[0], analysis, of_run)
        level = OwnLevel(regions, [s.by_run.get(run.name, s.whole) for s in sources])
        given = (kind.name, stored, files, level, seeds[:_MOST_SEEDS])
        fields[run.name] = of_run(fit_own_regions, *given)
    # The share of a region that passes in these runs' own map would be circular.
    shown = [source.whole for source in sources if not source.by_run]
    return step.defer(_extended, runs, OwnLevel(regions, shown), fields)


def _no_writer(step: Steps[ResultDetails]) -> Writer:
    """For a step that writes nothing, and whose key is to be the same in every result."""
    return Writer(step.store.root, "", "")


def _sources(plan: SubjectRecord, step: Steps[ResultDetails]) -> list[_Source]:
    details, root, findings = step.details, step.store.root, step.record.findings
    assert details.own_regions
    task = details.entities.get("task", "")
    sources = []
    for image in details.own_regions.drawn:
        if image.fault:
            findings.append(Finding("warn", "regions", f"{image.file} is not used. {image.fault}"))
            continue
        if not (path := stored_path(root, plan.label, image.digest)).exists():
            raise InputError(f"The copy of {image.file} is gone. Run the participant level again.")
        whole: RegionLabels = archive.load(path, root)
        is_own = [bool(own) and own.casefold() == task.casefold() for own in image.tasks]
        kept = replace(
            whole, names=["" if own else n for n, own in zip(whole.names, is_own, strict=True)]
        )
        by_run = dict.fromkeys(details.runs, kept) if any(is_own) else {}
        if image.drawn_on in details.runs:
            by_run[image.drawn_on] = replace(whole, names=[""] * len(whole.names))
        if by_run:
            message = (
                f"{image.file} comes from {f'task-{task}' if any(is_own) else image.drawn_on}, by "
                "its name or its table, so it is not measured there. --localiser cross-validates."
            )
            findings.append(Finding("note", "regions", message))
        sources.append(_Source(image.file, whole, image.tasks, by_run, is_drawn=True))
    for localiser in details.own_regions.localisers:
        what = f"{localiser.label} of task-{localiser.task}"
        if not localiser.runs:
            message = f"There are no regions of {what}, since that task has no current maps."
            findings.append(Finding("warn", "regions", message))
            continue
        whole, *halves = _localised(localiser, plan, step)
        order = list(map(_acquisition, localiser.order))
        by_run = {
            run: halves[1 - order.index(_acquisition(run)) % 2]
            for run in details.runs
            if _acquisition(run) in order
        }
        if not any(whole.names):
            message = f"{what} has no positive cluster, and so gives other tasks no region."
            findings.append(Finding("warn", "regions", message))
        elif by_run and len(order) < 2:
            message = f"The regions of {what} are not measured in the one run that defined them."
            findings.append(Finding("note", "regions", message))
        radius_mm = localiser.radius_mm
        shape = f"spheres of {radius_mm:g} mm radius at the peaks" if radius_mm else "the clusters"
        tasks = [localiser.task] * len(whole.names)
        sources.append(
            _Source(f"{shape} of {what}", whole, tasks, by_run, halves if by_run else ())
        )
    return sources


def _acquisition(run: str) -> str:
    """Another reconstruction of a run has the same noise."""
    return re.sub("_rec-[^_]+", "", run)


def _localised(
    localiser: Localiser, plan: SubjectRecord, step: Steps[ResultDetails]
) -> list[RegionLabels]:
    """All results of the animal share this step."""
    request = msgspec.convert(localiser.request, ResultRequest)
    analysis = Analysis.of(localiser.options, step.store.root, plan.template)
    members = [run for run in plan.runs if run.name in localiser.runs]
    runs = run_set_of(members, model_kinds()[TASK_MAPS], analysis, request.inference, step)
    record = ResultRecord(name=f"localiser {localiser.task} {localiser.label}")
    shared = Steps(step.store, record, record.details, _no_writer(step))
    given = (localiser.label, localiser.radius_mm, localiser.order)
    return shared(localise, runs, request.of_kind, *given)


def localise(
    out: Output[ResultDetails],
    stored: Deferred[RunSet[TaskFit]],
    request: object,
    label: str,
    radius_mm: float | None,
    order: Sequence[str],
) -> list[RegionLabels]:
    """From all runs, from the odd ones, and from the even ones."""
    run_set = stored.load()
    mask = run_set.mask
    brain = resample(run_set.analysis.atlases.template.brain_mask, mask.grid, method="mask")
    found = []
    with out.progress.step("regions of the localiser"):
        for members in (order, order[::2], order[1::2]):
            part = replace(run_set, runs=[run for run in run_set.runs if run.name in members])
            clusters = clusters_of(part, request, label) if members else None
            found.append(localised_regions(clusters, brain, radius_mm, label))
    return [found[0], *named_alike(found[0], found[1:])]


def fit_own_regions(
    out: Output[RunDetails],
    kind_name: str,
    run: StoredRun,
    files: StoredFiles,
    level: OwnLevel,
    seeds: Sequence[str],
) -> dict[str, object]:
    kind: ModelKind = model_kinds()[kind_name]
    assert kind.fit_own_regions
    fit, _ = archive.read(files, f"{names.run_fit(kind.label)}.npz")
    with out.progress.step("own regions"):
        return kind.fit_own_regions(run, fit, level, seeds, out.n_threads)


def _extended(
    work: Work, stored: Deferred[RunSet[Any]], level: OwnLevel, fields: Mapping[str, dict[str, Any]]
) -> RunSet[Any]:
    run_set = stored.load()
    analysis = replace(run_set.analysis, atlases=replace(run_set.analysis.atlases, own=level))
    runs = [replace(run, fit=replace(run.fit, **fields[run.name])) for run in run_set.runs]
    return replace(run_set, runs=runs, analysis=analysis)


def describe_own_regions(
    out: Output[ResultDetails],
    sources: Sequence[_Source],
    regions: Sequence[str],
    n_seeds: int,
    analysis: Analysis,
    kind_name: str,
    is_brief: bool,
) -> None:
    """Lists them in the record, and writes those that other tasks get as label images."""
    entries: dict[str, OwnRegionEntry] = {}
    for source in sources:
        for part in source.parts:
            for name, mask in part.masks():
                if name not in entries and mask.data.any():
                    centre_mm = mask_centre_mm(mask).round(1).tolist()
                    what = source.what + ("" if part is source.whole else ", in half of the runs")
                    size_mm3 = round(1000 * mask_volume_ml(mask), 1)
                    entries[name] = OwnRegionEntry(name, what, size_mm3, centre_mm)
    out.details.own_region_entries = list(entries.values())
    if lost := [name for name in regions if name not in entries]:
        message = f"These regions are too small to have a voxel in the template: {some_of(lost)}."
        out.findings.append(Finding("warn", "regions", message))
    kind = model_kinds()[kind_name]
    if n_seeds > _MOST_SEEDS and kind_name != TASK_MAPS:
        message = f"Of {n_seeds} own regions, only the first {_MOST_SEEDS} are seeds."
        out.findings.append(Finding("note", "regions", message))
    for source in sources:
        origin = "taken from label images" if source.is_drawn else source.what
        out.methods.append(f"The animal's own regions were {origin}.")
        if source.halves:
            out.methods.append(
                "In the localiser itself, the regions of the odd runs were measured in the even "
                "runs, and those of the even runs in the odd runs."
            )
    if not is_brief:
        _write_images(out, sources, analysis, kind.label)


def _write_images(
    out: Output[ResultDetails], sources: Sequence[_Source], analysis: Analysis, kind_label: str
) -> None:
    """A region that overlaps an earlier one goes into a further image, so that each is whole."""
    template = analysis.atlases.template
    indices = {own.name: n for n, own in enumerate(out.details.own_region_entries, start=1)}
    layers: list[tuple[np.ndarray, list[tuple[int, str, str | None]]]] = []
    for source in sources:
        on_grid = resample(source.whole.labels, template.grid, method="labels").data
        for number, (name, task) in enumerate(
            zip(source.whole.names, source.tasks, strict=True), 1
        ):
            if name not in indices:
                continue
            voxels = np.flatnonzero(on_grid == number)
            if all(labels.flat[voxels].any() for labels, _ in layers):
                layers.append((np.zeros(template.grid.shape, np.int16), []))
            labels, rows = next(own for own in layers if not own[0].flat[voxels].any())
            labels.flat[voxels] = indices[name]
            rows.append((indices[name], name, task or None))
    sidecar = {**_TABLE_COLUMNS, "SpatialReference": template_reference(analysis.space.name)}
    for number, (labels, rows) in enumerate(layers, start=1):
        name = names.own_regions(analysis.space.entities, kind_label + str(number) * (number > 1))
        image, titles = template.head.with_data(labels), {index: text for index, text, _ in rows}
        out.writer.volume(name, image, TEMPLATE_SPACE_CODE, sidecar, labels=titles)
        out.writer.table(name, pd.DataFrame(rows, columns=["index", "name", "task"]), sidecar)
        out.details.own_region_images = [*out.details.own_region_images, name]
