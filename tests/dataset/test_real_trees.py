"""Listings of real datasets, rebuilt with stand-in images."""

import shutil

import pytest

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.pipeline.checks import check_call
from tests.support.datasets import make_tree
from tests.support.measures import table


def rebuilt(real_data, name, root):
    tree = real_data / "bids-trees" / name
    names = table(tree / "FILELIST.tsv")["path"].tolist()
    make_tree(root, *(name for name in names if name.endswith((".nii", ".nii.gz"))))
    if (tree / "files").exists():
        shutil.copytree(tree / "files", root, dirs_exist_ok=True, copy_function=shutil.copyfile)
    return [name for name in names if name.startswith(("sub-", "site-"))]


@pytest.mark.parametrize(
    ("name", "counts", "repetition_time_s", "encoding"),
    [
        ("ds001875", (9, 9, 36), 1.0, (1, 1, 0.0308753)),
        ("ds003989", (3, 13, 18), 2.0, (1, None, None)),
        ("ds004265-v1.1.2", (5, 5, 27), 2.0, (None, None, None)),
        ("ds004265-v1.1.6", (6, 6, 0), None, None),
    ],
)
def test_scans_and_metadata_are_those_of_the_listing(
    real_data, tmp_path, name, counts, repetition_time_s, encoding
):
    names = rebuilt(real_data, name, tmp_path / "raw")
    call = check_call(Settings(tmp_path / "raw", tmp_path / "out"))
    anatomies = {scan.relative_path for entry in call.participants for scan in entry.anatomies}
    runs = {r.echoes[0].relative_path: i for e in call.participants for r, i in e.runs.items()}
    strays = {n for n in names if n.endswith(".gz") and ("acq-FLAIR" in n or "acq-SWI" in n)}
    assert anatomies == {n for n in names if n.endswith("_T1w.nii.gz")} - strays
    assert set(runs) == {n for n in names if n.endswith("_bold.nii.gz")}
    assert (len(call.participants), len(anatomies), len(runs)) == counts
    for inputs in runs.values():
        found = inputs.acquisition
        assert found.repetition_time_s == pytest.approx(repetition_time_s)
        assert tuple(vars(found.phase_encoding).values()) == encoding
        assert inputs.field_source is None  # the only field maps are meant for DWI
    said = [
        f.message for e in call.participants for _, f in e.findings(None) if f.severity != "note"
    ]
    assert sum("not T1-weighted" in message for message in said) == len(strays)
    assert not any("field map" in message for message in said)


def test_a_dataset_with_no_mri_is_refused(real_data, tmp_path):
    rebuilt(real_data, "ds005093", tmp_path / "raw")
    with pytest.raises(MacaqueprepError, match="Nothing to process"):
        check_call(Settings(tmp_path / "raw", tmp_path / "out"))


def test_all_of_prime_des_t1w_are_found_and_each_departure_is_warned_of(real_data, tmp_path):
    names = rebuilt(real_data, "prime-de-T1w-names", tmp_path / "raw")
    call = check_call(Settings(tmp_path / "raw", tmp_path / "out"))
    found = [
        f"{e.participant.site}/{s.relative_path}" for e in call.participants for s in e.anatomies
    ]
    assert (sorted(found), len(found)) == (sorted(names), 136)
    warned = {
        f.message.split()[0]
        for e in call.participants
        for _, f in e.findings(None)
        if f.severity == "warn"
    }
    assert warned == {n.split("/")[-1] for n in names if "run_" in n or "qcq-" in n}
    assert len(call.remarks) == 1 + len({name.split("/")[0] for name in names})
    (one,) = check_call(
        Settings(tmp_path / "raw", tmp_path / "out", participant_label="032111")
    ).participants
    assert one.participant.name == "site-NIMH/sub-032111"
