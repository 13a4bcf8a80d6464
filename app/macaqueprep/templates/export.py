"""Saving a template in TemplateFlow's naming, so that `--template-dir` can load it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from macaqueprep.files.writing import write_json, write_text
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE, Meaning, write_volume
from macaqueprep.templates.layouts import templateflow_files
from macaqueprep.templates.mesh_files import write_cortex
from macaqueprep.templates.model import PARTS, Mesh, Template


def save_template(
    folder: Path, template: Template, meshes: Mapping[tuple[str, str], Mesh] | None = None
) -> None:
    """`meshes` is keyed by hemisphere and surface, such as `("L", "pial")`."""
    levels: dict[str, tuple[int | None, ...]] = {}
    for parcellation in template.parcellations:
        levels[parcellation.atlas] = (*levels.get(parcellation.atlas, ()), parcellation.level)
    files = templateflow_files(folder, template.space, "", levels)
    sides = np.where(template.is_left, 2, 1) * template.brain_mask.data
    images: dict[Path | None, np.ndarray] = {
        files.head: template.head.data,
        files.brain_mask: template.brain_mask.data,
        files.tissues: template.tissues.data,
        files.hemispheres: sides.astype(np.uint8),
    }
    for name, path in zip(PARTS, files.parts, strict=True):
        if name in template.parts:
            images[path] = template.parts[name]
    for entry in files.atlases:
        parcellation = template.parcellation(entry.atlas, entry.level)
        images[entry.image] = parcellation.labels
        rows = [f"{r.index}\t{r.name}\t{r.full_name}\n" for r in parcellation.regions]
        assert entry.table
        write_text(entry.table, "Index\tAbbreviation\tFull_Name\n" + "".join(rows))
    for target, data in images.items():
        assert target
        write_volume(target, template.head.with_data(data), Meaning(TEMPLATE_SPACE_CODE))
    for (hemisphere, surface), mesh in (meshes or {}).items():
        path = folder / f"tpl-{template.space}_hemi-{hemisphere}_{surface}.surf.gii"
        write_cortex(path, mesh, hemisphere, surface, TEMPLATE_SPACE_CODE)
    write_json(folder / "template_description.json", {"Identifier": template.space})
