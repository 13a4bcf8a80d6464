import pytest

from tests.support.datasets import NMT_DIR, call
from tests.support.measures import dice, filled_mask, quality, table, voxels


@pytest.mark.validation
def test_a_real_animal_goes_from_bids_to_regions(real_data, tmp_path):
    options = ["--template-dir", NMT_DIR, "--participant-label", "01"]
    result = call("macaqueprep", real_data / "bids", tmp_path, "participant", *options)
    assert result.returncode == 0, result.stdout + result.stderr
    record = quality(tmp_path, "01")
    assert record["verdict"] == "pass"
    assert record["anatomies"][0]["metrics"]["local_correlation"] > 0.83
    # The lab's mask is generous, so ours should lie within it and fill most of it.
    mask = voxels(tmp_path / "sub-01/anat/sub-01_desc-brain_mask.nii.gz") > 0
    reference = filled_mask(real_data / "scans/sub-01_T1w_mask.nii.gz")
    assert reference[mask].mean() > 0.99
    assert dice(mask, reference) > 0.87
    func = tmp_path / "sub-01/func"
    assert len(list(func.glob("*_scale-?_stat-pearsoncorrelation_relmat.tsv"))) == 12
    series = table(func / "sub-01_task-rest_atlas-CHARM_scale-3_stat-mean_timeseries.tsv")
    assert series.shape == (60, 74)
    assert series.columns[series.isna().all()].tolist() == ["HC_L", "HC_R"]
