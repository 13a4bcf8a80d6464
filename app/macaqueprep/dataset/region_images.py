"""The label images that `--regions` has for an animal, and the names of their labels."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from macaqueprep.dataset.companions import TEXT_TABLE, split_name
from macaqueprep.dataset.manual_files import named_entities
from macaqueprep.dataset.scans import entities_of
from macaqueprep.dataset.tables import read_table
from macaqueprep.errors import InputError
from macaqueprep.records.findings import some_of
from macaqueprep.spatial.nifti import read_header, read_volume

_NIFTI = re.compile(r"\.nii(\.gz)?$", re.I)
_OTHER_IMAGE = re.compile(r"\.(mgz|mgh|nrrd|mha|mnc|img|head|gii)(\.gz)?$", re.I)
_NAMING = ("label", "roi", "desc", "seg", "atlas")  # entities that may name a region
_SUFFIXES = ("mask", "roi", "rois", "dseg", "labels", "regions")
_MOST_REGIONS = 1000  # an image with more values is a scan
_OF_THE_SCAN = ("sub", "site", "ses", "task", "acq", "ce", "rec", "dir", "run", "space", "res")


@dataclass(frozen=True)
class RegionImage:
    path: Path
    table: Path | None
    entities: dict[str, str]  # that say whose it is, and on what it is drawn

    @property
    def paths(self) -> list[Path]:
        return list(filter(None, (self.path, self.table)))


@dataclass(frozen=True)
class Label:
    index: int
    name: str
    task: str | None = None  # whose runs defined it, or empty for none, if its table says so


def region_images(choice: Path | None, label: str, site: str | None) -> list[RegionImage]:
    """All that name this animal, or no animal."""
    owner = {"sub": label, "site": (site or "").removeprefix("site-")}
    return [
        image
        for image in _all_images(choice)
        if all(image.entities.get(key, own) == own for key, own in owner.items() if own)
    ]


def _all_images(choice: Path | None) -> Iterator[RegionImage]:
    if choice is None:
        return
    folder = choice if choice.is_dir() else None
    for path in sorted(choice.rglob("[!.]*")) if folder else [choice]:
        if _NIFTI.search(path.name) or not folder:
            stem = _NIFTI.sub("", path.name)
            stems = [stem, *["dseg"] * stem.endswith("dseg")]  # one table may serve all
            tables = (
                own
                for name in stems
                for place in dict.fromkeys([path.parent, folder or path.parent])
                for own in sorted(place.iterdir())
                if own.name.startswith(name) and TEXT_TABLE.fullmatch(own.name[len(name) :])
            )
            named = named_entities(path, folder)
            entities = {key: value for key, value in named.items() if key in _OF_THE_SCAN}
            yield RegionImage(path, next(tables, None), entities)


def unused_images(choice: Path, labels: Iterable[str]) -> list[str]:
    """The names of those that are for none of these animals, or in a format that is not read."""
    known = {None, *labels}
    paths = [own.path for own in _all_images(choice) if own.entities.get("sub") not in known]
    paths += (path for path in sorted(choice.rglob("[!.]*")) if _OTHER_IMAGE.search(path.name))
    return [path.name for path in paths]


def read_labels(image: RegionImage) -> list[Label]:
    """Those that have a voxel. Raises `InputError`."""
    name, header = image.path.name, read_header(image.path)
    if header.n_frames > 1:
        raise InputError(f"{name} has several volumes. Give each as a file of its own.")
    values = np.unique(read_volume(header).data)
    if (
        np.abs(values - np.rint(values)).max() > 0.01
        or values[0] < 0
        or len(values) > _MOST_REGIONS
    ):
        raise InputError(
            f"{name} is no label image. Give each region a whole number, and leave the rest 0."
        )
    if not (indices := sorted(set(np.rint(values).astype(int).tolist()) - {0})):
        raise InputError(f"{name} is empty.")
    side = entities_of(split_name(image.path)[0]).get("hemi")
    ending = f"_{side}" if side else ""
    found = _named_labels(image, indices)
    return [replace(own, name=own.name.removesuffix(ending) + ending) for own in found]


def _named_labels(image: RegionImage, indices: Sequence[int]) -> list[Label]:
    if not image.table:
        word = _word_in(split_name(image.path)[0])
        if word and len(indices) == 1:
            return [Label(indices[0], word)]
        return [Label(index, f"{word or 'region'}_{index}") for index in indices]
    listed = _read_names(image.table)
    if unlisted := [index for index in indices if index not in listed]:
        raise InputError(
            f"{image.table.name} has no name for label {some_of(unlisted)} of {image.path.name}."
        )
    return [listed[index] for index in indices]


def _word_in(stem: str) -> str:
    entities = entities_of(stem)
    if named := next((entities[key] for key in _NAMING if key in entities), None):
        return named
    words = (own for own in stem.split("_") if own.partition("-")[0] not in (*_OF_THE_SCAN, "hemi"))
    return "_".join(word for word in words if word.lower() not in _SUFFIXES)


def _read_names(path: Path) -> dict[int, Label]:
    table = read_table(path, "index")
    if not (names := table.columns.get("name") or table.columns.get("abbreviation")):
        raise InputError(f"{path.name} needs the columns index and name.")
    tasks = [(own or "").removeprefix("task-") for own in table.columns.get("task", ())]
    labels: dict[int, Label] = {}
    for index, name, task in zip_longest(table.numbers("index"), names, tasks):
        if index and name:
            text = "_".join(name.removeprefix("'").split())
            label = Label(round(index), text, task)
            if labels.setdefault(label.index, label) != label:
                raise InputError(f"{path.name} has two rows for the index {label.index}.")
    return labels


def check_names(images: Iterable[RegionImage]) -> list[str]:
    """Those of one animal's regions. Raises `InputError` unless each has its own."""
    found = [(own.name, image.path.name) for image in images for own in read_labels(image)]
    counts = Counter(name.casefold() for name, _ in found)
    if twice := [(name, file) for name, file in found if counts[name.casefold()] > 1]:
        files = some_of(dict.fromkeys(file for _, file in twice))
        raise InputError(f"Two regions of one animal are named {twice[0][0]}, in {files}.")
    return [name for name, _ in found]
