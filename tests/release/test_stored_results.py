"""What each release stored, used by today's code. Installing one needs pip's package index."""

import io
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from macaqueprep import Results, __version__
from macaqueprep.dataset import raw_writer
from macaqueprep.records import names
from macaqueprep.records.quality import GroupRecord, SubjectRecord, read_record
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support import earlier_version, tasks
from tests.support.calls import differences, results_in
from tests.support.datasets import call
from tests.support.measures import quality, table, voxels
from tests.support.pages import Page
from tests.support.release import outputs

pytestmark = pytest.mark.validation

EVENTS = [(10, 16, "a"), (44, 10, "b"), (76, 16, "a")]
GROUP_MAP = "group/group_task-x_space-Phantom_contrast-d_model-fixed_stat-z_statmap.nii.gz"


def succeed(program, *arguments):
    result = call(program, *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module", params=earlier_version.COMMITS)
def old(request, tmp_path_factory, template, template_dir):
    commands, folder = earlier_version.install(request.param), tmp_path_factory.mktemp("released")
    bids, output, config = folder / "bids", folder / "out", folder / "settings.toml"
    raw_writer.write_dataset_description(bids, "Released")
    for label, runs in (("1", ["x_run-1", "x_run-2", "y"]), ("2", ["x_run-1"])):
        animal = Animal(template, int(label))
        raw_writer.write_t1w(bids, label, simulate_t1w(animal, Placement("sphinx"), 1.0).volume)
        for seed, name in enumerate(runs):
            run = tasks.task_run(animal, [], n_frames=60, voxel_size_mm=2.0, seed=seed)
            tasks.write_run(bids, f"sub-{label}_task-{name}", run, EVENTS)
    config.write_text(
        f'template-dir = "{template_dir}"\ncontrast = ["d=a - b"]\nsmoothing-fwhm = 3\n'
        'seed = ["front_L"]\nwork-dir = "work"\n'
    )
    for level in ("participant", "group"):
        succeed(commands / "macaqueprep", bids, output, level, "--config", config)
    shutil.copytree(output, pristine := folder / "pristine")
    shutil.copytree(folder / "work", folder / "pristine-work")
    return SimpleNamespace(
        commands=commands,
        bids=bids,
        output=output,
        pristine=pristine,
        config=config,
        warning=f"macaqueprep {request.param} made",
    )


@pytest.fixture
def output(old):
    """As the release left it, and where, since the work folder goes by that."""
    for name, source in (("out", "pristine"), ("work", "pristine-work")):
        shutil.rmtree(old.output.with_name(name))
        shutil.copytree(old.output.with_name(source), old.output.with_name(name))
    return old.output


@pytest.mark.parametrize("rejected", [None, "task-x_run-2"])
def test_the_group_level_and_a_review_give_the_same_maps_and_a_warning(
    old, output, tmp_path, rejected
):
    if rejected:
        review = f"participant_id\tscan\tdecision\tnote\nsub-1\t{rejected}\treject\tasleep\n"
        (output / "review.tsv").write_text(review)
    theirs = shutil.copytree(output, tmp_path / "theirs")
    succeed(old.commands / "macaqueprep", old.bids, theirs, "group")
    assert old.warning in succeed("macaqueprep", old.bids, output, "group")
    assert old.warning in Page(output / "group.html").text
    for name in differences(output, theirs):
        if "_contrast-" in name and (theirs / name).exists():
            # The effects are the same. Their error allows for weights that are estimates.
            assert "stat-effect_statmap.nii" not in name or np.allclose(
                voxels(output / name), voxels(theirs / name), atol=1e-6
            )
            if name.endswith("stat-z_statmap.nii.gz"):
                np.testing.assert_allclose(voxels(output / name), voxels(theirs / name), 0.08, 1e-4)
            if name.endswith("_regions.tsv"):
                before, now = (table(folder / name) for folder in (theirs, output))
                np.testing.assert_allclose(now["effect"], before["effect"], 1e-5, 1e-8)
                np.testing.assert_allclose(now["variance"], before["variance"], 0.06)
        elif name.endswith(".nii.gz") and (theirs / name).exists():  # its header tells AFNI more
            np.testing.assert_allclose(voxels(output / name), voxels(theirs / name), atol=1e-6)
        elif name.endswith((".gz", ".tsv")) and (theirs / name).exists():  # others are new
            assert name.endswith(("_regions.tsv", "_metrics.tsv")), name  # with more columns
            before, now = (table(folder / name) for folder in (theirs, output))
            pd.testing.assert_frame_equal(now[before.columns], before)
    assert ("is outdated, since" in Page(output / "sub-1.html").text) == bool(rejected)
    name = GROUP_MAP.replace("stat-z", "stat-effect")
    is_as_before = np.allclose(voxels(output / name), voxels(old.pristine / name), atol=1e-6)
    assert is_as_before == (rejected is None)


@pytest.mark.parametrize(("level", "name"), [("participant", "sub-1"), ("group", "group")])
def test_pages_are_rebuilt_whole_with_a_warning(old, output, level, name):
    stored = results_in(output)
    assert old.warning in succeed("macaqueprep", old.bids, output, level, "--reports-only")
    page, before = (Page(folder / f"{name}.html") for folder in (output, old.pristine))
    assert old.warning in page.text
    assert sorted(page.values("id", "figure")) == sorted(before.values("id", "figure"))
    assert all(stored[n] == data for n, data in results_in(output).items() if ".html" not in n)


def test_the_typed_records_keep_every_key_and_value(old):
    def holds(new, was):
        if isinstance(was, dict):
            return all(key in new and holds(new[key], value) for key, value in was.items())
        if isinstance(was, list):
            return len(new) == len(was) and all(map(holds, new, was))
        return new == was

    for path, kind in (
        (names.record_path(old.pristine, "1"), SubjectRecord),
        (names.group_record_path(old.pristine), GroupRecord),
    ):
        again = json.loads(json.dumps(read_record(path, kind).as_json()))
        assert holds(again, json.loads(path.read_bytes()))


def test_the_public_reader_gives_its_tables_and_maps_with_a_warning(old):
    animal, level = Results(old.pristine, "1"), {"atlas": "PhantomCortex", "scale": 1}
    with pytest.warns(UserWarning, match=old.warning):
        assert animal.time_series(task="x", run=2, **level).shape == (60, 8)
        assert animal.matrix(task="x", **level).shape == (8, 8)
        assert "peak_x_mm" in animal.table("clusters", task="x", contrast="d")
        z = Results(old.pristine).image("statmap", task="x", contrast="d", model="fixed", stat="z")
    np.testing.assert_array_equal(z.get_fdata(), voxels(old.pristine / GROUP_MAP))
    assert animal.table("morph", desc="volume", **level)["volume_mm3"].min() > 100


def test_warp_and_whereami_answer_as_they_did(old, output, tmp_path):
    (tmp_path / "points.tsv").write_text("x\ty\tz\n-12\t-14\t16\n")
    answers = []
    for tools in (old.commands / "macaqueprep-tools", "macaqueprep-tools"):
        animal, moved = ["--participant-label", "1"], tmp_path / f"moved-{len(answers)}.tsv"
        spaces = ["--from", "Phantom", "--to", "func", "--run", "task-y"]
        succeed(tools, "warp", output, tmp_path / "points.tsv", moved, *spaces, *animal)
        point = ",".join(map(str, table(moved).loc[0, ["x", "y", "z"]]))
        where = ["--derivatives", output, "--space", "func", "--run", "task-y", *animal]
        answers.append((moved.read_text(), succeed(tools, "whereami", *where, "--", point)))
    assert answers[0] == answers[1]
    assert table(io.StringIO(answers[1][1]))["region"].str.endswith("_L").all()


def test_a_second_call_with_the_old_settings_file_renews_what_it_is_asked_to(old, output):
    call_again = ["macaqueprep", old.bids, output, "participant", "--config", old.config]
    succeed(*call_again, "--participant-label", "1", "--task-id", "y")
    (reason,) = (text for text in quality(output, "1")["reasons"] if old.warning in text)
    assert "task-x_run-1" in reason
    assert "task-y" not in reason
    assert set(results_in(old.pristine)) <= set(results_in(output))
    succeed(*call_again, "--participant-label", "1")
    mixed = succeed("macaqueprep", old.bids, output, "group")
    assert f"{old.warning} sub-2" in mixed
    assert json.loads((output / GROUP_MAP).with_suffix("").with_suffix(".json").read_text())[
        "Subjects"
    ] == ["1", "2"]

    succeed(*call_again)
    assert old.warning not in succeed("macaqueprep", old.bids, output, "group")
    record = quality(output, "1")
    assert (record["macaqueprep_version"], record["settings"]["smoothing_fwhm"]) == (__version__, 3)
    now = outputs(output)
    assert [kind for kind, fields in outputs(old.pristine).items() if fields - now[kind]] == []


def test_a_study_template_still_serves(old, template_dir, tmp_path):
    study, flags = tmp_path / "study", ["--iterations", 1, "--template-dir", template_dir]
    succeed(old.commands / "macaqueprep-tools", "template", old.bids, study, *flags)
    flags = ["--participant-label", "2", "--template-dir", study]
    succeed("macaqueprep", old.bids, tmp_path / "out", "participant", *flags)
    record = quality(tmp_path / "out", "2")
    assert (record["verdict"], record["template"]["space"]) == ("pass", "Study")
