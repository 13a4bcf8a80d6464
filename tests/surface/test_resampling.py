"""Maps from mesh to mesh: between spheres, and between the two sides."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from macaqueprep.errors import MacaqueprepError
from macaqueprep.pipeline.tools.yerkes import resample_files
from macaqueprep.surface.geometry import vertex_areas_mm2
from macaqueprep.surface.morphometry import asymmetries
from macaqueprep.templates.mesh_files import write_gifti
from macaqueprep.templates.model import Mesh


def sphere(n_vertices, seed):
    heights, turns = np.linspace(-0.999, 0.999, n_vertices), 2.39996 * np.arange(n_vertices)
    across = np.sqrt(1 - heights**2)
    points = np.column_stack([across * np.cos(turns), across * np.sin(turns), heights])
    points = 100 * Rotation.random(rng=seed).apply(points)
    return Mesh(points, ConvexHull(points).simplices.astype(np.int64))


@pytest.fixture
def spheres(tmp_path):
    meshes = {}
    for seed, side in enumerate("lr"):
        meshes[side] = sphere(900, seed), sphere(700, seed + 2)
        for name, mesh in zip(
            ("NMTv2.0-sym-to-YRK.sphere.reg", "YRK.sphere"), meshes[side], strict=True
        ):
            write_gifti(tmp_path / f"spheres/{side}h.{name}.surf.gii", mesh)
    return meshes


def resampled(path):
    (new,) = resample_files([path], path.parent / "spheres", path.parent / "new")
    return new


def save_frames(path, frames):
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32(f)) for f in frames]).to_filename(
        path
    )
    return path


def test_a_series_keeps_its_values_and_its_blank_wall(spheres, tmp_path):
    before, after = (mesh.vertices_mm for mesh in spheres["r"])
    frames = (500 + before.T) * (before[:, 0] < 60)
    new = resampled(save_frames(tmp_path / "sub-1_hemi-R_space-NMT_den-41k_bold.func.gii", frames))
    assert new.name == "sub-1_hemi-R_space-Yerkes19_den-32k_bold.func.gii"
    found = np.array([array.data for array in nib.load(new).darrays])
    np.testing.assert_allclose(found[:, after[:, 0] < 45], 500 + after[after[:, 0] < 45].T, atol=1)
    assert not found[:, after[:, 0] > 72].any() and found[found > 0].min() > 399


def test_cifti_keeps_its_voxels(spheres, tmp_path):
    before, after = (mesh.vertices_mm[:, 2] for mesh in spheres["l"])
    from_mask = cifti2.BrainModelAxis.from_mask
    places = from_mask(before > 0, "CortexLeft") + from_mask(
        np.ones((1, 1, 2)), "ThalamusLeft", np.eye(4)
    )
    frames = np.array([[*(200 + before[before > 0]), 7, 8]] * 3, np.float32)
    path = tmp_path / "sub-1_bold.dtseries.nii"
    cifti2.Cifti2Image(frames, (cifti2.SeriesAxis(0, 2, 3), places)).to_filename(path)
    image = nib.load(resampled(path))
    found, vertices = image.get_fdata()[0], image.header.get_axis(1).vertex[:-2]
    np.testing.assert_allclose(found, [*(200 + after[vertices]), 7, 8], atol=8)


def test_what_does_not_fit_is_refused_and_nothing_is_replaced(spheres, tmp_path):
    for name, size, words in (("hemi-L_a", 10, "has 10 vertices"), ("a", 900, "side of a.shape")):
        with pytest.raises(MacaqueprepError, match=words):
            resampled(save_frames(tmp_path / f"{name}.shape.gii", np.ones((1, size))))
    resampled(path := save_frames(tmp_path / "hemi-L_b.shape.gii", np.ones((1, 900))))
    with pytest.raises(MacaqueprepError, match="would be replaced"):
        resampled(path)


def test_asymmetry_compares_mirrored_places_whatever_their_vertices():
    """The left is a fifth thicker towards its outer side, and both have the template's area."""
    meshes = {"L": sphere(900, 0), "R": sphere(500, 1)}
    smoothed = {}
    for side, mesh in meshes.items():
        outward = mesh.vertices_mm[:, 0] * (-1 if side == "L" else 1)
        thickness = (2 + outward / 200) * (1 + 0.2 * (outward > 0) * (side == "L"))
        area = vertex_areas_mm2(mesh)
        columns = {"thickness_mm": thickness, "area_mm2": area, "volume_mm3": area * thickness}
        smoothed[side] = pd.DataFrame(columns)
    found = asymmetries(smoothed, meshes, 0)
    expected = 0.2 / 1.1 * (meshes["L"].vertices_mm[:, 0] < 0)
    np.testing.assert_allclose(found, np.transpose([expected, 0 * expected, expected]), atol=0.01)
