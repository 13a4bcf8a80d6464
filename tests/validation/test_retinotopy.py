"""Real retinotopic maps, planted in V1 to V4 of a simulated animal, through the whole command."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from macaqueprep import Settings, run_group_level, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement, voxel_positions
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial.images import Series
from tests.support import retinotopy, tasks
from tests.support.datasets import NMT_DIR
from tests.support.outside_tools import validator_errors
from tests.support.retinotopy import COLUMNS

pytestmark = pytest.mark.validation
N_FRAMES, LAPSES_S = 136, [(41, 49), (120, 124), (197, 209)]


class Truth:
    """Arcaro and Livingstone's maps, wherever their own tests are clear."""

    def __init__(self, real_data, nmt):
        self.image = nib.load(next((real_data / "retinotopy").glob("*.nii.gz")))
        level = nmt.parcellation("CHARM", 5)
        areas = [r.index for r in level.regions if r.name in ("V1", "V2", "V3d/V3A", "V3v", "V4")]
        assert len(areas) > 3
        self.is_visual, self.grid = np.isin(level.labels, areas), nmt.grid

    def at(self, points_mm):
        """Receptive fields as complex degrees, or NaN."""
        voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(self.image.affine), points_mm))
        voxels = tuple(voxels.clip(0, np.array(self.image.shape[:3]) - 1).astype(int).T)
        angle, angle_f, eccentricity, its_f = self.image.get_fdata()[voxels].T
        is_known = self.is_visual[self.grid.nearest_voxels(points_mm)] & (angle_f > 5) & (its_f > 5)
        return np.where(is_known, eccentricity * np.exp(1j * angle), np.nan)


def write_sweep(root, stem, animal, truth, events, has_mion, seed, stated=None):
    """The response is 2 s late. `stated` are the events that the file gives, if they are wrong."""
    run = tasks.task_run(animal, [], n_frames=N_FRAMES, has_mion=has_mion, seed=seed)
    frames, affine = run.series.frames.copy(), run.series.affine
    head_mm = voxel_positions(frames.shape[1:], np.linalg.inv(run.head_to_scanner[0]) @ affine)
    fields = truth.at(animal.template_points(head_mm).T).reshape(frames.shape[1:])
    x, y, z = np.nonzero(np.isfinite(fields))
    lapses_s = np.array(LAPSES_S) + 7 * (seed % 4)
    clock_s = np.arange(0, 2 * N_FRAMES, retinotopy.STEP_S)
    courses = retinotopy.responses(events, fields[x, y, z], clock_s, has_mion, 2, lapses_s)
    times_s = 2 * np.arange(N_FRAMES)[:, None] + np.array(run.metadata["SliceTiming"])[z]
    percent = 3 * np.take_along_axis(courses, (times_s / retinotopy.STEP_S).astype(int), 0)
    frames[:, x, y, z] *= 1 + percent / 100
    agent = {"ContrastBolusIngredient": "IRON"} if has_mion else {}
    tasks.write_run(root, stem, replace(run, series=Series(frames, affine)), **agent)
    start = next(root.rglob(f"{stem}_bold.json")).with_name(stem)
    (events if stated is None else stated).to_csv(f"{start}_events.tsv", sep="\t", index=False)
    is_away = np.any([(clock_s >= a) & (clock_s < b) for a, b in lapses_s], axis=0)
    fixation = pd.DataFrame({"fixation": 1 - is_away.reshape(N_FRAMES, -1).mean(axis=1)})
    fixation.to_csv(f"{start}_timeseries.tsv", sep="\t", index=False)


@pytest.mark.parametrize("has_mion", [False, True])
def test_planted_maps_are_found(real_data, nmt, tmp_path, check, figure, has_mion):
    root, output, truth = tmp_path / "raw", tmp_path / "out", Truth(real_data, nmt)
    animal, agent = Animal(nmt, seed=4), "MION" if has_mion else "BOLD"
    raw_writer.write_dataset_description(root, "Retinotopy")
    raw_writer.write_t1w(root, "1", simulate_t1w(animal, Placement("sphinx"), 0.6).volume)
    names = {"ccw": ("polar_angle", 1), "cw": ("polar_angle", -1)}
    names |= {"out": ("eccentricity", 1), "in": ("eccentricity", -1)}
    for seed, (task, sweep) in enumerate(names.items()):
        events = retinotopy.sweep(*sweep)
        write_sweep(root, f"sub-1_task-{task}", animal, truth, events, has_mion, seed)
    events = retinotopy.sweep("polar_angle")
    mirrored = events.assign(polar_angle=180 - events["polar_angle"])
    write_sweep(root, "sub-1_task-mirrored", animal, truth, events, has_mion, 9, mirrored)
    clockwise = events.assign(polar_angle=-events["polar_angle"])
    write_sweep(root, "sub-2_task-ccw", Animal(nmt, seed=5), truth, events, has_mion, 8, clockwise)
    flags = {"retinotopy": True, "censor_when": ["fixation<0.5"], "surfaces": has_mion}
    result, other = run_participant_level(Settings(root, output, template_dir=NMT_DIR, **flags))
    assert any("upper field" in reason and "held" in reason for reason in other.reasons)
    held = [reason for reason in result.reasons if "held" in reason]
    assert len(held) == 1 and "task-mirrored" in held[0] and "own side" in held[0], result.reasons
    assert not [reason for reason in result.reasons if "retinotopy:" in reason]

    def image(pattern):
        (path,) = output.glob(f"sub-1/func/sub-1_space-NMT*_{pattern}_statmap.nii.gz")
        return nib.load(path)

    for measure, limit in zip(COLUMNS, (10, 0.1), strict=True):
        found = image(f"stat-{measure}")
        voxels = np.argwhere(image(f"contrast-{measure}_stat-cluster").get_fdata())
        fields = truth.at(nib.affines.apply_affine(found.affine, voxels))
        errors = retinotopy.errors(measure, found.get_fdata()[tuple(voxels.T)], fields)
        check(f"{agent}, {measure}: median error", np.nanmedian(errors), "<", limit)
        everywhere = np.indices(found.shape).reshape(3, -1).T
        n_planted = np.isfinite(truth.at(nib.affines.apply_affine(found.affine, everywhere))).sum()
        figure(
            f"{agent}, {measure}: planted voxels that pass", np.isfinite(fields).sum() / n_planted
        )
        stated = image(f"stat-{measure}Error").get_fdata()[tuple(voxels.T)]
        stated /= np.abs(fields) if measure == "eccentricity" else 1
        figure("Those within two stated errors", np.mean((errors < 2 * stated)[errors >= 0]))
    for side in "LR" if has_mion else ():
        signs = nib.load(next(output.glob(f"sub-1/func/*hemi-{side}*fieldSign*.gii"))).agg_data()
        atlas = nib.load(next(output.glob(f"sub-1/anat/*hemi-{side}*CHARM_scale-5_dseg*.gii")))
        labels = {name: n for n, name in atlas.labeltable.get_labels_as_dict().items()}
        for area, sign in (("V1", -1), ("V2", 1)):
            own = signs[(atlas.agg_data() == labels[area]) & np.isfinite(signs)]
            check(f"{area}_{side}: vertices with its field sign", np.mean(sign * own > 0), ">", 0.6)
    assert run_group_level(Settings(root, output)).verdict != "fail"
    assert len(list(output.glob("group/*_stat-polarAngle_statmap.nii.gz"))) == 1
    assert validator_errors(output) == []
