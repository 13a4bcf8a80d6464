"""The public reader, on a folder whose every file holds a number of its own."""

import json

import numpy as np
import pandas as pd
import pytest

from macaqueprep import MacaqueprepError, Results, __version__
from macaqueprep.derivatives.quality_record import write_subject_record
from macaqueprep.derivatives.writer import write_table
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import (
    AnatomyRecord,
    ResultRecord,
    RunRecord,
    SubjectRecord,
    TemplateCopy,
)
from tests.support.datasets import save
from tests.support.measures import table, voxels

REGIONS = ["32", "NA", "-x"]
OF_RUN = ["atlas-A_stat-mean_timeseries.tsv", "atlas-A_stat-pearsoncorrelation_relmat.tsv"]
FILES = {
    "anatomy": ["desc-preproc_T1w.nii.gz", "space-T_desc-preproc_T1w.nii.gz"],
    "task-a_run-01": OF_RUN,
    "task-a_run-02": OF_RUN,
    "task-a_acq-b_run-02": OF_RUN,
    "task-a_run-03": OF_RUN,
    "task-a": [
        "atlas-A_stat-pearsoncorrelation_desc-combined_relmat.tsv",
        "space-T_res-2_contrast-x_stat-z_statmap.nii.gz",
        "space-T_res-2_contrast-x_model-random_stat-z_statmap.nii.gz",
        "space-Stereotaxic_contrast-x_stat-z_statmap.nii.gz",
        "space-T_contrast-y_model-random_stat-z_statmap.nii.gz",
    ],
}
NUMBERS = {
    pair: n for n, pair in enumerate((stem, end) for stem, ends in FILES.items() for end in ends)
}


@pytest.fixture
def folder(tmp_path):
    files = {stem: {} for stem in FILES}
    for (stem, end), number in NUMBERS.items():
        name = files[stem][end] = f"sub-1/sub-1_{stem}_{end}".replace("_anatomy", "")
        values = pd.DataFrame(np.full((3, 3), number + 0.5), columns=REGIONS)
        if "relmat" in end:
            values.insert(0, "region", REGIONS)
        if end.endswith(".tsv"):
            write_table(tmp_path / name, values)
        else:
            save(tmp_path / name, np.full((2, 2, 2), number + 0.5))
    details = {"macaqueprep_version": __version__, "censor_limits": {"enorm": 0.2}}
    runs = [
        RunRecord(name=f"sub-1_{stem}", files=files[stem], details=RunDetails(**details))
        for stem in FILES
        if "run" in stem
    ]
    review = "participant_id\tscan\tdecision\nsub-1\ttask-a_acq-b_run-02\treject\n"
    (tmp_path / "review.tsv").write_text(review)
    runs[3].findings.append(Finding("fail", "tsnr", "It is noise."))
    record = SubjectRecord(
        label="1",
        anatomies=[AnatomyRecord(name="anatomy", files=files["anatomy"])],
        runs=runs,
        results=[ResultRecord(name="all", files=files["task-a"])],
        template=TemplateCopy("T"),
    )
    write_subject_record(tmp_path, record)
    return tmp_path


def which(found):
    values = found.to_numpy() if isinstance(found, pd.DataFrame) else found.get_fdata()
    return list(NUMBERS)[int(values.mean())]


def test_a_matrix_is_that_of_all_runs_unless_one_is_named(folder):
    results = Results(folder, "sub-1")
    assert which(results.matrix(atlas="A"))[0] == "task-a"
    assert which(results.matrix(run=1))[0] == "task-a_run-01"
    assert which(results.time_series(run="02", acq=None)) == ("task-a_run-02", OF_RUN[0])


def test_names_of_regions_stay_text(folder):
    matrix = Results(folder, "1").matrix()
    assert list(matrix.index) == list(matrix.columns) == REGIONS


def test_an_image_is_the_plain_one_in_the_template_unless_another_is_named(folder):
    results = Results(folder, "1")
    plain, random, upright, _ = FILES["task-a"][1:]
    assert which(results.image("statmap", contrast="x"))[1] == plain
    assert which(results.image("statmap", contrast="x", model="random"))[1] == random
    assert which(results.image("statmap", space="Stereotaxic"))[1] == upright
    assert which(results.image("T1w"))[1].startswith("space-T_")
    assert which(results.image("T1w", space=None))[1].startswith("desc-")


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda r: r.time_series(run=2), r"Several .* acq \(None, 'b'\)"),
        (lambda r: r.image("statmap"), r"Several .* contrast \('x', 'y'\)"),
        (lambda r: r.matrix(atlas="B"), r"No relmat file fits.* atlas \('A'\)"),
        (lambda r: r.matrix(session=1), r"session \(None\)"),
        (lambda r: r.table("clusters"), "suffixes are: relmat, timeseries"),
        (lambda r: r.time_series(run=3), "failed. It is noise"),
    ],
)
def test_it_never_guesses_and_gives_nothing_that_failed(folder, read, words):
    with pytest.raises(MacaqueprepError, match=words):
        read(Results(folder, "1"))


def test_a_rejected_run_and_the_statistics_of_the_first_release_come_with_a_warning(folder):
    with pytest.warns(UserWarning, match="was rejected") as caught:
        Results(folder, "1").time_series(acq="b")
    assert caught[0].filename == __file__
    path = names.record_path(folder, "1")
    record = json.loads(path.read_text())
    del record["runs"][0]["details"]["macaqueprep_version"]
    record["results"][0]["details"]["inputs"] = {"sub-1_task-a_acq-b_run-02": ""}
    path.write_text(json.dumps(record))
    with pytest.warns(UserWarning, match="0.1.0 made"):
        Results(folder, "1").time_series(run=1)
    with pytest.warns(UserWarning, match="still includes sub-1_task-a_acq-b_run-02"):
        Results(folder, "1").matrix()


def test_a_wrong_animal_or_a_lost_file_is_explained(folder):
    with pytest.raises(MacaqueprepError, match=r"sub-01\. Its animals are: 1\."):
        Results(folder, "01")
    with pytest.raises(MacaqueprepError, match="no finished results of the group level"):
        Results(folder)
    results = Results(folder, "1")
    results.files["path"][0].unlink()
    with pytest.raises(MacaqueprepError, match="is missing"):
        results.image("T1w", space=None)


def test_it_reads_what_a_call_wrote(study):
    results = Results(study.output, "good")
    stem = study.output / "sub-good/ses-las/func/sub-good_ses-las_task-rest"
    series = results.time_series(ses="las", atlas="PhantomCortex", scale=1)
    stored = table(f"{stem}_atlas-PhantomCortex_scale-1_stat-mean_timeseries.tsv")
    np.testing.assert_array_equal(series, stored)
    assert series.loc[40].isna().all()
    np.testing.assert_array_equal(
        results.image("bold", ses="las").get_fdata(),
        voxels(f"{stem}_space-Phantom_desc-preproc_bold.nii.gz"),
    )
    assert "framewise_displacement" in results.table("timeseries", ses="las", desc="confounds")
    assert results.matrix(atlas="PhantomCortex", scale=1).loc["back_L", "back_L"] == 1
    assert results.verdict == "fail"
    assert all(path.exists() for path in results.files["path"])
