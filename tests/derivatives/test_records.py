"""The typed records and their JSON."""

import json
import math

import msgspec
import pytest

from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.errors import InputError
from macaqueprep.records.quality import RunRecord, SubjectRecord, read_record
from tests.support.measures import quality


@pytest.mark.parametrize("label", ["good", "bad"])
def test_a_record_that_is_read_and_written_again_is_the_same(study, label):
    again = read_subject_record(study.output, label).as_json()
    assert json.loads(json.dumps(again)) == quality(study.output, label)


def test_a_metric_that_is_no_number_is_null_and_a_count_stays_whole():
    stored = RunRecord(name="run", metrics={"snr": math.nan, "n_frames": 60}).as_json()
    assert json.dumps(msgspec.convert(stored, RunRecord).as_json()["metrics"]) == (
        '{"snr": null, "n_frames": 60}'
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [({"format_version": 99}, "a later macaqueprep"), ({"runs": [7]}, "damaged")],
)
def test_a_record_that_cannot_be_understood_is_refused(study, tmp_path, change, words):
    (tmp_path / "record.json").write_text(json.dumps(quality(study.output, "good") | change))
    with pytest.raises(InputError, match=words):
        read_record(tmp_path / "record.json", SubjectRecord)
