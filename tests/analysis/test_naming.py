"""Thresholds, clusters, seeds and outliers."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import threshold_stats_img

from macaqueprep import MacaqueprepError
from macaqueprep.analysis.clusters import find_clusters
from macaqueprep.analysis.outliers import find_outliers
from macaqueprep.analysis.regions import map_regions
from macaqueprep.analysis.seeds import resolve_seeds, seed_weights
from macaqueprep.analysis.thresholds import find_threshold
from macaqueprep.cli.parser import build_parser


@pytest.fixture(scope="module")
def regions(template):
    return map_regions(template, template.grid)


def region(template, atlas, level, name, is_left):
    parcellation = template.parcellation(atlas, level)
    (index,) = (region.index for region in parcellation.regions if region.name == name)
    return (parcellation.labels == index) & (template.is_left == is_left)


@pytest.mark.parametrize("correction", ["fdr", "bonferroni"])
def test_thresholds_equal_nilearns(correction):
    z = np.random.default_rng(0).normal(size=(20, 20, 20))
    z[:2] += 3
    z[-1] -= 3
    image, mask = (nib.Nifti1Image(data, np.eye(4)) for data in (z, np.ones(z.shape)))
    _, expected = threshold_stats_img(image, mask, alpha=0.05, height_control=correction)
    found = find_threshold(np.append(z, np.full(5000, np.nan)), correction, 0.05)
    assert found.z == pytest.approx(expected)
    assert "8000 voxels" in found.method


def test_clusters_are_named_for_the_region_of_any_level_that_they_fill(template, regions):
    lobe = region(template, "PhantomCortex", 1, "back", True)
    patch = region(template, "PhantomCortex", 3, "top21", False)
    z = 5.0 * lobe - 8.0 * patch
    z[0, 0, 0], z[-1] = 4, np.nan
    peak = np.argwhere(patch)[len(np.argwhere(patch)) // 2]
    z[*peak] = -40
    found = find_clusters(template.head.with_data(z), z / 2, np.abs(z) >= 3, regions)
    first, largest = found.table.iloc[0], found.table.loc[found.table["n_voxels"].idxmax()]
    assert (first["name"], first["peak_zscore"], first["peak_effect"]) == ("top21_R", -40, -20)
    assert first["PhantomCortex_1"] == "top_R 100%"
    np.testing.assert_allclose(
        first.filter(regex="^peak.*_mm$").tolist(),
        nib.affines.apply_affine(template.grid.affine, peak),
        atol=0.3,
    )
    assert (largest["name"], largest["mean_effect"]) == ("back_L", 2.5)
    assert pd.isna(found.table["name"].iloc[-1])
    assert found.table["volume_mm3"].sum() == lobe.sum() + patch.sum() + 1
    shares = found.shares[found.shares["cluster"] == largest["cluster"]].set_index("region")
    half = region(template, "PhantomCortex", 2, "back1", True)
    overlap = np.sum(half & (found.numbers.data == largest["cluster"]))
    assert shares.loc["back1_L", ["share_of_cluster", "share_of_region"]].tolist() == pytest.approx(
        [overlap / largest["n_voxels"], overlap / half.sum()]
    )


def test_a_map_with_nothing_in_it_gives_empty_tables(template, regions):
    z = template.head.with_data(np.zeros(template.grid.shape))
    found = find_clusters(
        z, None, find_threshold(z.data.ravel(), "fdr", 0.05).passes(z.data), regions
    )
    assert (len(found.table), len(found.shares), found.numbers.data.any()) == (0, 0, False)


def test_seeds_cover_what_they_name(template, regions):
    words = "in out participant --seed -12,-20.5,18 --seed back_L --seed both=PhantomCortex:top1"
    seeds = resolve_seeds(build_parser().parse_args(words.split()).seed, template)
    assert [seed.label for seed in seeds] == ["xm12ym20p5z18", "backL", "both"]
    sphere, left, both = seed_weights(seeds, template.brain_mask, regions).toarray()
    centre_mm = np.average(template.grid.points_mm(), axis=0, weights=sphere)
    np.testing.assert_allclose(centre_mm, [-12, -20.5, 18], atol=0.3)
    assert sphere.sum() == pytest.approx(4 / 3 * np.pi * 2**3, rel=0.25)
    assert np.array_equal(left > 0, region(template, "PhantomCortex", 1, "back", True).ravel())
    sides = [region(template, "PhantomCortex", 2, "top1", side) for side in (True, False)]
    assert np.array_equal(both > 0, np.any(sides, axis=0).ravel())


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["Back_l"], "Did you mean back_L"),
        (["1,2"], "no coordinate"),
        (["0,0,90"], "outside the brain"),
        (["nan,0,0"], "outside the brain"),
        (["a=back", "A=top"], "another seed"),
    ],
)
def test_unusable_seeds_are_refused(template, texts, words):
    with pytest.raises(MacaqueprepError, match=words):
        resolve_seeds(texts, template)


def test_nmt_has_the_three_check_seeds_in_their_regions(nmt):
    lobes = nmt.parcellation("CHARM", 1).labels.ravel()
    weights = seed_weights(resolve_seeds([], nmt), nmt.brain_mask, None).toarray() > 0
    assert [nmt.is_left.ravel()[w].all() for w in weights] == [True, False, True]
    assert [np.bincount(lobes[w & (lobes > 0)]).argmax() for w in weights] == [90, 231, 138]


@pytest.mark.parametrize(
    ("animals", "tsnr", "marked"),
    [
        ("abc", [50, 50.1, 44], []),
        ("abc", [50, 56, 20], [2]),
        ("abc", [50, 56, 120], []),
        ("ab", [50, 10], []),
        ("abcccc", [50, 56, 20, 21, 19, np.nan], [2, 3, 4]),
        ("abcdef", [20, 35, 50, 65, 80, 95], []),
    ],
)
def test_only_a_scan_that_is_clearly_worse_is_an_outlier(animals, tsnr, marked):
    found = find_outliers(pd.DataFrame({"tsnr_median": tsnr}), pd.Series(list(animals)))
    assert [row for row, names in found.items() if names == ["tsnr_median"]] == marked
