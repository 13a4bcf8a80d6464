"""The files of an animal's change over time, in `sub-X/anat/`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from macaqueprep.anat.longitudinal import AnimalTemplate, between_sessions
from macaqueprep.derivatives.anatomy import write_warp
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.writer import REGION_COLUMNS, Writer
from macaqueprep.records import names
from macaqueprep.spatial.images import Volume, grid_around, smooth
from macaqueprep.spatial.nifti import ALIGNED_SPACE_CODE, TEMPLATE_SPACE_CODE

_ANIMAL = "Animal"  # the space of its own template
_FIELD_VOXEL_MM, _FIELD_MARGIN_MM = 1.0, 5.0
_SMOOTHING_MM = 1.0  # SD, for the map of grey matter's change
_LEAST_GREY = 0.2
_CHANGE = "100 times the logarithm of the ratio to the first session, which is near the percentage"
_COLUMNS = {
    "Description": "Each session's volumes by way of the animal's own template.",
    **REGION_COLUMNS,
    "volume_mm3": {"Description": "From the warps' Jacobian", "Units": "mm^3"},
    "gm_volume_mm3": {"Description": "The grey matter in and beside the region", "Units": "mm^3"},
    "damaged_share": {"Description": "Of the region, in that session's lesion"},
    "volume_change_percent": {"Description": _CHANGE},
    "gm_volume_change_percent": {"Description": _CHANGE},
}


def write_animal_template(
    writer: Writer,
    animal: AnimalTemplate,
    sessions: Sequence[str],
    first_brain: Volume,
    weighting: str,
    space: str,
) -> None:
    """With its transforms to the standard `space`, and those between the first session and each."""
    description = "The mean of the sessions, each placed by an affine. It has their mean size."
    name = f"space-{_ANIMAL}_desc-mean_{weighting}"
    sidecar = {"Description": description, "SkullStripped": False}
    sidecar["SpatialReference"] = writer.uri(name)
    writer.volume(name, animal.anatomy.native.head, ALIGNED_SPACE_CODE, sidecar)
    write_warp(writer, animal.anatomy.warp, space, _ANIMAL)
    grid = grid_around(first_brain, _FIELD_MARGIN_MM, _FIELD_VOXEL_MM)
    for session, warp in zip(sessions, animal.to_sessions, strict=True):
        write_warp(writer, warp, _ANIMAL, f"ses{session}")
        if session != sessions[0]:
            between = between_sessions(animal.to_sessions[0], warp, grid)
            write_warp(writer, between, f"ses{sessions[0]}", f"ses{session}")


def write_session_maps(
    writer: Writer,
    scales: Mapping[str, Volume],
    greys: Mapping[str, Volume],
    brain: Volume,
    space: str,
) -> None:
    """Both are by session. `scales` has the first session first."""

    def write(name: str, image: Volume, description: str) -> None:
        sidecar = {"Description": description, "SpatialReference": template_reference(space)}
        writer.volume(names.in_space(space, name), image, TEMPLATE_SPACE_CODE, sidecar)

    first, *later = scales
    for session, grey in greys.items():
        write(names.grey_of_session(session), grey, "Grey matter's share times the Jacobian.")
    for session in later:
        before, after = (smooth(greys[own], _SMOOTHING_MM).data for own in (first, session))
        for part, pair, known in (
            ("", (scales[first].data, scales[session].data), brain.data),
            ("GM", (before, after), np.minimum(before, after) > _LEAST_GREY),
        ):
            known = known & (np.minimum(*pair) > 0)
            change = brain.with_data(np.zeros(known.shape, np.float32))
            change.data[known] = 100 * np.log(pair[1][known] / pair[0][known])
            what = f"grey matter, smoothed with an SD of {_SMOOTHING_MM:g} mm" if part else "volume"
            write(names.change_map(part, first, session), change, f"Of {what}: {_CHANGE}.")


def write_change_table(writer: Writer, entities: str, tables: Mapping[str, pd.DataFrame]) -> None:
    """`tables` has one level's region volumes by session, the first first."""
    first, parts = next(iter(tables.values())), []
    for session, table in tables.items():
        part = table[[*REGION_COLUMNS, "volume_mm3", "gm_volume_mm3", "damaged_share"]].copy()
        for name in ("volume", "gm_volume"):
            before, after = (own[f"{name}_mm3"].where(lambda v: v > 0) for own in (first, table))
            part[f"{name}_change_percent"] = 100 * np.log(after / before)
        part.insert(0, "session_id", f"ses-{session}")
        parts.append(part)
    sidecar = {**_COLUMNS, "FirstSession": f"ses-{next(iter(tables))}"}
    writer.table(names.change_table(entities), pd.concat(parts), sidecar)
