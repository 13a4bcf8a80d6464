"""Who is held, and what the records say of it, for any mix of faults and decisions."""

import json

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macaqueprep import MacaqueprepError, Results, __version__
from macaqueprep.analysis.duplicates import image_digests
from macaqueprep.derivatives.quality_record import write_subject_record
from macaqueprep.pipeline.models.cohort import hold_copies
from macaqueprep.records import names
from macaqueprep.records.details import Judgement, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.migrations import migrate
from macaqueprep.records.quality import (
    AnatomyRecord,
    RunRecord,
    SubjectRecord,
    TemplateCopy,
    as_record,
)
from macaqueprep.records.reviews import limit_acceptances, mark_left_out
from tests.support.datasets import save

RUN = "sub-1_task-a"
STATES = {
    "sound": [],
    "doubtful": [Finding("warn", "tsnr", "It is noisy.")],
    "faulty": [Finding("warn", "series", "It is mirrored. Mend it.", holds=True)],
    "failed": [Finding("warn", "series", "Mend it.", holds=True), Finding("fail", "pose", "No.")],
}
DECISIONS = st.sampled_from([None, "", "accept", "reject"])


def animal_with(anatomy="sound", run="sound", label="1", version=__version__):
    details = RunDetails(anatomy="anatomy", macaqueprep_version=version, censor_limits={"enorm": 1})
    return SubjectRecord(
        label=label,
        anatomies=[AnatomyRecord(name="anatomy", findings=list(STATES[anatomy]))],
        runs=[RunRecord(name=f"sub-{label}_task-a", findings=list(STATES[run]), details=details)],
        template=TemplateCopy("T"),
    )


@given(
    st.sampled_from(["sound", "doubtful", "faulty"]),
    st.sampled_from(list(STATES)),
    st.lists(st.tuples(DECISIONS, DECISIONS), min_size=1, max_size=3),
)
def test_a_run_counts_only_if_each_fault_under_it_is_accepted(anatomy, run, reviews):
    record = animal_with(anatomy, run)
    for of_anatomy, of_run in reviews:  # each takes the place of the one before
        decisions = {"anatomy": of_anatomy, RUN: of_run}
        review = {name: Judgement(d, "") for name, d in decisions.items() if d is not None}
        mark_left_out(record.anatomies, record.runs, review)
    is_out = run == "failed" or "reject" in (of_anatomy, of_run)
    has_fault = any(
        state == "faulty" and decision != "accept"
        for state, decision in ((anatomy, of_anatomy), (run, of_run))
    )
    (scan,) = record.runs
    assert scan.is_usable == (not is_out and not has_fault)
    assert (RUN in record.held) == (has_fault and not is_out)
    told = [reason for reason in record.reasons if reason.startswith(RUN) and "is held" in reason]
    assert bool(told) == scan.is_held
    assert scan.verdict == "warn" or not scan.is_held


@pytest.mark.parametrize("first", ["sound", "faulty"])
def test_an_acceptance_does_not_cover_a_fault_that_is_found_later(first):
    def call(earlier, note, findings):
        record = animal_with(run=first)
        record.runs[0].findings += findings
        review = limit_acceptances({RUN: Judgement("accept", note)}, earlier)
        mark_left_out(record.anatomies, record.runs, review)
        return msgspec.convert(record.as_json(), SubjectRecord, strict=False)

    late = Finding("warn", "events", "They are late.", holds=True)
    accepted = call(animal_with(run=first), "fine", [])
    assert not accepted.held
    again = call(call(accepted, "fine", [late]), "fine", [late])
    assert again.held[RUN].startswith("They are late. The scan is held, since your review")
    assert not call(call(again, "the log agrees", [late]), "the log agrees", [late]).held


def test_the_record_and_the_reader_give_the_cause_and_the_remedy(tmp_path):
    record = animal_with(run="faulty")
    record.runs[0].files = {"desc-preproc_bold.nii.gz": f"sub-1/{RUN}_desc-preproc_bold.nii.gz"}
    save(tmp_path / record.files[0], np.ones((2, 2, 2, 2)))
    mark_left_out(record.anatomies, record.runs, {})
    write_subject_record(tmp_path, record)
    stored = json.loads(names.record_path(tmp_path, "1").read_text())
    assert (stored["verdict"], stored["runs"][0]["details"]["is_held"]) == ("warn", True)
    assert "It is mirrored. Mend it. The scan is held" in stored["reasons"][0]
    results = Results(tmp_path, "1")
    assert list(results.held) == [RUN]
    with pytest.warns(UserWarning, match="mirrored.*accept the scan"):
        results.image("bold")
    with pytest.raises(MacaqueprepError, match="mirrored"):
        results.time_series(task="a")
    with pytest.raises(MacaqueprepError, match=r"are: none\.$"):
        results.time_series(task="b")
    (tmp_path / "review.tsv").write_text("participant_id\tscan\tdecision\nsub-1\ttask-a\taccept\n")
    assert Results(tmp_path, "1").held == {}


@pytest.mark.parametrize("version", ["", "0.2.0"])
@pytest.mark.parametrize(
    ("message", "is_held"),
    [
        ("The run fits the mirrored anatomy better, by 2.5 standard errors.", True),
        ("The brightness of the whole brain jumps by 2.0% (SD) from frame to frame.", True),
        ("Median temporal SNR is 8.0 (expected: at least 10).", False),
    ],
)
def test_a_fault_that_a_release_only_warned_of_holds_its_stored_run(version, message, is_held):
    record = animal_with(version=version)
    record.runs[0].findings.append(Finding("warn", "series", message))
    released = record.as_json()
    del released["dataset_findings"]
    record = as_record(migrate(released), SubjectRecord)
    mark_left_out(record.anatomies, record.runs, {})
    assert record.runs[0].is_held == is_held


@pytest.mark.parametrize(("decision", "held"), [("", ["1", "2"]), ("reject", [])])
def test_a_scan_that_two_calls_filed_under_two_animals_is_held_in_both(decision, held):
    image = np.random.default_rng(0).uniform(1, 900, (9, 8, 7))
    other = image.copy()
    other[4, 4, 4] += 1
    images = {"1": image, "2": np.pad(image.T[::-1], 2), "3": other}
    animals = [animal_with(label=label) for label in images]
    for animal in animals:
        animal.runs[0].details.image_digests = image_digests([images[animal.label], 0 * image + 1])
    reviews = {"2": {"sub-2_task-a": Judgement(decision, "")}}
    hold_copies(animals, reviews)
    for animal in animals:
        mark_left_out(animal.anatomies, animal.runs, reviews.get(animal.label, {}))
    assert [animal.label for animal in animals if animal.held] == held
