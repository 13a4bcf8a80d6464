"""One participant's work, with all that another process or machine needs to do it."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from macaqueprep.dataset.checks import CheckedParticipant, check_participant
from macaqueprep.dataset.scans import Participant
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.records import names
from macaqueprep.records.details import Review
from macaqueprep.records.findings import Verdict
from macaqueprep.records.quality import TemplateCopy
from macaqueprep.resume.corrections import Corrections, recall_corrections
from macaqueprep.resume.digests import Digests, source_digests
from macaqueprep.resume.keys import Keys
from macaqueprep.resume.receipts import digests_path, has_receipt, read_receipt, resume_folder
from macaqueprep.resume.stamps import Stamps
from macaqueprep.settings.flags import FLAGS, Settings
from macaqueprep.spatial.nifti_header import read_header
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.templates.layouts import TemplateFiles

# What these give is part of the checked participant, whether it was given or remembered.
_CORRECTIONS = ("brain_mask", "lesion_mask", "tissue_edits", "anat_init", "coreg_init", "forget")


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
    digests: tuple[str, ...]  # of its images, atlases and tables
    mesh_digest: str  # stored with the surfaces, so that animals of any version can be compared
    n_voxels: int  # for the estimate of memory

    @classmethod
    def of(cls, files: TemplateFiles, digests: Digests) -> "TemplateSource":
        meshes = "".join(digests.of(path)[:6] for path in files.meshes)
        n_voxels = math.prod(read_header(files.head).grid.shape)
        return cls(files, tuple(map(digests.of, files.paths())), meshes, n_voxels)


@dataclass(frozen=True, eq=False)
class Job:
    settings: Settings  # with the folders of the participant's site
    checked: CheckedParticipant
    template: TemplateSource
    task_plan: TaskPlan | None
    review: Review
    command: str
    template_copy: TemplateCopy | None = None  # once the output folder has one
    memory_mb: float = math.inf  # its share of what the call may use
    key: str = ""  # of all its inputs, as they were when its work began
    crashes: dict[str, str] = field(default_factory=dict)  # why not to try a scan or result again

    @property
    def participant(self) -> Participant:
        return self.checked.participant

    @property
    def name(self) -> str:
        return self.participant.name

    @property
    def owner(self) -> str:
        """The name of its folders and of its lock."""
        return f"sub-{self.participant.label}"

    def result(self, verdict: Verdict, reasons: Sequence[str]) -> ParticipantResult:
        """With its report, if there is one."""
        label = self.participant.label
        path = names.report_path(self.settings.output_dir, label)
        report = path if path.exists() else None
        return ParticipantResult(label, verdict, tuple(reasons), report, self.participant.site)

    def begun(self) -> "Job":
        """Under its lock: with its corrections stored, and its key.

        It is checked again, since hours may have passed in a queue.
        """
        job = self
        if not self.checked.is_hopeless:
            again = check_participant(self.participant, self.settings)
            again = replace(again, skipped=(*self.checked.skipped, *again.skipped))
            task_plan = self.task_plan and self.task_plan.only(again.runs)
            job = replace(self, checked=again, task_plan=task_plan)
        corrections = recall_corrections(job.checked, job.settings)
        corrections.store()
        job = job._with(corrections)
        return replace(job, key=job._key())

    def earlier_result(self) -> ParticipantResult | None:
        """That of an earlier call, unless an input or an output has changed since."""
        label = self.participant.label
        if not has_receipt(self.settings, label):
            return None
        key = self.key
        if not key:
            corrections = recall_corrections(self.checked, self.settings)
            if not corrections.are_stored:
                return None
            key = self._with(corrections)._key()
        receipt = read_receipt(self.settings, label, key)
        return self.result(*receipt) if receipt else None

    def read_ahead(self) -> None:
        """In the background, while the worker starts. An interrupt does not wait for it."""
        digests, paths = self._digests(), self._echo_paths()
        threading.Thread(target=lambda: list(map(digests.of, paths)), daemon=True).start()

    def _with(self, corrections: Corrections) -> "Job":
        checked = corrections.applied_to(self.checked)
        return replace(self, checked=checked, settings=corrections.applied_to_settings())

    def _digests(self) -> Digests:
        return Digests(digests_path(resume_folder(self.settings, self.owner)))

    def _echo_paths(self) -> list[Path]:
        return [scan.path for run in self.checked.runs for scan in run.echoes]

    def _key(self) -> str:
        settings = self.settings
        chosen = (n for n, flag in FLAGS.items() if flag.changes_results and n not in _CORRECTIONS)
        flags = [str(getattr(settings, name)) for name in chosen]
        flags.append(str(settings.anat_init == "header"))
        atlases = [(entry.atlas, entry.level, entry.frame) for entry in self.template.files.atlases]
        digests = self._digests()
        # A day's runs are gigabytes. From the last one, so as to meet `read_ahead` half way.
        map_in_threads(digests.of, self._echo_paths()[::-1], settings.n_threads)
        key = Keys(digests, Stamps(settings.output_dir)).of(
            source_digests(),  # with those of the reports, which no step's key has
            str(settings.bids_dir),
            flags,
            [self.template.files.space, self.template.digests, self.template.mesh_digest, atlases],
            # Its runs name the field maps that they use. The other candidates are not read.
            replace(self.checked, participant=replace(self.participant, field_scans=())),
            [run.echoes[0].events for run in self.participant.runs],
            self.task_plan,
            {scan: (own.decision, own.note) for scan, own in self.review.items()},
        )
        digests.save()
        return key
