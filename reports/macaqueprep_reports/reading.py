"""Reading the images and tables that a quality record points to."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip


@dataclass(frozen=True, eq=False)
class Image:
    data: np.ndarray
    affine: np.ndarray


@dataclass(frozen=True)
class Files:
    """The files of the template, the anatomy or one run, by the end of their names."""

    root: Path
    paths: Mapping[str, str]

    def __contains__(self, name: str) -> bool:
        return name in self.paths

    def image(self, name: str) -> Image:
        with igzip.open(self.root / self.paths[name]) as stream:
            image = nib.Nifti1Image.from_bytes(stream.read())
        return Image(np.asanyarray(image.dataobj), np.asarray(image.affine))

    def arrays(self, name: str) -> list[np.ndarray]:
        """Of a GIFTI file."""
        return [a.data for a in nib.GiftiImage.from_filename(self.root / self.paths[name]).darrays]

    def table(self, name: str) -> pd.DataFrame:
        path = self.root / self.paths[name]
        return pd.read_csv(path, sep="\t", na_values=["n/a"], keep_default_na=False)
