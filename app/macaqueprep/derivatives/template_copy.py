"""The output folder's copy of the template and its atlases."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from macaqueprep.derivatives.citation import NMT_ATLASES
from macaqueprep.derivatives.dataset_files import json_value, template_reference
from macaqueprep.derivatives.writer import Writer, atlas_entities
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.writing import write_json
from macaqueprep.records import names
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE, read_header, read_volume
from macaqueprep.templates.model import TISSUE_REGIONS, Template

_RESCALING_TOLERANCE = 0.01  # of the range; rounding to 8 bits moves a value by up to 0.004
_LEAST_UNCLIPPED = 0.9  # of the brain


def check_same_template(root: Path, template: Template) -> Template:
    """The template with the folder's own head, if that differs only in its scale of intensity.

    Sources of one template may scale it in their own ways. Keeping the first copy leaves the
    animals that were made with it up to date.
    """
    name = f"tpl-{template.space}"
    earlier = json_value(root / name / "anat" / f"{name}_T1w.json", "TemplateFingerprint")
    if earlier not in (None, template.fingerprint()):
        stored = _with_stored_head(root / name / "anat", template)
        if stored is None:
            raise UsageError(
                f"{root} holds results in another version or resolution of {template.space}. "
                "Use the same template as before, or a new output folder."
            )
        template = stored
    for level in template.parcellations:
        sidecar = root / name / "anat" / f"{name}_{atlas_entities(level)}_dseg.json"
        if json_value(sidecar, "AtlasFingerprint") not in (None, level.fingerprint()):
            raise UsageError(
                f"{root} holds results with another version of the atlas {level.atlas}. Use that "
                "one, another name, or a new output folder."
            )
    return template


def _with_stored_head(folder: Path, template: Template) -> Template | None:
    """None unless the folder has the same grid, the same brain mask, and the head rescaled."""
    try:
        head = read_volume(read_header(folder / f"tpl-{template.space}_T1w.nii.gz"))
        mask = read_volume(read_header(folder / f"tpl-{template.space}_desc-brain_mask.nii.gz"))
    except InputError:
        return None
    brain = template.brain_mask.data
    if np.array_equal(mask.data > 0, brain) and _is_rescaled(template.head, head, brain):
        return replace(template, head=head)
    return None


def template_writer(root: Path, space: str) -> Writer:
    return Writer(root, f"tpl-{space}/anat", f"tpl-{space}")


def write_template(writer: Writer, template: Template) -> None:
    template = check_same_template(writer.root, template)
    fingerprint = template.fingerprint()
    code = TEMPLATE_SPACE_CODE
    common = {"SpatialReference": template_reference(template.space)}
    head_sidecar = {**common, "SkullStripped": False, "TemplateFingerprint": fingerprint}
    writer.volume(names.TEMPLATE_HEAD, template.head, code, head_sidecar)
    writer.volume(names.BRAIN_MASK, template.brain_mask, code, {**common, "Type": "Brain"})
    sides = template.head.with_data(np.where(template.is_left, 2, 1).astype(np.uint8))
    writer.volume(names.SIDES, sides, code, {**common, "Description": "1 right, 2 left"})
    writer.segmentation(names.TISSUE_CLASSES, template.tissues, TISSUE_REGIONS, code, common)
    for parcellation in template.parcellations:
        labels = template.head.with_data(parcellation.labels)
        writer.segmentation(
            names.atlas_labels(atlas_entities(parcellation)),
            labels,
            parcellation.regions,
            code,
            {**common, "AtlasFingerprint": parcellation.fingerprint()},
        )


def write_atlas_descriptions(root: Path, template: Template) -> None:
    for atlas in dict.fromkeys(parcellation.atlas for parcellation in template.parcellations):
        is_known = is_nmt(template.space) and atlas in NMT_ATLASES
        name, credit = NMT_ATLASES[atlas] if is_known else (atlas, "its makers")
        description = {
            "Name": name,
            "AtlasName": name,
            "Description": f"The {atlas} atlas by {credit}, in the space of {template.space}.",
            "License": f"That of the {template.space} template"
            if is_known
            else "That of its makers",
        }
        write_json(root / f"atlas-{atlas}_description.json", description)


def _is_rescaled(head: Volume, other: Volume, brain: np.ndarray) -> bool:
    """Whether one gain and one offset give every voxel, but for rounding and for clipped ends."""
    if not head.grid.matches(other.grid):
        return False
    is_unclipped = _is_between_extremes(head.data) & _is_between_extremes(other.data)
    if is_unclipped[brain].mean() < _LEAST_UNCLIPPED:
        return False
    given = head.data[is_unclipped]
    wanted = other.data[is_unclipped]
    if not (np.ptp(given) and np.ptp(wanted)):
        return False
    gain = wanted.std(dtype=np.float64) / given.std(dtype=np.float64)
    offset = wanted.mean(dtype=np.float64) - gain * given.mean(dtype=np.float64)
    scaled = np.float32(gain) * head.data + np.float32(offset)
    low = max(scaled.min(), other.data.min())
    high = min(scaled.max(), other.data.max())
    difference = scaled.clip(low, high) - other.data.clip(low, high)
    return bool(np.abs(difference).max() <= _RESCALING_TOLERANCE * (high - low))


def _is_between_extremes(data: np.ndarray) -> np.ndarray:
    return (data > data.min()) & (data < data.max())
