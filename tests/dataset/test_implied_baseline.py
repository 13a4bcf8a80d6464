"""Listed rest is the baseline only where the events leave no other."""

import pytest

from macaqueprep import Settings
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.task_plan import plan_task_maps
from tests.support.datasets import make_tree


def plan(root, names, duration_s=10, **options):
    """For a run of 120 s, whose blocks start every 10 s and take the names in turn."""
    make_tree(root, "sub-1/func/sub-1_task-x_bold.nii")
    rows = [f"{10 * n}\t{duration_s}\t{names[n % len(names)]}\n" for n in range(12)]
    (root / "task-x_events.tsv").write_text("onset\tduration\ttrial_type\n" + "".join(rows))
    settings = Settings(root, root.parent / "out", glm=True, **options)
    (run,) = discover(settings).participants[0].runs
    found = plan_task_maps({run: 120.0}, settings)
    given = found.events_of(run)
    return found, {e.condition for e in given.events}, [f.message for f in given.findings]


@pytest.mark.parametrize(
    "name", ["rest", "Baseline", "FIXATION", "blank", "ITI", "no_stim", "Rest block"]
)
def test_rest_that_fills_the_run_gets_no_regressor_and_a_note(tmp_path, name):
    _, conditions, said = plan(tmp_path, [name, "faces", name, "objects"])
    assert conditions == {"faces", "objects"}
    assert f"{name!r} is taken as the baseline" in said[0]


@pytest.mark.parametrize(
    ("names", "options", "conditions"),
    [
        (["fixation", "faces"], {"duration_s": 4}, {"fixation", "faces"}),
        (["arrest", "faces"], {}, {"arrest", "faces"}),
        (["rest", "faces", "blank"], {"baseline": ["blank"]}, {"rest", "faces"}),
    ],
    ids=["gaps", "another name", "another baseline"],
)
def test_it_stays_a_condition_otherwise(tmp_path, names, options, conditions):
    assert plan(tmp_path, names, **options)[1:] == (conditions, [])


def test_a_contrast_may_name_the_baseline(tmp_path):
    found, _, _ = plan(tmp_path, ["rest", "faces"], contrast=["seen=faces - rest"])
    (contrast,) = (own for own in found.contrasts if own.label == "seen")
    assert dict(contrast.weights) == {"faces": 1}
