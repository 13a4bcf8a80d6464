"""Calls written for fMRIPrep are taken, and told what is done instead."""

import shlex

import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.cli.main import main
from macaqueprep.cli.parser import build_parser, settings_from
from macaqueprep.dataset import raw_writer
from macaqueprep.settings.config_file import read_config
from tests.support.datasets import save


def parsed(line):
    return settings_from(build_parser().parse_args(shlex.split(line)))


@pytest.mark.parametrize(
    "line",
    [
        "in out participant --cifti-output 91k --use-syn-sdc warn",
        "--cifti-output 170k --use-syn-sdc error in out participant",
        "in out --cifti_output=91k --use-syn-sdc=warn participant",
        "--cifti-output in --use-syn-sdc warn out participant",
    ],
)
def test_a_value_after_a_switch_means_the_switch(line):
    assert parsed(line) == Settings("in", "out", cifti_output=True, use_syn_sdc=True)


@pytest.mark.parametrize("name", ["in", "91k", "warn"])
@pytest.mark.parametrize("flag", ["--cifti-output", "--use-syn-sdc"])
def test_a_switch_never_swallows_a_folder(flag, name):
    assert parsed(f"{flag} {name} out participant").bids_dir.name == name
    assert parsed(f"raw {flag} {name} participant").output_dir.name == name


@pytest.mark.parametrize("words", ["--cifti-output 32k", "--use-syn-sdc=91k", "--ignore sbrefs"])
def test_other_values_are_refused(words):
    with pytest.raises(SystemExit):
        parsed(f"in out participant {words}")


def test_python_and_the_settings_file_take_the_same_values(tmp_path):
    path = tmp_path / "flags.toml"
    path.write_text('cifti-output = "91k"\nuse-syn-sdc = "warn"\nignore = ["sbref"]\n')
    plain = Settings("in", "out", cifti_output=True, use_syn_sdc=True, ignore="sbref")
    assert read_config(path).applied_to(Settings("in", "out")) == plain
    assert Settings("in", "out", cifti_output="91k", use_syn_sdc="warn", ignore="sbref") == plain
    with pytest.raises(MacaqueprepError, match="Give warn or error"):
        Settings("in", "out", use_syn_sdc="no")


@pytest.fixture
def said(tmp_path, template_dir, capsys):
    """The notes of a call on an animal that fails its first check, so that nothing is processed."""
    raw_writer.write_dataset_description(tmp_path / "raw", "Flags")
    save(tmp_path / "raw/sub-1/anat/sub-1_T1w.nii.gz", np.ones((9, 9, 9))).write_bytes(b"cut")

    def notes(words):
        folders = [
            tmp_path / "raw",
            tmp_path / "out",
            "participant",
            "--template-dir",
            template_dir,
        ]
        main([*map(str, folders), *words.split()])
        lines = capsys.readouterr().out.splitlines()
        return "\n".join(line for line in lines if line.startswith("note: "))

    return notes


@pytest.mark.parametrize("mode", ["", "--dry-run"])
def test_the_call_says_what_is_done_instead(said, mode):
    notes = said(f"--cifti-output 91k --use-syn-sdc warn --ignore sbref t2w despike {mode}")
    for words in ("template's own mesh", "goes on with a warning", "own frames", "T2w scans"):
        assert words in notes
    assert "despike" not in notes


def test_only_a_resolution_that_could_be_an_index_gets_a_note(said):
    assert "voxels of 2 mm. In fMRIPrep" in said("--dry-run --output-spaces Phantom:res-02")
    assert said("--dry-run --output-spaces Phantom:res-2mm:res-1.5:res-native T1w") == ""
