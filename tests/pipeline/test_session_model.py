"""`--session-model` through the whole command, on six days of two coarse phantoms."""

import itertools
import json

import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Results
from macaqueprep.pipeline.dry_run import make_plan
from macaqueprep.simulate.animal import Animal
from tests.support import histories, tasks
from tests.support.histories import EVENTS
from tests.support.pages import Page

pytestmark = pytest.mark.validation

PHASES = ["Before"] * 3 + ["after"] * 3
GAINS = [1.0, 1.3, 0.75, 1.25, 0.8, 1.0]
FLAGS = {"session_model": "phase", "gain_region": "back_L"}
LEVEL = {"atlas": "PhantomCortex", "scale": 1}


def write_sessions(lab, phases=PHASES):
    rows = "".join(f"{day};{phase}\r\n" for day, phase in enumerate(phases, start=1))
    for animal in ("sub-1", "sub-2"):
        path = lab.raw / animal / f"{animal}_sessions.tsv"
        path.write_text(f"Our days\r\nsession_id;Phase\r\n{rows}")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A lesion halves the response of back_R, and cuts the link between the front lobes."""
    with pytest.MonkeyPatch.context() as patch:
        histories.in_this_process(patch)
        lab = histories.first_study(tmp_path_factory.mktemp("days"), [])
        template, random = histories.coarse_phantom().template, np.random.default_rng(0)
        level = template.parcellations[0]
        is_left = template.grid.points_mm()[:, 0].reshape(level.labels.shape) < 0
        back, front = (
            level.labels == next(r.index for r in level.regions if r.name == name)
            for name in ("back", "front")
        )

        def slow():
            values = tasks.coloured_noise(random, (200,), 0.3)
            return lambda times_s: 2 * np.interp(times_s, 2 * np.arange(200), values)

        days = enumerate(zip(PHASES, GAINS, strict=True), start=1)
        for animal, (day, (phase, gain)) in itertools.product((1, 2), days):
            is_cut, shared = phase == "after", slow()
            response = [
                tasks.response([onset for onset, _, _ in EVENTS], 10, gain * percent, False)
                for percent in (4, 2 if is_cut else 4)
            ]
            signals = [
                (back & is_left, response[0]),
                (back & ~is_left, response[1]),
                (front & is_left, shared),
                (front & ~is_left, slow() if is_cut else shared),
            ]
            run = tasks.task_run(
                Animal(template, animal),
                signals,
                n_frames=50,
                voxel_size_mm=2.5,
                seed=day + 10 * (animal - 1),
            )
            events = [(onset, length, "a") for onset, length, _ in EVENTS]
            tasks.write_run(lab.raw, f"sub-{animal}_ses-0{day}_task-x", run, events)
        write_sessions(lab)
        lab.participant(**FLAGS)
        yield lab


@pytest.fixture
def lab(first, tmp_path):
    return first.copy(tmp_path / "lab")


def regions(lab, term, **which):
    table = Results(lab.output, "1").table("regions", term=term, **which)
    return table[(table["atlas"] == "PhantomCortex") & (table["scale"] == 1)].set_index("region")


def test_the_halved_response_is_found_and_the_days_gains_are_not(first):
    change = regions(first, "phaseAfterVsBefore", contrast="a")
    before = regions(first, "phaseBefore", contrast="a")["effect"]
    assert change.loc["back_R", "effect"] / before["back_R"] == pytest.approx(-0.5, abs=0.06)
    assert change.loc["back_R", "p_corrected"] < 0.01
    assert abs(change.loc["back_L", "z"]) < 3
    (path,) = first.output.glob("sub-1/func/*contrast-a_term-phaseAfterVsBefore_stat-z*.json")
    gains = json.loads(path.read_text())["SessionGains"]
    np.testing.assert_allclose(list(gains.values()), GAINS / np.mean(GAINS), rtol=0.08)


def test_a_cut_connection_is_reported_for_each_phase_with_its_change(first):
    table = Results(first.output, "1").table("connections", **LEVEL)
    row = table.set_index(["region", "other_region"]).loc["front_L", "front_R"]
    assert row["r_phaseBefore"] > 0.9 > 0.4 > abs(row["r_phaseAfter"])
    assert (row["effect"] < -1.5, row["p_corrected"] < 0.05) == (True, True)
    assert regions(first, "phaseAfterVsBefore", seed="frontL").loc["front_R", "p"] < 0.01


def test_the_dry_run_the_methods_and_the_page_tell_of_the_model(first):
    lines = "\n".join(make_plan(first.settings(**FLAGS)).lines)
    assert "Session model of sub-1_task-x: phase after - Before. A comparison of 6" in lines
    text = " ".join(Page(first.output / "sub-1.html").text.split())
    for words in ("The model phase was fitted", "divided by its gain", "a drift over time"):
        assert words in text


def test_a_corrected_table_outdates_the_result_and_the_group_level_makes_it_again(lab):
    write_sessions(lab, PHASES[::-1])
    assert "or scans.tsv changed" in " ".join(lab.record("1").reasons)
    lab.group()
    assert regions(lab, "phaseAfterVsBefore", contrast="a").loc["back_R", "effect"] > 0.5
    assert "changed" not in " ".join(lab.record("1").reasons)


@pytest.mark.parametrize(
    ("flags", "phases", "words"),
    [
        ({"session_model": "phse"}, PHASES, "Did you mean phase"),
        (FLAGS, ["before"] + ["after"] * 5, "Only one session has 'before'"),
        (FLAGS, ["before", "before", "after", "after"], "takes 5 or more"),
        (FLAGS | {"gain_region": "bak_L"}, PHASES, "--gain-region 'bak_L' is no region"),
    ],
)
def test_what_cannot_be_answered_is_refused_before_any_work(lab, flags, phases, words):
    write_sessions(lab, phases)
    with pytest.raises(MacaqueprepError, match=words):
        make_plan(lab.settings(**flags))


def test_the_long_table_has_each_runs_effect_beside_the_studys_columns(lab):
    (lab.raw / "participants.tsv").write_text("participant_id\tage\tnote\nsub-1\t7\t=1+1\n")
    lab.group()
    for results in (Results(lab.output, "1"), Results(lab.output)):
        table = results.table("effects", desc="task")
        table = table[table["participant_id"] == "sub-1"]
        rows = table[(table["region"] == "back_L") & (table["scale"] == 1)]
        assert rows["session_id"].tolist() == [f"ses-0{day}" for day in range(1, 7)]
        assert rows[["phase", "age", "note"]].to_numpy().tolist() == [
            [p, 7, "=1+1"] for p in PHASES
        ]
        assert np.corrcoef(rows["effect"], GAINS)[0, 1] > 0.95
    table = Results(lab.output, "1").table("effects", desc="connectivity")
    link = table[(table["region"] == "front_L") & (table["other_region"] == "front_R")]
    assert (np.tanh(link["effect"]) > 0.9).tolist() == [True] * 3 + [False] * 3


def test_the_group_shows_where_both_animals_lose_the_response(lab):
    lab.group()
    which = {"contrast": "a", "term": "phaseAfterVsBefore"}
    group = Results(lab.output)
    table = (
        group.table("regions", desc="agreement", **which).query("scale == 1").set_index("region")
    )
    assert table.loc["back_R", "z"] < -2.5 < table.loc["back_L", "z"]
    passing = [
        (own.image("statmap", stat="cluster", **which).get_fdata() > 0)
        & (own.image("statmap", stat="z", **which).get_fdata() < 0)
        for own in (Results(lab.output, label) for label in "12")
    ]
    counts = group.image("statmap", stat="count", desc="negative", **which).get_fdata()
    np.testing.assert_array_equal(counts, np.sum(passing, axis=0))
    assert np.sum(counts == 2) > 20
