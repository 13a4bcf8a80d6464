"""Reading back what an earlier call wrote."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from macaqueprep.errors import InputError
from macaqueprep.records import names
from macaqueprep.records.quality import TemplateCopy
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.nifti import read_header, read_series, read_volume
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

    def only(self, *names: str) -> "StoredFiles":
        """Those of them that are on record, so that no other file changes a step's key."""
        return StoredFiles(
            self.root, {name: self.files[name] for name in names if name in self.files}
        )

    def volume(self, name: str) -> Volume:
        return read_volume(read_header(self.path(f"{name}.nii.gz")))

    def mask(self, name: str) -> Volume:
        volume = self.volume(name)
        return volume.with_data(volume.data > 0)

    def series(self, name: str) -> Series:
        return read_series(read_header(self.path(f"{name}.nii.gz")))

    def table(self, name: str) -> pd.DataFrame:
        path = self.path(f"{name}.tsv")
        try:
            return pd.read_csv(path, **names.TSV_FORMAT, dtype={"region": str})  # one may be 01
        except (OSError, ValueError) as error:
            raise InputError(
                f"{path.name} cannot be read ({error}). Run the participant level again."
            ) from error


def stored_template(root: Path, copy: TemplateCopy) -> TemplateFiles:
    files = StoredFiles(root, copy.files)

    def image(name: str) -> Path:
        return files.path(f"{name}.nii.gz")

    atlases = []
    for level in copy.atlases:
        name = names.atlas_labels(level.entities)
        atlases.append(AtlasFile(level.atlas, level.scale, image(name), files.path(f"{name}.tsv")))
    images = map(image, (names.TEMPLATE_HEAD, names.BRAIN_MASK, names.TISSUE_CLASSES, names.SIDES))
    head, brain_mask, tissues, hemispheres = images
    return TemplateFiles(copy.space, head, brain_mask, tissues, hemispheres, tuple(atlases))
