"""An animal with many runs keeps their pictures on pages of their own."""

import re
from pathlib import Path

from macaqueprep_reports import subject_page
from macaqueprep_reports.pages import Drawing
from tests.support import histories

STEMS = [f"sub-1_task-x_run-{number}" for number in (1, 2)]


def test_pages_link_to_each_other_and_go_with_their_runs(tmp_path, monkeypatch):
    histories.in_this_process(monkeypatch)
    monkeypatch.setattr(subject_page, "_MOST_RUNS_ON_A_PAGE", 1)
    monkeypatch.setattr(subject_page, "Drawing", only_of_runs)
    lab = histories.first_study(tmp_path, STEMS)
    lab.participant(glm=False)
    home, pages = lab.output / "sub-1.html", sorted(lab.output.glob("sub-1/figures/*"))
    assert len(pages) == 2 and "Motion and carpet plot" not in home.read_text()
    for page in (home, *pages):
        addresses = set(re.findall(r'href="([^"#]*sub-1[^"#]*html)', page.read_text()))
        reached = {(page.parent / address).resolve() for address in addresses}
        assert reached == {home, *pages} - {page}
    assert all("Motion and carpet plot" in page.read_text() for page in pages)
    for path in list(lab.raw.rglob(f"{STEMS[1]}*")):
        path.unlink()
    lab.participant(glm=False)
    assert "Motion and carpet plot" in home.read_text() and not any(map(Path.exists, pages))


def only_of_runs(name, draw, *rest):
    return Drawing(name, draw, *rest) if name in STEMS else Drawing(name, list)
