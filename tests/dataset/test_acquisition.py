import contextlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macaqueprep.dataset.acquisition import read_acquisition
from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.spatial.nifti import read_header
from tests.support.datasets import save


def acquisition(folder, metadata, header_tr_s=2.0, encoding="utf-8"):
    path = save(folder / "run_bold.nii", np.ones((2, 3, 4, 12)), repetition_time_s=header_tr_s)
    sidecar = folder / "run_bold.json"
    sidecar.write_text(
        metadata if isinstance(metadata, str) else json.dumps(metadata, ensure_ascii=False),
        encoding,
    )
    return read_acquisition(
        Scan(path, path.name, None, "run", "bold", (sidecar,)), read_header(path), True
    )


def warned(result):
    return [finding.check for finding in result.findings if finding.severity == "warn"]


@pytest.mark.parametrize(
    ("given_tr", "header_tr_s", "expected_s", "warns"),
    [
        (2, 2, 2, False),
        ("2.0", 2, 2, False),
        (2, 1.79, 2, True),
        (2000, 2, 2, True),
        (None, 1.5, 1.5, True),
        (2, 0, 2, False),
    ],
)
def test_the_sidecars_repetition_time_wins(tmp_path, given_tr, header_tr_s, expected_s, warns):
    result = acquisition(tmp_path, {"RepetitionTime": given_tr}, header_tr_s)
    assert (result.repetition_time_s, bool(warned(result))) == (expected_s, warns)


@pytest.mark.parametrize(
    ("text", "words"),
    [("{}", "RepetitionTime is missing"), ('{\n"a": 1,}', "line 2"), ("[]", "one JSON object")],
)
def test_unusable_metadata_is_explained(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        acquisition(tmp_path, text, header_tr_s=0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_common_encoding_reads_the_same(tmp_path, encoding):
    assert acquisition(tmp_path, {"TaskName": "éveil"}, encoding=encoding).task_name == "éveil"


def test_a_negative_slice_direction_reverses_the_times(tmp_path):
    result = acquisition(tmp_path, {"SliceTiming": [0, "0.5", 1], "SliceEncodingDirection": "j-"})
    assert (result.slice_times_s, result.slice_axis) == ((1, 0.5, 0), 1)


@pytest.mark.parametrize("times", [[0, 1], [0, 500, 1000, 1500], [0, 1, None, 1], "ascending"])
def test_slice_times_that_cannot_be_right_are_not_used(tmp_path, times):
    result = acquisition(tmp_path, {"RepetitionTime": 2, "SliceTiming": times})
    assert (result.slice_times_s, warned(result)) == (None, ["slice-timing"])


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=4),
    max_leaves=5,
)


@given(
    st.dictionaries(
        st.sampled_from(["RepetitionTime", "SliceTiming", "SliceEncodingDirection", "TaskName"]),
        anything,
    )
)
def test_any_sidecar_gives_a_plausible_result_or_our_own_error(tmp_path_factory, metadata):
    with contextlib.suppress(InputError):
        assert 0.05 <= acquisition(tmp_path_factory.getbasetemp(), metadata).repetition_time_s <= 30
