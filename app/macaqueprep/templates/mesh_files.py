"""Writing meshes."""

from pathlib import Path

import nibabel as nib
import numpy as np

from macaqueprep.files import atomic_path
from macaqueprep.templates.model import Mesh


def write_gifti(path: Path, mesh: Mesh) -> None:
    arrays = [
        nib.gifti.GiftiDataArray(mesh.vertices_mm.astype(np.float32), "NIFTI_INTENT_POINTSET"),
        nib.gifti.GiftiDataArray(mesh.triangles.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    with atomic_path(path) as partial:
        partial.write_bytes(nib.GiftiImage(darrays=arrays).to_bytes())


def write_stl(path: Path, mesh: Mesh) -> None:
    import trimesh  # slow to load, and seldom needed

    with atomic_path(path) as partial:
        solid = trimesh.Trimesh(mesh.vertices_mm, mesh.triangles, process=False)
        # Without these words in its header, 3D Slicer takes an STL for LPS.
        partial.write_bytes(b"SPACE=RAS".ljust(80) + trimesh.exchange.stl.export_stl(solid)[80:])
