"""Scores and readers for tests, written with nibabel and scipy alone."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage


def dice(first, second):
    return 2 * np.sum(first & second) / (np.sum(first) + np.sum(second))


def mean_label_dice(found, truth):
    return np.mean([dice(found == n, truth == n) for n in np.unique(truth) if n])


def voxels(path):
    return np.squeeze(np.asanyarray(nib.load(path).dataobj))


def filled_mask(path):
    return ndimage.binary_fill_holes(voxels(path) > 0.5)


def table(path):
    return pd.read_csv(path, sep="\t", na_values=["n/a"], keep_default_na=False)


def quality(output_dir, label):
    return json.loads((output_dir / f"sub-{label}/sub-{label}_desc-qc_metrics.json").read_text())


def distances_mm(first, second, points_mm):
    """How far apart two 4x4 matrices put each point."""
    return np.linalg.norm(nib.affines.apply_affine(first - second, points_mm), axis=-1)


def motion_error_mm(estimated, true_poses, reference, points_mm):
    """Mean error of reference-to-frame matrices, given the head's true pose in each frame."""
    truth = true_poses @ np.linalg.inv(true_poses[reference])
    return np.mean([distances_mm(e, t, points_mm) for e, t in zip(estimated, truth, strict=True)])


def local_correlation(first, second, mask):
    """Mean Pearson's r in cubes of 9 voxels, apart from the product's own version."""
    a, b = first.astype(float), second.astype(float)
    ma, mb, ab, aa, bb = (ndimage.uniform_filter(x, 9)[mask] for x in (a, b, a * b, a * a, b * b))
    return np.mean((ab - ma * mb) / np.sqrt(np.maximum((aa - ma**2) * (bb - mb**2), 1e-9)))


def recovered_shares(run_prefix, atlas, signal):
    """For each region, how much of a planted percent signal its series holds: 1 is all of it.

    Denoising takes the part of the signal that resembles drift and motion, so that is left aside.
    """
    name = f"{run_prefix}_{atlas}_stat-mean_timeseries"
    sidecar = json.loads(Path(f"{name}.json").read_text())
    confounds = table(f"{run_prefix}_desc-confounds_timeseries.tsv")
    kept = confounds["censored"] == 0
    series = table(f"{name}.tsv")[kept].dropna(axis=1)
    times_s = sidecar["StartTime"] + sidecar["RepetitionTime"] * np.flatnonzero(kept)
    motion = confounds[kept].filter(regex="^(trans|rot)_.(_derivative1)?$").fillna(0)
    drift = np.vander(times_s / times_s.max(), 2 + int(np.ptp(times_s) / 150))
    nuisance, planted = np.hstack([drift, motion]), signal.percent_change(times_s)
    planted = planted - nuisance @ np.linalg.lstsq(nuisance, planted)[0]
    return (100 * (series / series.mean() - 1)).T @ planted / (planted @ planted)


def region_shares(mask, grid, image):
    """About how much of each voxel of an image a mask on another, finer grid fills."""
    to_fine = np.linalg.inv(grid.affine) @ image.affine
    offsets = np.indices((3, 3, 3)).reshape(3, -1).T / 3 - 1 / 3
    moved = (to_fine @ nib.affines.from_matvec(np.eye(3), offset) for offset in offsets)
    return np.mean(
        [ndimage.affine_transform(1.0 * mask, m, 0, image.shape[:3], order=0) for m in moved], 0
    )
