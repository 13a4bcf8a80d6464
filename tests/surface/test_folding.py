"""Depth, the sphere, registration by folding and the flat map, on balls with known grooves."""

import igl
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from macaqueprep.surface.flat_map import flatten
from macaqueprep.surface.folding import folding_features, register_folds, to_sphere
from macaqueprep.surface.morphometry import sulcal_depth_mm
from macaqueprep.templates.model import Mesh
from tests.support.cortex import sphere

BALL = sphere(1)


def folded(directions):
    return 20 + 1.5 * np.sin(9 * directions).sum(axis=1)


def ball(radii_mm):
    return Mesh(BALL.vertices_mm * radii_mm[:, None], BALL.triangles)


def test_depth_is_that_of_a_narrow_groove():
    def profile_mm(heights):
        return 20 - 6 * np.exp(-((heights / 0.07) ** 2))

    heights = BALL.vertices_mm[:, 2]
    depths_mm = sulcal_depth_mm(ball(profile_mm(heights)))
    # The rolling ball dips into the groove's mouth, until it touches the banks.
    sines = np.linspace(0, 0.15, 200)
    up_mm, out_mm = profile_mm(sines) * [sines, np.sqrt(1 - sines**2)]
    envelope_mm = np.max(out_mm + np.sqrt(5**2 - up_mm**2)) - 5
    assert np.median(depths_mm[np.abs(heights) < 0.005]) == pytest.approx(envelope_mm - 14, abs=0.4)
    assert depths_mm[np.abs(heights) > 0.4].max() < 0.6


def test_folds_that_have_slid_are_brought_back():
    turn = Rotation.from_euler("x", 3, degrees=True)
    own, target = (
        folding_features(ball(folded(d))) for d in (turn.apply(BALL.vertices_mm), BALL.vertices_mm)
    )
    home = sphere(100)
    places_mm = register_folds(own, target, home, np.ones(len(own), bool)).vertices_mm
    true_mm = turn.inv().apply(home.vertices_mm)
    before_mm, after_mm = (
        np.linalg.norm(p - true_mm, axis=1) for p in (home.vertices_mm, places_mm)
    )
    assert after_mm.mean() < 0.4 * before_mm.mean()
    assert (np.linalg.det(places_mm[BALL.triangles]) > 0).all()


def test_a_folded_mesh_goes_onto_an_upright_sphere():
    places_mm = to_sphere(ball(folded(BALL.vertices_mm))).vertices_mm
    np.testing.assert_allclose(np.linalg.norm(places_mm, axis=1), 100)
    assert np.linalg.norm(places_mm / 100 - BALL.vertices_mm, axis=1).max() < 0.1


def test_the_flat_map_keeps_areas_and_turns_no_triangle_over():
    middle = sphere(20)
    flat = flatten(middle, middle.vertices_mm[:, 0] < 10, "L")
    ratios = igl.doublearea(flat.vertices_mm[:, :2].copy(), flat.triangles)
    ratios /= igl.doublearea(middle.vertices_mm, flat.triangles)
    assert ratios.min() > 0 and np.percentile(np.abs(ratios - 1), 90) < 0.45  # a ball is no sheet
    assert len(flat.triangles) > 0.7 * len(middle.triangles)
