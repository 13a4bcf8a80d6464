"""Reading the images and tables that a quality record points to."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from macaqueprep.records import names

Row = Mapping[str, Any]  # of a table, whose columns are known only from its file


@dataclass(frozen=True, eq=False)
class Image:
    data: np.ndarray
    affine: np.ndarray

    @property
    def voxel_size_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def seen_through(self, points_to_image: np.ndarray) -> "Image":
        return Image(self.data, np.linalg.inv(points_to_image) @ self.affine)


@dataclass(frozen=True)
class Files:
    """The files of the template, the anatomy or one run, by their names in `records.names`."""

    root: Path
    paths: Mapping[str, str]

    def has_image(self, name: str) -> bool:
        return f"{name}.nii.gz" in self.paths

    def has_table(self, name: str) -> bool:
        return f"{name}.tsv" in self.paths

    def image(self, name: str) -> Image:
        with igzip.open(self.root / self.paths[f"{name}.nii.gz"]) as stream:
            image = nib.Nifti1Image.from_bytes(stream.read())
        return Image(np.asanyarray(image.dataobj), np.asarray(image.affine))

    def arrays(self, name: str) -> list[np.ndarray]:
        """Of a GIFTI file. `name` has its extension, since there are several."""
        return [a.data for a in nib.GiftiImage.from_filename(self.root / self.paths[name]).darrays]

    def table(self, name: str) -> pd.DataFrame:
        texts = dict.fromkeys(
            ("region", "name", "full_name", "measure"), str
        )  # a region may be named 32
        path = self.root / self.paths[f"{name}.tsv"]
        return pd.read_csv(path, **names.TSV_FORMAT, dtype=texts)

    def rows(self, name: str) -> list[Row]:
        """With None for what is missing."""
        table = self.table(name)
        return table.astype(object).where(table.notna(), None).to_dict("records")
