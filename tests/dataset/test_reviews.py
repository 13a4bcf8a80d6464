import contextlib
import os

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from macaqueprep.dataset.reviews import read_reviews, refuse_stray_reviews
from macaqueprep.errors import UsageError
from macaqueprep.records.details import Judgement

HEADER = "participant_id\tscan\tdecision\tnote\n"
REJECTED = {"01": {"sub-01_task-a": Judgement("reject", "")}}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "sub-01_review.tsv",
            HEADER + "sub-01\tsub-01_task-a\treject\tn/a\nsub-01\tanatomy\tn/a\n",
        ),
        ("sub-01_review (2).tsv", HEADER + "01\ttask-a\tRejected\n"),
        (
            "Review.TSV",
            "\ufeffScan;Decision;Participant ID\r\nsub-01_task-a_bold.nii.gz;REJECT;sub-01\r\n",
        ),
    ],
)
def test_a_review_is_read_as_browsers_and_people_save_it(tmp_path, name, text):
    (tmp_path / name).write_text(text, "utf-8")
    for other in ("preview.tsv", "._sub-01_review.tsv"):
        (tmp_path / other).write_text("no table")
    assert read_reviews(tmp_path) == REJECTED


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + "sub-01\ttask-a\tdrop\n", "Line 2 of review.tsv needs"),
        (HEADER + "\ttask-a\treject\n", "Line 2 of review.tsv needs"),
        ("participant_id\tscan\nsub-01\ttask-a\n", "no column named decision"),
        ("", "no header line"),
        (HEADER + "sub-01\ttask-a\taccept\n", "Remove the one that is outdated"),
        (HEADER + "sub-01\ttask-a\tn/a\n", "Remove the one that is outdated"),
    ],
)
def test_an_unclear_review_stops_the_call(tmp_path, text, words):
    (tmp_path / "review.tsv").write_text(text)
    (tmp_path / "sub-01_review.tsv").write_text(HEADER + "sub-01\ttask-a\treject\n")
    with pytest.raises(UsageError, match=words):
        read_reviews(tmp_path)


def test_a_review_above_the_sites_is_not_passed_over(tmp_path):
    (tmp_path / "site-a").mkdir()
    (tmp_path / "site-a/dataset_description.json").touch()
    (tmp_path / "sub-01_review.tsv").write_text(HEADER)
    with pytest.raises(UsageError, match="into its site's folder"):
        read_reviews(tmp_path)


def test_another_sites_review_rejects_no_namesake(tmp_path):
    (tmp_path / "site-a").mkdir()
    text = "participant_id\tscan\tdecision\tsite\nsub-01\tanatomy\treject\tsite-b\n"
    (tmp_path / "site-a/sub-01_review.tsv").write_text(text)
    with pytest.raises(UsageError, match="is a review of site-b"):
        read_reviews(tmp_path / "site-a")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(["\t", "\n", "reject", "accept", '"', "sub-1"]) | st.text(max_size=4))
)
def test_any_text_gives_decisions_or_our_own_error(tmp_path, parts):
    (tmp_path / "review.tsv").write_text(HEADER + "".join(parts), "utf-8")
    with contextlib.suppress(UsageError):
        decisions = {j.decision for r in read_reviews(tmp_path).values() for j in r.values()}
        assert decisions <= {"", "accept", "reject"}


@pytest.mark.parametrize(
    "name",
    [
        "sub-01_review.csv",
        "sub-01_review.tsv.txt",
        "sub-01_review",
        "sub-01_reveiw.tsv",
        "decisions.csv",
        "sub-01/sub-01_review.tsv",
    ],
)
def test_a_review_counts_under_any_name_and_after_a_spreadsheet_dropped_its_zeros(tmp_path, name):
    (tmp_path / "sub-01").mkdir()
    (tmp_path / name).write_text(HEADER.replace("\t", ",") + "1,task-a,reject\n")
    assert read_reviews(tmp_path) == REJECTED


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("sub-01_review.xlsx", "PK", "is a workbook"),
        ("reveiw.ods", "PK", "is a workbook"),
        ("review.txt", "reject run 2 of sub-01", "no header line"),
        ("review.csv", HEADER + "sub-02\tsub-01_task-a\treject", "as a scan of sub-02"),
    ],
)
def test_a_review_that_cannot_be_used_stops_the_call(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(UsageError, match=words):
        read_reviews(tmp_path)


def test_a_workbook_may_stay_until_it_is_newer_than_its_table(tmp_path):
    (tmp_path / "review.xlsx").touch()
    (tmp_path / "review_notes.txt").write_text("Looked at all of them on Monday.")
    (tmp_path / "review.csv").write_text(HEADER + "sub-01\ttask-a\treject\n")
    findings = []
    assert read_reviews(tmp_path, findings) == REJECTED
    assert [f.message.split()[0] for f in findings] == ["review.xlsx", "review_notes.txt"]
    os.utime(tmp_path / "review.csv", (0, 0))
    with pytest.raises(UsageError, match="is a workbook"):
        read_reviews(tmp_path)


def test_a_review_in_the_bids_folder_must_be_in_the_output_too(tmp_path):
    text = HEADER + "sub-01\ttask-a\treject\n"
    (tmp_path / "sub-01_review.tsv").write_text(text)
    with pytest.raises(UsageError, match="lies in the BIDS folder"):
        refuse_stray_reviews(tmp_path, tmp_path / "out")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/review.tsv").write_text(text)
    refuse_stray_reviews(tmp_path, tmp_path / "out")
