"""The quick stand-in for `test_stored_results.py`: today's records, without what 0.1.0 lacked."""

import json
import shutil

import pytest

from macaqueprep import Settings, run_group_level, run_participant_level


@pytest.mark.parametrize("is_old", [False, True])
def test_only_results_that_name_no_version_are_warned_of(study, tmp_path, is_old):
    ignored = shutil.ignore_patterns("*_bold.nii.gz", "logs", "sub-bad*")
    output = shutil.copytree(study.output, tmp_path / "out", ignore=ignored)
    path = output / "sub-good/sub-good_desc-qc_metrics.json"
    record = json.loads(path.read_bytes())
    for entry in (*record["runs"], *record["results"]) if is_old else ():
        entry["details"].pop("macaqueprep_version", None)
    path.write_text(json.dumps(record))
    results = [run_group_level(Settings(tmp_path / "absent", output))]
    if is_old:
        results += run_participant_level(Settings(tmp_path / "absent", output, reports_only=True))
    for result in results:
        assert any("macaqueprep 0.1.0 made" in reason for reason in result.reasons) == is_old
        assert ("macaqueprep 0.1.0 made" in result.report_path.read_text()) == is_old
