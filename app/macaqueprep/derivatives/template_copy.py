"""The output folder's copy of the template and its atlases."""

from pathlib import Path

import numpy as np

from macaqueprep.derivatives.citation import NMT_ATLASES
from macaqueprep.derivatives.dataset_files import json_value, template_reference
from macaqueprep.derivatives.writer import Writer, atlas_entities
from macaqueprep.errors import UsageError
from macaqueprep.files import write_json
from macaqueprep.output_spaces import is_nmt
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.templates.model import Region, Template, Tissue


def check_same_template(root: Path, template: Template) -> None:
    name, fingerprint = f"tpl-{template.space}", template.fingerprint()
    earlier = json_value(root / name / "anat" / f"{name}_T1w.json", "TemplateFingerprint")
    if earlier not in (None, fingerprint):
        raise UsageError(
            f"{root} holds results in another version or resolution of {template.space}. "
            "Use the same template as before, or a new output folder."
        )
    for level in template.parcellations:
        sidecar = root / name / "anat" / f"{name}_{atlas_entities(level)}_dseg.json"
        if json_value(sidecar, "AtlasFingerprint") not in (None, level.fingerprint()):
            raise UsageError(
                f"{root} holds results with another version of the atlas {level.atlas}. Use that "
                "one, another name, or a new output folder."
            )


def write_template(root: Path, template: Template) -> dict[str, str]:
    """Returns its files, by name."""
    check_same_template(root, template)
    name, fingerprint = f"tpl-{template.space}", template.fingerprint()
    writer, code = Writer(root, f"{name}/anat", name), TEMPLATE_SPACE_CODE
    common = {"SpatialReference": template_reference(template.space)}
    head_sidecar = {**common, "SkullStripped": False, "TemplateFingerprint": fingerprint}
    writer.volume("T1w", template.head, code, head_sidecar)
    writer.volume("desc-brain_mask", template.brain_mask, code, {**common, "Type": "Brain"})
    sides = template.head.with_data(np.where(template.is_left, 2, 1).astype(np.uint8))
    writer.volume("desc-hemi_mask", sides, code, {**common, "Description": "1 right, 2 left"})
    tissues = [Region(tissue.value, tissue.name, tissue.name.lower()) for tissue in Tissue]
    writer.segmentation("desc-tissue_dseg", template.tissues, tissues, code, common)
    for parcellation in template.parcellations:
        labels = template.head.with_data(parcellation.labels)
        writer.segmentation(
            f"{atlas_entities(parcellation)}_dseg",
            labels,
            parcellation.regions,
            code,
            {**common, "AtlasFingerprint": parcellation.fingerprint()},
        )
    return writer.written


def write_atlas_descriptions(root: Path, template: Template) -> None:
    for atlas in dict.fromkeys(parcellation.atlas for parcellation in template.parcellations):
        is_known = is_nmt(template.space) and atlas in NMT_ATLASES
        name, credit = NMT_ATLASES[atlas] if is_known else (atlas, "its makers")
        description = {
            "AtlasName": name,
            "Description": f"The {atlas} atlas by {credit}, in the space of {template.space}.",
            "License": f"That of the {template.space} template"
            if is_known
            else "That of its makers",
        }
        write_json(root / f"atlas-{atlas}_description.json", description)
