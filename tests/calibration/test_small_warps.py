"""Warps of every size that follow the task and the breath, through the whole command."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from tests.calibration import experiments as ex
from tests.support.datasets import NMT_DIR, call
from tests.support.distortion import distort

pytestmark = pytest.mark.validation

N_FRAMES = 120
SIZES_MM = (0.005, 0.01, 0.02, 0.04, 0.09, 0.2)  # RMS in the brain
SHAPES = ("bowl", "shear", "bump")


def unit_shifts(lab):
    """By name: shifts in voxels, with an RMS of 1 mm."""
    x, y, z = (np.indices(lab.brain.shape).T - np.argwhere(lab.brain).mean(axis=0)).T / 20
    bump = np.exp(-((x - 0.3) ** 2 + (y + 0.4) ** 2 + (z - 0.8) ** 2) / 0.5)
    shifts = dict(zip(SHAPES, (z * z - y * y + 0.7 * x * z, x - 0.5 * y, bump), strict=True))
    return {n: s / ex.rms(s[lab.brain]) / lab.voxel_size_mm for n, s in shifts.items()}


@pytest.fixture(scope="module")
def study(nmt, tmp_path_factory):
    """In each run, one shape follows the blocks and the next follows the breath."""
    lab = ex.Lab(tmp_path_factory.mktemp("warps") / "bids", nmt)
    active, shifts = lab.back_of_cortex(0.05), unit_shifts(lab)
    events, course = ex.block_design(N_FRAMES, False, 20)
    times_s = ex.frame_times_s(N_FRAMES)
    during = sum((times_s >= onset_s) & (times_s < onset_s + 20) for onset_s, _, _ in events)
    still = lab.frames(N_FRAMES, [(active, course)], slow_percent=0)
    lab.write("task-still", still, events)
    breath = np.sqrt(2) * np.sin(np.cumsum(lab.random.normal(1.9, 0.3, N_FRAMES)))
    for size_mm, (number, shape) in itertools.product(SIZES_MM, enumerate(SHAPES)):
        frames = [
            distort(frame, size_mm * (a * shifts[shape] + b * shifts[SHAPES[number - 1]]), 2)
            for frame, a, b in zip(still.signal, during, breath, strict=True)
        ]
        noise = still.noise.std() * lab.random.standard_normal(still.noise.shape, np.float32)
        lab.write(f"task-{task_of(shape, size_mm)}", np.abs(frames + noise), events)
    output = lab.root.parent / "out"
    result = call(
        "macaqueprep", lab.root, output, "participant", "--template-dir", NMT_DIR, "--glm"
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return lambda task: scores(ex.Results(output, nmt, task), active)


def task_of(shape, size_mm):
    return f"{shape}{round(1000 * size_mm)}"


def scores(results, active):
    z = results.map()
    quiet = (z != 0) & (ndimage.distance_transform_edt(results.shares(active) == 0) >= 4)
    matrix = results.matrix("atlas-CHARM_scale-3")
    is_quiet = ~matrix.index.str.match("V|MT|TE|IPL|SPL|PMC|STS")
    r = ex.off_diagonal(matrix.to_numpy()[np.ix_(is_quiet, is_quiet)])
    return {
        "p < 0.05": ex.passing(z[quiet], 0.05),
        "p < 0.001": ex.passing(z[quiet], 0.001),
        "r": float(np.quantile(np.abs(r), 0.99)),
        "effect": float(results.map("stim", "effect")[results.responsive(active)].mean()),
    }


def test_no_size_or_shape_of_warp_makes_a_result_or_takes_one(study, check):
    still = study("still")
    found = [study(task_of(*own)) for own in itertools.product(SHAPES, SIZES_MM)]
    worst = {name: max(own[name] for own in found) for name in still}
    name = "Warps of 0.005 to 0.2 mm, in the worst run: "
    check(name + "false voxels at p < 0.05", worst["p < 0.05"], "<", 0.07)
    check(name + "false voxels at p < 0.001", worst["p < 0.001"], "<", 0.003)
    check(name + "rise of the 99th percentile of r", worst["r"] - still["r"], "<", 0.08)
    kept = min(own["effect"] for own in found) / still["effect"]
    check(name + "share of a response that is kept", kept, ">", 0.9)
