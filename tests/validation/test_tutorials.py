"""Each tutorial, followed to the letter. It needs no validation data."""

import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from macaqueprep import Results
from macaqueprep.pipeline.tools.tutorials import FACE_PATCH_MM
from tests.support.datasets import REPOSITORY, call, save
from tests.support.manual import code_blocks, follow_tutorial, unprinted_lines

pytestmark = pytest.mark.validation


def follow(name, folder):
    for shown, printed in follow_tutorial(REPOSITORY / f"docs/tutorial-{name}.md", folder):
        assert unprinted_lines(shown, printed) == [], printed[-3000:]
    return folder / name / "out"


@pytest.fixture(scope="module")
def awake(tmp_path_factory):
    return follow("awake", tmp_path_factory.mktemp("tutorial"))


def test_the_awake_tutorial_finds_the_planted_patch(awake, check):
    clusters = Results(awake, "01").table("clusters", contrast="faceArea")
    peak_mm = clusters.loc[0, ["peak_x_mm", "peak_y_mm", "peak_z_mm"]].to_numpy(float)
    distance_mm = np.linalg.norm(peak_mm - FACE_PATCH_MM)
    check("Awake tutorial: its peak from the patch's centre (mm)", distance_mm, "<", 5)


def test_the_lines_that_threshold_a_task_map_keep_the_patch(awake, monkeypatch):
    monkeypatch.chdir(awake.parent)
    code = next(
        text for kind, text in code_blocks(REPOSITORY / "docs/tasks.md") if kind == "python"
    )
    exec(code.replace("NMT31Sym", "Phantom"), {})
    image = nib.load("thresholded.nii.gz")
    z = image.get_fdata()
    centre = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), FACE_PATCH_MM))
    assert z[*centre.astype(int)] > 3
    assert np.abs(z[z != 0]).min() > 1.96


def test_the_resting_tutorial_finds_the_planted_networks(tmp_path, check):
    matrix = Results(follow("rest", tmp_path)).matrix(atlas="PhantomCortex", scale=1)
    lobes = np.array([name.partition("_")[0] for name in matrix])
    is_network = lobes == lobes[:, None]
    check("Resting tutorial: lowest r in a network", matrix.to_numpy()[is_network].min(), ">", 0.8)
    check("And the largest between two", np.abs(matrix.to_numpy()[~is_network]).max(), "<", 0.3)


def test_the_dcm2bids_recipe_gives_a_dataset_with_mion_and_a_field_map(tmp_path, template_dir):
    """From what dcm2niix would write. pip needs its package index."""
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    programs = tmp_path / "env/bin"
    subprocess.run([programs / "pip", "install", "--quiet", "dcm2niix", "dcm2bids"], check=True)
    blocks = code_blocks(REPOSITORY / "docs/converting.md")
    (tmp_path / "dcm2bids.json").write_text(next(text for kind, text in blocks if kind == "json"))
    series = {"t1_mprage": None, "epi_reversed_SBRef": "j", "epi_reversed": "j"}
    series |= {f"epi_faces_{n}{end}": "j-" for n in (1, 2) for end in ("_SBRef", "", "_ph")}
    for number, (name, direction) in enumerate(series.items(), start=1):
        stem = tmp_path / f"dicom/monkey1_day1/{number:03}_{name}"
        shape = (60, 60, 60, 20) if direction else (60, 60, 60)
        save(Path(f"{stem}.nii.gz"), np.full(shape, number), np.diag([1.5, 1.5, 1.5, 1]))
        sidecar = {"SeriesDescription": name.removesuffix("_ph"), "SeriesNumber": number}
        sidecar |= {"RepetitionTime": 2}
        sidecar |= {"PhaseEncodingDirection": direction} if direction else {}
        Path(f"{stem}.json").write_text(json.dumps(sidecar))
    lines = "".join(text for kind, text in blocks if kind == "bash").splitlines()
    scaffold, convert = (n for n in lines if n.startswith(("dcm2bids_scaffold ", "dcm2bids ")))
    script = f"PATH={programs}:$PATH; {scaffold} && {convert} --skip_dcm2niix"
    subprocess.run(["bash", "-c", script], cwd=tmp_path, check=True)
    flags = ["participant", "--dry-run", "--template-dir", template_dir]
    shown = call("macaqueprep", "bids", "out", *flags, cwd=tmp_path, check=True).stdout
    assert "sub-01/ses-a/func/sub-01_ses-a_task-faces_ce-mion_run-02_bold.nii.gz" in shown
    assert (shown.count(", MION\n"), shown.count("static distortion by reverse pair")) == (2, 2)
    assert "fail:" not in shown
    runs = sorted(tmp_path.glob("bids/sub-01/ses-a/func/*_bold.json"))
    assert [json.loads(path.read_text())["SeriesNumber"] for path in runs] == [5, 8]
