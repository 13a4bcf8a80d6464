"""Templates built from simulated and from real animals."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support.datasets import NMT_DIR, call
from tests.support.measures import dice, local_correlation, quality, table, voxels

pytestmark = pytest.mark.validation


def build(root, folder, *flags):
    result = call("macaqueprep-tools", "template", root, folder, "--template-dir", NMT_DIR, *flags)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder


def on_nmt(path, nmt, order=3):
    """By the header alone."""
    image = nib.load(path)
    to_voxel = np.linalg.inv(image.affine) @ nmt.grid.affine
    return ndimage.affine_transform(image.get_fdata(), to_voxel, 0, nmt.grid.shape, order=order)


def test_six_warps_whose_mean_is_zero(nmt, tmp_path, check, figure):
    brain, likenesses = nmt.brain_mask.data, []
    for number in range(6):
        animal = Animal(nmt, number // 2, warp_rms_mm=1.5 * (-1) ** number, size=(1, 1, 1))
        placement = Placement("sphinx" if number % 3 else "upright", (5 * number - 12, 3, -number))
        raw_writer.write_t1w(tmp_path / "raw", str(number), simulate_t1w(animal, placement).volume)
        # Each input at its best: in its true pose, with no noise and no coil bias.
        head_mm = nmt.grid.points_mm().T - animal.brain_mm.mean(axis=1, keepdims=True)
        own = animal.sample(nmt.head.data, animal.template_points(head_mm), 3).reshape(brain.shape)
        likenesses.append(local_correlation(nmt.head.data, own, brain))
    built, affine_mean = (
        on_nmt(
            build(tmp_path / "raw", tmp_path / n, "--iterations", n) / "tpl-Study_T1w.nii.gz", nmt
        )
        for n in "30"
    )
    figure("Six warps of NMT: the best input's local correlation with NMT", max(likenesses))
    check(
        "Their template's",
        local_correlation(nmt.head.data, built, brain),
        ">",
        round(max(likenesses), 3),
    )

    def sharpness(image):
        return ndimage.gaussian_gradient_magnitude(image, 0.7)[brain].mean() / image[brain].mean()

    check(
        "Its mean gradient over that of their affine mean",
        sharpness(built) / sharpness(affine_mean),
        ">",
        1,
    )
    mask = on_nmt(tmp_path / "3/tpl-Study_desc-brain_mask.nii.gz", nmt, 1) > 0.5
    check("Its mask's Dice with NMT's", dice(mask, brain), ">", 0.97)
    difference_mm = voxels(tmp_path / "3/tpl-Study_stat-MPD_anatmap.nii.gz")
    figure("Its mean positional difference, mm", difference_mm[difference_mm > 0].mean())


def test_three_real_animals(real_data, tmp_path, check, figure):
    folder = build(
        real_data / "bids",
        tmp_path / "template",
        "--iterations",
        3,
        "--symmetric",
        "--name",
        "Trio",
    )
    head = voxels(folder / "tpl-Trio_T1w.nii.gz")
    np.testing.assert_allclose(head, head[::-1], rtol=1e-4, atol=0.01)
    flags = ["participant", "--participant-label", "01", "--template-dir", folder, "--surfaces"]
    assert call("macaqueprep", real_data / "bids", tmp_path / "out", *flags).returncode == 0
    record = quality(tmp_path / "out", "01")
    others = [
        reason for reason in record["reasons"] if "too coarse for the thickness" not in reason
    ]
    check("sub-01 in the template of three real animals: other warnings", len(others), "==", 0)
    figure("Its mean thickness there (mm)", record["anatomies"][0]["metrics"]["thickness_mean_mm"])
    check(
        "Its local correlation there",
        record["anatomies"][0]["metrics"]["local_correlation"],
        ">=",
        0.72,
    )
    assert list(tmp_path.glob("out/sub-01/func/*space-Trio_desc-preproc_bold.nii.gz"))
    assert list(tmp_path.glob("out/sub-01/func/*atlas-CHARM_scale-3_stat-mean_timeseries.tsv"))
    (tmp_path / "in.tsv").write_text("x\ty\tz\n0\t19\t15\n-20\t5\t21\n")
    spaces = ("--from", "NMT", "--to", "Trio")
    result = call(
        "macaqueprep-tools",
        "warp",
        tmp_path / "out",
        tmp_path / "in.tsv",
        tmp_path / "to.tsv",
        *spaces,
    )
    assert result.returncode == 0, result.stderr
    moved_mm = np.linalg.norm(table(tmp_path / "to.tsv") - table(tmp_path / "in.tsv"), axis=1)
    check("Points from NMT to that template: largest move (mm)", moved_mm.max(), "<", 4)
    assert moved_mm.min() > 0.01
