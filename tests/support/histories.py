"""A small study that changes between calls, and what a fresh call would make of it.

The calls are whole, but their tasks run in this process, and their pages get no figures.
"""

import json
import pkgutil
import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from pathlib import Path

import pytest

from macaqueprep import Settings, run_group_level, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.execution.worker import Worker
from macaqueprep.pipeline import job
from macaqueprep.pipeline.bold import coregistration, frames
from macaqueprep.pipeline.models import kinds
from macaqueprep.pipeline.stored_animals import StoredStudy
from macaqueprep.records import names
from macaqueprep.records.quality import GroupRecord, read_record
from macaqueprep.simulate.animal import Animal
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.templates.export import save_template
from macaqueprep_reports import group_page, subject_page
from macaqueprep_reports.pages import Drawing
from macaqueprep_reports.result_panels import ResultPanels
from tests.support import tasks

EVENTS = [(6, 10, "a"), (30, 10, "b"), (56, 10, "a")]
FLAGS = {"glm": True, "dynamic_distortion": "off", "seed": "front_L", "nprocs": 1}


def in_this_process(patch, draws=False):
    def call(self, function, *arguments, work):
        return pkgutil.resolve_name(function)(*arguments, work)

    def remember(module, name):
        """These fits follow from the image alone here, and would take most of the time."""
        function, known = getattr(module, name), {}

        def remembered(image, *others):
            key = (image.data.tobytes(), *(o.is_own for o in others if hasattr(o, "is_own")))
            return known[key] if key in known else known.setdefault(key, function(image, *others))

        patch.setattr(module, name, remembered)

    remember(frames, "find_epi_pose")
    remember(coregistration, "coregister")
    patch.setattr(Worker, "call", call)
    if not draws:
        patch.setattr(subject_page, "Drawing", lambda name, *_: Drawing(name, list))
        patch.setattr(ResultPanels, "panels", lambda *_: [])
        patch.setattr(group_page, "_volumes", lambda *_: [])


@contextmanager
def with_kinds_in(folder):
    """As if its modules had been added to the product's kinds of model."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kinds, "__path__", [*kinds.__path__, str(folder)])
        patch.setattr(job, "source_digests", lambda: {"trial": "added"})
        kinds.model_kinds.cache_clear()
        try:
            yield
        finally:
            kinds.model_kinds.cache_clear()


@cache
def coarse_phantom():
    return draw_phantom(voxel_size_mm=2.0)


@cache
def simulated_run(label, seed):
    animal = Animal(coarse_phantom().template, int(label))
    return tasks.task_run(animal, [], n_frames=40, voxel_size_mm=2.5, seed=seed)


def first_study(folder, stems):
    """Its animals have no anatomy, which would take longer than all else."""
    phantom = coarse_phantom()
    save_template(folder / "template", phantom.template, phantom.meshes)
    raw_writer.write_dataset_description(folder / "raw", "History")
    lab = Lab(folder)
    for stem in stems:
        lab.write_run(stem)
    return lab


@dataclass
class Lab:
    folder: Path
    seeds: count = field(default_factory=count)
    rejected: set = field(default_factory=set)

    @property
    def raw(self):
        return self.folder / "raw"

    @property
    def output(self):
        return self.folder / "out"

    def copy(self, folder):
        return Lab(shutil.copytree(self.folder, folder), count(100), set(self.rejected))

    def settings(self, **flags):
        return Settings(
            self.raw, self.output, template_dir=self.folder / "template", **FLAGS | flags
        )

    def participant(self, **flags):
        return run_participant_level(self.settings(**flags))

    def group(self, **flags):
        return run_group_level(Settings(self.raw, self.output, **flags))

    def stems(self):
        return sorted(path.name.removesuffix("_bold.nii.gz") for path in self.raw.rglob("*.nii.gz"))

    def write_run(self, stem):
        """With noise that no other has had."""
        tasks.write_run(self.raw, stem, simulated_run(stem[4], next(self.seeds)), EVENTS)

    def correct_events(self, stem, length_s=12):
        (path,) = self.raw.rglob(f"{stem}_events.tsv")
        tasks.write_events(path, [(onset, length_s, name) for onset, _, name in EVENTS])

    def rename(self, old, new):
        """Of an animal or a session, in all folders and files."""
        for path in sorted(self.raw.rglob("*"), reverse=True):
            path.rename(path.with_name(path.name.replace(old, new)))

    def reject(self, stem):
        """Or takes that back."""
        self.rejected ^= {stem}
        rows = "".join(f"{name[:5]}\t{name}\treject\n" for name in sorted(self.rejected))
        self.output.mkdir(exist_ok=True)
        (self.output / "review.tsv").write_text(f"participant_id\tscan\tdecision\n{rows}")

    def fresh(self, **flags):
        """The same data and review, processed by one call into an empty folder."""
        other = Lab(self.folder / "fresh")
        shutil.rmtree(other.folder, ignore_errors=True)
        other.folder.mkdir()
        for name in ("raw", "template"):
            (other.folder / name).symlink_to(self.folder / name)
        for stem in self.rejected:
            other.reject(stem)
        other.participant(**flags)
        return other

    def study(self):
        return StoredStudy.of(Settings(self.raw, self.output), read_reviews(self.output))

    def record(self, label):
        """As every page and every message shows it now."""
        return self.study().read(label).record

    def group_record(self):
        record = read_record(names.group_record_path(self.output), GroupRecord)
        record.changed_inputs = self.study().changed_inputs(record)
        return record

    def contents(self, entry):
        return {name: (self.output / path).read_bytes() for name, path in entry.files.items()}

    def maps(self, pattern):
        return {
            path.name: path.read_bytes()
            for path in self.output.glob(f"{pattern}statmap.nii.gz")
            if "_contrast-" in path.name
        }

    def subjects_of(self, pattern):
        return json.loads(next(self.output.glob(f"group/*{pattern}.json")).read_text())["Subjects"]
