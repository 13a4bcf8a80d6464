"""A planted pulse and breath through the whole command, beside twins of the run without them."""

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.simulate.animal import Animal
from tests.support import histories, physiology, tasks
from tests.support.outside_tools import validator_errors

pytestmark = pytest.mark.validation
ONSETS_S = np.arange(16, 280, 44)


def test_the_pulse_is_removed_and_the_response_is_kept(tmp_path, monkeypatch, check, figure):
    histories.in_this_process(monkeypatch, draws=True)
    template = histories.coarse_phantom().template
    heart, lungs = physiology.cycles(1, 110, 200), physiology.cycles(2, 20, 45, 0.15)
    brain, back = template.brain_mask.data, template.parcellations[0].labels == 4
    response = [(back, tasks.response(ONSETS_S, 20, 2, False))]
    artefacts = [
        (brain, lambda times_s: 4 * physiology.pulse(heart(times_s) - 0.3)),
        (brain, lambda times_s: 3 * physiology.breath(lungs(times_s))),
    ]
    times_s = np.arange(-3, 305, 0.01)
    traces = {
        "cardiac": physiology.pulse(heart(times_s)),
        "respiratory": physiology.breath(lungs(times_s)),
    }
    others = {"cardiac": physiology.pulse(physiology.cycles(7, 110, 200)(times_s))}
    others["respiratory"] = np.random.default_rng(0).normal(size=len(times_s))

    def processed(name, planted, traces):
        lab = histories.first_study(tmp_path / name, [])
        run = tasks.task_run(Animal(template, 1), planted, n_frames=150, voxel_size_mm=2.0)
        tasks.write_run(lab.raw, "sub-1_task-x", run, [(onset, 20, "a") for onset in ONSETS_S])
        if traces:
            physiology.write_traces(next(lab.raw.rglob("*.nii.gz")), times_s, **traces)
        (result,) = lab.participant(write_denoised=True)
        series, effect, z = (
            nib.load(next(lab.output.glob(f"sub-1/func/*_space-Phantom_{end}.nii.gz"))).get_fdata()
            for end in ("desc-denoised_bold", "contrast-a_stat-effect*", "contrast-a_stat-z*")
        )
        return lab, " ".join(result.reasons), series, effect, z

    _, _, clean, true_effect, true_z = processed("clean", response, None)
    _, why, spoilt, *_ = processed("spoilt", response + artefacts, others)
    assert "no voxel of the brain follows it" in why and "regular cycles in only" in why
    lab, why, mended, effect, z = processed("mended", response + artefacts, traces)
    assert "trace" not in why and validator_errors(lab.output) == []
    inside = np.all([own[..., 0] > 0 for own in (clean, spoilt, mended)], axis=0)
    before, after = ((own - clean)[inside].var(axis=1).mean() for own in (spoilt, mended))
    check("Variance of a pulse and a breath that is removed", 1 - after / before, ">", 0.7)
    kept = effect[true_z > 5].mean() / true_effect[true_z > 5].mean()
    check("The response's departure from that without them", abs(kept - 1), "<", 0.05)
    is_null = inside & ~(true_z > 3.1)
    figure("Null voxels at p < 0.05", np.mean(np.abs(z[is_null]) > 1.96))
    figure("The same without a pulse", np.mean(np.abs(true_z[is_null]) > 1.96))
    assert "The cardiac trace" in (lab.output / "sub-1.html").read_text()
