"""Which labels settle the sign of the response, and which leave it open."""

import json

import numpy as np
import pytest

from macaqueprep import Settings
from macaqueprep.pipeline.checks import check_call
from tests.support.datasets import save


def response_of(tmp_path, entities, fields, agent="auto"):
    stem = tmp_path / f"raw/sub-1/func/sub-1_task-a{entities}_bold"
    save(stem.with_suffix(".nii.gz"), np.ones((4, 4, 4, 12)))
    stem.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2, **fields}))
    call = check_call(Settings(tmp_path / "raw", tmp_path / "out", contrast_agent=agent))
    (inputs,) = call.participants[0].runs.values()
    response = inputs.response
    return "unknown" if response.is_unknown else "MION" if response.is_negative else "BOLD"


@pytest.mark.parametrize(
    ("entities", "fields", "sign"),
    [
        ("", {}, "BOLD"),
        ("_ce-none", {"ContrastBolusIngredient": "NONE", "ContrastBolusVolume": 0}, "BOLD"),
        ("_ce-preMION", {"SeriesDescription": "ep2d_mion"}, "BOLD"),
        ("", {"SeriesDescription": "environment", "ContrastBolusAgent": ""}, "BOLD"),
        ("_ce-Resovist", {}, "MION"),
        ("_ce-contrast", {"ContrastBolusAgent": "Ferumoxtran-10, 8 mg/kg"}, "MION"),
        ("", {"ContrastBolusIngredient": "super_iron_oxide"}, "MION"),
        ("_ce-contrast", {"ContrastBolusIngredient": "UNKNOWN", "NegativeContrast": True}, "MION"),
        ("_ce-contrast", {"NegativeContrast": False}, "BOLD"),
        ("_ce-contrast", {}, "unknown"),
        ("", {"ContrastBolusIngredient": "UNKNOWN"}, "unknown"),
        ("", {"ContrastBolusVolume": 2.5}, "unknown"),
        ("", {"ProtocolName": "ep2d_MION_1mm"}, "unknown"),
        ("", {"NegativeContrast": "perhaps"}, "unknown"),
        ("_ce-none", {"ContrastBolusIngredient": "MION"}, "unknown"),
    ],
)
def test_labels_give_the_sign_or_leave_it_open(tmp_path, entities, fields, sign):
    assert response_of(tmp_path, entities, fields) == sign


@pytest.mark.parametrize(("agent", "sign"), [("MION", "MION"), ("none", "BOLD")])
def test_the_flag_settles_it(tmp_path, agent, sign):
    assert response_of(tmp_path, "_ce-contrast", {}, agent) == sign


def test_a_runs_own_sign_outweighs_an_agent_that_it_only_inherits(tmp_path):
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/task-a_bold.json").write_text('{"ContrastBolusIngredient": "MION"}')
    assert response_of(tmp_path, "", {"NegativeContrast": False}) == "BOLD"
    call = check_call(Settings(tmp_path / "raw", tmp_path / "out"))
    assert [run.response.is_mion for run in call.participants[0].runs.values()] == [False]
