"""One participant's work, with all that another process needs to do it."""

import math
from dataclasses import dataclass, field, fields
from pathlib import Path

from macaqueprep.dataset.reviews import Review
from macaqueprep.dataset.scans import Participant
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.records.findings import Verdict
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.nifti_header import read_header
from macaqueprep.templates.layouts import TemplateFiles
from macaqueprep.workflow.checks import CheckedParticipant
from macaqueprep.workflow.resume.keys import InputDigests, file_digest, make_key, options

# These choose who is processed, where, or how fast. The template counts by its content.
_WITHOUT_EFFECT = (
    "participant_label",
    "output_dir",
    "work_dir",
    "template_dir",
    "offline",
    "nprocs",
    "omp_nthreads",
    *("config", "site_label", "mem", "scheduler", "cluster", "jobs", "worker_image"),
)


@dataclass(frozen=True)
class ParticipantResult:
    """The outcome of what this call processed for one participant."""

    label: str
    verdict: Verdict
    reasons: tuple[str, ...]
    report_path: Path | None  # None only if the report itself could not be written
    site: str | None = None  # the folder, such as `site-amu`, if the dataset has sites


@dataclass(frozen=True)
class TemplateSource:
    files: TemplateFiles
    key: str  # of all but the atlases, which no registration depends on
    atlas_key: str
    mesh_digest: str  # without the code's, so that animals of different versions can be compared
    n_voxels: int = 0  # for the estimate of memory

    @classmethod
    def of(cls, files: TemplateFiles) -> "TemplateSource":
        levels = [(entry.atlas, entry.level, entry.frame) for entry in files.atlases]
        digests = {path: file_digest(path) for path in files.paths()}
        key = make_key(files.space, [digests[path] for path in files.image_paths()])
        meshes = "".join(file_digest(path)[:6] for path in files.meshes)
        n_voxels = math.prod(read_header(files.head).grid.shape)
        return cls(files, key, make_key(key, levels, list(digests.values())), meshes, n_voxels)


@dataclass(frozen=True, eq=False)
class Order:
    settings: Settings  # with the folders of the participant's site
    checked: CheckedParticipant
    template: TemplateSource
    task_plan: TaskPlan | None
    digests: InputDigests
    review: Review
    command: str
    crashes: dict[str, str] = field(default_factory=dict)  # why not to try a scan or result again

    @property
    def participant(self) -> Participant:
        return self.checked.participant

    @property
    def key(self) -> str:
        names = (f.name for f in fields(self.settings) if f.name not in _WITHOUT_EFFECT)
        starts = [getattr(inputs, "start", None) for inputs in self.checked.runs.values()]
        return make_key(
            options(self.settings, *names),
            self.template.atlas_key,
            self.template.mesh_digest,
            self.participant,
            list(self.digests.by_path.values()),
            [None if start is None else start.tolist() for start in starts],
            self.task_plan,
            self.review,
        )
