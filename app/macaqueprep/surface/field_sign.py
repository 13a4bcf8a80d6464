"""Whether the cortex holds the visual field as it is, or as its mirror image."""

import igl
import numpy as np

from macaqueprep.surface.geometry import dot, length, normals
from macaqueprep.surface.smoothing import smooth_along
from macaqueprep.templates.model import Mesh

FIELD_SIGN_FWHM_MM = 3.0  # two usual voxels, since a slope has far more noise than its map


def field_sign(mesh: Mesh, angles_deg: np.ndarray, eccentricities_deg: np.ndarray) -> np.ndarray:
    """The sine from the slope of eccentricity to that of angle, seen from outside. V1 has -1.

    It is NaN where either map is, and beside that.
    """
    angles = np.radians(angles_deg)
    maps = np.column_stack([np.cos(angles), np.sin(angles), np.log(eccentricities_deg)])
    maps = smooth_along(mesh, maps, FIELD_SIGN_FWHM_MM)
    gradient = igl.grad(mesh.vertices_mm, mesh.triangles)
    of_triangles = (gradient @ maps).reshape(3, len(mesh.triangles), -1).swapaxes(0, 1)
    slopes = np.zeros((len(maps), 3, maps.shape[1]))
    np.add.at(slopes, mesh.triangles, of_triangles[:, None])
    of_angle = maps[:, :1] * slopes[..., 1] - maps[:, 1:2] * slopes[..., 0]
    sizes = length(slopes[..., 2]) * length(of_angle)
    return dot(np.cross(slopes[..., 2], of_angle), normals(mesh)) / (sizes + 1e-30)
