"""Another animal of the same label is refused. One that has moved, grown or been mended is not."""

import itertools
import shutil

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.dataset.discovery import discover
from macaqueprep.errors import UsageError
from macaqueprep.files.writing import write_json
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.quality import AnatomyRecord, SubjectRecord, TemplateCopy
from macaqueprep.resume.same_animal import (
    LEAST_LIKENESS,
    check_same_animal,
    likeness,
    note_origin,
)
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.images import Volume, mask_centre_mm
from tests.support.datasets import real_volume, save

T1W, BOLD = "sub-02/anat/sub-02_T1w.nii", "sub-02/func/sub-02_task-a_bold.nii"
_HEAD = 900 * ndimage.gaussian_filter(np.random.default_rng(0).random((28, 30, 32)), 2)


def head(seed):
    """All show one anatomy, and differ only in their noise."""
    return _HEAD + np.random.default_rng(seed).normal(0, 5, _HEAD.shape)


def run(seed):
    return np.random.default_rng(seed).random((6, 6, 6, 12))


def dataset(folder, name, scans):
    shutil.rmtree(folder, ignore_errors=True)
    write_json(folder / "dataset_description.json", {"Name": name})
    for path, image in scans.items():
        save(folder / path, *(image if isinstance(image, tuple) else (image, np.eye(4))))
    return folder


def process(raw, out):
    settings = Settings(raw, out)
    (participant,) = discover(settings).participants
    note_origin(participant, settings)
    images = {"desc-preproc_T1w": head(1) * np.linspace(1, 2, 32), "desc-brain_mask": _HEAD > 0}
    files = {f"{name}.nii.gz": f"sub-02/anat/sub-02_{name}.nii.gz" for name in images}
    for name, data in zip(files.values(), images.values(), strict=True):
        save(out / name, data, np.eye(4))
    details = AnatomyDetails(weighting="T1w", sources=[T1W])
    anatomy = AnatomyRecord(name="anatomy", details=details, files=files)
    record = SubjectRecord(label="02", anatomies=[anatomy], template=TemplateCopy("T"))
    write_json(names.record_path(out, "02"), record.as_json())


def is_accepted(raw, out):
    settings = Settings(raw, out)
    try:
        check_same_animal(discover(settings).participants[0], settings)
    except UsageError as error:
        assert "another sub-02" in str(error) and "move sub-02/ out" in str(error)
        return False
    return True


LATER = {
    "the same": ({T1W: head(1)}, True),
    "grown": ({T1W: head(1), BOLD: run(1)}, True),
    "renamed": ({T1W.replace("_T1w", "_run-1_T1w"): head(1)}, True),
    "a new header and scale": ({T1W: (3 * head(1), np.diag([0.5, -0.5, 0.5, 1]))}, True),
    "flipped and turned": ({T1W: head(1)[::-1].transpose(2, 0, 1)}, True),
    "cropped": ({T1W: (head(1)[2:], np.eye(4) + 2 * np.eye(4, k=3))}, True),
    "another animal": ({T1W: head(2)}, False),
    "another, by another name": ({"sub-02/anat/sub-02_T2w.nii": head(2), BOLD: run(2)}, False),
}


@pytest.mark.parametrize("case", LATER)
def test_the_scans_decide_with_or_without_the_logs(tmp_path, case):
    scans, expected = LATER[case]
    process(dataset(tmp_path / "raw", "", {T1W: head(1)}), out := tmp_path / "out")
    places = [dataset(tmp_path / name, "", scans) for name in ("raw", "moved")]
    assert [is_accepted(raw, out) for raw in places] == [expected] * 2
    shutil.rmtree(out / "logs")
    assert is_accepted(places[1], out) == expected
    shutil.rmtree(out / "sub-02")
    assert is_accepted(places[1], out)


def test_a_replaced_scan_is_accepted_beside_a_known_one_but_another_experiment_is_not(tmp_path):
    process(dataset(tmp_path / "raw", "A", {T1W: head(1), BOLD: run(1)}), out := tmp_path / "out")
    assert is_accepted(dataset(tmp_path / "moved", "A", {T1W: head(2), BOLD: run(1)}), out)
    assert is_accepted(dataset(tmp_path / "moved", "B", {T1W: head(1), BOLD: run(1)}), out)
    assert not is_accepted(dataset(tmp_path / "moved", "B", {T1W: head(1), BOLD: run(2)}), out)


@pytest.mark.validation
def test_likeness_tells_real_scans_apart(real_data, check):
    pairs = {f"bids/sub-0{n}/anat/sub-0{n}_T1w": f"scans/sub-0{n}_T1w_mask" for n in "123"}
    pairs["scans/sub-01_retest_T1w"] = "scans/sub-01_retest_T1w_mask"
    scans = [(real_volume(scan), real_volume(mask)) for scan, mask in pairs.items()]
    centred = [(scan, mask_centre_mm(mask.with_data(mask.data > 0))) for scan, mask in scans]
    same, different = [], []
    for scan, centre_mm in centred:
        shaded = scan.data * np.linspace(0.5, 2, scan.data.shape[2], dtype=np.float32)
        mended = Volume(shaded[::-1].transpose(1, 2, 0), np.eye(4))
        same.append(likeness(scan, centre_mm, mended))
    for (scan, centre_mm), (other, other_mm) in itertools.permutations(centred, 2):
        affine = other.affine.copy()
        affine[:3, 3] += centre_mm - other_mm  # so that the brains overlap
        different.append(likeness(scan, centre_mm, Volume(other.data, affine)))
    check("Least likeness of a real T1w to its mended copy", min(same), ">=", LEAST_LIKENESS + 0.2)
    check("Greatest likeness of two real T1w", max(different), "<=", LEAST_LIKENESS - 0.4)
