"""Whatever happens between calls, a result that is shown as current equals a fresh call's."""

import random
import shutil
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Results
from macaqueprep.dataset import raw_writer
from macaqueprep.dataset.choosing import selection_label
from macaqueprep.derivatives.journal import with_sidecars
from macaqueprep.execution.group_level import plan_group
from macaqueprep.pipeline.dry_run import make_plan
from macaqueprep.pipeline.models import animal as animal_level
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial import nifti
from macaqueprep.spatial.images import Series
from tests.support import histories, tasks
from tests.support.datasets import REPOSITORY
from tests.support.histories import EVENTS
from tests.support.measures import voxels
from tests.support.pages import Page

A, B, C = (f"sub-1_ses-{session}_task-x_run-1" for session in "abc")
OTHER = "sub-2_ses-a_task-x_run-1"
OF_ALL = "sub-1/func/*"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        histories.in_this_process(patch)
        lab = histories.first_study(tmp_path_factory.mktemp("history"), [A, B, C, OTHER])
        lab.participant()
        assert lab.group().included == ("1", "2")
        yield lab


@pytest.fixture
def lab(first, tmp_path):
    return first.copy(tmp_path / "lab")


def page(lab, name):
    return " ".join(Page(lab.output / f"{name}.html").text.split())


def said(results):
    return " ".join(reason for result in results for reason in result.reasons)


def flags_of(result):
    """Those that the random histories vary."""
    options = result.details.options
    return {
        "smoothing_fwhm": options["--smoothing-fwhm"],
        "censor_motion": options["--censor-motion"],
        "session_label": tuple(result.details.sessions),
    }


def unlike_fresh(lab):
    """The names of the results that are shown as current and differ, and the number compared."""
    current = {}
    for label in "12":
        record = lab.record(label)
        unchecked = {run.name for run in record.runs if run.details.is_unchecked}
        assert bool(unchecked) == any("could not be checked" in text for text in record.reasons)
        for result in record.results:
            if result.verdict != "fail" and not unchecked & set(result.details.inputs):
                is_doubted = result.details.why_outdated or result.details.lacks
                awaits_review = result.is_rejected and not result.files
                assert not is_doubted or result.verdict == "warn" or awaits_review
                asked = (("participant_label", label), *flags_of(result).items())
                current.setdefault(asked, []).extend([] if is_doubted else [result])
        paths = (lab.output / f"sub-{label}").rglob("*.*")
        on_disk = {str(p.relative_to(lab.output)) for p in paths if "desc-qc" not in p.name}
        assert on_disk == set(with_sidecars(lab.study().read(label).stored.files))
    unlike = []
    for asked, results in ((a, own) for a, own in current.items() if own):
        flags = dict(asked)
        present = {stem[10] for stem in lab.stems() if stem[4] == flags["participant_label"]}
        if set(flags["session_label"]) <= present:
            fresh = lab.fresh(**flags)
            theirs = {r.name: fresh.contents(r) for r in fresh.record(asked[0][1]).results}
            for own in results:
                expected = theirs.get(own.name, {})
                if own.details.is_brief:  # a call that names the session writes more
                    expected = {name: expected.get(name) for name in own.files}
                unlike += [own.name] * (lab.contents(own) != expected)
    return unlike, sum(map(len, current.values()))


def change_something(lab, chance):
    stems = lab.stems()
    stem = chance.choice(stems)
    own = [name for name in stems if name[4] == stem[4]]
    sessions = sorted({name[10] for name in own})
    what = chance.choice(["add", "rescan", "events", "remove", "reject", "rename", "delete"])
    if what == "add":
        lab.write_run(
            stem := f"{stem[:10]}{chance.choice('abcd')}_task-x_run-{chance.randint(0, 3)}"
        )
    elif what == "rescan":
        lab.write_run(stem)
    elif what == "events":
        lab.correct_events(stem, chance.uniform(8, 14))
    elif what == "reject":
        lab.reject(stem)
    elif what == "rename" and stem[4] == "1" and stem[10] in "bcd":
        lab.rename(stem[6:11], f"ses-{chance.choice([n for n in 'efghij' if n not in sessions])}")
    elif what == "remove" and len(own) > 1:
        for path in lab.raw.rglob(f"{stem}_*"):
            path.unlink()
    elif what == "delete" and len(sessions) > 1:
        shutil.rmtree(lab.raw / stem[:5] / stem[6:11])
    return f"{what} {stem}"


def call_somehow(lab, chance):
    sessions = sorted({stem[10] for stem in lab.stems() if stem[4] == "1"})
    flags = chance.choice([{}, {}, {}, {"smoothing_fwhm": 4}, {"censor_motion": 0.3}])
    what = chance.choice(["all", "sessions", "sessions", "group", "group", "none"])
    if what == "sessions":
        chosen = chance.sample(sessions, min(chance.randint(1, 2), len(sessions)))
        flags |= {"session_label": chosen, "participant_label": "1"}
    if what == "group":
        lab.group()
    elif what != "none":
        lab.participant(**flags)
    if what in ("all", "group"):
        assert not any(
            r.details.why_outdated and r.files for n in "12" for r in lab.record(n).results
        )
    return f"{what} {flags}"


def group_is_like_fresh(lab):
    """None unless it is shown as current, of animals that all have the default flags."""
    results = [result for label in "12" for result in lab.record(label).results]
    flags = {tuple(flags_of(result).values()) for result in results}
    doubts = {f.check for f in lab.group_record().findings() if f.severity != "note"}
    if flags != {(2, 0.2, ())} or doubts & {"outdated", "unchecked", "left-out"}:
        return None
    fresh = lab.fresh()
    fresh.group()
    ours, theirs = (
        [own.contents(r) for r in own.group_record().results[1:]] for own in (lab, fresh)
    )
    return ours == theirs


@pytest.mark.parametrize(
    ("seed", "n_steps"),
    [(0, 1), *(pytest.param(seed, 8, marks=pytest.mark.validation) for seed in range(1, 7))],
)
def test_random_changes_and_calls_leave_no_stale_result_shown_as_current(lab, seed, n_steps, check):
    chance, history, n_compared = random.Random(seed), [], 0
    for _ in range(n_steps):
        history += [change_something(lab, chance), call_somehow(lab, chance)]
        unlike, count = unlike_fresh(lab)
        assert (unlike, group_is_like_fresh(lab)) in (([], True), ([], None)), history
        n_compared += count
    check(f"History {seed}: results shown as current, and equal to fresh ones", n_compared, ">", 0)


def test_the_comparison_would_notice_a_stale_result(lab):
    (path,) = lab.output.glob("sub-2/func/*contrast-a_stat-z_statmap.nii.gz")
    shutil.copy(next(lab.output.glob("sub-1/func/*contrast-a_stat-z_statmap.nii.gz")), path)
    lab.correct_events(A)  # so that only the small animal is compared
    lab.correct_events(B)
    lab.correct_events(C)
    assert unlike_fresh(lab)[0] == ["sub-2_task-x task maps"]


def test_corrected_events_withdraw_the_maps_of_all_sessions_at_the_next_call_for_another(lab):
    lab.participant(session_label="b", participant_label="1")
    lab.correct_events(A)
    for lines in (make_plan(lab.settings(session_label="b")).lines, plan_group(lab.settings())):
        assert "sub-1_task-x task maps would be made again or withdrawn" in " ".join(lines)
    results = lab.participant(session_label="b", participant_label="1")
    assert f"{A}_events.tsv changed in the dataset" in said(results)
    assert not lab.maps(OF_ALL) and list(lab.output.glob("logs/superseded/sub-1/func/*statmap*"))
    assert "outdated, since sub-1 changed" in page(lab, "group")
    with pytest.raises(MacaqueprepError, match=r"Choose by: ses .* is withdrawn"):
        Results(lab.output, "1").table("regions", contrast="a")
    with pytest.warns(UserWarning, match="group's results are outdated"):
        Results(lab.output).image("statmap", contrast="a", model="fixed", stat="z")
    assert f"{A}_events.tsv changed" in said([lab.group()])
    assert not lab.maps("group/*")
    assert "It is withdrawn" in page(lab, "sub-1")
    lab.participant(session_label="a", participant_label="1")
    renewed = lab.maps(OF_ALL)
    assert "It is withdrawn" not in page(lab, "sub-1")
    lab.participant()
    assert lab.maps(OF_ALL) == renewed != {}


@pytest.mark.validation
def test_a_call_for_one_corrected_or_new_session_renews_the_maps_of_all(lab):
    lab.correct_events(A)
    lab.write_run("sub-1_ses-d_task-x_run-1")
    assert "It lacks sub-1_ses-d" in said(lab.participant(session_label="a", participant_label="1"))
    lab.participant(session_label="d")
    assert lab.maps(OF_ALL) == lab.fresh(participant_label="1").maps(OF_ALL) != {}


def test_a_deleted_session_or_animal_is_kept_and_said_until_its_outputs_go_too(first, lab):
    for name in ("sub-1/ses-c", "sub-2"):
        shutil.rmtree(lab.raw / name)
    assert f"{C} is absent, so it could not be checked" in said(lab.participant())
    assert lab.maps(OF_ALL) == first.maps(OF_ALL)
    assert f"sub-2: The raw data of {OTHER} is absent" in said([lab.group()])
    assert lab.maps("group/*") == first.maps("group/*")
    shutil.rmtree(lab.output / "sub-1/ses-c")
    assert "could not be checked" not in said(lab.participant())
    assert list(lab.record("1").results[0].details.runs) == [A, B]


@pytest.mark.validation
def test_maps_that_no_call_can_make_again_are_set_aside_and_not_overwritten(first, lab):
    shutil.rmtree(lab.raw / "sub-1/ses-c")
    assert f"It lacks {C}" in said(lab.participant(smoothing_fwhm=4, participant_label="1"))
    kept = {path.read_bytes() for path in lab.output.glob("logs/superseded/sub-1/func/*")}
    assert set(first.maps(OF_ALL).values()) <= kept


@pytest.mark.validation
def test_a_renamed_session_or_animal_counts_once(first, lab):
    lab.rename("ses-c", "ses-z")
    lab.rename("sub-2", "sub-3")
    assert "could not be checked" not in said(lab.participant())
    assert lab.maps(OF_ALL) == first.maps(OF_ALL)
    assert not list(lab.output.glob("sub-1/ses-c/*/*"))
    group = lab.group()
    assert (group.included, group.held) == (("1", "3"), {})
    assert "sub-3 has its scans" in group.left_out["2"]


@pytest.mark.parametrize("flag", ["--censor-motion", "--hrf table"])
def test_animals_that_were_processed_another_way_are_not_pooled(lab, flag):
    if flag == "--hrf table":
        for label, peak_s in (("1", 4), ("2", 6)):
            (table := lab.folder / "hrf.tsv").write_text(f"time\tvalue\n0\t0\n{peak_s}\t1\n12\t0\n")
            lab.participant(participant_label=label, hrf=table, session_label="a")
    else:
        lab.participant(participant_label="2", censor_motion=0.3)
    assert f"the other animals had another {flag}: sub-2" in said([lab.group()])
    assert not lab.maps("group/*")


def test_a_selection_of_sessions_has_names_of_its_own(first, lab):
    lab.participant(session_label=["c", "a"])
    assert lab.maps(OF_ALL) == first.maps(OF_ALL)
    results = Results(lab.output, "1")
    chosen, plain = (
        results.image("statmap", contrast="a", stat="z", **e) for e in ({"ses": "a+c"}, {})
    )
    assert "ses-a+c/func/sub-1_ses-a+c_task-x" in chosen.get_filename()
    assert "ses-" not in plain.get_filename()
    lab.group(session_label=["a", "c"])
    assert lab.subjects_of("ses-a+c*contrast-a_model-fixed_stat-z_statmap") == ["1", "2"]
    assert "Not in this result" not in said([lab.group(session_label=["a", "c"])])
    assert not list(lab.output.glob("group/group_task-*"))
    with pytest.raises(MacaqueprepError, match=r"Give ses='a\+c' for one without"):
        Results(lab.output).matrix(atlas="PhantomCortex", scale=1)
    lab.group(session_label="a", participant_label="2")  # which has no other session
    assert len(Results(lab.output).matrix(atlas="PhantomCortex", scale=1)) > 1
    days = [f"2026{n:04}" for n in range(40)]
    labels = {selection_label(own) for own in (days, days[::-1], [*days[:9], *days[10:]])}
    assert (len(labels), max(map(len, labels)) < 40) == (2, True)


@pytest.mark.validation
def test_a_run_that_another_entity_names_is_no_stand_in(lab):
    for direction in ("AP", "PA"):
        lab.write_run(f"sub-2_ses-b_task-y_dir-{direction}")
    lab.participant(participant_label="2")
    assert len(Results(lab.output, "2").matrix(atlas="PhantomCortex", scale=1, dir="PA")) > 1


@pytest.mark.validation
def test_a_filter_that_picks_sessions_or_runs_does_not_pass_for_all(first, lab):
    (path := lab.folder / "filter.json").write_text('{"bold": {"session": "b"}}')
    lab.participant(bids_filter_file=path, participant_label="1")
    assert lab.maps(OF_ALL) == first.maps(OF_ALL) and lab.maps("sub-1/ses-b/func/*")
    assert "Not in this result" not in said([lab.group()])
    for number in (2, 3):
        lab.write_run(f"sub-2_ses-a_task-x_run-{number}")
    path.write_text('{"bold": {"run": [2, 3]}}')
    lacking = f"It lacks {OTHER}. --bids-filter-file"
    assert lacking in said(lab.participant(bids_filter_file=path, participant_label="2"))
    lab.reject("sub-2_ses-a_task-x_run-3")
    lab.group()
    assert lacking in page(lab, "sub-2")
    with pytest.warns(UserWarning, match=f"lacks {OTHER}"):
        Results(lab.output, "2").table("regions", contrast="a")


@pytest.mark.validation
def test_the_group_names_an_animal_whose_runs_are_not_yet_processed(lab):
    lab.rename("task-x", "task-y")
    lab.participant(participant_label="2")
    assert "sub-1" in said([lab.group()])
    assert "No call has yet processed sub-1_ses-a_task-y" in page(lab, "sub-1")
    with pytest.warns(UserWarning, match="lacks sub-1_ses-a_task-y"):
        Results(lab.output).matrix(atlas="PhantomCortex", scale=1)


def test_archived_images_are_absent_and_not_removed(first, lab):
    next(lab.raw.rglob(f"{A}_bold.nii.gz")).unlink()
    assert f"{A} is absent" in said([lab.group()])
    assert lab.maps(OF_ALL) == first.maps(OF_ALL)


@pytest.mark.validation
def test_a_rejection_follows_its_run_to_a_new_name(lab):
    lab.reject(C)
    lab.rename("ses-c", "ses-z")
    lab.group()
    assert "no such scan" not in said(lab.participant())
    assert list(lab.record("1").results[0].details.runs) == [A, B]
    lab.rename("ses-b", "ses-c")
    assert f"rejects {C}, but that name now stands for another scan" in said(lab.participant())
    assert list(lab.record("1").results[0].details.runs) == [A]
    assert "that name now stands for another scan" in said([lab.group()])


def test_a_renamed_animal_does_not_get_its_rejected_run_back(lab):
    lab.reject(OTHER)
    lab.rename("sub-2", "sub-3")
    words = "rejects scans of sub-2, which the dataset now has as sub-3"
    with pytest.raises(MacaqueprepError, match=words):
        lab.participant()
    lab.reject(OTHER)
    lab.participant(participant_label="3")
    lab.reject(OTHER)
    with pytest.raises(MacaqueprepError, match=words):
        lab.group()


@pytest.mark.validation
def test_a_misfiled_session_that_was_moved_costs_its_true_animal_nothing(lab):
    for path in (lab.raw / "sub-1/ses-c/func").iterdir():
        (folder := lab.raw / "sub-2/ses-c/func").mkdir(parents=True, exist_ok=True)
        path.rename(folder / path.name.replace("sub-1", "sub-2"))
    shutil.rmtree(lab.raw / "sub-1/ses-c")
    lab.participant(participant_label="2")
    assert list(lab.group().held) == [C]
    assert lab.subjects_of("count_desc-combined_relmat") == ["2"]


def test_the_group_level_waits_for_a_running_call(lab, monkeypatch):
    is_writing, combine = threading.Event(), animal_level.combine_runs_task

    def slowly(*arguments):
        is_writing.set()
        time.sleep(0.5)
        return combine(*arguments)

    monkeypatch.setattr(animal_level, "combine_runs_task", slowly)
    lab.correct_events(OTHER)
    call = threading.Thread(target=lambda: lab.participant(participant_label="2"))
    call.start()
    assert is_writing.wait(60)
    assert lab.group().included == ("1", "2")
    call.join()
    during = lab.maps("group/*")
    assert lab.group_record().changed_inputs == []
    lab.group()
    assert lab.maps("group/*") == during != {}


def test_after_a_rejection_every_page_and_result_follows(first, lab):
    lab.participant(session_label="b", participant_label="1")
    of_session = lab.maps("sub-1/ses-b/func/*")
    lab.reject(B)
    for level, name in ((lab.participant, "sub-1"), (lab.group, "group")):
        level(reports_only=True)
        assert "outdated, since" in page(lab, name)
    lab.group()
    assert "1 of 3 runs were left out" in page(lab, "sub-1")
    assert "outdated, since" not in page(lab, "sub-1") + page(lab, "group")
    assert lab.maps(OF_ALL) == lab.fresh(participant_label="1").maps(OF_ALL) != first.maps(OF_ALL)
    assert not lab.maps("sub-1/ses-b/func/*")
    assert "withdrawn" not in " ".join(lab.record("1").reasons)
    lab.reject(B)
    lab.group()
    assert lab.maps(OF_ALL) | lab.maps("group/*") == first.maps(OF_ALL) | first.maps("group/*")
    assert lab.maps("sub-1/ses-b/func/*") == of_session != {}


def test_a_new_contrast_reads_no_frame(lab, monkeypatch):
    lab.participant()  # the copy's raw files have new times
    read, read_frames = [], nifti.read_frames

    def watched(header):
        read.extend([header.path.name] * (header.n_frames > 1))
        return read_frames(header)

    monkeypatch.setattr(nifti, "read_frames", watched)
    lab.participant(contrast="d=a - b")
    assert lab.maps(f"{OF_ALL}contrast-d*") and read == []
    lab.participant(participant_label="2", smoothing_fwhm=4)
    assert read == [f"{OTHER}_space-Phantom_desc-preproc_bold.nii.gz"]


@pytest.mark.validation
def test_a_node_that_lacks_the_anatomy_uses_the_stored_one(first, tmp_path):
    lab = histories.first_study(tmp_path, [A, B])
    t1w = simulate_t1w(Animal(histories.coarse_phantom().template, 1), Placement("sphinx"), 1.5)
    raw_writer.write_t1w(lab.raw, "1", t1w.volume, session="a")
    lab.participant()
    lab.correct_events(B)
    expected = lab.fresh().maps(OF_ALL)
    anatomy = lab.contents(lab.record("1").anatomies[0])
    shutil.move(lab.raw / "sub-1/ses-a", tmp_path / "elsewhere")
    assert "The raw data of anatomy, sub-1_ses-a" in said(lab.participant())
    assert (lab.maps(OF_ALL), lab.contents(lab.record("1").anatomies[0])) == (expected, anatomy)
    shutil.move(tmp_path / "elsewhere", lab.raw / "sub-1/ses-a")
    assert "could not be checked" not in said(lab.participant())
    assert lab.maps(OF_ALL) == expected


@pytest.mark.validation
def test_a_kind_of_model_in_one_module_reaches_every_level_and_leaves_with_it(lab):
    run = histories.simulated_run("1", 50)
    rising = run.series.frames * np.linspace(0.99, 1.01, 40, dtype=np.float32)[:, None, None, None]
    tasks.write_run(lab.raw, C, replace(run, series=Series(rising, run.series.affine)), EVENTS)
    with histories.with_kinds_in(REPOSITORY / "tests/support/trial_kind"):
        lab.participant()
        for session in "bc":
            lab.participant(session_label=session)
        lab.group()
        stems = ("sub-1_ses-c", "sub-1_ses-b", "sub-1", "sub-2", "group")
        name = "task-x_space-Phantom_contrast-trend_stat-effect_statmap.nii.gz"
        effects = (voxels(next(lab.output.rglob(f"{stem}_{name}"))) for stem in stems)
        rises = [np.median(effect[effect != 0]) for effect in effects]
        assert np.subtract(rises[:3], rises[1]) == pytest.approx([2, 0, 2 / 3], abs=0.3)
        assert min(rises[2:4]) < rises[4] < max(rises[2:4])
        assert "Trend: task-x" in page(lab, "sub-1") and "Trend: task-x" in page(lab, "group")
    lab.participant()
    lab.group()
    assert not [p for p in lab.output.rglob("*trend*") if "logs" not in p.parts]


def test_each_session_has_the_result_that_a_call_on_it_alone_gives(lab):
    own = lab.maps("sub-1/ses-b/func/*_space-Phantom*")
    assert own
    assert not lab.maps("sub-2/ses-a/func/*"), "an only session has the animal's result"
    assert "Each session by itself" in page(lab, "sub-1")
    assert not list(lab.output.glob("group/*ses-*"))
    lab.participant(session_label=("b",), participant_label=("1",))
    assert lab.maps("sub-1/ses-b/func/*_space-Phantom*") == own
    lab.participant()
    named = {tuple(result.details.sessions) for result in lab.record("1").named_results}
    assert named == {(), ("b",)}


def test_a_rejected_session_loses_its_result_quietly_until_it_is_taken_back(lab):
    before = lab.maps("sub-1/ses-b/func/*")
    lab.reject(B)
    lab.group()
    assert not lab.maps("sub-1/ses-b/func/*")
    assert lab.maps("sub-1/ses-a/func/*")
    assert "withdrawn" not in " ".join(lab.record("1").reasons)
    lab.reject(B)
    lab.group()
    assert lab.maps("sub-1/ses-b/func/*") == before


def test_the_group_level_can_choose_a_session_that_no_call_has_named(lab):
    lab.group(session_label=("a",))
    assert lab.subjects_of("ses-a_task-x*stat-z_statmap") == ["1", "2"]
    assert lab.subjects_of("ses-a_task-x*stat-z_desc-agreement_statmat") == ["1", "2"]


def test_a_conjunction_is_the_least_z_of_its_parts(lab):
    lab.participant(conjunction="both=A & b")
    lab.group()
    for results in (Results(lab.output, "2"), Results(lab.output)):
        a, b, both = (
            results.image("statmap", contrast=name, stat="z").get_fdata()
            for name in ("a", "b", "both")
        )
        np.testing.assert_array_equal(both, np.minimum(a, b))
    assert results.image("statmap", contrast="both", stat="count").get_fdata().max() <= 2
    with pytest.raises(MacaqueprepError, match="two or more of these with & between them: a, b"):
        lab.participant(conjunction="both=a & c")
