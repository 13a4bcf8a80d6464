import shlex
import shutil

import pytest

from macaqueprep import MacaqueprepError, Settings, run_group_level, run_participant_level
from macaqueprep.cli.parser import build_parser, settings_from
from macaqueprep.derivatives.provenance import equivalent_command
from tests.support.datasets import call
from tests.support.measures import quality


@pytest.fixture
def moved(study, tmp_path):
    """Elsewhere, and with no raw data, template, series or stored stages."""
    ignored = shutil.ignore_patterns("*_bold.nii.gz", "logs")
    output = shutil.copytree(study.output, tmp_path / "out", ignore=ignored)
    return Settings(tmp_path / "absent", output, reports_only=True)


def test_pages_come_back_to_the_byte_from_the_derivatives_alone(study, moved):
    for page in moved.output_dir.glob("*.html"):
        page.unlink()
    result = call("macaqueprep", moved.bids_dir, moved.output_dir, "participant", "--reports-only")
    assert result.stderr == "" and "0 pass, 0 warn, 2 fail" in result.stdout
    for name in ("sub-good.html", "sub-bad.html"):
        assert (moved.output_dir / name).read_bytes() == (study.output / name).read_bytes()


def test_the_group_page_too_but_only_once_there_is_one(moved):
    with pytest.raises(MacaqueprepError, match="without --reports-only first"):
        run_group_level(moved)
    first = run_group_level(Settings(moved.bids_dir, moved.output_dir))
    page = first.report_path.read_bytes()
    first.report_path.unlink()
    assert run_group_level(moved) == first
    assert first.report_path.read_bytes() == page


def test_a_whole_page_is_not_replaced_by_one_that_lacks_figures(study, moved):
    next(moved.output_dir.rglob("sub-bad_desc-rejected_T1w.nii.gz")).unlink()
    (moved.output_dir / "sub-good/sub-good_desc-qc_metrics.json").write_text("{")
    bad, good = run_participant_level(moved)
    assert "is left as it was" in bad.reasons[0] and "missing or damaged" in good.reasons[0]
    assert bad.report_path.read_bytes() == (study.output / "sub-bad.html").read_bytes()


def test_the_record_has_the_command_as_it_was_typed_but_for_its_folders(study):
    assert quality(study.output, "good")["command"] == (
        "macaqueprep BIDS_DIR OUTPUT_DIR participant --template-dir TEMPLATE_DIR"
    )


def test_a_call_from_python_is_told_as_a_command_that_means_the_same(tmp_path):
    options = {"contrast": ["a b=x - 'y z'", "c=x"], "seed": "-20,5,21", "band_pass": (0, 0.1)}
    options |= {"ignore": ["despike", "fieldmaps"], "mem": "2G", "dummy_scans": 0, "surfaces": True}
    settings = Settings(tmp_path / "my data", tmp_path / "$out", template_dir=tmp_path, **options)
    words = shlex.split(equivalent_command(settings, "participant"))[1:]
    assert settings_from(build_parser().parse_args(words)) == settings
