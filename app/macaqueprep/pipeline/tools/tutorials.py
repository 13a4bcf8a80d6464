"""The raw data of the manual's tutorials. They use the phantom, so they give the same anywhere."""

from pathlib import Path

import numpy as np

from macaqueprep.dataset import raw_writer
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.tools.demo import RUN_PLACEMENT, T1W_PLACEMENT, claim_folder
from macaqueprep.progress import Progress
from macaqueprep.simulate import experiment
from macaqueprep.simulate.animal import Animal
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import (
    PlantedSignal,
    RunDesign,
    resting_networks,
    simulate_run,
    simulate_t1w,
)
from macaqueprep.templates.export import save_template
from macaqueprep.templates.model import Template

FACE_PATCH_MM = np.array([26.0, 10.0, 10.0])  # in the cortex of the phantom's right side
_PATCH_RADIUS_MM = 5.0
_VOXEL_SIZE_MM = 0.75
_TASKS = {"awake": "faces", "rest": "rest"}
_SHARES_AWAY = (0.04, 0.06, 0.03, 0.05, 0.4, 0.07, 0.04, 0.05, 0.06)  # of each run


def write_tutorial(name: str, folder: Path, progress: Progress) -> None:
    """Into `bids/` and `template/`."""
    bids_dir = folder / "bids"
    runs = bids_dir.glob("sub-*/func/*_bold.json")
    if any(f"_task-{_TASKS[name]}_" not in path.name for path in runs):
        raise UsageError(f"{folder} already holds other data. Give the tutorial a new folder.")
    claim_folder(folder)
    with progress.step("draw the phantom"):
        phantom = draw_phantom(0, _VOXEL_SIZE_MM)
        save_template(folder / "template", phantom.template, phantom.meshes)
    write = _write_awake_animal if name == "awake" else _write_resting_animals
    with progress.step("simulate the scans"):
        write(bids_dir, phantom.template)
        raw_writer.write_dataset_description(bids_dir, f"The simulated {name} study")
    progress.say(f"The scans are in {bids_dir}, and their template is in {folder / 'template'}.")


def _write_anatomy(bids_dir: Path, label: str, animal: Animal) -> None:
    t1w = simulate_t1w(animal, T1W_PLACEMENT, _VOXEL_SIZE_MM)
    raw_writer.write_t1w(bids_dir, label, t1w.volume)


def _write_awake_animal(bids_dir: Path, template: Template) -> None:
    """The back of the brain responds to every picture, and one patch only to faces."""
    animal = Animal(template, seed=1)
    _write_anatomy(bids_dir, "01", animal)
    lobes = template.parcellations[0]
    back = lobes.labels == lobes.regions[-1].index
    distances_mm = np.linalg.norm(template.grid.points_mm() - FACE_PATCH_MM, axis=1)
    patch = (lobes.labels > 0) & (distances_mm < _PATCH_RADIUS_MM).reshape(back.shape)
    for number, share_away in enumerate(_SHARES_AWAY, start=1):
        events = experiment.block_events(number)
        faces = events[events["trial_type"] == "faces"]
        design = RunDesign(
            n_frames=round(experiment.RUN_S / RunDesign.repetition_time_s),
            signals=[
                PlantedSignal(back, experiment.mion_response(events["onset"], percent=2)),
                PlantedSignal(patch, experiment.mion_response(faces["onset"], percent=4)),
            ],
            wander_mm=0.002,
            has_mion=True,
            seed=number,
        )
        run = simulate_run(animal, RUN_PLACEMENT, design)
        metadata = {**run.metadata, "TaskName": _TASKS["awake"]}
        entities = f"_ce-mion_run-{number}"
        stem = raw_writer.write_bold(bids_dir, "01", run.series, metadata, entities=entities)
        raw_writer.write_events(stem, events)
        gaze_deg = experiment.simulate_gaze(share_away, seed=number)
        raw_writer.write_gaze(stem, gaze_deg, experiment.GAZE_RATE_HZ)


def _write_resting_animals(bids_dir: Path, template: Template) -> None:
    """Each lobe is a network of its own, over both hemispheres."""
    for seed in (1, 2, 3):
        animal = Animal(template, seed)
        _write_anatomy(bids_dir, f"0{seed}", animal)
        for number in (1, 2):
            networks = resting_networks(template, seed=100 * seed + 10 * number)
            design = RunDesign(150, signals=networks, wander_mm=0.005, seed=number)
            run = simulate_run(animal, RUN_PLACEMENT, design)
            entities = f"_run-{number}"
            raw_writer.write_bold(bids_dir, f"0{seed}", run.series, run.metadata, entities=entities)
