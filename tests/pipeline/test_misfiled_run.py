"""A run of one simulated animal is filed under another, whose brain is much like the template."""

import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.func import quality
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support import histories, tasks

pytestmark = pytest.mark.validation

MISFILED = "sub-1_task-x_run-2"


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Without the check against the template, which lets a poor real run through."""
    histories.in_this_process(monkeypatch)
    limits = [own for own in quality._OWN_ANATOMY_LIMITS if own.metric != "template_z"]
    monkeypatch.setattr(quality, "_OWN_ANATOMY_LIMITS", limits)
    lab, template = histories.first_study(tmp_path, []), histories.coarse_phantom().template
    animals = {"1": Animal(template, 1, 0.1), "2": Animal(template, 2, 0.8)}
    for label, animal in animals.items():
        raw_writer.write_t1w(lab.raw, label, simulate_t1w(animal, Placement(), 1.3).volume)
    stems = {"sub-1_task-x_run-1": "1", MISFILED: "2", "sub-2_task-x_run-1": "2"}
    for seed, (stem, label) in enumerate(stems.items()):
        run = tasks.task_run(animals[label], [], n_frames=40, voxel_size_mm=2.0, seed=seed)
        tasks.write_run(lab.raw, stem, run, histories.EVENTS)
    return lab


def used(lab):
    return {name for result in lab.record("1").results for name in result.details.runs}


def test_one_call_holds_it_and_a_review_takes_it_back(lab):
    first, second = lab.participant()
    assert list(lab.record("1").held) == [MISFILED] and not lab.record("2").held
    assert "fit sub-2 better" in " ".join(first.reasons) and used(lab) == {"sub-1_task-x_run-1"}
    written_ns = first.report_path.stat().st_mtime_ns
    assert lab.participant() == [first, second]
    assert first.report_path.stat().st_mtime_ns == written_ns
    review = f"participant_id\tscan\tdecision\nsub-1\t{MISFILED}\taccept\n"
    (lab.output / "review.tsv").write_text(review)
    lab.participant()
    assert MISFILED in used(lab)


def test_the_group_level_holds_it_if_its_animal_came_in_a_later_call(lab):
    lab.participant(participant_label="1")
    lab.participant(participant_label="2")
    assert MISFILED in used(lab)
    assert list(lab.group().held) == [MISFILED]
    assert used(lab) == {"sub-1_task-x_run-1"}
