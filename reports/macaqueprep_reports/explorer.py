"""The volumes, tables and maps from which the page's script draws the atlas explorer."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from isal import igzip

from macaqueprep.records import names
from macaqueprep.records.details import SEED_OPAQUE_R, MapEntry, SeedEntry
from macaqueprep.records.quality import AtlasLevel, ResultRecord
from macaqueprep_reports import colours, pictures
from macaqueprep_reports.mosaic import grey_levels
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.reading import Files, Image
from macaqueprep_reports.template_view import TemplateView

_SPACE = names.in_space(names.STEREOTAXIC, "")  # its grid is RAS, with cubic voxels
_MARGIN_MM = 3.0
_SIDES = {1: "R", 2: "L"}
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)

SEED_FULL_R = 0.6  # the end of the colour scale
_MOST_MAPS = 40  # each adds about 0.2 MB to the page
_N_STEPS = 2000  # to each side of 0


def atlas_explorer(
    files: Files, weighting: str, template: TemplateView, results: Sequence[ResultRecord]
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
    head = grey_levels(read(names.head(weighting)), mask.data[box].T > 0)
    data = {
        "shape": sides.shape[::-1],
        "voxelMm": voxel_mm,
        "firstMm": (mask.affine @ [*(span.start for span in box), 1])[:3].tolist(),
        "midlineVoxel": float(np.mean(np.nonzero(mask.data[box])[0])),
        "head": pictures.data_uri(_contact_sheet(head)),
        "classes": pictures.as_base64(igzip.compress(classes.tobytes(), 3, mtime=0)),
        "palette": colours.REGIONS,
        "levels": [
            _describe(
                level, list(zip(own[examples].tolist(), class_sides, strict=True)), files, template
            )
            for level, own in zip(levels, labels, strict=True)
        ],
        "maps": _explorer_maps(files.root, results, levels),
        "signed": colours.scale_of(colours.SIGNED, "", -1, 1).colours,
        "shown": [levels.index(level) for level in template.shown_levels if level in levels],
    }
    return Picture(0, 0, (), "explorer", data=data)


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


def _explorer_maps(
    root: Path, results: Sequence[ResultRecord], levels: Sequence[AtlasLevel]
) -> list[dict[str, object]]:
    return list(islice(_maps(root, results, levels), _MOST_MAPS))


def _maps(
    root: Path, results: Sequence[ResultRecord], levels: Sequence[AtlasLevel]
) -> Iterator[dict[str, object]]:
    for result in results:
        files = Files(root, result.files)
        details = result.details
        scope = " ".join(f"{key}-{value}" for key, value in details.entities.items())
        for entry in sorted(details.volume_maps, key=lambda own: getattr(own, "is_f_test", False)):
            if isinstance(entry, SeedEntry):
                yield {"name": f"{scope}: seed {entry.label}", **_of_seed(files, entry)}
            elif not entry.is_copy:
                kind = " (random effects)" if entry.n_runs else " (F)" if entry.is_f_test else ""
                kind = " (sessions differ)" if "desc-sessionsDiffer" in entry.prefix else kind
                yield {"name": f"{scope}: {entry.label}{kind}", **_of_test(files, entry, levels)}


def _of_test(files: Files, entry: MapEntry, levels: Sequence[AtlasLevel]) -> dict[str, object]:
    def read(statistic: str) -> Image:
        return files.image(names.in_stereotaxic(names.statistic_map(entry.prefix, statistic)))

    z = read("z")
    table = files.table(names.region_tests(entry.prefix))
    return {
        **_grid(z),
        "statistic": "z",
        "values": _packed(np.maximum(z.data, 0) if entry.is_f_test else z.data),
        "effects": None if entry.is_f_test else _packed(read("effect").data),
        "units": entry.units,
        "threshold": round(entry.threshold_z, 2),
        "corrected": "forms its clusters" if entry.corrects_clusters else "is its threshold",
        "regions": [_responses(table, level) for level in levels],
    }


def _of_seed(files: Files, seed: SeedEntry) -> dict[str, object]:
    r = files.image(names.in_stereotaxic(seed.file))
    return {**_grid(r), "statistic": "r", "values": _packed(r.data), "threshold": SEED_OPAQUE_R}


def _grid(image: Image) -> dict[str, object]:
    """It is RAS, with cubic voxels."""
    return {
        "shape": image.data.shape,
        "voxelMm": float(image.voxel_size_mm[0]),
        "firstMm": image.affine[:3, 3].tolist(),
    }


def _packed(values: np.ndarray) -> dict[str, object]:
    """As whole steps, with x running fastest."""
    largest = float(np.abs(values).max()) or 1.0
    steps = np.rint(values.T * (_N_STEPS / largest)).astype("<i2")
    content = igzip.compress(np.ascontiguousarray(steps).tobytes(), 3, mtime=0)
    return {"steps": pictures.as_base64(content), "step": largest / _N_STEPS, "largest": largest}


def _responses(table: pd.DataFrame, level: AtlasLevel) -> list[list[object]]:
    """For each tested region: its name, z and, unless the test has no sign, effect and error."""
    is_own = (table["atlas"].astype(str) == level.atlas) & (
        table["scale"].fillna(0) == (level.scale or 0)
    )
    rows = table[is_own].dropna(subset="z")
    columns = [rows["z"].round(1)]
    if "effect" in rows:
        columns += [rows["effect"], rows["variance"] ** 0.5]
    return [
        [name, *(float(f"{v:.3g}") for v in values)]
        for name, *values in zip(rows["region"], *columns, strict=True)
    ]
