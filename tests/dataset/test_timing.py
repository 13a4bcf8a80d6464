"""When frames and slices were acquired, and which way the signal goes, from BIDS's fields."""

import contextlib
import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.pipeline.checks import check_call

SHAPE = (10, 10, 20, 30)
RUN = "sub-1_task-a_bold"


def write(root, fields, slice_axis=None, name=RUN):
    image = nib.Nifti1Image(np.ones(SHAPE, np.int16), np.eye(4))
    image.header.set_dim_info(slice=slice_axis)
    image.header["pixdim"][4] = 0
    (folder := root / "raw/sub-1/func").mkdir(parents=True, exist_ok=True)
    image.to_filename(folder / f"{name}.nii")
    (folder / f"{name}.json").write_text(json.dumps(fields))


def inspect(root, fields, slice_axis=None, name=RUN, **options):
    write(root, fields, slice_axis, name)
    (checked,) = check_call(Settings(root / "raw", root / "out", **options)).participants
    (inputs,) = checked.runs.values()
    return inputs


def warnings_of(inputs):
    return " ".join(finding.message for finding in inputs.findings if finding.severity == "warn")


def ascending(duration_s, count=20):
    return (np.arange(count) * duration_s / count).tolist()


@pytest.mark.parametrize(
    "fields",
    [
        {"RepetitionTime": 10, "DelayTime": 8},
        {"RepetitionTime": 10, "DelayTime": "8.0", "AcquisitionDuration": 310.5},
        {"RepetitionTime": 10, "AcquisitionDuration": 2},
        {"RepetitionTime": 10, "FrameAcquisitionDuration": 2, "DelayTime": 8},
        {"RepetitionTime": 10, "SliceTiming": ascending(2)},
        {"VolumeTiming": list(range(0, 300, 10)), "FrameAcquisitionDuration": 2},
        {"VolumeTiming": list(range(0, 300, 10)), "SliceTiming": ascending(2)},
    ],
)
@pytest.mark.parametrize("ignore", [[], ["slicetiming"]])
def test_every_way_to_declare_sparse_sampling_gives_the_same_times(tmp_path, fields, ignore):
    inputs = inspect(tmp_path, fields, ignore=ignore)
    timing = inputs.acquisition
    assert timing.middle_time_s == pytest.approx(1, abs=0.051)
    assert (timing.repetition_time_s, warnings_of(inputs)) == (10, "")
    assert timing.sparse_fields["DelayTime"] == pytest.approx(8)


@pytest.mark.parametrize(
    ("fields", "middle_s", "words"),
    [
        ({"SliceTiming": ascending(2 / 30)}, 1, "no scanner can do"),
        ({"SliceTiming": ascending(0.002)}, 1, "no scanner can do"),
        ({"SliceTiming": [0] * 20}, 1, "no scanner can do"),
        ({"SliceTiming": ascending(0.02), "DelayTime": 1}, 0.5, "no scanner can do"),
        ({"SliceTiming": ascending(2), "DelayTime": 1}, 0.5, "acquired in 1 s"),
        ({"DelayTime": 500}, 1, "DelayTime is not used"),
        ({"DelayTime": -1}, 1, "DelayTime is not used"),
        ({"DelayTime": 2}, 1, "DelayTime is not used"),
        ({"FrameAcquisitionDuration": 1500}, 1, "FrameAcquisitionDuration is not used"),
        ({"AcquisitionDuration": 240}, 1, "multi-shot"),
        ({"DelayTime": 1, "FrameAcquisitionDuration": 0.5}, 0.5, "Remove the wrong one"),
        ({"VolumeTiming": [0, 2, 4]}, 1, "VolumeTiming is not used"),
        ({"VolumeTiming": list(range(0, 120, 4))}, 2, "4 s apart by VolumeTiming"),
        ({"VolumeTiming": list(range(8, 68, 2))}, 1, "starts at 8 s"),
    ],
)
def test_impossible_times_warn_and_are_not_used(tmp_path, fields, middle_s, words):
    inputs = inspect(tmp_path, {"RepetitionTime": 2, **fields})
    assert (inputs.acquisition.middle_time_s, inputs.acquisition.slice_times_s) == (middle_s, None)
    assert words in warnings_of(inputs)


@pytest.mark.parametrize(
    "fields",
    [
        {"RepetitionTime": 2, "SliceTiming": [1.0] * 20, "DelayTime": 0},
        {"RepetitionTime": 2, "SliceTiming": ascending(2), "AcquisitionDuration": 71.3},
        # Simultaneous slices, whose times the scanner rounds differently.
        {"RepetitionTime": 0.15, "SliceTiming": [n % 4 * 0.0375 + n / 1e4 for n in range(20)]},
    ],
)
def test_unusual_but_true_slice_times_are_used(tmp_path, fields):
    inputs = inspect(tmp_path, fields)
    assert inputs.acquisition.slice_times_s == tuple(fields["SliceTiming"])
    assert warnings_of(inputs) == ""


def test_clustered_frames_fail_although_a_tr_is_given(tmp_path):
    onsets_s = [20 * (n // 3) + 2 * (n % 3) for n in range(30)]
    outcome = inspect(tmp_path, {"RepetitionTime": 2, "VolumeTiming": onsets_s})
    assert (outcome.severity, "uneven" in outcome.message) == ("fail", True)


@pytest.mark.parametrize("truth", [True, "true", 1])
def test_slices_that_were_corrected_are_not_shifted_again(tmp_path, truth):
    fields = {"RepetitionTime": 2, "SliceTiming": ascending(2), "SliceTimingCorrected": truth}
    unknown = inspect(tmp_path, fields)
    assert (unknown.acquisition.slice_times_s, unknown.acquisition.middle_time_s) == (None, 0.95)
    assert "Add StartTime" in warnings_of(unknown)
    known = inspect(tmp_path, {**fields, "StartTime": 0})
    assert (known.acquisition.middle_time_s, warnings_of(known)) == (0, "")


@pytest.mark.parametrize(
    ("direction", "header_axis", "count", "axis", "warns"),
    [
        (None, 0, 10, 0, False),
        (None, 1, 10, 1, False),
        (None, 0, 20, None, True),
        ("k", 0, 20, 2, False),
        ("k", 0, 10, 0, True),
        ("j", 0, 10, None, True),
    ],
)
def test_the_headers_slice_axis_counts(tmp_path, direction, header_axis, count, axis, warns):
    fields = {"RepetitionTime": 2, "SliceTiming": ascending(2, count)}
    inputs = inspect(tmp_path, {**fields, "SliceEncodingDirection": direction}, header_axis)
    timing = inputs.acquisition
    assert (timing.slice_axis if timing.slice_times_s else None) == axis
    assert bool(warnings_of(inputs)) == warns


FIELDS = [
    *("RepetitionTime", "DelayTime", "AcquisitionDuration", "FrameAcquisitionDuration"),
    *("VolumeTiming", "SliceTiming", "SliceEncodingDirection", "SliceTimingCorrected"),
    *("StartTime", "NegativeContrast", "EchoTime", "ImageType"),
]
number = st.floats(-1, 4) | st.floats() | st.integers()
value = (
    number
    | st.booleans()
    | st.text("ijk-1", max_size=2)
    | st.lists(st.floats(0, 2), min_size=20, max_size=20)
    | st.lists(number | st.none() | st.lists(number, max_size=1), max_size=3)
)


@settings(max_examples=150)
@given(st.dictionaries(st.sampled_from(FIELDS), value))
def test_whatever_a_sidecar_says_a_frame_stands_for_a_time_within_it(tmp_path_factory, fields):
    from macaqueprep.dataset.timing import read_timing
    from macaqueprep.spatial.nifti import read_header

    if not (root := tmp_path_factory.getbasetemp() / "timing").exists():
        write(root, {})
    header = read_header(root / f"raw/sub-1/func/{RUN}.nii")
    with contextlib.suppress(MacaqueprepError):
        timing = read_timing({"RepetitionTime": 2, **fields}, header, True)
        assert 0 <= timing.middle_time_s <= timing.repetition_time_s


@pytest.mark.parametrize(
    ("name", "stated", "agent", "is_mion", "is_negative", "warns"),
    [
        ("bold", True, "auto", True, True, False),
        ("cbv", "true", "auto", True, True, False),
        ("bold", False, "auto", False, False, False),
        ("ce-noMION_bold", True, "auto", True, True, True),
        ("ce-MION_bold", False, "auto", True, False, True),
        ("cbv", False, "auto", False, False, True),
        ("bold", True, "none", False, False, True),
        ("bold", "maybe", "auto", False, False, True),
    ],
)
def test_negative_contrast_is_honoured(tmp_path, name, stated, agent, is_mion, is_negative, warns):
    fields = {"RepetitionTime": 2, "NegativeContrast": stated}
    inputs = inspect(tmp_path, fields, name=f"sub-1_task-a_{name}", contrast_agent=agent)
    assert (inputs.is_mion, "NegativeContrast" in warnings_of(inputs)) == (is_mion, warns)
    assert inputs.response.is_negative == is_negative


@pytest.mark.parametrize(
    "fields",
    [
        {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]},
        {"ImageType": "ORIGINAL\\PRIMARY\\IMAGINARY"},
        {"ComplexImageComponent": "PHASE"},
        {"Units": "rad"},
    ],
)
def test_a_series_that_is_no_magnitude_is_skipped(tmp_path, fields):
    write(tmp_path, {"RepetitionTime": 2, **fields}, name="sub-1_task-b_bold")
    write(tmp_path, {"RepetitionTime": 2, "ImageType": ["ORIGINAL", "PRIMARY", "M", "FFE"]})
    (checked,) = check_call(Settings(tmp_path / "raw", tmp_path / "out")).participants
    assert list(checked.skipped) == ["sub-1_task-b"]
    assert any("part-phase" in finding.message for finding in checked.participant.findings)


def test_several_echo_times_for_one_file_warn(tmp_path):
    inputs = inspect(tmp_path, {"RepetitionTime": 2, "EchoTime": [0.014, 0.03]})
    assert "lists 2 echo times" in warnings_of(inputs)
