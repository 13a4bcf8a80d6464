"""`--resting-maps` through the whole command, with a drug that doubles one lobe's fluctuation."""

import numpy as np
import pytest
from scipy import signal

from macaqueprep import Results
from macaqueprep.simulate.animal import Animal
from tests.support import histories, tasks
from tests.support.outside_tools import validator_errors

pytestmark = pytest.mark.validation


def fluctuation(seed, percent):
    values = signal.lfilter([0.7], [1, -0.7], np.random.default_rng(seed).normal(size=200))
    return lambda times_s: percent * np.interp(times_s, 2 * np.arange(200), values)


def test_each_map_finds_its_own_planted_signal(tmp_path, monkeypatch):
    """The back lobes share one signal, and each front lobe has its own."""
    histories.in_this_process(monkeypatch, draws=True)
    lab, template = histories.first_study(tmp_path, []), histories.coarse_phantom().template
    lobes, left, drugs = (
        template.parcellations[0].labels,
        template.is_left,
        ["saline", "ketamine"] * 3,
    )
    for day, drug in enumerate(drugs):
        planted = [
            (lobes == 4, fluctuation(day, 3)),
            ((lobes == 1) & left, fluctuation(10 + day, 6 if drug == "ketamine" else 3)),
            ((lobes == 1) & ~left, fluctuation(20 + day, 3)),
        ]
        run = tasks.task_run(
            Animal(template, 1), planted, n_frames=100, voxel_size_mm=2.5, seed=day
        )
        tasks.write_run(lab.raw, f"sub-1_ses-{day}_task-rest", run, histories.EVENTS)
    rows = "".join(f"ses-{day}\t{drug}\n" for day, drug in enumerate(drugs))
    (lab.raw / "sub-1/sub-1_sessions.tsv").write_text(f"session_id\tdrug\n{rows}")
    (result,) = lab.participant(glm=False, seed=(), resting_maps=True, session_model="drug")
    assert result.verdict != "fail" and lab.group().verdict != "fail"

    def means(label, statistic, column="mean", **which):
        table = Results(lab.output, label).table("regions", stat=statistic, **which)
        return table.query("scale == 1").set_index("region")[column]

    for label in ("1", None):
        vmhc = means(label, "vmhc")
        assert vmhc["back_L"] > 0.3 and abs(vmhc[["front_L", "top_L"]]).max() < 0.15
        for statistic in ("alff", "falff", "reho"):
            own = means(label, statistic)
            assert own[["front_L", "front_R"]].min() > 1.1 * own[["top_L", "top_R"]].max()
    t = means("1", None, "t", contrast="alff", term="drugKetamineVsSaline")
    assert t["front_L"] > 3 > abs(t.drop("front_L")).max()
    assert validator_errors(lab.output) == []


def test_another_tr_and_more_motion_do_not_pass_for_a_drug(tmp_path, monkeypatch):
    histories.in_this_process(monkeypatch)
    lab, animal = (
        histories.first_study(tmp_path, []),
        Animal(histories.coarse_phantom().template, 1),
    )
    for day in range(6):
        design = {"repetition_time_s": 1.2 if day % 2 else 2, "wander_mm": 0.03 * (day % 2) + 0.002}
        run = tasks.task_run(animal, [], n_frames=70, voxel_size_mm=2.5, seed=day, **design)
        tasks.write_run(lab.raw, f"sub-1_ses-{day}_task-rest", run)
    rows = "".join(f"ses-{day}\t{'ketamine' if day % 2 else 'saline'}\n" for day in range(6))
    (lab.raw / "sub-1/sub-1_sessions.tsv").write_text(f"session_id\tdrug\n{rows}")
    (result,) = lab.participant(glm=False, seed=(), resting_maps=True, session_model="drug")
    said = " ".join(result.reasons)
    assert "fALFF depends on the TR" in said and "-fold with drug" in said
    tested = lab.output.glob("sub-1/func/*_term-drug*_stat-z_statmap.nii.gz")
    assert {path.name.split("contrast-")[1][:4] for path in tested} == {"vmhc"}
