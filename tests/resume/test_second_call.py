"""Calls through the Python interface, on a copy of the simulated study."""

import shutil
from dataclasses import fields

import numpy as np
import pytest

import macaqueprep
from macaqueprep import Settings, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.spatial.images import Series
from macaqueprep.templates.export import save_template
from tests.support.datasets import save
from tests.support.measures import quality, table


@pytest.fixture
def output(study, tmp_path):
    return shutil.copytree(study.output, tmp_path / "out")


def test_public_interface_is_small():
    assert macaqueprep.__all__ == [
        "MacaqueprepError",
        "Results",
        "Settings",
        "__version__",
        "run_group_level",
        "run_participant_level",
    ]
    others = {name for name in dir(Settings) if name[0] != "_"} - {f.name for f in fields(Settings)}
    assert others == {"n_threads"}


@pytest.mark.validation
def test_a_narrower_call_gives_equal_files_and_keeps_the_other_runs_in_view(
    study, template_dir, output
):
    shutil.rmtree(output / "sub-good/ses-las")
    next(output.glob("sub-good/anat/*_dseg.nii.gz")).unlink()
    (result,) = run_participant_level(
        Settings(study.root, output, session_label="las", template_dir=template_dir)
    )
    assert (result.label, result.verdict, result.reasons) == ("good", "pass", ())
    for path in [
        *study.output.glob("sub-good/ses-las/func/*"),
        *study.output.glob("sub-good/anat/*.gz"),
    ]:
        assert (output / path.relative_to(study.output)).read_bytes() == path.read_bytes(), (
            path.name
        )
    assert sorted(quality(output, "good")["reasons"]) == sorted(
        quality(study.output, "good")["reasons"]
    )
    assert len(quality(output, "good")["runs"]) == 5


def test_another_template_of_the_same_name_cannot_mix_in(study, output, tmp_path):
    save_template(tmp_path / "other", draw_phantom(1, 1.0).template)
    with pytest.raises(macaqueprep.MacaqueprepError, match="another version"):
        run_participant_level(Settings(study.root, output, template_dir=tmp_path / "other"))


@pytest.mark.validation
def test_flags_and_hard_inputs(study, t1w, template_dir, tmp_path):
    """One anatomy serves several cases, to keep the suite quick."""
    root, run = tmp_path / "raw", study.runs["ras"]
    raw_writer.write_t1w(root, "1", t1w.volume.with_data(0 * t1w.volume.data), session="a")
    raw_writer.write_t1w(root, "1", t1w.volume, session="b")
    frames, affine = run.series.frames, run.series.affine
    slab_affine = run.series.grid.subgrid(np.array([0, 0, 20]), np.ones(3)).affine
    for task, series in {
        "slab": Series(frames[..., 20:], slab_affine),
        "short": Series(frames[:15], affine),
        "frozen": Series(frames[[5] * 40], affine),
        "single": Series(frames[:1], affine),
    }.items():
        raw_writer.write_bold(root, "1", series, {**run.metadata, "TaskName": task}, session="b")
    # The phantom's EPI contrast is that of a T2w.
    save(root / "sub-2/anat/sub-2_T2w.nii.gz", frames[5], affine)
    options = {"dummy_scans": 4, "ignore": ["slicetiming"], "work_dir": tmp_path / "work"}
    results = run_participant_level(
        Settings(root, tmp_path / "out", template_dir=template_dir, **options)
    )

    record = quality(tmp_path / "out", "1")
    assert record["anatomies"][0]["source"] == "sub-1/ses-b/anat/sub-1_ses-b_T1w.nii.gz"
    assert "is blank" in record["anatomies"][0]["findings"][0]["message"]
    runs = {run["name"].split("task-")[1]: run for run in record["runs"]}
    said = {task: " ".join(f["message"] for f in run["findings"]) for task, run in runs.items()}
    assert {task: run["verdict"] for task, run in runs.items()} == {
        "slab": "warn",
        "short": "fail",
        "frozen": "fail",
    }
    assert "degrees of freedom" in said["short"]
    assert "temporal SNR is 0.0" in said["frozen"]
    assert any("single_bold.nii.gz is skipped" in reason for reason in record["reasons"])
    assert runs["slab"]["metrics"]["n_non_steady"] == 4
    assert runs["slab"]["details"]["slice_timing_corrected"] is False
    series = table(
        tmp_path
        / "out"
        / runs["slab"]["files"]["atlas-PhantomCortex_scale-1_stat-mean_timeseries.tsv"]
    )
    assert series["side_L"].isna().all()
    assert series["top_L"].notna().sum() == 64
    assert results[1].verdict == "pass"
    assert "could not be drawn" not in results[1].report_path.read_text("utf-8")
    volumes_ml = [
        quality(tmp_path / "out", n)["anatomies"][0]["metrics"]["brain_volume_ml"] for n in "12"
    ]
    assert volumes_ml[1] == pytest.approx(volumes_ml[0], rel=0.05)


def test_results_that_a_later_failure_contradicts_are_set_aside(
    study, template_dir, output, tmp_path
):
    root = shutil.copytree(study.root, tmp_path / "raw")
    next(root.rglob("sub-good_*T1w.nii.gz")).write_bytes(b"")
    (result,) = run_participant_level(
        Settings(root, output, session_label="las", template_dir=template_dir)
    )
    assert not [*output.glob("sub-good/anat/*"), *output.glob("sub-good/ses-las/func/*")]
    before = [*study.output.glob("sub-good/anat/*"), *study.output.glob("sub-good/ses-las/func/*")]
    before += study.output.glob("sub-good/func/*")  # which drew on that run too
    before += study.output.glob("sub-good/ses-[rs]*/func/*desc-combined*")  # and on that anatomy
    assert set(output.glob("logs/superseded/**/*.old")) == {
        output / "logs/superseded" / f"{path.relative_to(study.output)}.old" for path in before
    }
    assert list(output.glob("sub-good/ses-ras/func/*_bold.nii.gz"))
    assert any("sub-good_ses-ras_task-rest" in reason for reason in result.reasons)
