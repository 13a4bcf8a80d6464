"""Regions from a localiser's map, and their cross-validation, on made-up runs."""

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.analysis.clusters import find_clusters
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import mixed_effects
from macaqueprep.analysis.own_regions import localised_regions, named_alike
from macaqueprep.analysis.regions import OwnLevel, RegionLabels, map_regions
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.spatial.images import Volume, mask_centre_mm
from tests.support.histories import coarse_phantom

CENTRES_MM = np.array([[24.0, 10, 10], [-24, 10, 10]])


@pytest.fixture(scope="module")
def brain():
    return coarse_phantom().template.brain_mask


@pytest.fixture(scope="module")
def localise(brain):
    """From (run, voxel) effects with a variance of 1, at an uncorrected p of 0.001."""
    regions = map_regions(coarse_phantom().template, brain.grid)

    def localise(runs, radius_mm=None):
        z = brain.with_data(runs.sum(axis=0) / np.sqrt(len(runs)))
        clusters = find_clusters(z, z.data, (np.abs(z.data) > 3.29) & brain.data, regions, 1.0)
        return localised_regions(clusters, brain, radius_mm, "faces")

    return localise


def noise(random, brain, n_runs):
    runs = ndimage.gaussian_filter(random.normal(size=(n_runs, *brain.data.shape)), (0, 1, 1, 1))
    return runs / runs[:, brain.data].std()


def patches(brain):
    """The right one responds, and the left one is suppressed."""
    distances_mm = np.linalg.norm(brain.grid.points_mm()[:, None] - CENTRES_MM, axis=2)
    return (8 * np.exp(-(distances_mm**2) / 18) @ [1, -1]).reshape(brain.data.shape)


def test_only_positive_clusters_are_regions_and_spheres_have_their_radius(brain, localise):
    for radius_mm in (None, 3.0):
        ((name, mask),) = localise(patches(brain)[None], radius_mm).masks()
        assert name.startswith("faces_") and name.endswith("_R")
        assert np.linalg.norm(mask_centre_mm(mask) - CENTRES_MM[0]) < 0.7
    assert mask.data.sum() * mask.grid.voxel_volume_mm3 == pytest.approx(36 * np.pi, rel=0.15)


def test_the_halves_share_the_wholes_names_and_keep_what_it_lacks():
    def labels(values, *names):
        return RegionLabels(Volume(np.reshape(values, (-1, 1, 1)), np.eye(4)), names)

    whole = labels([1, 1, 0, 2, 0, 0], "a", "b")
    halves = [labels([2, 2, 0, 0, 0, 1], "a", "x"), labels([0, 1, 0, 3, 0, 2], "y", "z", "w")]
    assert [own.names for own in named_alike(whole, halves)] == [
        ["a_half", "a"],
        ["a", "a_half", "b"],
    ]


def test_regions_on_any_grid_keep_their_volume_and_may_overlap(brain):
    fine = brain.grid.subgrid(np.array([20.25, 20.25, 15.25]), np.array([8, 8, 8]), 0.5)
    cube = Volume(np.ones(fine.shape, int), fine.affine)
    level = OwnLevel(["a", "none", "b"], [RegionLabels(cube, [name]) for name in "ab"])
    np.testing.assert_allclose(level.overlap_mm3(brain.grid).sum(axis=1), [512, 0, 512], rtol=1e-5)


def cross_validated(runs, brain, localise, radius_mm):
    """Each region's estimate in the runs that did not define it, and in those that did."""
    whole, *halves = (localise(own, radius_mm) for own in (runs, runs[::2], runs[1::2]))
    halves = named_alike(whole, halves)
    names = list(dict.fromkeys(name for half in halves for name in half.names if name))
    if not names:
        return [Estimate(*np.empty((3, 0)))] * 2
    weights = [OwnLevel(names, [half]).overlap_mm3(brain.grid) for half in halves]
    point = ndimage.gaussian_filter(np.pad([[[1.0]]], 6), 1)
    parts = []
    for own in weights:
        with np.errstate(invalid="ignore"):
            shares = own.toarray() / own.sum(axis=1)[:, None]
        smooth = ndimage.gaussian_filter(shares.reshape(-1, *brain.data.shape), (0, 1, 1, 1))
        parts.append((shares, np.sum(smooth**2, axis=(1, 2, 3)) / np.sum(point**2)))
    zones = Neighbourhoods.of_zones(np.zeros(len(names)))
    found = []
    for shift in (1, 0):
        pairs = ((run, parts[(n + shift) % 2]) for n, run in enumerate(runs))
        units = [Estimate(shares @ run.ravel(), variance, 100) for run, (shares, variance) in pairs]
        found.append(mixed_effects(units, zones).estimate)
    return found


@pytest.mark.validation
@pytest.mark.parametrize("radius_mm", [None, 3.0])
def test_regions_of_pure_noise_give_no_bias(brain, localise, radius_mm, check, figure):
    random = np.random.default_rng(1)
    draws = [
        cross_validated(noise(random, brain, 6), brain, localise, radius_mm) for _ in range(150)
    ]
    honest, circular = (np.concatenate([own[n].z for own in draws]) for n in (0, 1))
    shape = "spheres" if radius_mm else "clusters"
    figure(f"Localiser of noise, {shape}: regions", len(honest))
    figure(f"Localiser of noise, {shape}: mean z in their own runs", circular.mean())
    check(f"Localiser of noise, {shape}: size of the mean z", abs(honest.mean()), "<", 0.1)
    check(f"Localiser of noise, {shape}: p < 0.05", np.mean(np.abs(honest) > 1.96), "<", 0.065)
