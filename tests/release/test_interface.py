"""Output names and columns are held by the studies in `tests/pipeline`, which make the files."""

import json

import pytest

from tests.support.release import RELEASES, interface, missing_outputs


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_flags_and_python_names_are_still_offered(release):
    released = set(json.loads(release.read_text())["interface"])
    assert "macaqueprep --correction bonferroni" in released
    assert released - interface() == set()


def test_a_lost_file_or_column_would_be_noticed(tmp_path):
    (tmp_path / "sub-x/func").mkdir(parents=True)
    (tmp_path / "sub-x/func/sub-x_task-y_design.tsv").write_text("run\tcensored\n")
    missing = missing_outputs("task", tmp_path)
    assert {"group.html", "sub-*/func/sub-*_design.tsv: time_s"} <= set(missing)
    assert "sub-*/func/sub-*_design.tsv: run" not in missing
