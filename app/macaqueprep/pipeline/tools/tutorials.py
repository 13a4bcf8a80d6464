"""The raw data of the manual's tutorials. They use the phantom, so they give the same anywhere."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from macaqueprep.dataset import raw_writer
from macaqueprep.dataset.scans import entities_of
from macaqueprep.errors import UsageError
from macaqueprep.files.writing import write_text
from macaqueprep.pipeline.tools.demo import RUN_PLACEMENT, T1W_PLACEMENT, claim_folder
from macaqueprep.progress import Progress
from macaqueprep.settings.resources import usable_cpus
from macaqueprep.simulate import experiment
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.grid import FILLED_HOLES, LENGTH_MM, RecordingGrid
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import (
    PlantedSignal,
    RunDesign,
    SimulatedRun,
    resting_networks,
    simulate_run,
    simulate_t1w,
)
from macaqueprep.spatial.nifti import write_volume
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.templates.export import save_template
from macaqueprep.templates.model import Template

FACE_PATCH_MM = np.array([26.0, 10.0, 10.0])  # in the cortex of the phantom's right side
GRID_PLACEMENT = Placement("sphinx", (-9, 4, 6), (3, -6, 10), "LPS")
_PATCH_RADIUS_MM = 5.0
_VOXEL_SIZE_MM = 0.75
_TASKS = {"awake": ["faces"], "rest": ["rest"], "study": ["localiser", "pictures"]}
_SHARES_AWAY = (0.04, 0.06, 0.03, 0.05, 0.4, 0.07, 0.04, 0.05, 0.06)  # of each run
_DRUGS = ("saline", "muscimol", "muscimol", "saline", "muscimol", "saline", "saline", "muscimol")
_GAINS = (1.0, 1.2, 0.85, 1.15, 1.05, 0.8, 1.1, 0.9)  # of each day's dose of MION
_StudyRun = tuple[str, str, str, int, float]  # day, task, run entity, percent on the right, gain


def write_tutorial(name: str, folder: Path, progress: Progress) -> None:
    """Into `bids/` and `template/`."""
    bids_dir = folder / "bids"
    tasks = {entities_of(path.name).get("task") for path in bids_dir.rglob("*_bold.json")}
    if tasks - set(_TASKS[name]):
        raise UsageError(f"{folder} already holds other data. Give the tutorial a new folder.")
    claim_folder(folder)
    with progress.step("draw the phantom"):
        phantom = draw_phantom(0, _VOXEL_SIZE_MM)
        save_template(folder / "template", phantom.template, phantom.meshes)
    write = {"awake": _write_awake_animal, "rest": _write_resting_animals, "study": _write_study}
    with progress.step("simulate the scans"):
        write[name](bids_dir, phantom.template)
        raw_writer.write_dataset_description(bids_dir, f"The simulated {name} study")
    progress.say(f"The scans are in {bids_dir}, and their template is in {folder / 'template'}.")


def _write_anatomy(bids_dir: Path, label: str, animal: Animal, session: str | None = None) -> None:
    t1w = simulate_t1w(animal, T1W_PLACEMENT, _VOXEL_SIZE_MM)
    raw_writer.write_t1w(bids_dir, label, t1w.volume, session)


def _patch(template: Template, centre_mm: np.ndarray) -> np.ndarray:
    cortex = template.parcellations[0].labels > 0
    distances_mm = np.linalg.norm(template.grid.points_mm() - centre_mm, axis=1)
    return cortex & (distances_mm < _PATCH_RADIUS_MM).reshape(cortex.shape)


def _picture_run(
    animal: Animal, number: int, patches: Sequence[tuple[np.ndarray, float]], gain: float = 1.0
) -> SimulatedRun:
    """The back of the brain responds to every picture, and each patch by its percent to faces."""
    lobes = animal.template.parcellations[0]
    events = experiment.block_events(number)
    faces_s = events["onset"][events["trial_type"] == "faces"]
    responses = [(lobes.labels == lobes.regions[-1].index, events["onset"], 2.0)]
    responses += [(patch, faces_s, percent) for patch, percent in patches]
    design = RunDesign(
        n_frames=round(experiment.RUN_S / RunDesign.repetition_time_s),
        signals=[
            PlantedSignal(mask, experiment.mion_response(onsets_s, gain * percent))
            for mask, onsets_s, percent in responses
        ],
        wander_mm=0.002,
        has_mion=True,
        seed=number,
    )
    return simulate_run(animal, RUN_PLACEMENT, design)


def drawn_grid() -> RecordingGrid:
    """Over the face patch, as it lies in the later scan."""
    to_scanner = GRID_PLACEMENT.head_to_scanner()
    top_mm, turn = (to_scanner @ [40.0, 0, 16, 1])[:3], to_scanner[:3, :3]
    return RecordingGrid(top_mm, turn @ [0.5, 0.02, 0.86], turn @ [0.1, 1, 0])


def _write_grid_scan(folder: Path, animal: Animal) -> None:
    """Of a later day, with the points that a user would click at both ends of each filled hole."""
    grid = drawn_grid()
    scan = simulate_t1w(animal, GRID_PLACEMENT, _VOXEL_SIZE_MM, margin_mm=18).volume
    write_volume(folder / "grid_T1w.nii.gz", grid.drawn_into(scan))
    random, rows = np.random.default_rng(0), ["hole_x\thole_y\tdepth_mm\tx\ty\tz"]
    for hole, depth_mm in product(FILLED_HOLES, (0, LENGTH_MM)):
        clicked_mm = grid.point_mm(*hole, depth_mm) + random.normal(0, 0.15, 3)
        cells = (*hole, "n/a" if depth_mm else 0, *clicked_mm.round(1))
        rows.append("\t".join(map(str, cells)))
    write_text(folder / "clicks.tsv", "\n".join(rows) + "\n")
    keys = 'space = "grid"\npoints = "clicks.tsv"\npitch_mm = 1.0\nsize = 17\ndiameter_mm = 17\n'
    write_text(folder / "chamber.toml", keys)


def _write_awake_animal(bids_dir: Path, template: Template) -> None:
    animal, patch = Animal(template, seed=1), _patch(template, FACE_PATCH_MM)
    _write_anatomy(bids_dir, "01", animal)
    _write_grid_scan(bids_dir.parent, animal)
    for number, share_away in enumerate(_SHARES_AWAY, start=1):
        run = _picture_run(animal, number, [(patch, 4)])
        metadata = {**run.metadata, "TaskName": "faces"}
        entities = f"_ce-mion_run-{number}"
        stem = raw_writer.write_bold(bids_dir, "01", run.series, metadata, entities=entities)
        raw_writer.write_events(stem, experiment.block_events(number))
        gaze_deg = experiment.simulate_gaze(share_away, seed=number)
        raw_writer.write_gaze(stem, gaze_deg, experiment.GAZE_RATE_HZ)


def _write_study(bids_dir: Path, template: Template) -> None:
    """Each side has a face patch, and muscimol halves the right one. Day 0 has a localiser."""
    right, left = (_patch(template, FACE_PATCH_MM * (side, 1, 1)) for side in (1, -1))

    def write_run(animal: Animal, label: str, plan: tuple[int, _StudyRun]) -> None:
        number, (day, task, run_entity, percent, gain) = plan
        run = _picture_run(animal, number, [(right, percent), (left, 4)], gain)
        given = ({**run.metadata, "TaskName": task}, day, f"_ce-mion{run_entity}")
        stem = raw_writer.write_bold(bids_dir, label, run.series, *given)
        raw_writer.write_events(stem, experiment.block_events(number))

    for seed in (1, 2):
        animal, label = Animal(template, seed), f"0{seed}"
        _write_anatomy(bids_dir, label, animal, "0")
        runs = [("0", "localiser", f"_run-{number}", 4, 1.0) for number in (1, 2)]
        days = list(enumerate(zip(_DRUGS, np.roll(_GAINS, 3 * seed), strict=True), start=1))
        runs += [
            (str(n), "pictures", "", 2 if drug == "muscimol" else 4, g) for n, (drug, g) in days
        ]
        numbered = list(enumerate(runs, start=20 * seed))
        map_in_threads(partial(write_run, animal, label), numbered, min(usable_cpus(), 4))
        rows = "".join(f"ses-{n}\t{drug}\t{n}\n" for n, (drug, _) in days)
        path = bids_dir / f"sub-{label}" / f"sub-{label}_sessions.tsv"
        write_text(path, f"session_id\tdrug\tweek\nses-0\tn/a\t0\n{rows}")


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
