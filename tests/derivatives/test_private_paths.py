"""No text that is written for sharing names a folder, and all other text stays as it is."""

import json
import shlex
from pathlib import Path

import pytest

from macaqueprep.derivatives.dataset_files import write_description
from macaqueprep.derivatives.provenance import (
    equivalent_command,
    settings_as_json,
    shareable_command,
)
from macaqueprep.files.private_paths import without_folders
from macaqueprep.settings.flags import Settings


@pytest.fixture
def home(tmp_path):
    (folder := tmp_path / "Ann Lee (lab)" / "raw/sub-1/anat").mkdir(parents=True)
    (folder / "my scan.nii").touch()
    return folder.parents[2]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Denied ({}/raw/sub-1/anat/my scan.nii). Try", "Denied (.../sub-1/anat/my scan.nii). Try"),
        ("{} is full, and a/b is n/a", "... is full, and a/b is n/a"),
        ("OSError: '{}/gone/mask.nii.gz'", "OSError: '.../mask.nii.gz'"),
        ("--atlas=Mine={}/raw and /Users/ann/a.tsv", "--atlas=Mine=... and .../a.tsv"),
        ("file:///home/ann/raw", "..."),
        ('File "/home/ann/lib/steps.py", line 3', 'File ".../steps.py", line 3'),
    ],
)
def test_folders_are_taken_out_of_messages(home, text, expected):
    assert without_folders(text.format(home)) == expected


def test_other_slashes_stay():
    text = "n/a (a + b)/2 a / b a /2 V4/MT https://doi.org/10.1/x bids:raw:sub-1/anat/a </b> rad/s"
    assert without_folders(text) == text


def test_the_command_and_the_settings_keep_their_meaning_but_no_folder(home, monkeypatch):
    scan = home / "raw/sub-1/anat/my scan.nii"
    options = {"brain_mask": scan, "tissue_edits": home, "atlas": f"Mine={scan}", "work_dir": home}
    settings = Settings(home / "raw", home / "out", contrast="d=a/2 - b/2", **options)
    command = shareable_command(equivalent_command(settings, "participant"), settings)
    assert shlex.split(command)[1:3] == ["BIDS_DIR", "OUTPUT_DIR"]
    for text in (command, json.dumps(settings_as_json(settings))):
        assert "Ann" not in text and "d=a/2 - b/2" in text and "Mine=.../sub-1/anat/my" in text
    monkeypatch.chdir(home.parent)
    typed = ["macaqueprep", f"{home.name}/raw/", f"-w{home}", "--config", f"{home.name}/a.toml"]
    assert shareable_command(shlex.join(typed), settings) == (
        "macaqueprep BIDS_DIR -wWORK_DIR --config .../a.toml"
    )


@pytest.mark.parametrize(
    ("raw", "out", "link"),
    [
        ("ann/raw", "ann/raw/derivatives/prep", "../.."),
        ("ann/my raw", "ann/out", "../my%20raw"),
        ("ann/raw", "scratch/out", "sourcedata/raw"),
    ],
)
def test_the_link_to_the_raw_data_leads_through_no_other_folder(tmp_path, raw, out, link):
    write_description(tmp_path / out, tmp_path / raw)
    description = json.loads(Path(tmp_path, out, "dataset_description.json").read_text())
    assert description["DatasetLinks"] == {"raw": link}
