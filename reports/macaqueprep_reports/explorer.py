"""The volumes, tables and maps from which the page's script draws the atlas explorer."""

import math
from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine

from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.quality import AtlasLevel, ResultRecord
from macaqueprep_reports import colours, pictures
from macaqueprep_reports.mosaic import grey_levels
from macaqueprep_reports.overlays import overlays, packed
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.reading import Files
from macaqueprep_reports.template_view import TemplateView
from macaqueprep_reports.warps import to_template

_SPACE = names.in_space(names.STEREOTAXIC, "")  # its grid is RAS, with cubic voxels
_MARGIN_MM = 3.0
_SIDES = {1: "R", 2: "L"}
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_LATTICE_MM = 1.5  # the warp is smooth, so the page interpolates between points this far apart
_LATTICE_STEP_MM = 0.02  # to which they are rounded


def atlas_explorer(
    files: Files, details: AnatomyDetails, template: TemplateView, results: Sequence[ResultRecord]
) -> Picture:
    """All levels of all atlases travel as one volume, with a class for each mix of labels."""
    mask = files.image(_SPACE + names.BRAIN_MASK)
    voxel_mm = float(mask.voxel_size_mm[0])
    box = _box_around(mask.data > 0, math.ceil(_MARGIN_MM / voxel_mm))

    def read(name: str) -> np.ndarray:
        """As (z, y, x)."""
        return np.ascontiguousarray(files.image(_SPACE + name).data[box].T)

    levels = [
        n for n in template.levels if files.has_image(_SPACE + names.atlas_labels(n.entities))
    ]
    sides = read(names.SIDES)
    voxels = np.flatnonzero(sides)
    labels = [read(names.atlas_labels(level.entities)).ravel()[voxels] for level in levels]
    numbers, examples = _classes([sides.ravel()[voxels], *labels])
    classes = np.zeros(sides.size, "<u2" if len(examples) < 2**16 else "<u4")
    classes[voxels] = numbers + 1
    class_sides = [_SIDES[side] for side in sides.ravel()[voxels[examples]].tolist()]
    head = grey_levels(read(names.head(details.weighting)), mask.data[box].T > 0)
    first_mm = apply_affine(mask.affine, [span.start for span in box])
    maps = overlays(files.root, results, levels)
    size_mm = voxel_mm * np.array(sides.shape[::-1])
    data = {
        "shape": sides.shape[::-1],
        "voxelMm": voxel_mm,
        "firstMm": first_mm.tolist(),
        "midlineVoxel": float(np.mean(np.nonzero(mask.data[box])[0])),
        "head": pictures.data_uri(_contact_sheet(head)),
        "classes": pictures.as_gzip_base64(classes),
        "palette": colours.REGIONS,
        "levels": [
            _describe(
                level, list(zip(own[examples].tolist(), class_sides, strict=True)), files, template
            )
            for level, own in zip(levels, labels, strict=True)
        ],
        "maps": maps,
        "space": template.space,
        "warp": _lattice(files, details, template.space, first_mm, size_mm) if maps else None,
        "signed": colours.scale_of(colours.SIGNED, "", -1, 1).colours,
        "shown": [levels.index(level) for level in template.shown_levels if level in levels],
    }
    return Picture(0, 0, (), "explorer", data=data)


def _lattice(
    files: Files, details: AnatomyDetails, space: str, first_mm: np.ndarray, size_mm: np.ndarray
) -> dict[str, object]:
    """Where the points of a lattice over this box of stereotaxic space lie in the template."""
    shape = np.ceil(size_mm / _LATTICE_MM).astype(int) + 1
    points_mm = first_mm + _LATTICE_MM * np.indices(shape).reshape(3, -1).T
    path = files.root / files.paths[f"{names.transform(space, 'T1w')}.h5"]
    template_mm = to_template(path, apply_affine(np.array(details.upright_to_native), points_mm))
    shifts_mm = (template_mm - points_mm).reshape(*shape, 3)
    return {
        "shape": shape.tolist(),
        "spacingMm": _LATTICE_MM,
        **packed(shifts_mm, _LATTICE_STEP_MM),
    }


def _box_around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    spans = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(int(span[0]) - margin, 0), span[-1] + margin + 1) for span in spans)


def _classes(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each voxel, and one voxel for each number."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = hashes * _HASH_FACTOR + column.astype(np.uint64)
    _, examples, numbers = np.unique(hashes, return_index=True, return_inverse=True)
    return numbers, examples


def _contact_sheet(volume: np.ndarray) -> np.ndarray:
    """The slices in a square of rows and columns, which compresses as a photograph does."""
    count, (height, width) = math.ceil(math.sqrt(len(volume))), volume.shape[1:]
    padded = np.pad(volume, ((0, count**2 - len(volume)), (0, 0), (0, 0)))
    return padded.reshape(count, count, height, width).swapaxes(1, 2).reshape(count * height, -1)


def _describe(
    level: AtlasLevel, classes: list[tuple[int, str]], files: Files, template: TemplateView
) -> dict[str, object]:
    regions, rows = template.regions(level), files.rows(names.region_volumes(level.entities))
    ranks = template.ranks(level)
    rows.sort(key=lambda row: (ranks[row["index"]], row["hemisphere"]))
    places = {(row["index"], row["hemisphere"]): place for place, row in enumerate(rows)}
    return {
        "atlas": level.atlas,
        "scale": level.scale,
        "regionOfClass": [-1, *(places.get(key, -1) for key in classes)],
        "regions": [
            [
                row["region"],
                regions[row["index"]].full_name,
                ranks[row["index"]],
                row["volume_mm3"] and round(row["volume_mm3"], 1),
                row["volume_ratio"] and round(row["volume_ratio"], 2),
            ]
            for row in rows
        ],
    }
