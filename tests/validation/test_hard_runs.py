"""Whole calls on real EPI with a field map, with MION and no anatomy, and as slabs."""

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support.awake import make_session, placement_error_mm, read_itk_affine, write
from tests.support.datasets import T1W_PLACEMENT, real_volume
from tests.support.measures import distances_mm, filled_mask, quality, voxels

pytestmark = pytest.mark.validation

COREGISTRATION = "from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
SLABS = {"top": (2, -1), "back": (1, 0), "middle": (2, 1)}  # the axis cut, and which third


def frames_of(data, random, n_frames=20):
    return np.abs(data[..., None] + random.normal(0, 0.02 * data.mean(), (*data.shape, n_frames)))


def third(brain, axis, which):
    shares = np.cumsum(brain.sum(axis=tuple(a for a in range(3) if a != axis))) / brain.sum()
    edges = [0, *np.searchsorted(shares, [1 / 3, 2 / 3]), brain.shape[axis]]
    return int(edges[which % 3]), int(edges[which % 3 + 1])


def cut(data, affine, axis, start, stop, step=1):
    """A slab, with `step` slices averaged into one."""
    count = (stop - start) // step
    slices = np.moveaxis(data, axis, 0)[start : start + count * step]
    to_source = np.eye(4)
    to_source[axis, [axis, 3]] = step, start + (step - 1) / 2
    return np.moveaxis(
        slices.reshape(count, step, *slices.shape[1:]).mean(axis=1), 0, axis
    ), affine @ to_source


@pytest.fixture(scope="module")
def real(real_data, run_macaqueprep, borrow, tmp_path_factory):
    root, random = tmp_path_factory.mktemp("hard") / "bids", np.random.default_rng(0)
    borrow(root.parent / "out", "01", bids_dir=root)
    epi, brain = (
        real_volume("scans/sub-01_epi"),
        filled_mask(real_data / "scans/sub-01_epi_mask.nii.gz"),
    )
    for suffix, name in (("magnitude", "magnitude"), ("fieldmap", "b0map")):
        scan = real_volume(f"scans/sub-01_{name}")
        write(
            root,
            f"sub-01_ses-map_{suffix}",
            scan.data,
            scan.affine,
            Units="Hz",
            B0FieldIdentifier="b0",
        )
    for task, direction, spacing_s in (
        ("plus", "j", 0.5585e-3),
        ("minus", "j-", 0.5585e-3),
        ("half", "j", 0.5585e-3 / 2),
    ):
        fields = {
            "PhaseEncodingDirection": direction,
            "EffectiveEchoSpacing": spacing_s,
            "B0FieldSource": "b0",
        }
        write(
            root,
            f"sub-01_ses-map_task-{task}_bold",
            frames_of(epi.data, random),
            epi.affine,
            **fields,
        )
    write(root, "sub-01_ses-whole_task-whole_bold", frames_of(epi.data, random), epi.affine)
    write(
        root,
        "sub-01_ses-syn_task-syn_bold",
        frames_of(epi.data, random),
        epi.affine,
        PhaseEncodingDirection="j",
    )
    for task, (axis, which) in SLABS.items():
        data, affine = cut(epi.data, epi.affine, axis, *third(brain, axis, which), step=2)
        write(root, f"sub-01_ses-{task}_task-{task}_bold", frames_of(data, random), affine)
    for label, name in (("mion", "mion_epi"), ("sphinx", "mion_sphinx_epi")):
        scan = real_volume(f"scans/{name}")
        write(
            root,
            f"sub-{label}_task-{label}_ce-MION_bold",
            frames_of(scan.data, random),
            scan.affine,
        )
    output = root.parent / "out"
    run_macaqueprep(root, output, "--use-syn-sdc", "--dynamic-distortion", "off")
    runs = [run for label in ("01", "mion", "sphinx") for run in quality(output, label)["runs"]]
    return output, {run["name"].split("task-")[1].split("_")[0]: run for run in runs}, brain


def test_real_field_map(real, check):
    output, runs, brain = real
    before = round(runs["plus"]["metrics"]["match_before_correction"], 3)
    after = {
        task: runs[task]["metrics"]["match_after_correction"]
        for task in ("plus", "minus", "half", "syn")
    }
    check("Real field map: match with the anatomy, uncorrected", before, ">=", 0.55)
    factors = [runs[task]["metrics"]["field_map_factor"] for task in ("plus", "minus", "half")]
    assert factors == [0.5, -0.5, 1]
    check("Real field map: match as Hz, j, once mended", after["plus"], ">", before + 0.03)
    check("Real field map: match as Hz, j-, once mended", after["minus"], ">", before + 0.03)
    check("Real field map: match as Hz, j, at half the echo spacing", after["half"], ">", before)
    check("--use-syn-sdc on that EPI: match", after["syn"], ">", before)
    shifts = [
        voxels(output / runs[task]["files"]["stat-shift_boldmap.nii.gz"])[brain]
        for task in ("syn", "half")
    ]
    check("--use-syn-sdc on that EPI: r with the field map", np.corrcoef(shifts)[0, 1], ">", 0.5)
    assert any("Check the sign" in finding["message"] for finding in runs["minus"]["findings"])


@pytest.mark.parametrize(("label", "position"), [("mion", "upright"), ("sphinx", "sphinx")])
def test_real_mion_goes_straight_to_nmt(real, check, label, position):
    run = real[1][label]
    check(
        f"Real MION EPI ({position}) to NMT: pose score", run["metrics"]["pose_score"], ">=", 0.45
    )
    check(
        f"Real MION EPI ({position}): white over grey matter",
        run["metrics"]["white_to_grey_ratio"],
        ">",
        1.06,
    )
    assert run["details"]["orientation"]["position"] == position
    assert run["verdict"] != "fail"


def test_no_real_run_is_held(real, check):
    held = [task for task, run in real[1].items() if run["details"].get("is_held")]
    check(
        f"Real EPI with maps, as slabs and with MION: held, of {len(real[1])}", len(held), "==", 0
    )


def test_real_bold_does_not_look_like_mion(real, check):
    check(
        "Real BOLD EPI: white over grey matter",
        real[1]["whole"]["metrics"]["white_to_grey_ratio"],
        "<",
        1.06,
    )


@pytest.mark.parametrize("task", SLABS)
def test_real_slab(real, check, task):
    """There is no truth here, and distortion makes each part of the brain fit differently."""
    output, runs, _ = real
    assert runs[task]["verdict"] != "fail"
    mask = nib.load(output / runs[task]["files"]["desc-brain_mask.nii.gz"])
    whole, slab = (
        read_itk_affine(output / runs[name]["files"][COREGISTRATION]) for name in ("whole", task)
    )
    points_mm = nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata()))
    apart_mm = distances_mm(whole @ np.linalg.inv(slab), np.eye(4), points_mm).mean()
    check(f"Real EPI, {task} third: distance from the whole EPI's place (mm)", apart_mm, "<", 2)


def test_simulated_slabs(nmt, run_macaqueprep, tmp_path, check):
    animal = Animal(nmt, seed=11)
    raw_writer.write_t1w(tmp_path / "bids", "1", simulate_t1w(animal, T1W_PLACEMENT).volume)
    session = make_session(
        animal,
        Placement("upright", (-12, 3, 5), (9, 30, -14), "LAS"),
        voxel_size_mm=0.75,
        bias_strength=1.0,
    )
    regions = {}
    for task, (axis, which) in SLABS.items():
        start, stop = third(session.brain, axis, which)
        data, affine = cut(session.image, session.affine, axis, start, stop, step=3)
        write(tmp_path / "bids", f"sub-1_ses-{task}_task-a_bold", session.noisy(data, 20), affine)
        places = np.indices(session.brain.shape)[axis]
        regions[task] = (places >= start) & (places < stop)
    assert run_macaqueprep(tmp_path / "bids", tmp_path / "out") == 0
    for task, region in regions.items():
        prefix = tmp_path / f"out/sub-1/ses-{task}/func/sub-1_ses-{task}_task-a"
        check(
            f"Simulated slab, {task} third: mean error (mm)",
            placement_error_mm(prefix, session, T1W_PLACEMENT, region=region),
            "<=",
            0.5,
        )
