"""A figure that cannot be drawn is a warning, and is drawn by the next call."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from macaqueprep import Settings, run_group_level, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.derivatives.template_copy import template_writer, write_template
from macaqueprep.pipeline.checks import check_call
from macaqueprep.pipeline.job import TemplateSource, begin
from macaqueprep.pipeline.report import conclude, with_earlier_entries
from macaqueprep.progress import Progress, Work
from macaqueprep.records.quality import AnatomyRecord, SubjectRecord, TemplateCopy
from macaqueprep.resume.digests import Digests
from macaqueprep.templates.loading import locate_template
from macaqueprep_reports import anatomy_panels, scan_table
from macaqueprep_reports.pages import make_panel
from macaqueprep_reports.pictures import Picture
from tests.support.datasets import save
from tests.support.measures import quality

WARNING = "1 figure(s) of the report could not be drawn"


@pytest.fixture
def finished(tmp_path, template, template_dir, monkeypatch):
    """A sound animal that is about to be concluded. Its one figure fails while `is_broken`."""
    raw_writer.write_dataset_description(tmp_path / "raw", "Figures")
    save(tmp_path / "raw/sub-1/anat/sub-1_T1w.nii.gz", np.ones((40, 40, 40)), np.diag([2, 2, 2, 1]))
    settings = Settings(tmp_path / "raw", tmp_path / "out", template_dir=template_dir)
    source = TemplateSource.of(locate_template(template_dir, True), Digests(tmp_path / "none"))
    (job,) = check_call(settings).jobs(source, "")
    state = SimpleNamespace(is_broken=True, settings=settings, job=job)

    def draw() -> dict[str, Picture]:
        if state.is_broken:
            raise MemoryError
        return {}

    def conclude_it():
        write_template(writer := template_writer(settings.output_dir, template.space), template)
        copy = TemplateCopy(template.space, [], writer.written)
        record = SubjectRecord(label="1", anatomies=[AnatomyRecord(name="anatomy")], template=copy)
        work = Work(Progress())
        begun = begin(job, work)
        return conclude(begun, with_earlier_entries(begun, record), ["anatomy"], work)

    monkeypatch.setattr(
        anatomy_panels.AnatomyPanels, "panels", lambda _: [make_panel("bias", "Bias", "", draw)]
    )
    state.conclude = conclude_it
    return state


def test_an_animal_that_lacks_a_figure_warns_and_is_not_up_to_date(finished):
    result = finished.conclude()
    assert result.verdict == "warn" and WARNING in result.reasons[0]
    assert quality(finished.settings.output_dir, "1")["reasons"] == list(result.reasons)
    assert WARNING in result.report_path.read_text()
    assert finished.job.earlier_result() is None
    finished.is_broken = False
    assert finished.conclude().verdict == "pass"
    assert finished.job.earlier_result().verdict == "pass"


def test_reports_only_withdraws_the_warning_once_the_figure_is_drawn(finished):
    assert finished.conclude().verdict == "warn"
    again = replace(finished.settings, reports_only=True)
    assert "cannot be drawn" in run_participant_level(again)[0].reasons[0]
    finished.is_broken = False
    (result,) = run_participant_level(again)
    assert (result.verdict, result.reasons) == ("pass", ())
    assert "could not be drawn" not in result.report_path.read_text()


def test_a_group_page_that_lacks_a_picture_warns(finished, monkeypatch):
    finished.is_broken = False
    finished.conclude()
    with monkeypatch.context() as patch:
        patch.setattr(scan_table, "_head_in_template", lambda *_: 1 / 0)
        result = run_group_level(finished.settings)
    assert any(WARNING in reason for reason in result.reasons)
    assert WARNING in result.report_path.read_text()
    (record,) = finished.settings.output_dir.glob("group/*summary_metrics.json")
    assert json.loads(record.read_text())["reasons"] == list(result.reasons)
    for is_rebuilt in (True, False):
        result = run_group_level(replace(finished.settings, reports_only=is_rebuilt))
        assert WARNING not in " ".join([*result.reasons, result.report_path.read_text()])
