"""The files in `sub-X/anat/`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from macaqueprep.anat.atlases import NativeAtlas
from macaqueprep.anat.preparation import Anatomy, AnatomyImages
from macaqueprep.anat.tissues import TISSUE_NAMES, Tissues
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import REGION_COLUMNS, Sidecar, Writer, atlas_entities
from macaqueprep.spatial import itk_transforms
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.templates.model import Region

_FULL_NAMES = {"GM": "grey_matter", "WM": "white_matter", "CSF": "cerebrospinal_fluid"}


def anatomy_writer(root: Path, label: str, sources: list[str], written: dict[str, str]) -> Writer:
    return Writer(root, f"sub-{label}/anat", f"sub-{label}", sources, written)


def write_rejected_scan(writer: Writer, scan: Volume, suffix: str, native_code: int) -> None:
    description = "A scan in which no brain was found, kept only for the report to show."
    sidecar = {"Description": description, "SkullStripped": False}
    writer.volume(f"desc-rejected_{suffix}", scan, native_code, sidecar)


def write_anatomy(
    writer: Writer, anatomy: Anatomy, suffix: str, space: str, native_code: int
) -> None:
    _write_images(writer, anatomy.native, "", suffix, native_code, {})
    reference = {"SpatialReference": template_reference(space)}
    _write_images(
        writer, anatomy.in_template, f"space-{space}_", suffix, TEMPLATE_SPACE_CODE, reference
    )
    for source, target, write in (
        ("T1w", space, itk_transforms.write_fixed_to_moving),
        (space, "T1w", itk_transforms.write_moving_to_fixed),
    ):
        sidecar = {"Description": f"ITK composite that carries images from {source} to {target}."}
        write(
            writer.path(f"from-{source}_to-{target}_mode-image_xfm", ".h5", sidecar), anatomy.warp
        )


def read_anatomy(files: StoredFiles, space: str, details: Mapping[str, Any]) -> Anatomy:
    def images(prefix: str) -> AnatomyImages:
        mask = files.volume(f"{prefix}desc-brain_mask")
        maps = np.stack([files.volume(f"{prefix}label-{n}_probseg").data for n in TISSUE_NAMES])
        head = files.volume(f"{prefix}desc-preproc_{details['contrast']}")
        return AnatomyImages(head, mask.with_data(mask.data > 0), Tissues(maps, mask.affine))

    warp = itk_transforms.read_warp(
        files.path(f"from-T1w_to-{space}_mode-image_xfm.h5"),
        files.path(f"from-{space}_to-T1w_mode-image_xfm.h5"),
    )
    return Anatomy(
        images(""), images(f"space-{space}_"), warp, np.array(details["upright_to_native"])
    )


def write_native_atlas(writer: Writer, atlas: NativeAtlas, native_code: int) -> None:
    entities = atlas_entities(atlas.parcellation)
    sidecar = {"Description": "The template's atlas, warped onto the raw scan's grid."}
    writer.segmentation(
        f"{entities}_dseg", atlas.labels, atlas.parcellation.regions, native_code, sidecar
    )
    columns = {
        **REGION_COLUMNS,
        "volume_mm3": {
            "Description": "In this animal, from the warp's Jacobian; n/a if the scan cuts it off",
            "Units": "mm^3",
        },
        "template_volume_mm3": {"Description": "In the template", "Units": "mm^3"},
    }
    writer.table(f"{entities}_desc-volume_morph", atlas.volumes, columns)


def _write_images(
    writer: Writer, images: AnatomyImages, prefix: str, suffix: str, code: int, common: Sidecar
) -> None:
    head_sidecar = {**common, "Description": "Corrected for coil bias.", "SkullStripped": False}
    writer.volume(f"{prefix}desc-preproc_{suffix}", images.head, code, head_sidecar)
    writer.volume(f"{prefix}desc-brain_mask", images.brain_mask, code, {**common, "Type": "Brain"})
    tissues = [Region(n, name, _FULL_NAMES[name]) for n, name in enumerate(TISSUE_NAMES, start=1)]
    sidecar = {**common, "Description": "The most probable tissue. Vessels count as CSF."}
    writer.segmentation(f"{prefix}dseg", images.tissues.labels(), tissues, code, sidecar)
    for name in TISSUE_NAMES:
        sidecar = {**common, "Description": f"Probability of {name}."}
        writer.volume(
            f"{prefix}label-{name}_probseg", images.tissues.probability(name), code, sidecar
        )
