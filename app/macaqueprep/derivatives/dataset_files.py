"""The files that describe the whole output folder, and its copy of the template."""

import json
import os
from datetime import datetime
from pathlib import Path

import numpy as np

from macaqueprep.derivatives.writer import Writer, atlas_entities
from macaqueprep.errors import UsageError
from macaqueprep.files import read_text, write_json, write_text
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.templates.model import Region, Template, Tissue
from macaqueprep.version import __version__

# What the BIDS standard has no name for yet.
_BIDSIGNORE = """\
*.html
logs/
*_xfm.*
*_boldref.*
*_boldmap.*
*_timeseries.*
*_relmat.*
*_stat-coverage_bold.*
*_morph.*
*_metrics.json
*_statmap.*
*_clusters.*
*_overlaps.*
*_regions.*
*_design.*
/group
"""
_README = """\
Macaque MRI derivatives made by macaqueprep.

Open sub-*.html first: it says whether that animal's results can be trusted.
logs/CITATION.md describes the methods. tpl-*/ holds the template and atlases that were used.
"""
_NMT_ATLASES = {
    "CHARM": ("Cortical Hierarchy Atlas of the Rhesus Macaque", "Jung et al. (2021)"),
    "SARM": ("Subcortical Atlas of the Rhesus Macaque", "Hartig et al. (2021)"),
    "D99": ("D99 atlas of the macaque brain", "Reveley et al. (2017)"),
}


def log_path(root: Path) -> Path:
    return root / "logs" / f"{datetime.now():%Y%m%d-%H%M%S}_{os.getpid()}.log"


def template_reference(space: str) -> str:
    """The value of `SpatialReference`: the copy of the template inside the output folder."""
    return f"bids::tpl-{space}/anat/tpl-{space}_T1w.nii.gz"


def check_output_folder(root: Path, bids_dir: Path) -> None:
    """Refuse a folder where writing would fail, or would harm something else. Writes nothing."""
    output, raw = root.resolve(), bids_dir.resolve()
    if output.is_relative_to(raw) and not output.is_relative_to(raw / "derivatives"):
        raise UsageError(
            f"The output folder {root} lies among the raw data. "
            f"Give a folder outside it, or {bids_dir / 'derivatives' / 'macaqueprep'}."
        )
    existing = next(folder for folder in (output, *output.parents) if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise UsageError(f"{existing} is not a folder that can be written to. Give another.")
    description = root / "dataset_description.json"
    if description.exists() and _read(description, "GeneratedBy", 0, "Name") != "macaqueprep":
        raise UsageError(
            f"{root} already holds a dataset that macaqueprep did not make. Give another folder."
        )


def write_dataset_files(root: Path, bids_dir: Path, template: Template) -> dict[str, str]:
    """Returns the template's files, by name."""
    template_files = _write_template(root, template)
    write_json(
        root / "dataset_description.json",
        {
            "Name": "macaqueprep derivatives",
            "BIDSVersion": "1.11.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "macaqueprep", "Version": __version__}],
            "DatasetLinks": {"raw": bids_dir.as_uri()},
            "HowToAcknowledge": "Use the text and the references in logs/CITATION.md.",
        },
    )
    # Users add to both of these.
    ignored = read_text(root / ".bidsignore") if (root / ".bidsignore").exists() else ""
    patterns = dict.fromkeys([*ignored.splitlines(), *_BIDSIGNORE.splitlines()])
    write_text(root / ".bidsignore", "\n".join(patterns) + "\n")
    if not (root / "README").exists():
        write_text(root / "README", _README)
    for atlas in dict.fromkeys(parcellation.atlas for parcellation in template.parcellations):
        is_nmt = template.space.startswith("NMT31") and atlas in _NMT_ATLASES
        name, credit = _NMT_ATLASES[atlas] if is_nmt else (atlas, "its makers")
        description = {
            "AtlasName": name,
            "Description": f"The {atlas} atlas by {credit}, as it comes with {template.space}.",
            "License": f"That of the {template.space} template",
        }
        write_json(root / f"atlas-{atlas}_description.json", description)
    return template_files


def _write_template(root: Path, template: Template) -> dict[str, str]:
    name, fingerprint = f"tpl-{template.space}", template.fingerprint()
    earlier = _read(root / name / "anat" / f"{name}_T1w.json", "TemplateFingerprint")
    if earlier not in (None, fingerprint):
        raise UsageError(
            f"{root} holds results in another version or resolution of {template.space}. "
            "Use the same template as before, or a new output folder."
        )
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
            f"{atlas_entities(parcellation)}_dseg", labels, parcellation.regions, code, common
        )
    return writer.written


def _read(path: Path, *keys: str | int) -> object:
    """A value nested in a JSON file, or None."""
    try:
        value = json.loads(path.read_bytes())
        for key in keys:
            value = value[key]
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return value
