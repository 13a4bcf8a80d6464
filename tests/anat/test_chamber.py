"""Chambers and frames, from points whose true places the simulator's own grid gives."""

from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from macaqueprep.anat.chamber import Chamber, axis_of_tilt, fit_chamber, grid_holes, grid_turn
from macaqueprep.anat.stereotaxic import fit_frame
from macaqueprep.dataset.chamber_file import read_chamber_file
from macaqueprep.dataset.landmarks import read_landmarks
from macaqueprep.errors import InputError
from macaqueprep.simulate.grid import FILLED_HOLES, RecordingGrid
from macaqueprep.spatial.images import Grid

LEVEL = Grid((9, 9, 9), np.eye(4))
BLANK = Chamber(np.zeros(3), grid_turn(axis_of_tilt(0, 0), 0), 1.0, grid_holes((15, 15), 1, None))
EARS_AND_ORBITS_MM = np.array([[-18.0, 0, 0], [18, 0, 0], [-14, 48, 0], [14, 48, 0]])
BRAIN_MM = np.random.default_rng(0).normal([0, 8, 15], [12, 18, 9], (100, 3))
TO_SCAN = nib.affines.from_matvec(Rotation.from_rotvec([1.5, 0.3, -2]).as_matrix(), [9, -30, 4])


def clicked(seed, noise_mm, holes=FILLED_HOLES):
    random = np.random.default_rng(seed)
    outward = random.normal(size=3)
    grid = RecordingGrid(40 * outward / np.linalg.norm(outward), outward, random.normal(size=3))
    rows = np.array([(*hole, depth_mm) for hole, depth_mm in product(holes, (0, 10))], float)
    points_mm = [grid.point_mm(*row) + random.normal(0, noise_mm, 3) for row in rows]
    return grid, rows[:, :2], np.array(points_mm), np.where(rows[:, 2], np.nan, 0)


def test_a_fitted_chamber_is_as_far_off_as_it_says():
    ratios = []
    for seed in range(25):
        grid, *given = clicked(seed, 0.3)
        chamber = fit_chamber(BLANK, *given, np.zeros(3))
        (tip_mm,) = chamber.points_mm(np.array([2, -5]), np.array([35.0]))
        ratios.append(np.linalg.norm(tip_mm - grid.point_mm(2, -5, 35)) / chamber.error_mm(tip_mm))
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.3


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda holes, depths: (holes * [-1, 1], depths), "mirrored"),
        (lambda holes, depths: (holes[:, ::-1], depths), "mirrored"),
        (lambda holes, depths: (holes * 1.12, depths), "Check the pitch"),
        (lambda holes, depths: (holes, depths * np.nan), "Give each top a depth_mm"),
    ],
)
def test_wrongly_named_points_are_refused(spoil, words):
    _, holes, points_mm, depths_mm = clicked(1, 0.2)
    holes, depths_mm = spoil(holes, depths_mm)
    with pytest.raises(InputError, match=words):
        fit_chamber(BLANK, holes, points_mm, depths_mm, np.zeros(3))


@pytest.mark.parametrize("holes", [[(0, 0)] * 3, [(-6, 0), (0, 0), (6, 0)]])
def test_holes_in_one_row_could_hide_a_mirrored_grid_and_are_refused(holes):
    with pytest.raises(InputError, match="not in one row"):
        fit_chamber(BLANK, *clicked(1, 0.2, holes)[1:], np.zeros(3))


def test_an_angled_grid_is_refused():
    grid, holes, points_mm, depths_mm = clicked(1, 0.2)
    points_mm += np.outer(np.isnan(depths_mm), 10 * np.tan(np.radians(15)) * grid.axes[0])
    with pytest.raises(InputError, match=r"lean by 1\d degrees"):
        fit_chamber(BLANK, holes, points_mm, depths_mm, np.zeros(3))


def test_a_tilt_and_a_rotation_mean_what_the_manual_says():
    np.testing.assert_allclose(axis_of_tilt(45, 0), -np.sqrt([0.5, 0, 0.5]))
    np.testing.assert_allclose(
        grid_turn(axis_of_tilt(0, 0), 90).apply([1, 0, 0]), [0, 1, 0], atol=1e-9
    )
    from_behind = grid_turn(np.array([0.0, 1, 0]), 0)
    np.testing.assert_allclose(
        from_behind.apply([[1, 0, 0], [0, 1, 0]]), np.eye(3)[[0, 2]], atol=1e-9
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("centre_mm = [1, 2, 3]", "needs centre_mm with either"),
        ("centre_mm = [1, 2, 3]\naxis = [0, 0, 0]", "needs centre_mm with either"),
        ("centre_mm = [1, 2, nan]\naxis = [0, 0, 1]", "Give -1000 to 1000"),
        ("points = 'a.tsv'\nrotation_deg = 0", "can state no place"),
        ("points = 'a.tsv'\nrotation = 5", "unknown field `rotation`"),
    ],
)
def test_an_unclear_chamber_file_is_refused(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(f"space = 'T1w'\npitch_mm = 1\nsize = 9\n{text}")
    with pytest.raises(InputError, match=words):
        read_chamber_file(tmp_path / "a.toml")


@pytest.mark.parametrize("are_markers", [False, True])
def test_a_frame_is_as_far_off_as_it_says(are_markers):
    in_frame_mm = EARS_AND_ORBITS_MM + [[0, 0, 0], [0, 0, 30], [0, 0, 0], [0, 0, 0]] * np.array(
        are_markers
    )
    estimate = TO_SCAN @ nib.affines.from_matvec(
        Rotation.from_rotvec([0.1, 0, 0]).as_matrix(), [0, 3, 1]
    )
    brain_mm, ratios = nib.affines.apply_affine(TO_SCAN, BRAIN_MM), []
    for seed in range(12):
        noise_mm = np.random.default_rng(seed).normal(0, 0.3, (4, 3))
        points_mm = nib.affines.apply_affine(TO_SCAN, in_frame_mm) + noise_mm
        frame = fit_frame(points_mm, in_frame_mm if are_markers else None, estimate, brain_mm)
        apart_mm = nib.affines.apply_affine(np.array(frame.to_native), BRAIN_MM) - brain_mm
        ratios.append(np.linalg.norm(apart_mm, axis=1).mean() / frame.error_mm)
    assert 0.6 < np.mean(ratios) < 1.3


@pytest.mark.parametrize(
    ("points_mm", "words"),
    [
        (EARS_AND_ORBITS_MM[[1, 0, 3, 2]], "Check left and right"),
        (EARS_AND_ORBITS_MM * [-1, -1, 1], "Check left and right"),
        (EARS_AND_ORBITS_MM + np.outer([0, 0, 0, 5], [0, 0, 1]), "disagree by 2.5 mm"),
        (EARS_AND_ORBITS_MM[:2], "at least three"),
    ],
)
def test_wrong_landmarks_are_refused(points_mm, words):
    with pytest.raises(InputError, match=words):
        fit_frame(points_mm, None, np.eye(4), BRAIN_MM)


def test_landmarks_are_known_by_their_names_in_any_order(tmp_path):
    rows = ["Label;X;Y;Z", "Orbit (R);3;0;0", "rightEar;2,5;0;0", "L ear canal;1;0;0"]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    assert read_landmarks(tmp_path / "a.csv", LEVEL).points_mm[:, 0].tolist() == [1, 2.5, 3]
    (tmp_path / "a.csv").write_text("\n".join([*rows, "bregma;4;0;0"]))
    with pytest.raises(InputError, match="one row each"):
        read_landmarks(tmp_path / "a.csv", LEVEL)


def test_points_on_an_oblique_scan_must_name_their_viewer(tmp_path):
    """AFNI puts a voxel of this scan where a level one with the same first voxel has it."""
    turn = Rotation.from_rotvec([10, 0, 0], degrees=True).as_matrix()
    scan, voxels = Grid((9, 9, 9), nib.affines.from_matvec(turn, [5, 6, 7])), EARS_AND_ORBITS_MM[:3]
    true_mm = nib.affines.apply_affine(scan.affine, voxels)

    def read(points_mm, stated):
        rows = pd.DataFrame(points_mm, ["left_ear", "right_ear", "left_orbit"], list("xyz"))
        rows.assign(Coordinates=[stated, "", ""]).to_csv(tmp_path / "a.csv", index_label="name")
        return read_landmarks(tmp_path / "a.csv", scan).points_mm

    np.testing.assert_allclose(read(true_mm, "ras"), true_mm)
    np.testing.assert_allclose(read((voxels + np.array([5, 6, 7])) * [-1, -1, 1], "Afni"), true_mm)
    with pytest.raises(InputError, match="The scan is oblique"):
        read(true_mm, "")
