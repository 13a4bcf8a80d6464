"""A small study with a case of each thing that a page must show."""

import json

import numpy as np
from scipy import ndimage

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.templates.model import Tissue
from tests.support import tasks
from tests.support.datasets import save
from tests.support.herds import write_sites

EVENTS = [(10, 16, "a"), (50, 16, "a")]
PARTICIPANT_FLAGS = ("--glm", "--session-model", "drug", "--dynamic-distortion", "off")
GROUP_FLAGS = ("--group-model", "age")
N_DAYS = 6


def write_two_sites(root, template):
    """site-a/sub-01 has six days, a field map, a broken run and a run that sub-04 has too.

    site-a/sub-04 has no T1w, and the other animals have nothing else.
    """
    write_sites(root, template, 2, 3)
    seventh = simulate_t1w(Animal(template, seed=6), Placement("sphinx"), 1.0)
    raw_writer.write_t1w(root / "site-b", "04", seventh.volume)  # as many as the model needs
    for site, ages in (("a", (3, 9, 5, 6)), ("b", (4, 7, 11, 8))):
        rows = "".join(f"sub-{n:02}\t{age}\n" for n, age in enumerate(ages, start=1))
        (root / f"site-{site}/participants.tsv").write_text(f"participant_id\tage\n{rows}")
    site, animal = root / "site-a", Animal(template, seed=0)
    course = tasks.response([onset for onset, _, _ in EVENTS], 16, 4.0, False)

    def run(animal, seed):
        planted = [(_spots(template), course)]
        return tasks.task_run(animal, planted, n_frames=44, voxel_size_mm=2.0, seed=seed)

    timing = {"PhaseEncodingDirection": "k", "TotalReadoutTime": 0.03}
    for day in range(1, N_DAYS + 1):
        own = run(animal, day)
        tasks.write_run(site, f"sub-01_ses-{day}_task-a", own, EVENTS, **timing)
    _write_field_map(site / f"sub-01/ses-{N_DAYS}/fmap/sub-01_ses-{N_DAYS}", own.series)
    days = "".join(f"ses-{n}\t{('saline', 'muscimol')[n % 2]}\n" for n in range(1, N_DAYS + 1))
    (site / "sub-01/sub-01_sessions.tsv").write_text(f"session_id\tdrug\n{days}")
    twice = run(animal, 7)
    for stem in ("sub-01_ses-1_task-twice", "sub-04_task-twice"):
        tasks.write_run(site, stem, twice, EVENTS)
    tasks.write_run(site, "sub-04_task-a", run(Animal(template, seed=9), 8), EVENTS)
    noise = np.random.default_rng(0).uniform(0, 100, (20, 20, 20, 12))
    cut = save(site / "sub-01/ses-1/func/sub-01_ses-1_task-cut_bold.nii.gz", noise)
    cut.write_bytes(cut.read_bytes()[:50_000])
    return root


def _spots(template):
    """Twelve in the cortex, each about as large as a voxel of a run."""
    cortex = np.flatnonzero(template.tissues.data == Tissue.CORTEX)
    centres = np.zeros(template.tissues.data.shape, bool)
    centres.flat[np.random.default_rng(0).choice(cortex, 12)] = True
    return ndimage.binary_dilation(centres, iterations=2)


def _write_field_map(stem, series):
    frame = series.frames[-1]
    save(stem.with_name(f"{stem.name}_magnitude.nii.gz"), frame, series.affine)
    field_hz = np.broadcast_to(np.linspace(-4, 4, frame.shape[2]), frame.shape)
    save(stem.with_name(f"{stem.name}_fieldmap.nii.gz"), field_hz, series.affine)
    sidecar = {"Units": "Hz", "IntendedFor": f"ses-{N_DAYS}/func/{stem.name}_task-a_bold.nii.gz"}
    stem.with_name(f"{stem.name}_fieldmap.json").write_text(json.dumps(sidecar))
