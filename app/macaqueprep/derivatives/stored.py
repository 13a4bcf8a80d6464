"""Reading back what an earlier call wrote."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from macaqueprep.errors import InputError
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.nifti import read_series, read_volume
from macaqueprep.spatial.nifti_header import read_header
from macaqueprep.templates.layouts import AtlasFile, TemplateFiles


@dataclass(frozen=True)
class StoredFiles:
    """The files of one record, by the end of their names."""

    root: Path
    files: Mapping[str, str]

    def path(self, name: str) -> Path:
        if name not in self.files:
            raise InputError(f"No {name} is on record. Run the participant level again.")
        return self.root / self.files[name]

    def volume(self, name: str) -> Volume:
        return read_volume(read_header(self.path(f"{name}.nii.gz")))

    def series(self, name: str) -> Series:
        return read_series(read_header(self.path(f"{name}.nii.gz")))

    def table(self, name: str) -> pd.DataFrame:
        path = self.path(f"{name}.tsv")
        try:
            return pd.read_csv(path, sep="\t", na_values=["n/a"], keep_default_na=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{path.name} cannot be read ({error}). Run the participant level again."
            ) from error


def stored_template(root: Path, entry: Mapping[str, Any]) -> TemplateFiles:
    """The output folder's copy of the template, from a quality record's `template`."""
    path = StoredFiles(root, entry["files"]).path
    atlases = tuple(
        AtlasFile(
            level["atlas"],
            level["scale"],
            path(f"{level['entities']}_dseg.nii.gz"),
            path(f"{level['entities']}_dseg.tsv"),
        )
        for level in entry["atlases"]
    )
    names = ("T1w", "desc-brain_mask", "desc-tissue_dseg", "desc-hemi_mask")
    head, brain_mask, tissues, hemispheres = (path(f"{name}.nii.gz") for name in names)
    return TemplateFiles(entry["space"], head, brain_mask, tissues, hemispheres, atlases)
