"""Change over time in an animal's anatomy: a result of its sessions' stored anatomies.

Runs keep their own session's warp, so that a further scanning day redoes none of them.
"""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

from macaqueprep.analysis.design_columns import SESSION_REFERENCES, UnfitDesign
from macaqueprep.analysis.regions import Atlases
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.thresholds import Inference, corrected_p_values
from macaqueprep.anat.longitudinal import build_animal_template, measure_sessions
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.quality import judge_anatomy, measure_anatomy
from macaqueprep.anat.volumes import region_volumes
from macaqueprep.dataset.session_columns import in_time_order, study_columns, with_values
from macaqueprep.derivatives import change as outputs
from macaqueprep.derivatives.anatomy import StoredAnatomy, anatomy_writer, read_anatomy
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import LEVEL_COLUMNS, estimate_columns, write_statistic_map
from macaqueprep.derivatives.stored import StoredFiles, stored_template
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.pipeline.job import Animal
from macaqueprep.pipeline.models.cohort import Cohort, visit_of
from macaqueprep.pipeline.models.model_tests import ModelTests
from macaqueprep.pipeline.models.session_model import design_of
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import (
    CHANGE,
    ResultDetails,
    RunValues,
    SessionModel,
    TableTestEntry,
)
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.records.quality import ResultRecord, SubjectRecord
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import FWHM_PER_SIGMA, grid_around, smooth
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import no_warp
from macaqueprep.templates.loading import load_template
from macaqueprep.templates.model import Template, Tissue
from macaqueprep.version import __version__

_BEFORE = rf"({SESSION_REFERENCES[-1]}|intact|naive|base|bl)\d*"
_LEAST_LIKENESS = 0.85
_MOST_VOXEL_RATIO = 1.2
_TESTED_VOXEL_MM, _TESTED_FWHM_MM = 1.0, 3.0
_GREY = "grey"  # the label of its maps
_TESTED = {
    "volume_mm3": ("Region volumes", "volume"),
    "gm_volume_mm3": ("Grey-matter volumes", "gmVolume"),
}


@dataclass(frozen=True)
class ChangeRequest:
    options: RegistrationOptions
    inference: Inference


def planned_change(
    animal: Animal, record: SubjectRecord, request: object, model: SessionModel | None
) -> ResultRecord | None:
    """None unless two sessions have an anatomy that counts. `request` is a `ChangeRequest`."""
    inputs = {name: own.digest for name, own in record.comparable_anatomies.items()}
    if len(inputs) < 2:
        return None
    earlier = next(
        (r.details.study_columns for r in record.results if r.details.kind == CHANGE), None
    )
    columns = study_columns(animal.settings.bids_dir, animal.label, list(inputs), earlier or {}, [])
    order, findings = _in_order(list(inputs), columns)
    inputs = {name: inputs[name] for name in order}
    details = ResultDetails(
        kind=CHANGE,
        study_columns=columns,
        macaqueprep_version=__version__,
        space=f"space-{record.template.space}_",
        inputs=inputs,
        runs=inputs,
        request=msgspec.to_builtins(request),
        session_model=model and with_values(model, animal.settings.bids_dir, animal.label, inputs),
    )
    return ResultRecord(name=f"sub-{animal.label} {CHANGE}", findings=findings, details=details)


def _in_order(sessions: list[str], columns: RunValues) -> tuple[list[str], list[Finding]]:
    """By their dates, or else by their names. The first sets the sign of every change."""
    if dated := in_time_order(sessions, columns):
        return dated, []
    labels = {name: name.partition("_ses-")[2] for name in sessions}
    before = [n for n in sessions if re.fullmatch(_BEFORE, labels[n], re.I)]
    after = [name for name in sessions if name not in before]
    # A count, or a date with the year first, is in order. 010324 and 3m beside 1y are not.
    patterns = {
        re.sub(r"(?<!\d)(\d{1,4}|(19|20)\d{6})(?!\d)", "#", labels[n]) for n in before or after
    }
    is_sure = len(before or after) == 1 or (len(patterns) == 1 and patterns.pop().count("#") == 1)
    message = (
        f"Changes count from ses-{labels[(before or after)[0]]}, which is first by its name alone. "
        "If that is wrong, give each session's acq_time in sessions.tsv."
    )
    return [*before, *after], [Finding("note" if is_sure else "warn", "change", message)]


def measure_change_task(animal: Animal, plan: SubjectRecord, work: Work) -> ResultRecord:
    """`plan` has that one result, and a run if the animal has any."""
    (record,) = copy.deepcopy(plan.results)
    details, store = record.details, animal.store(work, record.name)
    request = msgspec.convert(details.request, ChangeRequest)
    anatomies = [plan.comparable_anatomies[name] for name in details.inputs]
    store.recall_stamps(own.name for own in anatomies)
    sizes_mm = [np.prod(own.details.voxel_size_mm) ** (1 / 3) for own in anatomies]
    if max(sizes_mm) > _MOST_VOXEL_RATIO * min(sizes_mm):
        message = "The sessions differ in their voxel size, which can look like change."
        record.findings.append(Finding("warn", "change", message))
    with store.attempt(record, details, anatomy_writer(store.root, animal.label, None)) as step:
        template = load_template(stored_template(store.root, plan.template))
        sessions = {
            str(own.details.session): StoredAnatomy.of(store.root, own, template.space)
            for own in anatomies
        }
        files = step(measure_change, sessions, template, request.options)
        if model := details.session_model:
            given = (dict(zip(details.inputs, sessions, strict=True)), template, request.inference)
            step(fit_change_model, files, model, *given, bool(plan.runs))
    return record


def measure_change(
    out: Output[ResultDetails],
    stored: Mapping[str, StoredAnatomy],
    template: Template,
    options: RegistrationOptions,
) -> StoredFiles:
    # In an order that their names do not set, since a registration magnifies even rounding.
    labels = sorted(stored, key=lambda label: stored[label].details.fingerprint or "")
    sessions = [_without_warp(stored[label]) for label in labels]
    weighting = next(iter(stored.values())).details.weighting
    options = replace(options, n_threads=out.n_threads)
    animal = build_animal_template(sessions, weighting, template, options, out.progress)
    for own in judge_anatomy(measure_anatomy(animal.anatomy, template, weighting), weighting):
        out.findings.append(Finding(own.severity, own.check, f"The sessions' mean: {own.message}"))
    scales, greys, tables = {}, {}, {}
    counts = [np.ones(2 * len(level.regions)) for level in template.parcellations]
    with out.progress.step("change between the sessions"):
        measured = measure_sessions(sessions, animal, template, out.n_threads)
        for label, found in zip(labels, measured, strict=True):
            scales[label], greys[label] = found.scale, found.grey
            volumes = region_volumes(found.anatomy, found.grey, found.tissues, template, counts)
            tables[label] = [own.table for own in volumes]
            if found.likeness < _LEAST_LIKENESS:
                message = (
                    f"ses-{label} correlates only {found.likeness:.2f} with the mean of the "
                    "sessions. Motion, another sequence or another animal would look like change."
                )
                out.findings.append(Finding("warn", "change", message))
        places = [labels.index(label) for label in stored]
        animal = replace(animal, to_sessions=[animal.to_sessions[n] for n in places])
        first_brain, space = sessions[places[0]].native.brain_mask, template.space
        scales = {label: scales[label] for label in stored}
        outputs.write_animal_template(out.writer, animal, [*stored], first_brain, weighting, space)
        outputs.write_session_maps(out.writer, scales, greys, template.brain_mask, space)
        for number, level in enumerate(template.parcellations):
            of_level = {label: tables[label][number] for label in stored}
            outputs.write_change_table(out.writer, atlas_entities(level), of_level)
    out.methods.append(
        "To measure change, each session's anatomy was registered to the unbiased mean of the "
        "animal's sessions, and that once to the template (after Reuter et al., 2012). The "
        "sessions' tissues were estimated together."
    )
    return out.files


def _without_warp(stored: StoredAnatomy) -> Anatomy:
    """Its affine alone is needed, and the rest would take most of the memory."""
    own = read_anatomy(stored.files, stored.space, stored.details)
    return replace(own, warp=no_warp(own.warp.affine), in_template=own.native, t2w=None)


def fit_change_model(
    out: Output[ResultDetails],
    files: StoredFiles,
    model: SessionModel,
    sessions: Mapping[str, str],
    template: Template,
    inference: Inference,
    has_runs: bool,
) -> None:
    """`sessions` has each input's label. A model that was meant for the runs may not fit here."""
    try:
        used, design = design_of(model, list(sessions))
    except UnfitDesign as error:
        message = f"The session model is not fitted to the anatomies. {error}"
        out.findings.append(Finding("note" if has_runs else "warn", "model", message))
        return
    out.findings += design.findings
    labels, details, sidecar = (
        [sessions[name] for name in used],
        out.details,
        {"SessionModel": model.formula},
    )
    table = _long_table(files, template)
    rows = [table[table["session_id"] == f"ses-{label}"] for label in labels]
    heads = rows[0][["atlas", "scale", "region"]]
    for column, (title, name) in _TESTED.items():
        parts = []
        for effect, estimate in design.plain_tests(np.array([own[column] for own in rows])):
            columns = estimate_columns(estimate)
            columns["p_corrected"] = corrected_p_values(columns["p"], inference.correction)
            parts.append(heads.assign(term=effect.words, **columns))
        described = {**sidecar, **LEVEL_COLUMNS, "effect": {"Units": "mm^3"}}
        out.writer.table(f"desc-{name}Model_morph", pd.concat(parts), described)
        details.model_tables = [
            *details.model_tables,
            TableTestEntry(title, f"desc-{name}Model_morph"),
        ]
    maps = _GreyMaps(template)
    voxels, regions = zip(*(maps.read(files, label) for label in labels), strict=True)
    maker = MapMaker(maps.mask, maps.regions, maps.regions, inference)
    tests = (design.plain_tests(np.array(own)) for own in (voxels, regions))
    for (effect, of_voxels), (_, of_regions) in zip(*tests, strict=True):
        prefix = f"{maps.prefix}term-{effect.label}_"
        given = (
            maker.contrast(of_voxels, of_regions),
            {**maps.sidecar, **sidecar, "Term": effect.words},
        )
        meanings = {"effect": "The change in grey matter's share for each unit of the Term."}
        entry = write_statistic_map(out.writer, _GREY, prefix, *given, meanings)
        entry = msgspec.structs.replace(entry, term=effect.words, units="share")
        details.model_maps = [*details.model_maps, entry]
    details.alpha = inference.alpha
    out.methods.append(f"The model {model.formula} was fitted to the sessions by least squares.")


class _GreyMaps:
    """Modulated grey matter, smoothed and on a coarser grid, where the template has any."""

    def __init__(self, template: Template) -> None:
        self._space = template.space
        size_mm = max(float(template.grid.voxel_size_mm.min()), _TESTED_VOXEL_MM)
        is_grey = np.isin(template.tissues.data, [Tissue.CORTEX, Tissue.SUBCORTEX])
        grid = grid_around(template.brain_mask, 0, size_mm)
        self.mask = resample(template.head.with_data(is_grey), grid, method="mask")
        self.atlases = Atlases(template, "separate")
        self.regions = self.atlases.sided(grid)
        self.prefix = f"space-{template.space}_contrast-{_GREY}_"
        self.sidecar = {
            "Contrast": "Modulated grey matter",
            "SmoothingFWHM": _TESTED_FWHM_MM,
            "SpatialReference": template_reference(template.space),
        }

    def read(self, files: StoredFiles, session: str) -> tuple[np.ndarray, np.ndarray]:
        """Of each voxel of the mask, and each region's mean."""
        grey = files.volume(names.in_space(self._space, names.grey_of_session(session)))
        image = resample(smooth(grey, _TESTED_FWHM_MM / FWHM_PER_SIGMA), self.mask.grid)
        sizes_mm3 = self.regions.overlap_mm3.sum(axis=1)
        means = (
            self.regions.overlap_mm3 @ image.data.ravel() / np.where(sizes_mm3, sizes_mm3, np.nan)
        )
        return image.data[self.mask.data].astype(float), means


def _long_table(files: StoredFiles, template: Template) -> pd.DataFrame:
    tables = (
        files.table(names.change_table(atlas_entities(own))).assign(
            atlas=own.atlas, scale=own.level
        )
        for own in template.parcellations
    )
    return pd.concat(tables, ignore_index=True).astype({"scale": "Int64"})


def model_group_change(root: Path, cohort: Cohort, template: Template, tests: ModelTests) -> bool:
    """False, and nothing is tested, unless each animal with several anatomies has this result."""
    having = [own for own in cohort.included if len(own.comparable_anatomies) > 1]
    found = {own.label: result for own in having if (result := _current_change(own))}
    if lacking := [names.animal_name(own.label) for own in having if own.label not in found]:
        message = (
            f"There is no current {CHANGE} of {some_of(lacking)}, so all sessions' own volumes are "
            "tested, which vary more. Run the participant level again."
        )
        tests.record.findings.append(Finding("warn", "change", message))
    if lacking or not found:
        return False
    maps, parts, voxels, regions = _GreyMaps(template), [], {}, {}
    for animal in having:
        files = StoredFiles(root, found[animal.label].files)
        table = _long_table(files, template)
        for anatomy in animal.comparable_anatomies.values():
            visit, session = visit_of(animal.label, anatomy), str(anatomy.details.session)
            rows = table[table["session_id"] == f"ses-{session}"]
            parts.append(rows.assign(visit=[visit] * len(rows)))
            voxels[visit], regions[visit] = maps.read(files, session)
    tests.record.details.subjects = list(found)
    tests.record.methods.append("Volumes were measured by way of each animal's own template.")
    for column, (title, name) in _TESTED.items():
        tests.of_regions(title, f"desc-{name}Model_morph", pd.concat(parts), column, "mm^3")
    tests.of_maps(
        _GREY, maps.prefix, voxels, regions, maps.mask, maps.atlases, "share", maps.sidecar
    )
    return True


def _current_change(animal: SubjectRecord) -> ResultRecord | None:
    own = (result for result in animal.results if result.details.kind == CHANGE)
    return next((r for r in own if r.is_usable and r.files and not r.details.lacks), None)
