"""Stored panels are drawn again when a detail that they show has changed."""

import pytest

from macaqueprep.pipeline.stored_panels import stored_panels
from macaqueprep.progress import Progress, Work
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.records.quality import AnatomyRecord, RunRecord, SubjectRecord, TemplateCopy
from macaqueprep.resume.steps import Store
from macaqueprep_reports import run_panels
from macaqueprep_reports.pages import Panel
from macaqueprep_reports.subject_page import subject_drawings

TRACE = "The cardiac trace"


@pytest.mark.parametrize(
    ("changed", "titles"),
    [({"rhythms": []}, [f"{TRACE}, which is not used"]), ({"analysis_space": "space-T1w_"}, [])],
)
def test_a_run_follows_its_details(tmp_path, monkeypatch, changed, titles):
    monkeypatch.setattr(run_panels, "make_panel", lambda *words: Panel(*words[:3]))
    files = {
        name: name for name in (f"{names.TSNR}.nii.gz", f"{names.rhythm_peaks('cardiac')}.tsv")
    }
    for name in files:
        (tmp_path / name).touch()
    store = Store(tmp_path, tmp_path / "resume", Work(Progress()))
    store.folder_of("run").mkdir(parents=True)

    def shown(**details):
        run = RunRecord(name="run", files=files, details=RunDetails(**details))
        scans = {"anatomies": [AnatomyRecord(name="anatomy")], "runs": [run]}
        record = SubjectRecord(label="1", template=TemplateCopy("NMT"), **scans)
        panels = stored_panels(store, subject_drawings(tmp_path, record)[-1])
        return [panel.title for panel in panels if panel.check == "cardiac"]

    assert shown(rhythms=["cardiac"]) == [TRACE]
    assert (store.folder_of("run") / "panels.json").exists()
    assert shown(**{"rhythms": ["cardiac"], **changed}) == titles
