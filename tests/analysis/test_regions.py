from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import ConnectivityMeasure
from nilearn.maskers import NiftiLabelsMasker
from sklearn.covariance import EmpiricalCovariance

from macaqueprep.analysis.connectivity import correlate
from macaqueprep.analysis.denoising import NuisanceModel, denoise
from macaqueprep.analysis.regions import map_regions, region_means
from macaqueprep.func.resampling import series_grid
from macaqueprep.spatial.images import Series
from macaqueprep.templates.model import Parcellation, Region


def extract(template, series, has_signal=None, joined=False):
    has_signal = np.ones(series.grid.shape, bool) if has_signal is None else has_signal
    regions = map_regions(template, series.grid)
    regions = regions.joined() if joined else regions
    means, coverage = region_means(series, has_signal, regions.overlap_mm3)
    return [
        SimpleNamespace(
            series=pd.DataFrame(means[:, rows], columns=regions.table["region"][rows]),
            coverage=regions.table[rows].assign(coverage=coverage[rows]),
        )
        for _, rows in regions.levels()
    ]


def random_series(grid, n_frames=6):
    return Series(
        np.random.default_rng(0).normal(size=(n_frames, *grid.shape)).astype(np.float32),
        grid.affine,
    )


@pytest.mark.parametrize("joined", [False, True])
def test_means_and_correlations_equal_nilearns_on_a_shared_grid(template, joined):
    series, level = random_series(template.grid, 24), template.parcellations[1]
    right = 0 if joined else 100 * (level.labels > 0) * ~template.is_left
    labels = nib.Nifti1Image((level.labels + right).astype(np.int16), series.affine)
    image = nib.Nifti1Image(np.moveaxis(series.frames, 0, -1), series.affine)
    masker = NiftiLabelsMasker(labels, standardize=None)
    found = extract(template, series, joined=joined)[1].series
    assert found.columns[-1] == level.regions[-1].name + ("" if joined else "_R")
    np.testing.assert_allclose(found, masker.fit_transform(image), atol=1e-6)

    nuisance, kept = np.random.default_rng(1).normal(size=(24, 3)), np.arange(24) % 7 > 0
    expected = masker.fit_transform(image, confounds=nuisance, sample_mask=np.flatnonzero(kept))
    measure = ConnectivityMeasure(EmpiricalCovariance(), kind="correlation", standardize=False)
    means = found.to_numpy(copy=True)
    denoise(means, NuisanceModel({"any": nuisance[kept]}, kept))
    np.testing.assert_allclose(
        correlate(means, means), measure.fit_transform([expected])[0], atol=1e-5
    )


def test_a_tiny_nucleus_is_kept_and_an_absent_one_is_missing(template):
    labels = np.zeros(template.grid.shape, np.int16)
    labels[20, 50, 30] = 7
    atlas = Parcellation("Tiny", None, labels, (Region(7, "dot", ""), Region(9, "absent", "")))
    series = random_series(series_grid(template.brain_mask, 3.0))
    (result,) = extract(replace(template, parcellations=(atlas,)), series)
    voxel = nib.affines.apply_affine(
        np.linalg.inv(series.affine) @ template.grid.affine, [20, 50, 30]
    )
    np.testing.assert_allclose(
        result.series["dot_L"], series.frames[:, *np.rint(voxel).astype(int)]
    )
    assert result.series.columns[result.series.isna().all()].tolist() == [
        "absent_L",
        "dot_R",
        "absent_R",
    ]
    assert np.isfinite(correlate(*[result.series.to_numpy()] * 2)).sum() == 1


def test_regions_outside_a_slab_are_missing_and_partial_ones_use_only_their_signal(template):
    grid = series_grid(template.brain_mask, 1.5)
    in_slab = (grid.points_mm()[:, 1] < 14).reshape(grid.shape)
    result = extract(
        template, Series(np.where(in_slab, 100, 0).astype(np.float32)[None], grid.affine), in_slab
    )[0]
    coverage = result.coverage.set_index("region")["coverage"]
    assert (coverage["front_L"], coverage["back_R"]) == pytest.approx((0, 1))
    assert 0.5 < coverage["top_L"] < 0.9
    np.testing.assert_allclose(result.series.loc[0, ["front_L", "top_L"]], [np.nan, 100])
