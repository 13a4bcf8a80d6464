"""The group's average surfaces, its thickness maps, and one table of all animals."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from macaqueprep.derivatives.anatomy import read_warp
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.group import group_writer
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import (
    TABLE_COLUMNS,
    SurfaceWriter,
    read_hemisphere,
    read_map,
)
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.surface.smoothing import inflated
from macaqueprep.templates.model import Hemisphere, Mesh, Template
from macaqueprep.workflow.group.cohort import Cohort, agreeing

Anatomies = dict[str, list[ScanRecord]]  # by animal: one, or one for each session


def with_surfaces(cohort: Cohort) -> Anatomies:
    found = {
        animal.label: [
            a for a in animal.anatomies if a.is_usable and "surface_fwhm_mm" in a.details
        ]
        for animal in cohort.included
    }
    return {label: anatomies for label, anatomies in found.items() if anatomies}


def combine_surfaces(root: Path, cohort: Cohort, template: Template, record: ScanRecord) -> None:
    """Each animal counts once, however many sessions it has."""
    found = with_surfaces(cohort)
    names = {
        (label, n): label + (f"_ses-{session}" if (session := anatomy.details["session"]) else "")
        for label, anatomies in found.items()
        for n, anatomy in enumerate(anatomies)
    }
    kept = agreeing(
        {name: found[label][n] for (label, n), name in names.items()},
        lambda anatomy: (anatomy.details["surfaces"]["mesh"], anatomy.details["surface_fwhm_mm"]),
        "template mesh or --surface-fwhm",
        record.findings,
    )
    record.findings += _judge(cohort, found)
    animals: Anatomies = {}
    for (label, _), name in names.items():
        if name in kept:
            animals.setdefault(label, []).append(kept[name])
    files = [[StoredFiles(root, a.files) for a in anatomies] for anatomies in animals.values()]
    fwhm_mm = next(iter(kept.values())).details["surface_fwhm_mm"]
    record.details |= {
        "subjects": list(animals),
        "smoothing_fwhm_mm": fwhm_mm,
    }
    writer = group_writer(root, {}, record)
    outputs = SurfaceWriter(writer, TEMPLATE_SPACE_CODE, record.details["space"])
    for side, pair in _average_surfaces(files, template.space).items():
        description = "The mean of the animals' surfaces, each warped to the template."
        outputs.meshes(side, pair, inflated(pair.middle), description)
        for desc, width_mm in (("", 0), ("desc-smoothed_", fwhm_mm)):
            maps = _thickness_maps(files, side, f"{desc}thickness.shape.gii")
            sidecar = {
                "Description": "Over the animals in which a vertex was measured (tlaplace).",
                "SmoothingFWHM": width_mm,
                "SpatialReference": template_reference(template.space),
            }
            for name, values in (("mean", maps.mean(axis=1)), ("sd", maps.std(axis=1))):
                outputs.shape(
                    side, f"stat-{name}_{desc}thickness", values, {**sidecar, "Units": "mm"}
                )
        sidecar = {"Description": "The number of animals in which a vertex was measured."}
        outputs.shape(side, "stat-count_thickness", maps.count(axis=1), sidecar)
    if tables := list(_labelled_tables(root, animals, template)):
        table = pd.concat(tables, ignore_index=True)
        unused = ["session_id"] if table["session_id"].isna().all() else []
        writer.table("desc-surface_morph", table.drop(columns=unused), TABLE_COLUMNS)


def _judge(cohort: Cohort, found: Anatomies) -> Iterator[Finding]:
    if lacking := [f"sub-{a.label}" for a in cohort.included if a.label not in found]:
        message = f"These have no surfaces: {', '.join(lacking)}. Process them with --surfaces."
        yield Finding("warn", "left-out", message)
    doubted = [
        f"sub-{label}"
        for label, anatomies in found.items()
        if any((f.severity, f.check) == ("warn", "surfaces") for a in anatomies for f in a.findings)
    ]
    if doubted:
        message = f"The surfaces of {', '.join(doubted)} have warnings. Read those first."
        yield Finding("warn", "animals", message)


def _average_surfaces(files: Sequence[Sequence[StoredFiles]], space: str) -> dict[str, Hemisphere]:
    sums: dict[str, np.ndarray] = {}
    triangles = {}
    for sessions in files:
        for own in sessions:
            warp = read_warp(own, space)
            for side in "LR":
                pair = read_hemisphere(own, side).moved(warp.moving_to_fixed)
                both_mm = np.stack([pair.white.vertices_mm, pair.pial.vertices_mm])
                sums[side] = sums.get(side, 0) + both_mm / (len(sessions) * len(files))
                triangles[side] = pair.white.triangles
    return {s: Hemisphere(*(Mesh(mm, triangles[s]) for mm in both)) for s, both in sums.items()}


def _thickness_maps(files: Sequence[Sequence[StoredFiles]], side: str, name: str) -> pd.DataFrame:
    """As (vertex, animal). pandas passes over NaN without a warning."""
    means = [
        pd.DataFrame(np.column_stack([read_map(own, side, name) for own in sessions])).mean(axis=1)
        for sessions in files
    ]
    return pd.concat(means, axis=1)


def _labelled_tables(root: Path, animals: Anatomies, template: Template) -> Iterator[pd.DataFrame]:
    for label, anatomies in animals.items():
        for anatomy in anatomies:
            session = anatomy.details["session"]
            for level in template.parcellations:
                name = f"{atlas_entities(level)}_desc-surface_morph"
                if f"{name}.tsv" in anatomy.files:
                    table = StoredFiles(root, anatomy.files).table(name)
                    heads = {
                        "participant_id": f"sub-{label}",
                        "session_id": session and f"ses-{session}",
                        "atlas": level.atlas,
                        "scale": level.level,
                    }
                    yield pd.DataFrame(heads, table.index).join(table)
