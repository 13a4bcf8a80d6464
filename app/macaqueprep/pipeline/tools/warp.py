"""`macaqueprep-tools warp`: an image or a table of points, from one space to another."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from macaqueprep.dataset.landmarks import (
    COORDINATES,
    SAME_MM,
    as_true_ras,
    filled,
    read_points,
    stated_coordinates,
)
from macaqueprep.dataset.tables import read_table
from macaqueprep.derivatives.animal_spaces import AnimalSpaces, Space
from macaqueprep.derivatives.writer import meaning_of
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.writing import write_text
from macaqueprep.pipeline.tools.align import refuse_other_scan
from macaqueprep.records import names
from macaqueprep.records.names import STEREOTAXIC
from macaqueprep.spatial.images import Grid, Volume, mask_points_mm
from macaqueprep.spatial.nifti import Meaning, read_frames, write_frames, write_volume
from macaqueprep.spatial.resampling import Resampler, points_inside, sample_at
from macaqueprep.spatial.wrap_around import NO_ROLL

_LARGEST_POINTS_MB = 1000
_CENTRE = [f"centre_{axis}_mm" for axis in "xyz"]  # of our own clusters
_STATISTICS = (3, 4, 5)  # NIfTI's codes of t, F and z
_LEAST_FLATNESS = 0.3  # of a label map: the share of labelled voxels whose neighbour is alike


def warp_file(
    source: Path,
    target: Path,
    animal: AnimalSpaces,
    spaces: tuple[str, str],
    method: str,
    voxel_size_mm: float | None,
) -> Iterator[str]:
    """From the first of the spaces to the second. Yields what the user should know."""
    start, end = map(animal.space, spaces)
    if target.resolve() == source.resolve():
        raise UsageError("The output would overwrite the input. Give another name.")
    is_image = source.name.endswith((".nii", ".nii.gz"))
    endings = (".nii", ".nii.gz") if is_image else (".tsv", ".csv")
    if not target.name.endswith(endings):
        raise UsageError(f"{target.name} must end in {' or '.join(endings)}.")
    animal.require_in(source, start)
    yield from (*start.remarks(), *end.remarks())
    if is_image and start.name == "T1w":
        header = start.read_header(source)
        if not _looks_like_labels(first := next(read_frames(header))):
            refuse_other_scan(animal, header, Volume(first, header.grid.affine))
    if is_image:
        yield from _warp_image(source, target, start, end, method, voxel_size_mm)
    else:
        yield from _warp_points(source, target, start, end, animal)


def _warp_image(
    source: Path, target: Path, start: Space, end: Space, method: str, voxel_size_mm: float | None
) -> Iterator[str]:
    header = start.read_header(source)
    reference = end.header
    mask = start.brain_mask
    if not points_inside(header.grid, mask_points_mm(mask)).any():
        raise UsageError(
            f"{source.name} lies outside the brain of {start.name} space. Check --from."
        )
    if header.grid.matches(reference.grid) and not header.grid.matches(mask.grid):
        yield f"warn: {source.name} has the grid of {end.name} space. Are --from and --to swapped?"
    finest_mm = float(header.grid.voxel_size_mm.min())
    if header.n_frames > 1 and finest_mm > 1.2 * reference.grid.voxel_size_mm.max():
        voxel_size_mm = voxel_size_mm or finest_mm  # a long series would not fit a fine grid
    grid: Grid = reference.grid.with_voxel_size(voxel_size_mm) if voxel_size_mm else reference.grid
    first = next(read_frames(header))
    if method == "auto":  # halfway between 359 and 1 degrees is not 180
        is_angle = f"stat-{names.POLAR_ANGLE}_" in source.name
        method = "nearest" if is_angle or _looks_like_labels(first) else "linear"
    is_raw = header.grid.matches(mask.grid) and start.name != end.name
    roll = start.roll if is_raw else NO_ROLL
    resampler = Resampler(roll.unwrapped_grid(header.grid), grid, end.map_to(start))

    meaning = _carried_meaning(source, meaning_of(reference.path.name, reference.space_code))

    def carry(frame: np.ndarray) -> Volume:
        interpolate = getattr(resampler, "labels" if method == "nearest" else method)
        return interpolate(roll.unwrap(Volume(frame, header.grid.affine)).data)

    if header.n_frames > 1:
        frames = (carry(frame).data for frame in read_frames(header))
        write_frames(target, frames, header.n_frames, grid, header.frame_step_s, meaning)
    else:
        data = carry(first).data
        is_whole = method == "nearest" and _are_whole_numbers(first)
        write_volume(
            target,
            Volume(data.astype(np.int32) if is_whole else data, grid.affine),
            meaning,
        )
    yield f"Wrote {target}, with {method} interpolation."


def _carried_meaning(source: Path, of_space: Meaning) -> Meaning:
    """With the statistic and the time origin of the source, and the labels of its table."""
    header: Any = nib.load(source).header
    intent, freedom, _ = (
        header.get_intent() if header["intent_code"] in _STATISTICS else ("none", (), "")
    )
    labels, lookup = {}, source.with_name(f"{source.name.partition('.')[0]}.tsv")
    with suppress(InputError):  # another program's table may have other columns
        if lookup.exists() and "name" in (table := read_table(lookup, "index")).columns:
            rows = zip(table.numbers("index"), table.columns["name"], strict=True)
            labels = {int(index): name for index, name in rows if index and name}
    statistic = of_space if labels else replace(of_space, intent=intent, degrees_of_freedom=freedom)
    return replace(statistic, labels=labels, start_time_s=float(header["toffset"]))


def _are_whole_numbers(data: np.ndarray) -> bool:
    return bool(np.array_equal(data, np.rint(data)) and np.abs(data).max() < 2**24)


def _looks_like_labels(data: np.ndarray) -> bool:
    if not _are_whole_numbers(data):
        return False
    is_alike = (data[1:] == data[:-1])[data[1:] != 0]
    return len(np.unique(data)) <= 20 or is_alike.mean() > _LEAST_FLATNESS


def _warp_points(
    source: Path, target: Path, start: Space, end: Space, animal: AnimalSpaces
) -> Iterator[str]:
    table, names = read_points(source, _LARGEST_POINTS_MB)
    yield from (f"warn: {finding.message}" for finding in table.findings)
    points_mm = np.array([table.numbers(name) for name in names], float).T
    known = np.isfinite(points_mm).all(axis=1)
    mask, stated = start.brain_mask, stated_coordinates(table)
    if stated:
        how = f"Let the column {COORDINATES} say"
        points_mm[known] = as_true_ras(points_mm[known], mask.grid, stated, how)
    else:
        yield from start.doubt_on(points_mm[known])
    inside = points_inside(mask.grid, points_mm[known]) & (sample_at(mask, points_mm[known]) > 0)
    if not inside.all() and (start.via_template or end.via_template):
        yield (
            f"warn: {np.sum(~inside)} of {len(inside)} points lie outside the "
            f"brain of {start.name} "
            "space, where only the affine holds. Coordinates are RAS millimetres, not voxels."
        )
    if start.name == STEREOTAXIC:
        apart_mm = animal.off_template_mm(table, known, points_mm[known])
        if apart_mm > SAME_MM:
            raise UsageError(
                f"{source.name} has a point that is {apart_mm:.1f} mm from its place in the "
                "template, so it may be in an earlier frame. If you moved it, delete the "
                "template_ columns."
            )
    points_mm[known] = start.map_to(end)(points_mm[known])
    columns = dict(table.columns)
    if stated:
        columns[COORDINATES] = ["RAS"] * len(known)
    carried = dict(zip(names, points_mm.T, strict=True))
    if set(_CENTRE) <= set(columns) and not stated:
        carried |= dict(zip(_CENTRE, start.map_to(end)(filled(table, _CENTRE)).T, strict=True))
    for name, values in carried.items():
        columns[name] = [f"{v:.3f}" if ok else None for v, ok in zip(values, known, strict=True)]
    output = io.StringIO()
    writer = csv.writer(
        output, delimiter="," if target.suffix == ".csv" else "\t", lineterminator="\n"
    )
    for row in (table.titles, *zip(*columns.values(), strict=True)):
        writer.writerow(_as_text(cell) for cell in row)
    write_text(target, output.getvalue())
    yield f"Wrote {known.sum()} points to {target}: {', '.join(carried)}, in RAS mm."


def _as_text(cell: str | None) -> str:
    """As in all our tables, a spreadsheet must not take text for a formula."""
    if cell is None:
        return "n/a"
    return f"'{cell}" if re.match(r"[=@]|[-+](?![0-9.,e]+$)", cell) else cell
