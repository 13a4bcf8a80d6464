"""Field maps, contrast labels, echoes and starting transforms, as `--dry-run` sees them."""

import numpy as np
import pytest
import SimpleITK as sitk

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.field_sources import FieldScans
from macaqueprep.dataset.run_inputs import inspect_run
from macaqueprep.settings.output_spaces import check_spaces, resolve_spaces
from tests.support.datasets import make_tree

RUN = "sub-1/func/sub-1_task-a_bold"
ENCODED = {"PhaseEncodingDirection": "j-", "EffectiveEchoSpacing": 0.001}
GRE = {"EchoTime1": 0.004, "EchoTime2": 0.006}
FOR_RUN = {"IntendedFor": "func/sub-1_task-a_bold.nii.gz"}


def inspect(root, files, **options):
    """`files` maps names without extension to sidecars."""
    sidecars = {f"{name}.json": {"RepetitionTime": 2, **fields} for name, fields in files.items()}
    make_tree(root, *(f"{name}.nii.gz" for name in files), **sidecars)
    settings = Settings(root, root.parent / "out", **options)
    (participant,) = discover(settings).participants
    return inspect_run(participant.runs[0], FieldScans(participant.field_scans), settings)


def fmap(name):
    return f"sub-1/fmap/sub-1_{name}"


def warnings_of(inputs):
    return " ".join(finding.message for finding in inputs.findings if finding.severity == "warn")


@pytest.mark.parametrize(
    "target", [FOR_RUN["IntendedFor"], [f"bids::{RUN}.nii.gz"], ["x.nii", f"{RUN}.nii"]]
)
def test_intended_for_is_followed_in_every_spelling(tmp_path, target):
    inputs = inspect(
        tmp_path,
        {RUN: ENCODED, fmap("phasediff"): {**GRE, "IntendedFor": target}, fmap("magnitude1"): {}},
    )
    source = inputs.field_source
    assert (source.kind, source.magnitude.suffix, source.echo_gap_s) == (
        "phase difference",
        "magnitude1",
        pytest.approx(0.002),
    )
    assert inputs.acquisition.phase_encoding.readout_time_s == pytest.approx(0.003)


def test_an_identifier_wins_over_intended_for_and_may_name_another_run(tmp_path):
    files = {
        RUN: {**ENCODED, "B0FieldSource": "pe", "B0FieldIdentifier": "pe"},
        "sub-1/func/sub-1_task-b_bold": {
            "PhaseEncodingDirection": "j",
            "B0FieldIdentifier": ["pe"],
        },
        fmap("phasediff"): {**GRE, **FOR_RUN},
    }
    assert (
        inspect(tmp_path, files).field_source.describe()
        == "reverse pair (sub-1_task-b_bold.nii.gz)"
    )
    assert inspect(tmp_path, files, task_id="a").field_source.kind == "reverse pair"
    assert inspect(tmp_path, files, ignore="fieldmaps").field_source is None


@pytest.mark.parametrize(
    ("run", "name", "fields", "words"),
    [
        (
            ENCODED,
            "dir-x_epi",
            {"PhaseEncodingDirection": "j", "IntendedFor": "dwi/sub-1_dwi.nii.gz"},
            None,
        ),
        (ENCODED, "phasediff", GRE, "assigned to no run"),
        (ENCODED, "phasediff", {**GRE, "IntendedFor": "func/sub-1_task-A_bold.nii"}, "to no run"),
        (ENCODED, "phasediff", FOR_RUN, "two echo times"),
        (ENCODED, "fieldmap", FOR_RUN, "needs Units"),
        (ENCODED, "dir-x_epi", {**ENCODED, **FOR_RUN}, "reverse of the run's"),
        ({"PhaseEncodingAxis": "j"}, "phasediff", {**GRE, **FOR_RUN}, "with its sign"),
        ({"PhaseEncodingDirection": "j"}, "phasediff", {**GRE, **FOR_RUN}, "TotalReadoutTime"),
        ({**ENCODED, "B0FieldSource": "gone"}, "phasediff", GRE, "'gone'"),
    ],
)
def test_a_field_map_that_cannot_serve_is_left_out_and_explained(
    tmp_path, run, name, fields, words
):
    inputs = inspect(tmp_path, {RUN: run, fmap(name): fields})
    assert inputs.field_source is None
    assert words in warnings_of(inputs) if words else not warnings_of(inputs)


@pytest.mark.parametrize(
    ("name", "fields", "expected"),
    [
        ("task-a_ce-Feraheme_bold", {}, True),
        ("task-a_acq-MION_bold", {}, True),
        ("task-a_bold", {"ContrastBolusAgent": "Molday ION, 10 mg/kg"}, True),
        ("task-a_ce-noMION_bold", {}, False),
        ("task-restPreMION_acq-environment_bold", {}, False),
        ("task-environment_bold", {"ContrastBolusIngredient": "GADOLINIUM"}, False),
    ],
)
def test_mion_labels_and_the_flag_that_overrules_them(tmp_path, name, fields, expected):
    files = {f"sub-1/func/sub-1_{name}": fields}
    assert inspect(tmp_path, files).is_mion is expected
    assert (
        inspect(tmp_path, files, contrast_agent="none" if expected else "MION").is_mion
        is not expected
    )


def test_echoes_are_ordered_by_time_and_need_it(tmp_path):
    first, second = (f"sub-1/func/sub-1_task-a_echo-{n}_bold" for n in (1, 2))
    inputs = inspect(tmp_path, {first: {"EchoTime": 0.03}, second: {"EchoTime": 0.01}})
    assert (inputs.echo_times_s, "echo-2" in inputs.header.path.name) == ((0.01, 0.03), True)
    with pytest.raises(MacaqueprepError, match="its own EchoTime"):
        inspect(tmp_path, {first: {"EchoTime": 0.03}, second: {}})


def test_a_starting_transform_is_read_as_itk_means_it(tmp_path):
    transform = sitk.Euler3DTransform((5, 6, 7), 0.2, -0.4, 1.0, (1, 2, 3))
    sitk.WriteTransform(transform, str(path := tmp_path / "start.mat"))
    start = inspect(tmp_path / "raw", {RUN: {}}, coreg_init=path).start
    np.testing.assert_allclose(
        (start @ [-9, -8, 4, 1])[:3] * [-1, -1, 1], transform.TransformPoint((9, 8, 4))
    )
    sitk.WriteTransform(sitk.ScaleTransform(3, (-1, 1, 1)), str(path))
    with pytest.raises(MacaqueprepError, match="swap the hemispheres"):
        inspect(tmp_path / "raw", {RUN: {}}, coreg_init=path)


def test_output_spaces_get_their_file_names():
    spaces = resolve_spaces(["NMT31Sym:res-native:res-1.25", "anat", "T1w", "func"], "NMT31Sym")
    assert [space.entities for space in spaces] == [
        "space-NMT31Sym_",
        "space-NMT31Sym_res-1p25_",
        "space-T1w_",
        "",
    ]
    for wrong in ("MNI152NLin6Asym", "NMT31Sym:res-0", "T1w:res-2", "NMT31Sym:den-41k", "../x"):
        with pytest.raises(MacaqueprepError, match="--output-spaces"):
            check_spaces([wrong], "NMT31Sym", ["Yerkes19"])


@pytest.mark.parametrize(("units", "factor"), [("Hz", 1), ("rad/s", 1 / (2 * np.pi))])
@pytest.mark.parametrize("echo_times", [GRE, {}])
def test_a_phase_difference_in_hertz_is_a_field(tmp_path, units, factor, echo_times):
    fields = {**echo_times, **FOR_RUN, "Units": units}
    source = inspect(tmp_path, {RUN: ENCODED, fmap("phasediff"): fields}).field_source
    assert (source.echo_gap_s, source.hertz_per_unit) == (0, pytest.approx(factor))


@pytest.mark.parametrize(
    "estimate", [{"EstimatedTotalReadoutTime": 0.03}, {"EstimatedEffectiveEchoSpacing": 0.01}]
)
def test_an_estimated_readout_time_serves_with_a_warning(tmp_path, estimate):
    philips = {"PhaseEncodingDirection": "j", **estimate}
    assert warnings_of(inspect(tmp_path, {RUN: philips})) == ""
    inputs = inspect(tmp_path, {RUN: philips, fmap("phasediff"): {**GRE, **FOR_RUN}})
    assert inputs.field_source and "estimated readout time, 0.03 s" in warnings_of(inputs)
    inputs = inspect(tmp_path, {RUN: {**philips, "TotalReadoutTime": 0.02}})
    assert (inputs.acquisition.phase_encoding.readout_time_s, warnings_of(inputs)) == (0.02, "")
