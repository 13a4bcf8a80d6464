"""The user's own atlases: `--atlas [NAME=]IMAGE`."""

import re
from collections.abc import Sequence
from dataclasses import replace

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import read_text
from macaqueprep.records.findings import Finding
from macaqueprep.records.labels import as_label
from macaqueprep.spatial.nifti import read_header
from macaqueprep.templates.layouts import AtlasFile, TemplateFiles, named_path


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
