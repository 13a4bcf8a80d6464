"""Small brains that are drawn from formulas, and meshes that start in the wrong place."""

import numpy as np
import pytest

from macaqueprep.spatial.images import Volume
from macaqueprep.surface.fitting import Evidence, fit_surfaces
from macaqueprep.surface.geometry import joined
from macaqueprep.surface.quality import judge_fit, judge_thickness
from macaqueprep.surface.untangling import crossing_faces, self_crossing_faces, untangle
from macaqueprep.templates.model import Mesh
from tests.support.cortex import scanned, sphere

FINE_MM, FLUID, WHITE = 0.2, 0.35, 1.55
X, Y, Z = (np.indices((130, 130, 130), np.float32) - 64.5) * FINE_MM
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
BALL = sphere(1)


def scan(levels, seed=0):
    affine = np.diag([FINE_MM] * 3 + [1])
    affine[:3, 3] = -64.5 * FINE_MM
    return scanned(Volume(levels, affine), 0.5, 0.25, 0.04, seed, has_bias=False)


def fitted(t1w, white, pial, t2w=None):
    is_free = np.ones(len(white.vertices_mm), bool)
    meshes = fit_surfaces(white, pial, is_free, Evidence(t1w, t2w, FLUID, WHITE))
    return [mesh.vertices_mm for mesh in meshes]


def radii_mm(*arguments, **options):
    return [np.linalg.norm(vertices, axis=1) for vertices in fitted(*arguments, **options)]


@pytest.mark.parametrize("start_mm", [-0.5, 0.5])
def test_both_surfaces_are_found_within_a_fifth_of_a_voxel_despite_myelin(start_mm):
    grey = 1 + 0.2 * np.tanh(Y / 2)
    t1w = scan(np.select([RADIUS < 7 + 0.04 * X, RADIUS < 9 + 0.03 * Z], [WHITE, grey], FLUID))
    white_mm, pial_mm = fitted(t1w, sphere(7 + start_mm), sphere(9 + start_mm))
    for found_mm, true_mm in (
        (white_mm, 7 + 0.04 * white_mm[:, 0]),
        (pial_mm, 9 + 0.03 * pial_mm[:, 2]),
    ):
        assert np.abs(np.linalg.norm(found_mm, axis=1) - true_mm).mean() < 0.1


def box(half_sizes_mm, centre_z_mm):
    rounded = BALL.vertices_mm / np.linalg.norm(BALL.vertices_mm, 12, axis=1, keepdims=True)
    return Mesh(rounded * half_sizes_mm + [0, 0, centre_z_mm], BALL.triangles)


def in_box(half_sizes_mm, centre_z_mm):
    a, b, c = half_sizes_mm
    return (X / a) ** 12 + (Y / b) ** 12 + ((np.abs(Z) - centre_z_mm) / c) ** 12 < 1


@pytest.mark.parametrize(("blade_mm", "sulcus_mm"), [(0.4, 0.4), (0.8, 0.8), (1.2, 0.0)])
def test_blades_and_sulci_thinner_than_the_blur_get_their_true_widths(blade_mm, sulcus_mm):
    """Two gyri face each other. Their edges' steepest points lie about 0.9 mm apart, or more."""
    half_mm = 2.8 - sulcus_mm / 2
    # Each blade swells at one end, where white matter shows its full brightness.
    in_white = in_box((8, 8, blade_mm / 2 + 1.0 * (X > 4)), 2.8)
    t1w = scan(np.select([in_white, in_box((10, 10, half_mm), 2.8)], [WHITE, 1], FLUID))
    blades = [box((8, 8, 0.4), z) for z in (2.8, -2.8)]
    for blade, z in zip(blades, (2.8, -2.8), strict=True):
        x, _, height = blade.vertices_mm.T
        height += (height - z) * 2.5 * (x > 4)
    gyri = joined([box((10, 10, 2.55), z) for z in (2.8, -2.8)])
    white_mm, pial_mm = fitted(t1w, joined(blades), gyri)
    is_flat = (np.abs(white_mm[:, :2] + [2, 0]) < 3).all(axis=1)
    faces_other = is_flat & (np.abs(pial_mm[:, 2]) < 1.5)
    assert 2 * np.abs(np.abs(white_mm[is_flat, 2]) - 2.8).mean() == pytest.approx(
        blade_mm, abs=0.15
    )
    assert 2 * np.abs(pial_mm[faces_other, 2]).mean() == pytest.approx(sulcus_mm, abs=0.15)


def test_the_pial_surface_stays_out_of_an_artery_and_of_tissue_beyond_a_dark_line():
    artery, beyond = np.hypot(np.hypot(X, Y) - 9.5, Z) < 0.6, (Z > 5) & (RADIUS > 9.4)
    t1w = scan(np.select([RADIUS < 7, RADIUS < 9, artery, beyond], [WHITE, 1, 2.5, 1], FLUID))
    _, pial_mm = radii_mm(t1w, sphere(7), sphere(9.3))
    height = BALL.vertices_mm[:, 2]
    assert pial_mm[np.abs(height) < 0.04].mean() == pytest.approx(9, abs=0.3)
    assert pial_mm[height > 0.8].mean() == pytest.approx(9, abs=0.2)


def test_a_t2w_keeps_out_dura_that_looks_like_cortex_in_the_t1w():
    layers = [RADIUS < 7, RADIUS < 9, (RADIUS < 9.8) & (Z > 6)]
    t1w, t2w = (
        scan(np.select(layers, [WHITE, 1, 1], FLUID)),
        scan(np.select(layers, [0.7, 1, 0.1], 1.9), 1),
    )
    under_dura = BALL.vertices_mm[:, 2] > 0.85
    (_, alone_mm), (_, helped_mm) = (radii_mm(t1w, sphere(7), sphere(9.3), t) for t in (None, t2w))
    assert alone_mm[under_dura].mean() > 9.6
    assert helped_mm[under_dura].mean() == pytest.approx(9, abs=0.25)
    assert helped_mm[BALL.vertices_mm[:, 2] < 0].mean() == pytest.approx(9, abs=0.1)


def test_untangling_parts_what_crosses_and_leaves_the_rest():
    random, (_, _, height) = np.random.default_rng(0), BALL.vertices_mm.T
    white, pial = sphere(7), sphere(9)
    pial.vertices_mm[height > 0.97] *= 6.9 / 9
    pial.vertices_mm[height < -0.95] += random.normal(0, 0.4, ((height < -0.95).sum(), 3))
    assert len(self_crossing_faces(pial)) > 10 < len(crossing_faces(white, pial))
    new_white, new_pial = untangle(white, pial)
    assert len(self_crossing_faces(new_pial)) == len(crossing_faces(new_white, new_pial)) == 0
    is_far = np.abs(height) < 0.7
    np.testing.assert_array_equal(new_pial.vertices_mm[is_far], pial.vertices_mm[is_far])


SOUND = {
    "self_intersecting_faces": 3,
    "self_intersecting_share": 0.0001,
    "white_pial_crossings": 0,
    "surface_far_share": 0.01,
    "surface_doubt_share": 0.005,
    "cortex_measured_share": 1,
}


@pytest.mark.parametrize(
    "fault",
    [
        {"self_intersecting_share": 0.002},
        {"white_pial_crossings": 1},
        {"surface_far_share": 0.2},
        {"surface_doubt_share": 0.05},
    ],
)
def test_a_doubtful_fit_warns(fault):
    assert not [*judge_fit(SOUND), *judge_thickness(2)]
    findings = [*judge_fit(SOUND | fault), *judge_thickness(1.2)]
    assert [finding.severity for finding in findings] == ["warn", "warn"]
