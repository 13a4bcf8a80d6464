"""A column is read as what it is, or refused with the way to say which."""

import json
from pathlib import Path

import numpy as np
import pytest

from macaqueprep.dataset.group_columns import ListedAnimal, read_group_column
from macaqueprep.dataset.participants import participants_column
from macaqueprep.dataset.scans import natural_order
from macaqueprep.dataset.session_columns import study_columns
from macaqueprep.dataset.tables import read_table
from macaqueprep.errors import MacaqueprepError
from macaqueprep.pipeline.models.change import _in_order
from tests.support.group_models import fitter

NAMES = {"1": "lesion", "2": "control", "3": "vehicle"}


def column_of(folder, name, cells, entry=None, file="participants.tsv"):
    rows = [f"sub-{number}\t{cell}" for number, cell in enumerate(cells.split())]
    (folder / file).write_text("\n".join([f"participant_id\t{name}", *rows]))
    (folder / "participants.json").write_text(json.dumps({name.title(): entry or {}}))
    return participants_column(folder, name, []).values


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        ("lesion lesion lesion control control vehicle vehicle", {"control": "", "patient": ""}),
        ("1 1 1 2 2 3 3", NAMES),
        ("1.0 1.0 01 2.0 2.0 3.0 3.0", {code: {"Description": n} for code, n in NAMES.items()}),
        ("1 1 1 2 2 3 3 9", NAMES | {"9": "unknown"}),
    ],
)
def test_coded_groups_give_the_planted_differences_as_words_do(tmp_path, cells, levels):
    tests = fitter("group", group=column_of(tmp_path, "group", cells, {"Levels": levels}).values())
    sizes = np.array([85, 85.1, 84.9, 100.1, 99.9, 100.1, 99.9])[:, None]
    assert {e.words: test.estimate.effect[0] for e, test in tests(sizes)} == pytest.approx(
        {"group lesion - control": -15, "group vehicle - control": 0}, abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "cells", "entry", "words"),
    [
        ("group", "1 1 1 2 2 3 3", None, "is 1, 2, 3, which could be groups.*Levels.*Units"),
        ("arm", "10 10 20 20 40 40", None, "could be groups"),
        ("group", "1 1 2 2 4 4", {"Levels": NAMES}, "Line 6 .* '4' .* not among the Levels"),
        ("group", "a a b b - -", None, "Line 6 .* '-' .* write n/a"),
        ("sex", "M M F F Unknown unknown", None, "'Unknown' .* write n/a"),
        ("age", "4 ? ? ? ? 5", None, "write n/a"),
        ("age", "5y 5y 6y 6y 7y 7y", None, "Line 2 .* '5y' .* plain numbers in one unit"),
        ("age", "4 adult adult old old", None, "'adult'"),
        ("age", "4 5 72", {"Units": "years"}, "Line 4 .* No macaque has that age"),
        ("age", "4 5 48 7", None, "'48' as its age, for sub-2. No macaque has that age"),
        ("age", "4 0 5.5 7", None, "for sub-1. If the value is missing"),
        ("weight", "6.1 7400 9", None, "for sub-1. It has another unit"),
        ("score", "12 31 999 17", None, "for sub-2. If the value is missing"),
        ("group", "control lesion ctrl", None, "'ctrl' .* earlier line has 'control'"),
        ("group", "sham lesion lesioned", None, "Spell one group in one way"),
        ("weight", "950 1,070 990", None, "could be 1070 or 1.07"),
        ("date", "01/02/2024 03/02/2024", None, "order of day and month is unclear"),
        ("scandate", "240131 240201", None, "Write a date as 2026-01-31"),
        ("date", "31012024 1022024", None, "Write a date as 2026-01-31"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_way_to_say_it(tmp_path, name, cells, entry, words):
    with pytest.raises(MacaqueprepError, match=words):
        column_of(tmp_path, name, cells, entry)


@pytest.mark.parametrize(
    ("name", "cells", "entry", "expected"),
    [
        ("age", "1 1 2 2 3 3", None, [1, 1, 2, 2, 3, 3]),
        ("dose", "0 0 1 1 2 2", {"Units": "mg/kg"}, [0, 0, 1, 1, 2, 2]),
        ("age", "30 48 96 120", None, [30, 48, 96, 120]),
        ("date", "31.01.2024 2.2.2024", None, [0, 2]),
        ("date", "1/31/2024 2/1/2024", None, [0, 1]),
        ("date", "31-Jan-2024 1-Feb-2024", None, [0, 1]),
        ("scanned", "20240131 20240201 2024/3/1 2024.03.02T12:00", None, [0, 1, 30, 31.5]),
        ("age", "0 0.5 1 2", None, [0, 0.5, 1, 2]),
        ("score", "99 85 70 92", None, [99, 85, 70, 92]),
        ("lesioned", "0 1 0 1", None, [0, 1, 0, 1]),
        ("score", "12 31 17 25", None, [12, 31, 17, 25]),
        ("age", "4,5 999 6", {"Levels": {"999": "missing"}}, [4.5, 6]),
        ("field", "3T 7T", {"Levels": {"3T": "Prisma", "7T": "Terra"}}, ["3T", "7T"]),
        ("group", "6OHDA none", None, ["6OHDA", "none"]),
        ("sex", "1 2 F", {"Levels": {"1": "Male", "2": "Female"}}, ["male", "female", "female"]),
        ("group", "1 2", {"Levels": {"1": "long " * 9, "2": "long " * 8}}, ["1", "2"]),
    ],
)
def test_what_is_clear_is_read(tmp_path, name, cells, entry, expected):
    assert list(column_of(tmp_path, name, cells, entry).values()) == expected


def test_participants_may_be_a_csv_but_two_tables_must_agree(tmp_path):
    (tmp_path / "participants.xlsx").touch()
    with pytest.raises(MacaqueprepError, match=r"participants\.xlsx is not read"):
        participants_column(tmp_path, "age", [])
    assert column_of(tmp_path, "age", "4 5", file="Participants.CSV") == {"0": 4, "1": 5}
    assert column_of(tmp_path, "age", "4 5") == {"0": 4, "1": 5}
    with pytest.raises(MacaqueprepError, match="differ in their age"):
        column_of(tmp_path, "age", "4 6")


def test_a_sessions_value_goes_before_its_animals(tmp_path):
    column_of(tmp_path, "age", "3 9")
    (tmp_path / "sub-1").mkdir()
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tAge\nses-a\t4\nses-b\tn/a")
    animals = {label: ListedAnimal(tmp_path, label, "ab") for label in "01"}
    assert read_group_column(animals, "age", []) == {
        ("0", "a"): 3,
        ("0", "b"): 3,
        ("1", "a"): 4,
        ("1", "b"): 9,
    }
    with pytest.raises(MacaqueprepError, match="Did you mean age"):
        read_group_column(animals, "aeg", [])


def test_a_long_table_gets_what_the_cells_mean(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tsex\tage\nsub-1\t2\t54")
    sidecar = {"sex": {"Levels": {"1": "M", "2": "F"}}, "age": {"Units": "months"}}
    (tmp_path / "participants.json").write_text(json.dumps(sidecar))
    (tmp_path / "sub-1").mkdir()
    rows = "session_id;drug;dose;day\na;Saline;0,5;2024-01-31\nb;saline;1,25;2024-02-01"
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text(rows)
    found = study_columns(tmp_path, "1", ["sub-1_ses-a_task-x", "sub-1_ses-b_task-x"], {}, [])
    meant = {"sex": "female", "age": "4.5", "drug": "Saline", "dose": "1.25", "day": "2024-02-01"}
    assert found["sub-1_ses-b_task-x"] == meant


def of_two_sites(folder, name, *tables):
    animals = {}
    for site, (cells, entry) in zip("ab", tables, strict=True):
        (own := folder / f"site-{site}").mkdir()
        column_of(own, name, cells, entry)
        animals |= {f"{site}{n}": ListedAnimal(own, n, [None]) for n in "01"}
    return list(read_group_column(animals, name, []).values())


def test_ages_in_unlike_units_become_years(tmp_path):
    assert of_two_sites(tmp_path, "age", ("4 6", None), ("18 60", {"Units": "months"})) == [
        4,
        6,
        1.5,
        5,
    ]


def test_each_site_is_read_with_its_own_codes(tmp_path):
    codes = {"Levels": {"1": "Lesion", "2": "control"}}
    found = of_two_sites(tmp_path, "group", ("1 2", codes), ("CONTROL lesion", None))
    assert found == ["Lesion", "control", "control", "Lesion"]


@pytest.mark.parametrize(
    ("name", "first", "second", "words"),
    [
        ("dose", ("4 6", {"Units": "mg"}), ("10 14", {"Units": "ml"}), "several units"),
        ("age", ("4 6", None), ("60 72", None), "site-b: participants.tsv has 66 as its usual"),
        ("weight", ("4 6", None), ("5000 7000", None), "another unit"),
        ("group", ("ctrl lesion", None), ("control lesion", None), "in one way"),
        ("sex", ("1 2", None), ("M F", None), "has numbers as its sex"),
    ],
)
def test_sites_that_mean_other_things_by_a_column_are_refused(tmp_path, name, first, second, words):
    with pytest.raises(MacaqueprepError, match=words):
        of_two_sites(tmp_path, name, first, second)


def onsets_of(folder, onsets, duration="20"):
    rows = [f"{onset}\t{duration}" for onset in onsets]
    (folder / "events.tsv").write_text("\n".join(["onset\tduration", *rows]))
    return read_table(folder / "events.tsv", "onset").numbers("onset")


@pytest.mark.parametrize(
    ("onsets", "duration", "expected"),
    [
        ("950 1,070", "20", None),
        ("950 1.070", "20", None),
        ("1,070 1,090", "0.5", None),
        ("12 14,125", "0,5", [12, 14.125]),
        ("12 13,5 14,125", "20", [12, 13.5, 14.125]),
        ("0 1,070 12,345", "20", [0, 1.07, 12.345]),
        ("1.070 120 130.125", "20", [1.07, 120, 130.125]),
    ],
)
def test_a_mark_before_three_digits_needs_another_value_to_explain_it(
    tmp_path, onsets, duration, expected
):
    if expected:
        assert onsets_of(tmp_path, onsets.split(), duration) == expected
    else:
        with pytest.raises(MacaqueprepError, match=r"could be 1070 or 1\.07"):
            onsets_of(tmp_path, onsets.split(), duration)


def test_onsets_in_any_locale_are_right_or_refused(tmp_path):
    random = np.random.default_rng(0)
    n_read = 0
    for _ in range(200):
        decimals = random.integers(4)
        onsets = np.sort(random.uniform(100, 2000, 20)).round(decimals)
        grouping = random.choice(["", ","])
        marks = str.maketrans(",.", random.choice([",.", ".,"]))
        written = [f"{onset:{grouping}.{decimals}f}".translate(marks) for onset in onsets]
        try:
            assert onsets_of(tmp_path, written) == onsets.tolist()
            n_read += 1
        except MacaqueprepError:
            assert grouping
    assert n_read > 80


@pytest.mark.parametrize(
    ("file", "text", "order", "severity"),
    [
        (
            "sessions",
            "session_id\tacq_time\nses-a\t2024-06-10T10:00:00\nses-b\t2024-01-10\n",
            "b a",
            None,
        ),
        ("sessions", "session_id;Scan date\na;13.01.2025\nb;14.12.2024\n", "b a", None),
        ("sessions", "session_id\tmonths_post\nses-1y\t12\nses-3m\t3\n", "3m 1y", None),
        (
            "scans",
            "filename\tacq_time\nses-a/anat/sub-1_ses-a_run-1_T1w.nii\t2024-06-10\n"
            "ses-b/anat/sub-1_ses-b_T1w.nii\t2024-01-10\n",
            "b a",
            None,
        ),
        ("sessions", "session_id\tdose\nses-postop\t1\nses-preop\t2\n", "preop postop", "note"),
        ("sessions", "session_id\n", "baseline 3m 1y", "note"),
        ("sessions", "session_id\n", "day2 day10", "note"),
        ("sessions", "session_id\n", "20231201 20240105", "note"),
        ("sessions", "session_id\n", "050124 011223", "warn"),
        ("sessions", "session_id\n", "intact1 intact2 acute", "note"),
        ("sessions", "session_id\n", "3m 1y", "warn"),
    ],
)
def test_change_counts_from_the_earliest_session(tmp_path, file, text, order, severity):
    (tmp_path / "sub-1").mkdir()
    (tmp_path / f"sub-1/sub-1_{file}.tsv").write_text(text)
    names = sorted(
        (f"sub-1_ses-{label}" for label in order.split()), key=lambda n: natural_order(Path(n))
    )
    found, findings = _in_order(names, study_columns(tmp_path, "1", names, {}, []))
    assert [own.severity for own in findings] == [severity] * bool(severity)
    assert severity == "warn" or found[0] == f"sub-1_ses-{order.split()[0]}"
