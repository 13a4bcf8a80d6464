"""Which of several field maps serves a run: that of its shim, and then the nearest in time."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from macaqueprep import Settings
from macaqueprep.dataset import sidecars
from macaqueprep.dataset.field_sources import Circumstances
from macaqueprep.pipeline.checks import check_call
from tests.dataset.test_run_metadata import ENCODED, FOR_RUN, GRE, RUN, fmap, inspect, warnings_of
from tests.support.datasets import make_tree

OLD, NEW = {"ShimSetting": [1430, -7400, 220]}, {"ShimSetting": [1430, -7400, 350]}
FORWARD = {**ENCODED, **FOR_RUN}
REVERSED = {**FORWARD, "PhaseEncodingDirection": "j"}


def at(time):
    return {"AcquisitionTime": time}


def with_maps(root, run, *maps):
    files = {fmap(f"run-{n}_phasediff"): {**GRE, **FOR_RUN, **m} for n, m in enumerate(maps, 1)}
    return inspect(root, {RUN: {**ENCODED, **run}, **files})


def stems(inputs):
    return [scan.stem.removeprefix("sub-1_") for scan in inputs.field_source.scans]


@pytest.mark.parametrize(
    ("run", "first", "second"),
    [
        (NEW | at("10:00:00"), OLD | at("10:01:00"), NEW | at("12:00:00")),
        (NEW, {}, {"ShimSetting": ["1430", "-7400.0", "350"]}),
        (NEW | at("10:00:00.5"), NEW | at("9:5:3.25"), NEW | at("10:20:00")),
        (at("23:58:00"), at("23:00:00"), at("00:03:00")),
        ({"SeriesNumber": 12}, {"SeriesNumber": 3}, {"SeriesNumber": 10}),
        tuple({"AcquisitionDateTime": f"2020-01-{d}:00:00"} for d in ("02T10", "01T10", "02T13")),
        ({}, {"EchoTime1": None}, {}),
    ],
    ids=["shim", "known shim", "time", "midnight", "series", "date", "usable"],
)
def test_the_second_map_is_chosen_when_it_suits_the_run_better(tmp_path, run, first, second):
    inputs = with_maps(tmp_path, run, first, second)
    assert (stems(inputs), warnings_of(inputs)) == (["run-2"], "")
    assert not inputs.field_source.may_be_of_another_shim


def test_times_are_read_from_the_table_of_scans(tmp_path):
    assert stems(with_maps(tmp_path, {}, {}, {})) == ["run-1"]
    rows = [
        "filename\tacq_time",
        "fmap/sub-1_run-1_phasediff.nii.gz\t1900-01-01T09:00:00",
        "fmap/sub-1_run-2_phasediff.nii.gz\t1900-01-01T11:00:00",
        "func/sub-1_task-a_bold.nii.gz\t1900-01-01T10:45:00.25",
    ]
    (tmp_path / "sub-1/sub-1_scans.tsv").write_text("\n".join(rows))
    assert stems(with_maps(tmp_path, {}, {}, {})) == ["run-2"]


def test_the_next_maps_stay_in_reserve_unless_the_shim_is_known(tmp_path):
    times = [at("10:00:00"), at("10:46:00")]
    source = with_maps(tmp_path / "a", at("10:40:00"), *times).field_source
    assert [own.scans[0].entities["run"] for own in (source, *source.rivals)] == ["2", "1"]
    shimmed = [NEW | time for time in times]
    assert not with_maps(tmp_path / "b", NEW | at("10:40:00"), *shimmed).field_source.rivals


def test_an_only_map_of_another_shim_must_prove_itself(tmp_path):
    inputs = with_maps(tmp_path, NEW, OLD)
    assert inputs.field_source.may_be_of_another_shim
    assert "another ShimSetting" in warnings_of(inputs)


@pytest.mark.parametrize(
    ("shims", "expected"),
    [
        ((OLD, OLD, NEW, NEW, OLD), ["dir-a_run-2", "dir-b_run-2"]),
        ((OLD, OLD, OLD, NEW, NEW), ["dir-b_run-2"]),
        ((OLD, OLD, OLD, OLD, NEW), ["acq-gre"]),
    ],
    ids=["pair", "half of a pair", "map"],
)
def test_pairs_are_chosen_by_shim_and_never_mix_two(tmp_path, shims, expected):
    scans = {
        "dir-a_run-1_epi": FORWARD,
        "dir-b_run-1_epi": REVERSED,
        "dir-a_run-2_epi": FORWARD,
        "dir-b_run-2_epi": REVERSED,
        "acq-gre_phasediff": GRE | FOR_RUN,
    }
    files = {fmap(n): own | shim for (n, own), shim in zip(scans.items(), shims, strict=True)}
    assert stems(inspect(tmp_path, {RUN: ENCODED | NEW, **files})) == expected


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 40_000)), min_size=1, max_size=6))
def test_no_map_is_nearer_than_the_chosen_one(maps):
    run = Circumstances(None, (1.0,), None, 20_000, None)
    others = [Circumstances(None, (float(same),), None, time_s, None) for same, time_s in maps]
    same, time_s = maps[run.by_nearness(others)[0]]
    assert same == any(own for own, _ in maps)
    assert abs(time_s - 20_000) == min(abs(t - 20_000) for own, t in maps if own == same)


def test_each_sidecar_is_read_as_often_among_many_runs_as_among_few(tmp_path, monkeypatch):
    reads, read = [], sidecars.read_text
    monkeypatch.setattr(sidecars, "read_text", lambda *given: reads.append(1) or read(*given))
    counts = []
    for runs in (range(3), range(3, 12)):
        for stem in (f"raw/sub-1/func/sub-1_task-a_run-{n}_bold" for n in runs):
            make_tree(tmp_path, f"{stem}.nii", **{f"{stem}.json": {"RepetitionTime": 2}})
        reads.clear()
        check_call(Settings(tmp_path / "raw", tmp_path / "out"))
        counts.append(len(reads) / runs.stop)
    assert counts[0] == counts[1]
