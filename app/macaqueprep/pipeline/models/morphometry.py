"""The group's average surfaces, its maps on them, and one table of all animals."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from macaqueprep.analysis.group_design import Visit
from macaqueprep.derivatives.anatomy import read_warp
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import (
    TABLE_COLUMNS,
    SurfaceWriter,
    read_hemisphere,
    read_map,
)
from macaqueprep.derivatives.writer import Sidecar, atlas_entities, group_writer
from macaqueprep.pipeline.models.cohort import Cohort, visit_of, with_like_options
from macaqueprep.pipeline.models.model_tests import ModelTests
from macaqueprep.records import names
from macaqueprep.records.details import Options
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import AnatomyRecord, ResultRecord
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.surface.common_mesh import animal_means, mean_hemisphere
from macaqueprep.surface.smoothing import inflated
from macaqueprep.templates.model import Hemisphere, Template

# By the end of each map's name: its units, its column, and the name of its regions' tests.
_MEASURES = {
    "thickness": ("mm", "thickness_mm", "thickness"),
    "area": ("mm^2", "area_mm2", "area"),
    "volume": ("mm^3", "volume_mm3", "ribbonVolume"),
    "myelin": ("1", "myelin", "ribbonMyelin"),
}

Anatomies = dict[str, list[AnatomyRecord]]  # by animal: one, or one for each session


def with_surfaces(cohort: Cohort) -> Anatomies:
    found = {
        animal.label: [
            a for a in animal.anatomies if a.is_usable and a.details.surface_fwhm_mm is not None
        ]
        for animal in cohort.included
    }
    return {label: anatomies for label, anatomies in found.items() if anatomies}


def why_no_surfaces(cohort: Cohort, found: Anatomies) -> dict[str, list[str]]:
    """The names of the other animals, under the cause or the remedy."""
    lacking: dict[str, list[str]] = {}
    for animal in (animal for animal in cohort.included if animal.label not in found):
        t1ws = [a for a in animal.anatomies if a.is_usable and a.details.weighting == "T1w"]
        if not t1ws:
            advice = "Surfaces need a T1w scan, and they have none that counts."
        elif all(anatomy.details.options.get("--surfaces") for anatomy in t1ws):
            advice = "The surfaces could not be made, and their own reports say why."
        else:
            advice = "Process them with --surfaces."
        lacking.setdefault(advice, []).append(names.animal_name(animal.label))
    return lacking


def combine_surfaces(
    root: Path, cohort: Cohort, template: Template, record: ResultRecord, tests: ModelTests | None
) -> None:
    """Each animal counts once, however many sessions it has."""
    found = with_surfaces(cohort)
    sessions = {
        f"{label}_ses-{anatomy.details.session}" if anatomy.details.session else label: (
            label,
            anatomy,
        )
        for label, anatomies in found.items()
        for anatomy in anatomies
    }
    kept = with_like_options(sessions, lambda own: _surface_options(own[1]), record.findings)
    record.findings += _judge(cohort, found)
    animals: Anatomies = {}
    for label, anatomy in kept.values():
        animals.setdefault(label, []).append(anatomy)
    files = [[StoredFiles(root, a.files) for a in anatomies] for anatomies in animals.values()]
    fwhm_mm = next(iter(kept.values()))[1].details.surface_fwhm_mm
    record.details.subjects = list(animals)
    record.details.smoothing_fwhm_mm = fwhm_mm
    record.methods.append("Cortical thickness was averaged at corresponding vertices.")
    writer = group_writer(root, record)
    outputs = SurfaceWriter(writer, TEMPLATE_SPACE_CODE, record.details.space)
    meshes = []
    for side in "LR":
        pair = mean_hemisphere(_in_template(files, side, template.space))
        description = "The mean of the animals' surfaces, each warped to the template."
        outputs.meshes(side, pair, inflated(pair.middle), description)
        meshes.append(pair.middle)
    stored = {
        visit_of(label, anatomy): StoredFiles(root, anatomy.files)
        for label, anatomies in animals.items()
        for anatomy in anatomies
    }
    common = {"SmoothingFWHM": fwhm_mm, "SpatialReference": template_reference(template.space)}
    _summarise(outputs, stored, "thickness", {**common, "SmoothingFWHM": 0, "Units": "mm"})
    for measure, (units, _, _) in _MEASURES.items():
        _summarise(outputs, stored, names.asymmetry(measure), {**common, "Units": "1"})
        values = _summarise(outputs, stored, f"desc-smoothed_{measure}", {**common, "Units": units})
        if tests and values:
            tests.of_vertices(measure, units, meshes, values, common)
    if tables := list(_labelled_tables(root, animals, template)):
        table = pd.concat(tables, ignore_index=True)
        unused = ["session_id"] if table["session_id"].isna().all() else []
        if not cohort.sites:  # whose own tables are joined
            writer.table(
                "desc-surface_morph", table.drop(columns=["visit", *unused]), TABLE_COLUMNS
            )
        for measure, (units, column, name) in _MEASURES.items():
            if tests and column in table:
                title, known = f"{measure.capitalize()} of regions", table.dropna(subset=column)
                tests.of_regions(
                    title,
                    f"desc-{name}Model_morph",
                    table[table["visit"].isin({*known["visit"]})],
                    column,
                    units,
                )


def _summarise(
    outputs: SurfaceWriter, stored: Mapping[Visit, StoredFiles], name: str, sidecar: Sidecar
) -> dict[Visit, np.ndarray]:
    """Writes one map's mean and spread. Gives it for each visit that has it, the left first."""
    sidecar = {"Description": "Over the animals in which a vertex was measured.", **sidecar}
    found: dict[Visit, list[np.ndarray]] = {}
    for side in "LR":
        by_animal: dict[str, list[np.ndarray]] = {}
        for visit, files in stored.items():
            if names.on_hemisphere(side, f"{name}.shape.gii") in files.files:
                found.setdefault(visit, []).append(read_map(files, side, f"{name}.shape.gii"))
                by_animal.setdefault(visit.animal, []).append(found[visit][-1])
        if not by_animal:
            continue
        maps = animal_means(list(by_animal.values()))
        for statistic, values in (("mean", maps.mean(axis=1)), ("sd", maps.std(axis=1))):
            outputs.shape(side, names.over_animals(statistic, name), values, sidecar)
        if name in ("thickness", names.SMOOTHED_THICKNESS):
            words = {"Description": "The coefficient of variation: the SD over the mean."}
            variation = maps.std(axis=1) / maps.mean(axis=1)
            outputs.shape(
                side, names.over_animals("cv", name), variation, {**sidecar, **words, "Units": "1"}
            )
        if name == "thickness":
            words = {"Description": "The number of animals in which a vertex was measured."}
            outputs.shape(side, "stat-count_thickness", maps.count(axis=1), words)
    return {visit: np.concatenate(sides) for visit, sides in found.items()}


def _judge(cohort: Cohort, found: Anatomies) -> Iterator[Finding]:
    for advice, lacking in why_no_surfaces(cohort, found).items():
        message = f"These have no surfaces: {', '.join(lacking)}. {advice}"
        yield Finding("warn", "left-out", message)
    doubted = [
        names.animal_name(label)
        for label, anatomies in found.items()
        if any(anatomy.details.has_surface_doubts for anatomy in anatomies)
    ]
    if doubted:
        message = f"The surfaces of {', '.join(doubted)} have warnings. Read those first."
        yield Finding("warn", "animals", message)


def _surface_options(anatomy: AnatomyRecord) -> Options:
    details = anatomy.details
    assert details.surfaces
    return {
        "template mesh": details.surfaces.mesh,
        "--surface-fwhm": details.surface_fwhm_mm,
        "way of placing the pial surface (with or without a T2w)": details.surfaces.used_t2w,
        "version of the surface fit": bool(anatomy.methods),  # 0.1.0 wrote none
        **details.options,
    }


def _in_template(
    files: Sequence[Sequence[StoredFiles]], side: str, space: str
) -> Iterator[tuple[Hemisphere, int]]:
    """One session at a time, since each needs its warp in memory."""
    for sessions in files:
        for own in sessions:
            pair = read_hemisphere(own, side).moved(read_warp(own, space).moving_to_fixed)
            yield pair, len(sessions) * len(files)


def _labelled_tables(root: Path, animals: Anatomies, template: Template) -> Iterator[pd.DataFrame]:
    for label, anatomies in animals.items():
        for anatomy in anatomies:
            session = anatomy.details.session
            for level in template.parcellations:
                name = f"{atlas_entities(level)}_desc-surface_morph"
                if f"{name}.tsv" in anatomy.files:
                    table = StoredFiles(root, anatomy.files).table(name)
                    heads = {
                        "participant_id": f"sub-{label}",
                        "session_id": session and f"ses-{session}",
                        "visit": [visit_of(label, anatomy)] * len(table),
                        "atlas": level.atlas,
                        "scale": level.level,
                    }
                    yield pd.DataFrame(heads, table.index).join(table)
