"""Turning a template's files into a checked `Template`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import read_text
from macaqueprep.settings import bundle
from macaqueprep.spatial.images import Volume, mask_centre_mm
from macaqueprep.spatial.nifti import read_frames, read_header, read_volume
from macaqueprep.templates import completion
from macaqueprep.templates.additions import with_other_templates, with_own_atlases
from macaqueprep.templates.layouts import AtlasFile, TemplateFiles, find_template_files, has_content
from macaqueprep.templates.mesh_files import MeshesMissing, load_hemispheres, mesh_paths
from macaqueprep.templates.model import PARTS, Hemisphere, Parcellation, Region, Template, Tissue
from macaqueprep.templates.templateflow_cache import cached_or_downloaded

_LEAST_IN_BRAIN = 0.8


def locate_template(
    template_dir: Path | None,
    offline: bool,
    atlases: Sequence[str | Path] = (),
    needs_meshes: bool = False,
    others: Sequence[str | Path] = (),
) -> TemplateFiles:
    """The given folder, or else the image's NMT, or else TemplateFlow's. Nothing stands in."""
    template_dir = template_dir or (bundle.TEMPLATE if bundle.TEMPLATE.is_dir() else None)
    try:
        files = (
            find_template_files(template_dir)
            if template_dir
            else cached_or_downloaded(offline, needs_meshes)
        )
        if needs_meshes:
            files = replace(files, meshes=mesh_paths(files))
        if absent := [path for path in files.meshes if not has_content(path)]:
            raise MeshesMissing(
                f"--surfaces needs the template's cortical meshes, and {absent[0]} is missing. "
                "NMT v2 has them."
            )
        files = with_other_templates(files, list(map(str, others)))
        return with_own_atlases(files, list(map(str, atlases)))
    except InputError as error:
        raise UsageError(f"The template is unusable. {error}") from error


def locate_with_any_meshes(template_dir: Path | None, offline: bool) -> TemplateFiles:
    """For setting up ahead of time. Meshes that are not to be had become one of the `remarks`."""
    try:
        return locate_template(template_dir, offline, needs_meshes=True)
    except MeshesMissing as error:
        files = locate_template(template_dir, offline)
        return replace(files, remarks=(*files.remarks, f"The meshes are left out. {error}"))


def load_template(files: TemplateFiles) -> Template:
    try:
        return _load(files)
    except InputError as error:
        raise UsageError(f"The template in {files.head.parent} is unusable. {error}") from error


def load_atlas(image: Path, table: Path | None, atlas: str) -> tuple[Parcellation, Volume]:
    """On its own grid, which the volume has."""
    volume = read_volume(read_header(image))
    _check_labels(volume.data, image)
    labels = _as_labels(volume.data)
    regions = _with_unlisted(_read_label_table(table) if table else (), labels)
    return Parcellation(atlas, None, labels, regions), volume.with_data(labels)


def load_meshes(files: TemplateFiles, template: Template) -> dict[str, Hemisphere]:
    try:
        return load_hemispheres(files.meshes, template)
    except InputError as error:
        raise UsageError(f"The template's meshes are unusable. {error}") from error


def _load(files: TemplateFiles) -> Template:
    head = read_volume(read_header(files.head))

    def on_grid(path: Path) -> list[np.ndarray]:
        header = read_header(path)
        if not header.grid.matches(head.grid):
            raise InputError(f"{path.name} is not on the grid of {files.head.name}.")
        return list(read_frames(header))

    @cache
    def label_frames(path: Path) -> list[np.ndarray]:
        frames = list(map(_as_labels, on_grid(path)))
        if not all(frame.any() and frame.min() >= 0 for frame in frames):
            raise InputError(f"{path.name} is blank, or has negative labels.")
        return frames

    brain_mask = head.with_data(label_frames(files.brain_mask)[0] > 0)
    if files.tissues:
        tissues = label_frames(files.tissues)[0]
    elif files.priors:
        priors = dict(
            zip(completion.PRIOR_TISSUES, (on_grid(p)[0] for p in files.priors), strict=True)
        )
        tissues = completion.tissues_from_priors(priors, brain_mask.data)
    else:
        tissues = completion.tissues_from_intensity(head, brain_mask.data)
    if not np.isin([Tissue.CSF, Tissue.CORTEX, Tissue.WHITE], tissues).all():
        raise InputError(
            "Its tissues need NMT's labels: 1 CSF, 2 cortex, 3 subcortical grey, 4 white matter, "
            "5 vessels."
        )
    if files.hemispheres:
        is_left = _left_voxels(
            head.with_data(label_frames(files.hemispheres)[0]), files.hemispheres
        )
    else:
        is_left = completion.left_of_midline(brain_mask, files.head.name)
    parcellations = []
    for entry in files.atlases:
        frames = [] if entry.is_own else label_frames(entry.image)
        if not entry.is_own and entry.frame >= len(frames):
            raise InputError(f"{entry.image.name} has no level {entry.level}.")
        labels = _own_labels(entry, brain_mask) if entry.is_own else frames[entry.frame]
        regions = _read_label_table(entry.table) if entry.table else ()
        if entry.is_own and entry.level:  # one table serves all of its levels
            regions = tuple(region for region in regions if (labels == region.index).any())
        parcellations.append(
            Parcellation(entry.atlas, entry.level, labels, _with_unlisted(regions, labels))
        )
    atlases = tuple(parcellations) or (completion.tissue_atlas(tissues),)
    parts = completion.parts_from_atlases(atlases) | {
        name: label_frames(path)[0] > 0
        for name, path in zip(PARTS, files.parts, strict=False)
        if has_content(path)
    }
    return Template(files.space, head, brain_mask, head.with_data(tissues), is_left, atlases, parts)


def _own_labels(entry: AtlasFile, brain_mask: Volume) -> np.ndarray:
    # Imported here, so that finding a template loads no compiler.
    from macaqueprep.spatial.resampling import resample

    header = read_header(entry.image)
    frame = next(islice(read_frames(header), entry.frame, None))
    _check_labels(frame, entry.image)
    labels = resample(
        Volume(_as_labels(frame), header.grid.affine), brain_mask.grid, method="labels"
    ).data
    inside_mm3 = np.count_nonzero(labels[brain_mask.data]) * brain_mask.grid.voxel_volume_mm3
    if inside_mm3 < _LEAST_IN_BRAIN * np.count_nonzero(frame) * header.grid.voxel_volume_mm3:
        raise InputError(
            f"Much of {entry.image.name} lies outside its brain. Give an atlas in its space."
        )
    counts = np.bincount(labels.ravel(), minlength=int(frame.max()) + 2)
    for label in (n for n in np.unique(_as_labels(frame))[1:] if not counts[n]):
        # Too thin for the template's voxels, so it takes the one that its middle voxel lies in.
        voxels = np.argwhere(_as_labels(frame) == label)
        to_template = brain_mask.grid.world_to_voxel @ header.grid.affine
        place = np.rint(to_template @ [*voxels[len(voxels) // 2], 1]).astype(int)[:3]
        if (place >= 0).all() and (place < labels.shape).all() and counts[labels[*place]] > 1:
            counts[labels[*place]] -= 1
            labels[*place], counts[label] = label, 1
    return labels


def _check_labels(frame: np.ndarray, path: Path) -> None:
    if np.abs(frame - np.rint(frame)).max() > 0.01 or not 0 <= frame.min() < frame.max() < 2**24:
        raise InputError(f"{path.name} is no label map: it needs whole numbers from 0 up.")


def _as_labels(frame: np.ndarray) -> np.ndarray:
    return np.rint(frame).astype(np.int16 if frame.max() < 2**15 else np.int32)


def _with_unlisted(regions: tuple[Region, ...], labels: np.ndarray) -> tuple[Region, ...]:
    """A label that its table forgets still gets a row, so that no voxel drops out unseen."""
    unlisted = set(np.flatnonzero(np.bincount(labels.ravel())).tolist()) - {0}
    unlisted -= {region.index for region in regions}
    return regions + tuple(Region(n, f"label_{n}", f"unlisted_label_{n}") for n in sorted(unlisted))


def _left_voxels(hemispheres: Volume, path: Path) -> np.ndarray:
    """Left is told by position, since the labels differ between sources: NMT has 1 on the right."""
    sides = [hemispheres.data == label for label in np.unique(hemispheres.data) if label]
    if len(sides) != 2:
        raise InputError(f"{path.name} needs one label for each hemisphere.")
    centres_x_mm = [mask_centre_mm(hemispheres.with_data(side))[0] for side in sides]
    if abs(centres_x_mm[0] - centres_x_mm[1]) < 5:
        raise InputError(f"The two labels of {path.name} do not lie left and right of one another.")
    left, right = sides if centres_x_mm[0] < centres_x_mm[1] else sides[::-1]
    x_mm = hemispheres.grid.points_mm()[:, 0].reshape(left.shape)
    return np.where(left | right, left, x_mm < np.mean(centres_x_mm))


def _read_label_table(path: Path) -> tuple[Region, ...]:
    """Rows of index, abbreviation and full name, split by tabs or, as in D99, by spaces."""
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    rows = [
        [c.strip() for c in (line.split("\t") if "\t" in line else line.split(None, 1))]
        for line in lines
    ]
    titles = [cell.lower() for cell in rows[0]] if rows and not rows[0][0].isdecimal() else []
    short, full = (
        next((titles.index(word) for word in words if word in titles), usual)
        for words, usual in ((("abbreviation", "name"), 1), (("full_name", "name"), 2))
    )
    regions = []
    for number, row in list(enumerate(rows, start=1))[bool(titles) :]:
        name, full_name = (row[n] if n < len(row) else "" for n in (short, full))
        if not (row[0].isdecimal() and name):
            raise InputError(
                f"Row {number} of {path.name} is {lines[number - 1]!r}. Give an index and a name."
            )
        if int(row[0]) > 0:
            regions.append(Region(int(row[0]), "_".join(name.split()), full_name or name))
    if not regions or len({region.index for region in regions}) < len(regions):
        raise InputError(f"{path.name} needs one row for each region, each with its own index.")
    # An atlas with a label for each side may give both one name.
    counts = Counter(region.name for region in regions)
    return tuple(
        r if counts[r.name] == 1 else replace(r, name=f"{r.name}_{r.index}") for r in regions
    )
