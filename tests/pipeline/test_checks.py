"""Calls that end at the first check, which reads no image."""

import gzip
import json
import resource

import nibabel as nib
import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Settings, run_participant_level
from macaqueprep.cli.main import main
from macaqueprep.pipeline.checks import check_call
from tests.support import calls
from tests.support.datasets import call, make_tree, save
from tests.support.measures import quality
from tests.support.pages import Page

T1W, BOLD = "sub-1/anat/sub-1_T1w.nii.gz", "sub-1/func/sub-1_task-a_bold.nii.gz"


def checked(root, **options):
    (entry,) = check_call(Settings(root, root.parent / "out", **options)).participants
    return entry, [(f.severity, f.message) for _, f in entry.findings(None) if f.severity != "note"]


def claiming(shape):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_zooms([0.5] * len(shape))
    return gzip.compress(header.binaryblock + np.random.default_rng(0).bytes(5_000_000), 1)


def test_oversized_and_broken_files_are_refused_under_a_memory_cap(tmp_path, template_dir):
    root = tmp_path / "raw"
    contents = {
        "wide": (claiming((30_000, 900, 900)), "the limits are"),
        "long": (claiming((9, 9, 9, 30_000, 2)), "the limits are"),
        "hollow": (claiming((1000, 1000, 1000)), "it holds 5.0 of the 4000.0 MB"),
        "empty": (b"", "is empty"),
        "link": (None, "datalad get"),
    }
    for label, (content, _) in contents.items():
        (path := root / f"sub-{label}/anat/sub-{label}_T1w.nii.gz").parent.mkdir(parents=True)
        path.symlink_to("annex") if content is None else path.write_bytes(content)
    arguments = (root, tmp_path / "out", "participant", "--template-dir", template_dir)
    cap = calls.limited(resource.RLIMIT_AS, 2 * 10**9)
    result = call("macaqueprep", *arguments, preexec_fn=cap)
    assert (result.returncode, result.stderr) == (1, "")
    assert "load libraries" not in result.stdout
    for label, (_, words) in contents.items():
        assert words in result.stdout.partition("report ...")[0]
        assert words in quality(tmp_path / "out", label)["reasons"][0]
        assert words in Page(tmp_path / f"out/sub-{label}.html").text


def test_each_site_gets_its_own_folder_so_that_labels_do_not_collide(tmp_path, template_dir):
    for site in ("site-a", "site-b"):
        make_tree(tmp_path / "raw" / site, T1W).joinpath(T1W).write_bytes(site.encode())
    results = run_participant_level(
        Settings(tmp_path / "raw", tmp_path / "out", template_dir=template_dir)
    )
    assert [(r.site, r.label, r.report_path) for r in results] == [
        (site, "1", tmp_path / "out" / site / "sub-1.html") for site in ("site-a", "site-b")
    ]
    description = json.loads((tmp_path / "out/site-b/dataset_description.json").read_text())
    assert description["DatasetLinks"]["raw"].endswith("raw/site-b")


@pytest.mark.parametrize("shape", [(4, 4, 4), (4, 4, 4, 9)])
def test_a_short_run_is_skipped_and_alone_is_no_success(tmp_path, shape):
    save(tmp_path / "raw" / BOLD, np.ones(shape))
    with pytest.raises(MacaqueprepError, match=r"Nothing to process.*a run needs 10"):
        checked(tmp_path / "raw")
    entry, ((severity, message),) = checked(make_tree(tmp_path / "raw", T1W))
    assert (entry.runs, severity) == ({}, "warn")
    assert "task-a_bold.nii.gz is skipped" in message


@pytest.mark.parametrize(
    ("direction", "n_frames", "n_runs", "words"),
    [("j-", 3, 1, None), ("j-", 12, 2, None), ("j", 3, 1, "is the reverse of the run's")],
)
def test_a_reversed_run_in_func_serves_as_the_pair(tmp_path, direction, n_frames, n_runs, words):
    name = "sub-1/func/sub-1_task-a_acq-RevPol_bold"
    sidecars = {
        "bold.json": {"RepetitionTime": 2, "PhaseEncodingDirection": "j"},
        f"{name}.json": {"PhaseEncodingDirection": direction},
    }
    root = make_tree(tmp_path / "raw", T1W, BOLD, **sidecars)
    save(root / f"{name}.nii.gz", np.ones((4, 4, 4, n_frames)))
    entry, findings = checked(root)
    assert len(entry.runs) == n_runs
    if words:
        assert words in findings[-1][1]
    else:
        (tmp_path / "only.json").write_text('{"bold": {"acquisition": null}}')
        (inputs,) = checked(root, bids_filter_file=tmp_path / "only.json")[0].runs.values()
        assert (findings, inputs.field_source.kind) == ([], "reverse pair")
        assert all(i.field_source.scans[0] != run.echoes[0] for run, i in entry.runs.items())


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "gives PhaseEncodingDirection"),
        ({"PhaseEncodingDirection": "AP"}, "it is 'AP'"),
        ({"PhaseEncodingAxis": "j"}, "the sign of"),
        ({"PhaseEncodingDirection": "j"}, "TotalReadoutTime"),
    ],
)
def test_missing_metadata_is_said_and_fails_nothing(tmp_path, fields, words):
    root = make_tree(tmp_path / "raw", T1W, BOLD, **{"bold.json": {"RepetitionTime": 2, **fields}})
    entry, warnings = checked(root)
    notes = " ".join(finding.message for _, finding in entry.findings(None))
    assert (warnings, words in notes, "SliceTiming" in notes) == ([], True, True)


def test_a_labelled_flair_alone_fails_and_a_t1_flair_does_not(tmp_path):
    entry, ((severity, message),) = checked(
        make_tree(tmp_path / "a", "sub-1/anat/sub-1_acq-FLAIR_T1w.nii", "sub-1/anat/sub-1_T2w.nii")
    )
    assert (entry.has_usable_scans, severity, "not T1-weighted" in message) == (False, "fail", True)
    sidecar = {"T1w.json": {"SeriesDescription": "Ax T1 FLAIR", "EchoTime": 3.1}}
    assert checked(make_tree(tmp_path / "b", T1W, **sidecar))[1] == []


def test_a_voxel_scale_reaches_the_scans_that_it_names(tmp_path):
    root = make_tree(tmp_path / "raw", T1W, BOLD)
    for scales, expected_mm in (
        (0.5, [0.5, 0.5]),
        (["anat=0.5"], [0.5, 1]),
        ([2, "func=3"], [2, 3]),
    ):
        entry, _ = checked(root, voxel_scale=scales)
        headers = [*entry.anatomies.values(), *(inputs.header for inputs in entry.runs.values())]
        assert [header.grid.voxel_size_mm[0] for header in headers] == expected_mm
    with pytest.raises(MacaqueprepError, match="--voxel-scale"):
        checked(root, voxel_scale="t1=-1")


def test_a_dry_run_shows_every_finding_of_every_participant(tmp_path, template_dir, capsys):
    names = (T1W, "sub-2/anat/sub-2_run_1_T1w.nii", "sub-2/func/sub-2_task-=cmd_bold.nii")
    root = make_tree(tmp_path / "raw", *names, "sub-3/anat/sub-3_t1w.nii")
    flags = ["participant", "--dry-run", "--glm", "--template-dir", str(template_dir)]
    assert main([str(root), str(tmp_path / "out"), *flags]) == 0
    warnings = [line for line in capsys.readouterr().out.splitlines() if "warn: " in line]
    for words in (
        "no dataset_description.json",
        "'run_1', which is no BIDS entity",
        "'task-=cmd'",
        "sub-3/anat/sub-3_t1w.nii",
        "RepetitionTime is missing",
        "no events.tsv",
    ):
        assert any(words in line for line in warnings), words
