"""The files in `sub-X/[ses-Y/]anat/`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd

from macaqueprep.anat.atlases import NativeAtlas
from macaqueprep.anat.preparation import Anatomy, AnatomyImages
from macaqueprep.anat.tissues import TISSUE_NAMES, Tissues
from macaqueprep.anat.volumes import RegionVolumes
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import SurfaceWriter
from macaqueprep.derivatives.writer import REGION_COLUMNS, Sidecar, Writer, atlas_entities
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails, OwnFrame, frame_fields
from macaqueprep.records.names import STEREOTAXIC, distinct_labels
from macaqueprep.records.quality import AnatomyRecord
from macaqueprep.spatial import itk_transforms
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import ALIGNED_SPACE_CODE, TEMPLATE_SPACE_CODE
from macaqueprep.spatial.resampling import Resampler, resample
from macaqueprep.spatial.threads import call_in_threads
from macaqueprep.spatial.transforms import Warp
from macaqueprep.spatial.wrap_around import NO_ROLL, Roll
from macaqueprep.templates.mesh_files import write_gifti, write_stl
from macaqueprep.templates.model import TISSUE_REGIONS, Edit, Mesh, Parcellation, Region

_OF_REGISTRATION = (
    *("sources", "weighting", "space_code", "voxel_scale", "unwrapped_first_voxel"),
    *("upright_to_native", "fingerprint", "is_t2w_fine"),
)
_FULL_NAMES = {"GM": "grey_matter", "WM": "white_matter", "CSF": "cerebrospinal_fluid"}
_VOLUME_COLUMNS = {
    **REGION_COLUMNS,
    "volume_mm3": {
        "Description": "In this animal, from the warp's Jacobian and without fluid in a nucleus; "
        "n/a if the scan cuts it off",
        "Units": "mm^3",
    },
    "template_volume_mm3": {"Description": "In the template", "Units": "mm^3"},
    "volume_ratio": {"Description": "The animal's volume over the template's"},
    "brain_share": {"Description": "The animal's volume over that of its brain mask"},
    "n_voxels": {"Description": "In the native label image"},
    "lost": {"Description": "1 if the template has the region and the native label image does not"},
    "gm_volume_mm3": {
        "Description": "The animal's own grey matter in and beside the region. It shows atrophy.",
        "Units": "mm^3",
    },
    "damaged_share": {"Description": "The share of its volume that lies in the lesion mask"},
    "myelin": {"Description": "The median of T1w over T2w; n/a without a T2w"},
}


class _Space(NamedTuple):
    entities: str
    code: int  # NIfTI's
    fields: Sidecar
    roll: Roll = NO_ROLL  # that its images have had, and that is undone as they are written


def anatomy_writer(root: Path, label: str, session: str | None) -> Writer:
    levels = [f"sub-{label}", f"ses-{session}"] if session else [f"sub-{label}"]
    return Writer(root, "/".join([*levels, "anat"]), "_".join(levels))


class AnatomyWriter:
    """Takes the scan's weighting, code, roll and sources from `details`."""

    def __init__(self, writer: Writer, space: str, details: AnatomyDetails) -> None:
        self._writer = replace(writer, sources=details.sources)
        self._space = space
        self._suffix = details.weighting
        own = writer.uri(names.in_space(STEREOTAXIC, names.head(self._suffix)))
        self._unwrapped = _Space("", details.space_code, {})
        self._native = self._unwrapped._replace(roll=Roll.from_details(details))
        self._template = _Space(
            f"space-{space}_", TEMPLATE_SPACE_CODE, {"SpatialReference": template_reference(space)}
        )
        self._upright = _Space(
            f"space-{STEREOTAXIC}_",
            ALIGNED_SPACE_CODE,
            {"SpatialReference": own, **frame_fields(details.frame)},
        )

    @property
    def surfaces(self) -> SurfaceWriter:
        return SurfaceWriter(self._writer, self._native.code)

    def rejected_scan(self, scan: Volume) -> None:
        description = "A scan in which no brain was found, kept only for the report to show."
        sidecar = {"Description": description, "SkullStripped": False}
        self._volume(self._native, names.rejected(self._suffix), scan, sidecar)

    def registration(self, anatomy: Anatomy) -> None:
        for space, images in (
            (self._native, anatomy.native),
            (self._template, anatomy.in_template),
        ):
            self._head_and_mask(space, images.head, images.brain_mask)
        if anatomy.bias:
            sidecar = {"Description": "The coil bias that was divided out, on a coarse grid."}
            self._volume(self._unwrapped, names.BIAS_FIELD, anatomy.bias, sidecar)
        if self._native.roll:
            description = "Corrected for coil bias, and rolled back. The transforms apply to it."
            self._volume(
                self._unwrapped,
                f"desc-unwrapped_{self._suffix}",
                anatomy.native.head,
                {"Description": description, "SkullStripped": False},
            )
        if lesion := anatomy.lesion:
            sidecar = {
                "Type": "Lesion",
                "Description": "What the registration, the tissues and the time series leave out.",
            }
            grid = anatomy.in_template.head.grid
            warped = resample(lesion, grid, anatomy.warp.fixed_to_moving, "mask")
            self._volume(self._native, names.LESION_MASK, lesion, sidecar)
            self._volume(self._template, names.LESION_MASK, warped, sidecar)
        write_warp(self._writer, anatomy.warp, self._space, "T1w")

    def tissues(self, native: Tissues, in_template: Tissues, modulated_grey: Volume) -> None:
        merged = [Region(n, t, _FULL_NAMES[t]) for n, t in enumerate(TISSUE_NAMES, start=1)]
        for space, tissues in ((self._native, native), (self._template, in_template)):
            description = "The tissue that fills most of the voxel. Vessels count as CSF."
            self._labels(space, names.TISSUES, tissues.labels(), merged, description)
            for name in TISSUE_NAMES:
                sidecar = {"Description": f"The share of the voxel that is {name}."}
                share = tissues.probability(name)
                self._volume(space, names.tissue_probability(name), share, sidecar)
        description = "NMT's five classes. Fat and other bright tissue count as vessels."
        classes = native.classes()
        self._labels(self._native, names.TISSUE_CLASSES, classes, TISSUE_REGIONS, description)
        description = (
            "Grey matter's share times the Jacobian of the whole warp, the affine included, so "
            "that a sum gives the animal's own volume. It is not smoothed."
        )
        self._volume(
            self._template, names.MODULATED_GREY, modulated_grey, {"Description": description}
        )

    def in_other_template(self, space: str, head: Volume, brain_mask: Volume) -> None:
        fields = {"SpatialReference": template_reference(space, names.BRAIN_MASK)}
        other = _Space(f"space-{space}_", TEMPLATE_SPACE_CODE, fields)
        self._head_and_mask(other, head, brain_mask)

    def other_atlas(self, atlas: Parcellation, labels: Volume, space: str) -> None:
        name = names.atlas_labels(atlas_entities(atlas))
        description = (
            f"An atlas of {space}, warped onto the raw scan's grid by way of {self._space}."
        )
        self._labels(self._native, name, labels, atlas.regions, description)

    def part(self, name: str, mask: Volume) -> None:
        self._volume(self._native, f"desc-{name}_mask", mask, {"Type": "ROI"})

    def edits(self, edits: Volume) -> None:
        regions = [Region(edit.value, edit.name, edit.name.lower()) for edit in Edit]
        self._labels(self._native, names.TISSUE_EDITS, edits, regions, "What the user painted.")

    def native_atlas(self, atlas: NativeAtlas) -> None:
        name = names.atlas_labels(atlas_entities(atlas.parcellation))
        description = "The template's atlas, warped onto the raw scan's grid."
        self._labels(self._native, name, atlas.labels, atlas.parcellation.regions, description)

    def volumes(self, volumes: RegionVolumes, stereotaxic_centres_mm: np.ndarray) -> None:
        entities = atlas_entities(volumes.parcellation)
        self._writer.table(names.region_volumes(entities), volumes.table, _VOLUME_COLUMNS)
        columns = dict(
            zip(("x_mm", "y_mm", "z_mm"), stereotaxic_centres_mm.round(3).T, strict=True)
        )
        description = "Each region's centre of mass, which in a curved region may lie outside it."
        self._writer.table(
            f"space-{STEREOTAXIC}_{entities}_desc-centre_morph",
            volumes.table[list(REGION_COLUMNS)].assign(**columns),
            {"Description": description, **self._upright.fields, **REGION_COLUMNS},
        )

    def stereotaxic(self, head: Volume, brain_mask: Volume, to_native: np.ndarray) -> None:
        self._head_and_mask(self._upright, head, brain_mask)
        for source, target, matrix in (
            ("T1w", STEREOTAXIC, to_native),
            (STEREOTAXIC, "T1w", np.linalg.inv(to_native)),
        ):
            itk_transforms.write_affines(
                _transform_path(self._writer, source, target, ".txt"), [matrix]
            )

    def stereotaxic_atlas(self, level: Parcellation, labels: Volume) -> None:
        description = "The template's atlas, warped onto the animal's own brain."
        self._labels(
            self._upright,
            names.atlas_labels(atlas_entities(level)),
            labels,
            level.regions,
            description,
        )

    def sides(self, sides: Volume, is_stereotaxic: bool) -> None:
        sidecar = {"Description": "1 right and 2 left, wherever an atlas has a label."}
        self._volume(self._upright if is_stereotaxic else self._native, names.SIDES, sides, sidecar)

    def t2w(
        self,
        anatomy: Anatomy,
        t2w: Volume,
        ratio: Volume,
        to_t2w: np.ndarray,
        sources: Sequence[str],
    ) -> None:
        self._writer = replace(self._writer, sources=[*self._writer.sources, *sources])
        itk_transforms.write_affines(_transform_path(self._writer, "T2w", "T1w", ".txt"), [to_t2w])
        sidecar = {"Description": "Corrected for coil bias, and aligned.", "SkullStripped": False}
        description = (
            "T1w over T2w, with a geometric mean of 1 in the brain. Neither is corrected for "
            "coil bias. It follows myelin. 0 is unknown."
        )
        resampler = Resampler(t2w.grid, anatomy.in_template.head.grid, anatomy.warp.fixed_to_moving)
        known = resampler.linear(ratio.data > 0).data
        warped = resampler.linear(ratio.data)
        warped = warped.with_data(warped.data * (known >= 0.5) / np.maximum(known, 0.5))
        for space, head, own in (
            (self._native, t2w, ratio),
            (self._template, resampler.linear(t2w.data), warped),
        ):
            self._volume(space, names.head("T2w"), head, sidecar)
            self._volume(space, names.T1W_OVER_T2W, own, {"Description": description})

    def region_meshes(self, meshes: Iterable[tuple[str, Region, str, Mesh]]) -> None:
        writer, meshes = replace(self._writer, folder=f"{self._writer.folder}/meshes"), list(meshes)
        for atlas in dict.fromkeys(entry[0] for entry in meshes):
            own = [entry[1:] for entry in meshes if entry[0] == atlas]
            labels = distinct_labels({region.name for region, _, _ in own})
            for region, side, mesh in own:
                sidecar = {"Index": region.index, "Name": region.name, "FullName": region.full_name}
                name = f"hemi-{side}_atlas-{atlas}_label-{labels[region.name]}_region"
                write_gifti(writer.path(name, ".surf.gii", sidecar), mesh)

    def brain_mesh(self, mesh: Mesh) -> None:
        writer = replace(self._writer, folder=f"{self._writer.folder}/meshes")
        sidecar = {
            "Description": "Grey and white matter as one watertight solid, in RAS.",
            "Units": "mm",
        }
        write_stl(writer.path(f"space-{STEREOTAXIC}_brain", ".stl", sidecar), mesh)

    def thickness(self, image: Volume, tables: Iterable[tuple[Parcellation, pd.DataFrame]]) -> None:
        sidecar = {"Description": "Cortical thickness by DiReCT; 0 elsewhere.", "Units": "mm"}
        self._volume(self._native, names.THICKNESS, image, sidecar)
        column = {"Description": "Mean by DiReCT; n/a if under half is cortex", "Units": "mm"}
        for level, table in tables:
            name = f"{atlas_entities(level)}_desc-thickness_morph"
            self._writer.table(name, table, {**REGION_COLUMNS, "thickness_mm": column})

    def _head_and_mask(self, space: _Space, head: Volume, brain_mask: Volume) -> None:
        sidecar = {"Description": "Corrected for coil bias.", "SkullStripped": False}
        self._volume(space, names.head(self._suffix), head, sidecar)
        self._volume(space, names.BRAIN_MASK, brain_mask, {"Type": "Brain"})

    def _volume(self, space: _Space, name: str, volume: Volume, sidecar: Sidecar) -> None:
        volume = space.roll.rewrap(volume)
        self._writer.volume(space.entities + name, volume, space.code, {**sidecar, **space.fields})

    def _labels(
        self, space: _Space, name: str, labels: Volume, regions: Sequence[Region], description: str
    ) -> None:
        sidecar = {"Description": description, **space.fields}
        labels = space.roll.rewrap(labels)
        self._writer.segmentation(space.entities + name, labels, regions, space.code, sidecar)


@dataclass(frozen=True, eq=False)
class StoredAnatomy:
    """A registered anatomy. It has no files where the template stands in."""

    files: StoredFiles
    space: str
    details: AnatomyDetails

    @classmethod
    def of(cls, root: Path, record: AnatomyRecord, space: str) -> "StoredAnatomy":
        """With just what its registration gave, so that no later product changes a run's key."""
        details = record.details
        images = [names.head(details.weighting), names.BRAIN_MASK, names.T1W_OVER_T2W]
        images += [*(names.in_space(space, name) for name in images), names.LESION_MASK]
        images += [names.head("T2w")]
        wanted = [f"{name}.nii.gz" for name in (*images, f"desc-unwrapped_{details.weighting}")]
        wanted += [f"{names.transform(*ends)}.h5" for ends in (("T1w", space), (space, "T1w"))]
        own = AnatomyDetails(**{name: getattr(details, name) for name in _OF_REGISTRATION})
        return cls(StoredFiles(root, record.files).only(*wanted), space, own)

    def with_frame(self, frame: OwnFrame | None) -> "StoredAnatomy":
        """For what lies in stereotaxic space."""
        return replace(self, details=msgspec.structs.replace(self.details, frame=frame))

    @property
    def stereotaxic_to_native(self) -> np.ndarray:
        frame = self.details.frame
        return np.array(frame.to_native if frame else self.details.upright_to_native)

    def myelin(self, in_template: bool) -> Volume | None:
        name = names.in_space(self.space, names.T1W_OVER_T2W) if in_template else names.T1W_OVER_T2W
        if f"{name}.nii.gz" not in self.files.files:
            return None
        return (NO_ROLL if in_template else Roll.from_details(self.details)).unwrap(
            self.files.volume(name)
        )

    def writer(self, writer: Writer) -> AnatomyWriter:
        return AnatomyWriter(writer, self.space, self.details)


def read_anatomy(
    files: StoredFiles, space: str, details: AnatomyDetails, n_threads: int = 1
) -> Anatomy:
    def images(prefix: str, roll: Roll) -> AnatomyImages:
        head = roll.unwrap(files.volume(prefix + names.head(details.weighting)))
        return AnatomyImages(head, roll.unwrap(files.mask(prefix + names.BRAIN_MASK)))

    roll = Roll.from_details(details)
    warp, native, in_template = call_in_threads(
        n_threads,
        lambda: read_warp(files, space),
        lambda: images("", roll),
        lambda: images(f"space-{space}_", NO_ROLL),
    )
    has_lesion = f"{names.LESION_MASK}.nii.gz" in files.files
    lesion = roll.unwrap(files.mask(names.LESION_MASK)) if has_lesion else None
    t2w = roll.unwrap(files.volume(names.head("T2w"))) if details.is_t2w_fine else None
    to_native = np.array(details.upright_to_native)
    return Anatomy(native, in_template, warp, to_native, lesion=lesion, t2w=t2w)


def read_warp(files: StoredFiles, space: str) -> Warp:
    return itk_transforms.read_warp(
        files.path(f"{names.transform('T1w', space)}.h5"),
        files.path(f"{names.transform(space, 'T1w')}.h5"),
    )


def _transform_path(writer: Writer, source: str, target: str, extension: str) -> Path:
    sidecar = {"Description": f"ITK transform that carries images from {source} to {target}."}
    return writer.path(names.transform(source, target), extension, sidecar)


def write_warp(writer: Writer, warp: Warp, fixed: str, moving: str) -> None:
    """In both directions."""
    itk_transforms.write_fixed_to_moving(_transform_path(writer, moving, fixed, ".h5"), warp)
    itk_transforms.write_moving_to_fixed(_transform_path(writer, fixed, moving, ".h5"), warp)
