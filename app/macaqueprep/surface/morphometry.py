"""Thickness, area, volume and folding, at each vertex and in each region."""

from collections.abc import Mapping

import igl
import numpy as np
import pandas as pd
from scipy import ndimage, signal
from scipy.spatial import ConvexHull

from macaqueprep.spatial.images import Volume, smooth, upright_grid
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.surface.geometry import (
    Neighbours,
    distances_mm,
    dot,
    length,
    normals,
    to_corners,
    vertex_areas_mm2,
)
from macaqueprep.surface.laplace import laplace_thickness_mm
from macaqueprep.surface.raster import inside_share
from macaqueprep.surface.resampling import asymmetry, barycentric_weights
from macaqueprep.surface.smoothing import smooth_along
from macaqueprep.templates.hemispheres import sided_regions
from macaqueprep.templates.model import Hemisphere, Mesh, Parcellation

THICKNESSES = ("thickness_mm", "tlink_mm", "tfs_mm")  # the first is tlaplace
_SUMMED = ("area_mm2", "white_area_mm2", "pial_area_mm2", "volume_mm3")
_AVERAGED = (*THICKNESSES, "mean_curvature_per_mm", "gyrification", "sulcal_depth_mm")
_RIBBON_DEPTHS = (0.25, 0.375, 0.5, 0.625, 0.75)  # from the white to the pial surface
_CURVATURE_RINGS = 3
_BALL_MM = 8.0  # 20 mm in humans, at CIVET's length scale of 0.4
_BALL_VOXEL_MM = 0.8
_LEAST_MEASURED = 0.5  # of a region's vertices, for its means
_LEAST_MEASURED_FOR_SUMS = 0.99

_ROLLING_BALL_MM = 5.0  # its radius; it enters no macaque's sulcus
_DEPTH_VOXEL_MM = 0.7


def measure_vertices(pair: Hemisphere) -> pd.DataFrame:
    """A row for each vertex."""
    white, middle, pial = pair.white, pair.middle, pair.pial
    nearest_mm = distances_mm(white.vertices_mm, pial) + distances_mm(pial.vertices_mm, white)
    mean_curvature, gaussian_curvature = curvatures(middle)
    return pd.DataFrame(
        {
            "thickness_mm": laplace_thickness_mm(white, pial),
            "tlink_mm": length(pial.vertices_mm - white.vertices_mm),
            "tfs_mm": nearest_mm / 2,
            "area_mm2": vertex_areas_mm2(middle),
            "white_area_mm2": vertex_areas_mm2(white),
            "pial_area_mm2": vertex_areas_mm2(pial),
            "volume_mm3": _volumes_mm3(pair),
            "mean_curvature_per_mm": mean_curvature,
            "gaussian_curvature_per_mm2": gaussian_curvature,
            "gyrification": _surface_ratio(pial),
            "sulcal_depth_mm": sulcal_depth_mm(middle),
        }
    )


def smoothed_measures(middle: Mesh, measures: pd.DataFrame, fwhm_mm: float) -> pd.DataFrame:
    """Each vertex's area and volume are weighted alike, so that their sums stay as they were."""
    thicknesses = smooth_along(middle, measures[list(THICKNESSES)].to_numpy(), fwhm_mm)
    amounts = ["area_mm2", "volume_mm3"]
    even_mm2 = np.full(len(measures), vertex_areas_mm2(middle).mean())
    spread = smooth_along(middle, measures[amounts].to_numpy(), fwhm_mm, even_mm2)
    table = pd.DataFrame(np.hstack([thicknesses, spread]), columns=[*THICKNESSES, *amounts])
    if "myelin" in measures:
        table["myelin"] = smooth_along(middle, measures[["myelin"]].to_numpy(), fwhm_mm)
    return table


def in_ribbon(image: Volume, pair: Hemisphere) -> np.ndarray:
    """Each vertex's median over the middle half of the cortex. The image is 0 where unknown."""
    white_mm, pial_mm = pair.white.vertices_mm, pair.pial.vertices_mm
    points_mm = np.vstack([white_mm + depth * (pial_mm - white_mm) for depth in _RIBBON_DEPTHS])
    sums, shares = (
        sample_at(image.with_data(own), points_mm) for own in (image.data, image.data > 0)
    )
    values = sums / np.where(shares >= 0.5, shares, np.nan)
    return pd.DataFrame(values.reshape(len(_RIBBON_DEPTHS), -1).T).median(axis=1).to_numpy()


def asymmetries(
    smoothed: Mapping[str, pd.DataFrame], middles: Mapping[str, Mesh], fwhm_mm: float
) -> pd.DataFrame:
    """On the left mesh. The template's `middles` differ in spacing, which is divided out."""
    to_left = barycentric_weights(middles["R"], middles["L"].vertices_mm * [-1, 1, 1])
    sides = []
    for side, middle in middles.items():
        own = smoothed[side].filter(["thickness_mm", "area_mm2", "volume_mm3", "myelin"])
        usual_mm2 = vertex_areas_mm2(middle)
        known_mm2 = np.where(own["area_mm2"].notna(), usual_mm2, np.nan)[:, None]
        spread_mm2 = smooth_along(middle, known_mm2, fwhm_mm, np.full(len(own), usual_mm2.mean()))
        own[["area_mm2", "volume_mm3"]] /= spread_mm2
        sides.append(own)
    left, right = sides
    return pd.DataFrame(asymmetry(left.to_numpy(), right.to_numpy(), to_left), columns=left.columns)


def gyrification_index(pial: Mesh) -> float:
    """The area over that of the convex hull."""
    return float(vertex_areas_mm2(pial).sum() / ConvexHull(pial.vertices_mm).area)


def region_table(
    measures: Mapping[str, pd.DataFrame], atlas: Mapping[str, Parcellation]
) -> pd.DataFrame:
    """Both are by side. Vertices that were not measured are NaN, and means are weighted by area."""
    table, parts = sided_regions(atlas["L"]), []
    for side in "LR":
        values, labels = measures[side], atlas[side].labels
        areas_mm2 = values["area_mm2"]
        share = areas_mm2.notna().groupby(labels).mean()
        weighted = values[list(_AVERAGED)].assign(squares=values["thickness_mm"] ** 2)
        means = weighted.mul(areas_mm2, axis=0).groupby(labels).sum()
        means = means.div(areas_mm2.groupby(labels).sum(), axis=0)[share >= _LEAST_MEASURED]
        variance_mm2 = (means.pop("squares") - means["thickness_mm"] ** 2).clip(lower=0)
        means.insert(1, "thickness_sd_mm", np.sqrt(variance_mm2))
        sums = values[list(_SUMMED)].groupby(labels).sum()[share >= _LEAST_MEASURED_FOR_SUMS]
        if "myelin" in values:
            is_known = values["myelin"].notna().groupby(labels).mean() >= _LEAST_MEASURED
            means["myelin"] = values["myelin"].groupby(labels).median()[is_known]
        indices = [region.index for region in atlas[side].regions]
        counts = areas_mm2.groupby(labels).count().reindex(indices, fill_value=0)
        parts.append(means.join(sums).reindex(indices).assign(n_vertices=counts))
    return table.join(pd.concat(parts, ignore_index=True))


def _volumes_mm3(pair: Hemisphere) -> np.ndarray:
    """Each prism's volume is what its triangle sweeps, for which Simpson's rule is exact."""
    triangles = pair.white.triangles
    link_mm = (pair.pial.vertices_mm - pair.white.vertices_mm)[triangles].mean(axis=1)
    swept_mm3 = np.zeros(len(triangles))
    for mesh, weight in ((pair.white, 1 / 6), (pair.middle, 4 / 6), (pair.pial, 1 / 6)):
        a, b, c = mesh.vertices_mm[triangles.T]
        swept_mm3 += weight * dot(np.cross(b - a, c - a), link_mm) / 2
    return to_corners(swept_mm3, pair.white)


def curvatures(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Mean curvature is positive in sulci, as in FreeSurfer."""
    vertices_mm, triangles = mesh.vertices_mm, mesh.triangles
    bending_mm = dot(igl.cotmatrix(vertices_mm, triangles) @ vertices_mm, normals(mesh)) / 2
    sums = [bending_mm, igl.gaussian_curvature(vertices_mm, triangles), vertex_areas_mm2(mesh)]
    bending_mm, deficit, area_mm2 = (
        Neighbours(triangles).mean(np.column_stack(sums), _CURVATURE_RINGS).T
    )
    return bending_mm / area_mm2, deficit / area_mm2


def _surface_ratio(pial: Mesh) -> np.ndarray:
    """The area within a ball around each vertex, over that of a flat disc (Toro et al., 2008)."""
    grid = upright_grid(pial.vertices_mm, 2 * _BALL_VOXEL_MM, _BALL_VOXEL_MM)
    areas_mm2 = np.zeros(grid.shape)
    np.add.at(areas_mm2, grid.nearest_voxels(pial.vertices_mm), vertex_areas_mm2(pial))
    reach = int(_BALL_MM / _BALL_VOXEL_MM) + 1
    radii = np.linalg.norm(np.indices((2 * reach + 1,) * 3) - reach, axis=0)
    ball = np.clip(_BALL_MM / _BALL_VOXEL_MM + 0.5 - radii, 0, 1)
    within_mm2 = Volume(signal.fftconvolve(areas_mm2, ball, "same"), grid.affine)
    return sample_at(within_mm2, pial.vertices_mm) / (np.pi * _BALL_MM**2)


def sulcal_depth_mm(middle: Mesh) -> np.ndarray:
    """How far the surface lies under the envelope that a rolling ball leaves on it.

    It is measured in a straight line, and is about 0 on the crown of a gyrus.
    """
    grid = upright_grid(middle.vertices_mm, _ROLLING_BALL_MM + 2 * _DEPTH_VOXEL_MM, _DEPTH_VOXEL_MM)
    is_outside = inside_share(middle, grid) < 0.5
    is_swept = ndimage.distance_transform_edt(is_outside, _DEPTH_VOXEL_MM) <= _ROLLING_BALL_MM
    from_centres_mm = Volume(ndimage.distance_transform_edt(is_swept, _DEPTH_VOXEL_MM), grid.affine)
    depths_mm = (
        sample_at(smooth(from_centres_mm, _DEPTH_VOXEL_MM / 2), middle.vertices_mm)
        - _ROLLING_BALL_MM
    )
    return np.maximum(depths_mm, 0)
