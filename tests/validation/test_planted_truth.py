"""Whole calls on animals simulated from NMT."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import (
    PlantedSignal,
    RunDesign,
    simulate_run,
    simulate_t1w,
    slow_fluctuation,
)
from tests.support.measures import dice, mean_label_dice, recovered_shares, voxels

pytestmark = pytest.mark.validation

INPUTS = {"RAS": ("upright", "RAS"), "LAS": ("upright", "LAS"), "sphinx": ("sphinx", "LPS")}
PLANTED = {"V1": 246, "TE": 177}


@pytest.fixture(scope="module")
def simulated(nmt, run_macaqueprep, tmp_path_factory):
    root, charm = tmp_path_factory.mktemp("simulated") / "bids", nmt.parcellation("CHARM", 3).labels
    signals = {
        name: PlantedSignal((charm == index) & nmt.is_left, slow_fluctuation(index, percent_sd=1))
        for name, index in PLANTED.items()
    }
    truths = {}
    for seed, (label, (position, order)) in enumerate(INPUTS.items()):
        animal = Animal(nmt, seed, warp_rms_mm=1.0)
        t1w = simulate_t1w(animal, Placement(position, (10, -4, 5), (5, 30, -12), order))
        design = RunDesign(n_frames=100, signals=list(signals.values()), jolt_frames=[50])
        run = simulate_run(animal, Placement(position, (-6, 3, -2), (0, 8, 4), order), design)
        raw_writer.write_t1w(root, label, t1w.volume)
        raw_writer.write_bold(root, label, run.series, run.metadata)
        truths[label] = {
            "charm": t1w.true_labels(charm),
            "tissues": t1w.true_labels(nmt.tissues.data),
        }
    assert run_macaqueprep(root, root.parent / "out") == 0
    return SimpleNamespace(output=root.parent / "out", signals=signals, truths=truths)


def test_known_warp(simulated, check):
    scores, tissue_scores = [], []
    for label, truth in simulated.truths.items():
        prefix = simulated.output / f"sub-{label}/anat/sub-{label}"
        scores.append(
            mean_label_dice(voxels(f"{prefix}_atlas-CHARM_scale-3_dseg.nii.gz"), truth["charm"])
        )
        found, true = (
            voxels(f"{prefix}_dseg.nii.gz"),
            np.array([0, 3, 1, 1, 2, 3])[truth["tissues"]],
        )
        tissue_scores.append([dice(found == n, true == n) for n in (1, 2, 3)])
    check("Known 1 mm warp: mean CHARM level 3 Dice, lowest of 3", min(scores), ">=", 0.89)
    grey, white, fluid = np.min(tissue_scores, axis=0)
    check("Known 1 mm warp: GM Dice, lowest of 3", grey, ">=", 0.86)
    check("Known 1 mm warp: WM Dice, lowest of 3", white, ">=", 0.81)
    # NMT's label takes in voxels that are mostly grey.
    check("Known 1 mm warp: CSF Dice, lowest of 3", fluid, ">=", 0.65, floor=0.53)


@pytest.mark.parametrize("label", INPUTS)
@pytest.mark.parametrize("region", PLANTED)
def test_left_only_signal(simulated, check, label, region):
    prefix = simulated.output / f"sub-{label}/func/sub-{label}_task-rest"
    shares = recovered_shares(prefix, "atlas-CHARM_scale-3", simulated.signals[region])
    check(f"{label}: share of the planted signal in {region}_L", shares[f"{region}_L"], ">=", 0.5)
    check(f"{label}: share of it in {region}_R", abs(shares[f"{region}_R"]), "<=", 0.05)
    assert shares.idxmax() == f"{region}_L"
    assert nib.load(f"{prefix}_space-NMT31Sym_desc-preproc_bold.nii.gz").shape[3] == 100
