"""One call on an awake animal with every kind of trouble, and on one with no anatomy."""

import json
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from macaqueprep import Settings, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Placement
from macaqueprep.spatial.itk_transforms import write_affines
from tests.support.awake import (
    make_session,
    placement_error_mm,
    read_itk_affine,
    write,
    write_field_map,
)
from tests.support.datasets import T1W_PLACEMENT
from tests.support.distortion import distort, random_field
from tests.support.measures import dice, distances_mm, quality, table, voxels
from tests.support.outside_tools import validator_errors
from tests.support.pages import Page
from tests.support.release import missing_outputs

pytestmark = pytest.mark.validation

N_FRAMES = 40
ECHO_TIMES_S = (0.01, 0.025, 0.04)
T2STAR_S = 0.03


@pytest.fixture(scope="module")
def awake(tmp_path_factory, animal, t1w, template_dir):
    root = tmp_path_factory.mktemp("awake") / "bids"
    raw_writer.write_dataset_description(root, "Awake")
    raw_writer.write_t1w(root, "1", t1w.volume)
    a = make_session(animal, Placement("sphinx", (8, 2, -3), (4, -9, 6), "LIP"))
    write_field_map(root, "sub-1_ses-a", "phasediff", a, B0FieldIdentifier="gre")
    for task, label_sign in (("mapped", -1), ("flipped", 1)):
        write(
            root,
            f"sub-1_ses-a_task-{task}_bold",
            a.seen(-1, N_FRAMES),
            a.affine,
            B0FieldSource="gre",
            **a.encoding(label_sign),
        )
    write(root, "sub-1_ses-a_task-syn_bold", a.seen(1, N_FRAMES), a.affine, **a.encoding(1))
    write(root, "sub-1_ses-a_task-paired_bold", a.seen(1, N_FRAMES), a.affine, **a.encoding(1))
    intended = ["bids::sub-1/ses-a/func/sub-1_ses-a_task-paired_bold.nii.gz"]
    write(
        root,
        "sub-1_ses-a_dir-rev_epi",
        a.seen(-1, 2),
        a.affine,
        IntendedFor=intended,
        **a.encoding(-1),
    )

    b = make_session(
        animal,
        Placement("upright", (-6, 0, 4), voxel_order="LAS"),
        has_mion=True,
        bias_strength=0.7,
    )
    sizes = np.where(np.arange(N_FRAMES) % 8 == 5, 1.5, 0.05)
    warped = [
        distort(b.image, size * random_field(b.brain, 1.5, 15, b.random), b.axis) for size in sizes
    ]
    slice_times_s = np.linspace(0, 1.9, b.image.shape[2]).tolist()
    frames = np.concatenate([b.noisy(frame) for frame in warped], axis=3)
    write(root, "sub-1_ses-b_task-fidget_cbv", frames, b.affine, SliceTiming=slice_times_s)
    write(root, "sub-1_ses-b_task-unlabelled_bold", b.noisy(b.image, N_FRAMES), b.affine)

    for number, time_s in enumerate(ECHO_TIMES_S, start=1):
        echo = a.noisy(a.image * np.exp(-time_s / T2STAR_S), N_FRAMES)
        write(
            root,
            f"sub-1_ses-c_task-echoes_ce-mion_echo-{number}_bold",
            echo,
            a.affine,
            EchoTime=time_s,
        )
    write(root, "sub-2_task-alone_bold", a.noisy(a.image, N_FRAMES), a.affine)

    start = a.run.head_to_scanner[0] @ np.linalg.inv(T1W_PLACEMENT.head_to_scanner())
    start = nib.affines.from_matvec(1.05 * np.eye(3), [2, -3, 1]) @ start
    write_affines(root.parent / "starts/sub-1_ses-c_xfm.txt", [start])
    output = root.parent / "out"
    options = {
        "use_syn_sdc": True,
        "coreg_init": root.parent / "starts",
        "output_spaces": ["Phantom:res-2", "T1w", "func"],
    }
    run_participant_level(Settings(root, output, template_dir=template_dir, **options))
    records = [run for label in "12" for run in quality(output, label)["runs"]]
    runs = {run["name"].split("task-")[1].split("_")[0]: run for run in records}

    def prefix(task):
        return output / runs[task]["source"].rsplit("/", 1)[0] / runs[task]["name"]

    def said(task):
        return " ".join(finding["message"] for finding in runs[task]["findings"])

    return SimpleNamespace(
        output=output, a=a, b=b, runs=runs, prefix=prefix, said=said, sizes=sizes
    )


@pytest.mark.parametrize(
    ("task", "sign", "limit_voxels"), [("mapped", -1, 0.2), ("paired", 1, 0.2), ("syn", 1, 0.35)]
)
def test_static_distortion_is_undone(awake, task, sign, limit_voxels):
    assert placement_error_mm(awake.prefix(task), awake.a, T1W_PLACEMENT, sign) < 1.5 * limit_voxels
    assert awake.runs[task]["verdict"] == "pass", awake.said(task)


def test_a_wrong_sign_is_mended_and_warned_of(awake):
    assert placement_error_mm(awake.prefix("flipped"), awake.a, T1W_PLACEMENT, -1) < 1.5 * 0.2
    assert awake.runs["flipped"]["metrics"]["field_map_factor"] == -1
    assert "Check the sign" in awake.said("flipped")


def test_the_written_series_is_undistorted(awake):
    mean = voxels(f"{awake.prefix('mapped')}_desc-preproc_bold.nii.gz").mean(axis=3)
    raw, brain = distort(awake.a.image, awake.a.shift(-1), awake.a.axis), awake.a.brain
    assert np.std((mean - awake.a.image)[brain]) < 0.25 * np.std((raw - awake.a.image)[brain])


def test_per_frame_warps_are_found_along_the_right_axis_and_undone(awake):
    assert awake.runs["fidget"]["details"]["dynamic_distortion"]["axis"] == "ijk"[awake.b.axis]
    assert "No sidecar gives PhaseEncodingDirection" in awake.said("fidget")
    confounds = table(f"{awake.prefix('fidget')}_desc-confounds_timeseries.tsv")
    assert np.corrcoef(confounds["dynamic_distortion"], awake.sizes)[0, 1] > 0.9
    assert confounds["censored"].sum() <= 2
    assert (
        awake.runs["fidget"]["metrics"]["tsnr_median"]
        > 0.9 * awake.runs["unlabelled"]["metrics"]["tsnr_median"]
    )
    assert [
        task for task, run in awake.runs.items() if run["details"]["dynamic_distortion"]["applied"]
    ] == ["fidget"]


def test_mion_is_read_from_names_and_checked_against_the_image(awake):
    sidecar = Path(f"{awake.prefix('fidget')}_space-Phantom_res-2_desc-preproc_bold.json")
    assert json.loads(sidecar.read_text())["ContrastAgent"] == "MION"
    assert "looks like" not in awake.said("fidget")
    assert "is not labelled as MION, but looks like it" in awake.said("unlabelled")
    assert "taken to have MION, but looks like BOLD" in awake.said("echoes")
    assert placement_error_mm(awake.prefix("unlabelled"), awake.b, T1W_PLACEMENT) < 0.4


def test_runs_of_one_session_land_on_one_another(awake):
    assert awake.runs["paired"]["details"]["aligned_to"] == "sub-1_ses-a_task-flipped"
    assert awake.runs["mapped"]["details"]["aligned_to"] == "sub-1_ses-a_task-flipped"
    name = "_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
    first, second = (
        read_itk_affine(awake.output / awake.runs[t]["files"][name[1:]])
        for t in ("mapped", "paired")
    )
    assert distances_mm(first, second, T1W_PLACEMENT.offset_mm + 20 * np.eye(3)).max() < 0.15


def test_echoes_are_combined_by_their_t2star_weights(awake):
    decay = np.exp(-np.array(ECHO_TIMES_S) / T2STAR_S)
    expected = np.average(decay, weights=ECHO_TIMES_S * decay)
    mean = voxels(f"{awake.prefix('echoes')}_desc-preproc_bold.nii.gz").mean(axis=3)
    assert np.median((mean / awake.a.image)[awake.a.brain]) == pytest.approx(expected, rel=0.005)
    assert "echo-" not in awake.runs["echoes"]["name"]


def test_a_starting_transform_serves_only_the_runs_that_it_names(awake):
    assert [task for task, run in awake.runs.items() if run["details"]["start"] == "given"] == [
        "echoes"
    ]
    assert placement_error_mm(awake.prefix("echoes"), awake.a, T1W_PLACEMENT) < 0.3


def test_each_output_space_holds_the_brain_where_it_should(awake, t1w, template):
    images = {
        s: nib.load(f"{awake.prefix('mapped')}_{s}desc-preproc_bold.nii.gz")
        for s in ("space-Phantom_res-2_", "space-T1w_", "")
    }
    assert [image.header.get_zooms()[0] for image in images.values()] == pytest.approx(
        [2, 1.5, 1.5]
    )
    np.testing.assert_allclose(images[""].affine, awake.a.affine, atol=1e-4)
    bright = images["space-T1w_"].get_fdata().mean(axis=3) > 450
    at = nib.affines.apply_affine(
        np.linalg.inv(t1w.volume.affine) @ images["space-T1w_"].affine, np.indices(bright.shape).T
    ).T
    assert (
        dice(bright, t1w.true_labels(template.brain_mask.data)[tuple(np.rint(at).astype(int))])
        > 0.93
    )
    assert validator_errors(awake.output) == []


def test_with_no_anatomy_the_run_goes_straight_to_the_template(awake, animal):
    record = quality(awake.output, "2")
    assert record["verdict"] == "warn"
    assert "no T1w scan" in record["reasons"][0]
    to_run = read_itk_affine(
        awake.output
        / awake.runs["alone"]["files"]["from-boldref_to-Phantom_mode-image_desc-coreg_xfm.txt"]
    )
    run_mm = nib.affines.apply_affine(awake.a.affine, np.argwhere(awake.a.brain))
    head_mm = nib.affines.apply_affine(np.linalg.inv(awake.a.run.head_to_scanner[0]), run_mm)
    found_mm = nib.affines.apply_affine(to_run, animal.template_points(head_mm.T).T)
    assert np.linalg.norm(found_mm - run_mm, axis=1).mean() < 1.2  # the planted warp is 1 mm


def test_reports_draw_every_picture_and_say_what_was_done(awake):
    pages = [Page(awake.output / f"sub-{label}.html") for label in "12"]
    assert [len(page.values("id", "figure")) for page in pages] == [6 + 7 * 4 + 4, 4]
    assert not any("could not be drawn" in page.text for page in pages)
    for words in (
        "Applied: phase difference",
        "Applied: reverse pair",
        "Applied along voxel axis j",
        "(1 of 7 runs)",
    ):
        assert words in pages[0].text


def test_released_files_and_columns_are_still_written(awake):
    assert missing_outputs("awake", awake.output) == []
