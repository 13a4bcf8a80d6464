"""Every command of ours that the manual shows, run on files of the names that it uses."""

import os

import numpy as np
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support import gaze, retinotopy, tasks
from tests.support.datasets import REPOSITORY, call, save
from tests.support.manual import PAGES, TUTORIALS, shown_commands

pytestmark = pytest.mark.validation

# They need a batch system, a chamber or real spheres, which other tests have.
TESTED_ELSEWHERE = {"--cluster", "align", "target", "resample"}
CONDITIONS = ("faces", "objects", "places")


def test_each_command_succeeds(tmp_path, template, template_dir, check):
    bids, animals = tmp_path / "bids", [Animal(template, seed) for seed in (1, 2, 3)]
    raw_writer.write_dataset_description(bids, "Manual")
    scans = [simulate_t1w(animal, Placement("sphinx"), 1.0).volume for animal in animals]
    raw_writer.write_t1w(bids, "01", scans[0])
    events = [(10 + 30 * n, 14, CONDITIONS[n % 3]) for n in range(6)]
    events += [(17 + 23 * n, 0.1, "reward") for n in range(8)]
    gaze.write_gaze(
        bids / "sub-01/func/sub-01_task-faces_ce-mion", np.random.default_rng(0), 100, 2.0, 0.05
    )
    for seed, name in enumerate(("faces_ce-mion", "rest")):
        design = {"n_frames": 100, "voxel_size_mm": 2.0, "has_mion": "mion" in name, "seed": seed}
        run = tasks.task_run(animals[0], [], **design)
        tasks.write_run(bids, f"sub-01_task-{name}", run, events)
    run = tasks.task_run(animals[0], [], n_frames=100, voxel_size_mm=2.0, has_mion=False, seed=9)
    tasks.write_run(bids, "sub-01_task-wedge", run)
    sweep = retinotopy.sweep("polar_angle", n_cycles=5).assign(trial_type="wedge")
    sweep.to_csv(bids / "sub-01/func/sub-01_task-wedge_events.tsv", sep="\t", index=False)
    for name in ("rest", "wedge"):
        gaze.write_gaze(
            bids / f"sub-01/func/sub-01_task-{name}", np.random.default_rng(1), 100, 2.0, 0.05
        )
    for number, scan in enumerate(scans):
        raw_writer.write_t1w(tmp_path / "BIDS_DIR", f"0{number + 1}", scan)
    for site, scan in zip(("first", "second", "third"), scans, strict=True):
        raw_writer.write_t1w(tmp_path / f"PRIME-DE/site-{site}", "01", scan)
    # The example's voxel scale would be wrong for these animals.
    config = (REPOSITORY / "cluster/prime-de.toml").read_text().replace("anat=0.5", "anat=1")
    (tmp_path / "prime-de.toml").write_text(config)
    for name in ("roi", "injection"):
        save(
            tmp_path / f"{name}.nii.gz",
            scans[0].data > np.percentile(scans[0].data, 99),
            scans[0].affine,
        )
    save(tmp_path / "face_patches.nii.gz", template.parcellations[0].labels, template.head.affine)
    save(tmp_path / "Yerkes19_T1w.nii.gz", scans[1].data, scans[1].affine)
    (tmp_path / "peaks.tsv").write_text("x\ty\tz\n10\t5\t20\n")

    environment, done = {**os.environ, "MACAQUEPREP_TEMPLATE_DIR": str(template_dir)}, []
    pages = [page for page in PAGES if page not in TUTORIALS]  # which have tests of their own
    shown = [words for page in pages for words in shown_commands(page)]
    # A page on results takes for granted that the animals have been processed.
    for words in (["macaqueprep", "bids", "out", "participant", "--glm"], *shown):
        if TESTED_ELSEWHERE & set(words) or words in done:
            continue
        for_phantom = (
            "template"
            if w == "NMT"
            else w.replace("NMT31Sym", "Phantom").replace("faces_space", "faces_ce-mion_space")
            for w in words
        )
        result = call(*for_phantom, cwd=tmp_path, env=environment)
        assert result.returncode == 0, (words, result.stdout[-1500:], result.stderr)
        done.append(words)
    check("Commands of the manual that ran", len(done), ">", 20)
