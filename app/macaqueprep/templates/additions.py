"""What is added to a template: the user's atlases, and further standard spaces.

They come from `--atlas [NAME=]IMAGE`, `--other-template [NAME=]PATH` and a study template's source.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import read_text
from macaqueprep.records import names
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import as_label
from macaqueprep.spatial.nifti import read_header
from macaqueprep.templates.layouts import (
    AtlasFile,
    OtherTemplate,
    TemplateFiles,
    find_template_files,
    named_path,
)

_TAKEN = ("t1w", "anat", "native", "func", "run", "bold", "boldref", "template", "stereotaxic")


def with_own_atlases(files: TemplateFiles, texts: Sequence[str]) -> TemplateFiles:
    """A table of the same name beside the image names its labels. Its volumes are levels."""
    for text in texts:
        name, image = named_path(text)
        stem = re.sub(r"\.nii(\.gz)?$", "", image.name)
        found = re.search(r"atlas-([A-Za-z0-9]+)", stem)
        atlas = as_label(name or (found[1] if found else stem.removesuffix("_dseg")))
        if atlas.lower() in (entry.atlas.lower() for entry in files.atlases):
            raise UsageError(f"There is an atlas named {atlas} already. Give --atlas NAME={image}.")
        tables = (image.with_name(stem + extension) for extension in (".tsv", ".txt"))
        table = next((path for path in tables if path.exists()), None)
        doubts: list[Finding] = []
        try:
            n_levels = read_header(image).n_frames
            if table:
                read_text(table, doubts)
        except InputError as error:
            raise UsageError(f"--atlas: {error}") from error
        levels = [
            AtlasFile(atlas, frame + 1 if n_levels > 1 else None, image, table, frame, is_own=True)
            for frame in range(n_levels)
        ]
        remarks = (*files.remarks, *(doubt.message for doubt in doubts))
        files = replace(files, atlases=(*files.atlases, *levels), remarks=remarks)
    return files


def with_other_templates(files: TemplateFiles, texts: Sequence[str]) -> TemplateFiles:
    others: dict[str, OtherTemplate] = {}
    for text in texts:
        other = find_other_template(text, files.space)
        if other.space.lower() in others:
            raise UsageError(f"Two templates are named {other.space}. Name one, as in NAME=PATH.")
        others[other.space.lower()] = other
    for other in _source_of_study(files):
        others.setdefault(other.space.lower(), other)
    return replace(files, others=tuple(others.values()))


def find_other_template(text: str, main_space: str) -> OtherTemplate:
    """Label images beside its head are its atlases, if their names start with the same word."""
    name, path = named_path(text)
    if not path.exists():
        raise UsageError(f"--other-template {path} does not exist. Give an image or a folder.")
    head = _head_in(path) if path.is_dir() else path
    word = re.split(r"_|\.nii", head.name)[0]
    space = as_label(name or word.removeprefix("tpl-"))
    if space.lower() in (*_TAKEN, main_space.lower(), *["nmt"] * main_space.startswith("NMT")):
        raise UsageError(
            f"There is a space named {space} already. Give --other-template NAME={path}."
        )
    try:
        read_header(head)
        atlases = tuple(_atlases_beside(head, word, space))
    except InputError as error:
        raise UsageError(f"--other-template: {error}") from error
    return OtherTemplate(space, head, atlases)


def _head_in(folder: Path) -> Path:
    heads = sorted(folder.glob("[!.]*_T1w.nii*"))
    if len(heads) == 1:
        return heads[0]
    try:
        return find_template_files(folder).head
    except UsageError:
        raise UsageError(
            f"{folder} holds {len(heads)} images named *_T1w. Give --other-template the image."
        ) from None


def _atlases_beside(head: Path, word: str, space: str) -> Iterator[AtlasFile]:
    seen = set()
    resolution = re.search(r"_res-[^_]+", head.name)
    for image in sorted(head.parent.glob("*_dseg.nii*")):
        stem = image.name.partition(".nii")[0]
        if (
            not stem.startswith(f"{word}_")
            or "desc-tissue" in stem
            or read_header(image).n_frames > 1
        ):
            continue
        if resolution and "_res-" in stem and f"{resolution[0]}_" not in stem:
            continue
        words = [part.rpartition("-")[2] for part in stem.split("_")[1:-1] if part[:4] != "res-"]
        atlas = as_label("".join([space, *words]) if words else f"{space}Labels")
        tables = (image.with_name(f"{n}.tsv") for n in (stem, re.sub(r"_res-[^_]+", "", stem)))
        if atlas not in seen:
            seen.add(atlas)
            yield AtlasFile(atlas, None, image, next(filter(Path.exists, tables), None))


def _source_of_study(files: TemplateFiles) -> Iterator[OtherTemplate]:
    """A study template comes with its transforms to the template that gave it its labels."""
    start = f"tpl-{files.space}_"
    for there in sorted(files.head.parent.glob(f"{start}{names.transform(files.space, '*')}.h5")):
        space = there.name.split("_to-")[1].split("_")[0]
        back = there.with_name(f"{start}{names.transform(space, files.space)}.h5")
        if back.exists():
            yield OtherTemplate(space, None, transforms=(there, back))
