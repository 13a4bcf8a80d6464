"""One participant's work, with all that another process or machine needs to do it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import get_args

from macaqueprep.dataset.checks import CheckedParticipant, check_participant
from macaqueprep.dataset.region_images import region_images
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.scans import Participant, Run
from macaqueprep.dataset.study_table import StudyTable, files_of, relative_paths
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.derivatives.quality_record import latest_record, read_subject_record, withdraw
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import Review
from macaqueprep.records.findings import Verdict
from macaqueprep.records.quality import AnatomyRecord, RunRecord, SubjectRecord, TemplateCopy
from macaqueprep.resume.corrections import Corrections, recall_corrections
from macaqueprep.resume.currency import (
    awaits_comparison,
    checked_against_raw,
    is_same,
    judged,
    raw_digests,
    with_rejected_images,
)
from macaqueprep.resume.digests import Digests, Stamps, source_digests
from macaqueprep.resume.keys import Keys
from macaqueprep.resume.receipts import digests_path, has_receipt, read_receipt, resume_folder
from macaqueprep.resume.same_animal import check_same_animal, note_origin
from macaqueprep.resume.steps import Store
from macaqueprep.settings.flags import FLAGS, CorrectionKind, Settings
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.nifti import read_header
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.templates.layouts import TemplateFiles

# What these give is part of the checked participant, whether it was given or remembered.
_CORRECTIONS = ("forget", *(kind.replace("-", "_") for kind in get_args(CorrectionKind)))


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
class Animal:
    """One animal of an output folder. That is all that its results and its report need."""

    settings: Settings  # with the folders of its site
    label: str
    site: str | None
    review: Review

    @property
    def name(self) -> str:
        return f"{self.site}/{self.owner}" if self.site else self.owner

    @property
    def owner(self) -> str:
        """The name of its folders and of its lock."""
        return f"sub-{self.label}"

    @property
    def resume_folder(self) -> Path:
        return resume_folder(self.settings, self.owner)

    def store(self, work: Work, scope: str) -> Store:
        """For a task, whose steps are then shown under `scope`."""
        work.progress.scope = scope
        large_arrays.keep_in(self.resume_folder)
        return Store(self.settings.output_dir, self.resume_folder, work)

    def digests(self) -> Digests:
        return Digests(digests_path(self.resume_folder))

    def checked_against(
        self, table: StudyTable | None, record: SubjectRecord, digests: Digests | None = None
    ) -> SubjectRecord:
        """With what its raw data, if there is any, and its review now say of each entry."""
        if table:
            root = self.settings.output_dir
            record = with_rejected_images(record, self.review)
            record = checked_against_raw(record, table, digests or self.digests(), root)
        return judged(record, self.review)

    def result(self, verdict: Verdict, reasons: Sequence[str]) -> ParticipantResult:
        """With its report, if there is one."""
        path = names.report_path(self.settings.output_dir, self.label)
        report = path if path.exists() else None
        return ParticipantResult(self.label, verdict, tuple(reasons), report, self.site)


@dataclass(frozen=True, eq=False)
class Job(Animal):
    """With what one call asks of it."""

    checked: CheckedParticipant
    table: StudyTable
    template: TemplateSource
    task_plan: TaskPlan | None
    command: str
    template_copy: TemplateCopy | None = None  # once the output folder has one
    key: str = ""  # of all its inputs, as they were when its work began
    inputs: dict[str, dict[str, str]] = field(default_factory=dict)  # each scan's raw digests
    stored_anatomies: Sequence[AnatomyRecord] = ()  # that stand in for absent scans

    @property
    def participant(self) -> Participant:
        return self.checked.participant

    @property
    def animal(self) -> Animal:
        return Animal(self.settings, self.label, self.site, self.review)

    def with_events_noted(self) -> "Job":
        """They were read with the call, and may be edited before its work begins."""
        root = self.table.root
        digests = self.digests()
        inputs = {
            run.stem: raw_digests(root, relative_paths(root, [events]), digests)
            for run in self.checked.runs
            if (events := run.echoes[0].events)
        }
        return replace(self, inputs=inputs)

    def for_runs(self, runs: Sequence[Run]) -> "Job":
        """Without its other runs, so that a task's size does not grow with the study."""
        participant = replace(self.participant, runs=tuple(runs), field_scans=())
        own = {run: self.checked.runs[run] for run in runs}
        scans = [*(scans.name for scans in participant.anatomies), *(run.stem for run in runs)]
        return replace(
            self,
            checked=replace(self.checked, participant=participant, runs=own),
            table=replace(self.table, rows={}),
            task_plan=self.task_plan and self.task_plan.only(runs),
            inputs={name: self.inputs[name] for name in scans},
        )

    def with_threads(self, work: Work) -> Settings:
        return replace(self.settings, nprocs=work.n_threads, omp_nthreads=work.n_threads)

    def record(self, anatomies: list[AnatomyRecord], runs: list[RunRecord]) -> SubjectRecord:
        """Of the scans that this call has processed."""
        return SubjectRecord(
            label=self.label,
            dataset_findings=self.checked.findings_on(None),
            anatomies=anatomies,
            runs=runs,
            template=self.template_copy or TemplateCopy(self.template.files.space),
        )

    def earlier_result(self) -> ParticipantResult | None:
        """That of an earlier call, unless an input or an output has changed since."""
        if not has_receipt(self.settings, self.label):
            return None
        key = self.key
        if not key:
            corrections = recall_corrections(self.checked, self.settings)
            if not corrections.are_stored:
                return None
            key = self._with(corrections)._key(self.settings.n_threads)
        receipt = read_receipt(self.settings, self.label, key)
        record = receipt and read_subject_record(self.settings.output_dir, self.label)
        if not (receipt and record) or awaits_comparison(record, self.settings.output_dir):
            return None
        holds = is_same(self.checked_against(self.table, record), record)
        return self.result(*receipt) if holds else None

    def _with(self, corrections: Corrections) -> "Job":
        checked = corrections.applied_to(self.checked)
        return replace(self, checked=checked, settings=corrections.applied_to_settings())

    def _key(self, n_threads: int) -> str:
        settings = self.settings
        chosen = (n for n, flag in FLAGS.items() if flag.changes_results and n not in _CORRECTIONS)
        flags = [str(getattr(settings, name)) for name in chosen]
        flags.append(str(settings.anat_init == "header"))
        atlases = [(entry.atlas, entry.level, entry.frame) for entry in self.template.files.atlases]
        digests = self.digests()
        echoes = [scan.path for run in self.checked.runs for scan in run.echoes]
        map_in_threads(digests.of, echoes, n_threads)  # a day's runs are gigabytes
        key = Keys(digests, Stamps(settings.output_dir)).of(
            source_digests(),  # with those of the reports, which no step's key has
            str(settings.bids_dir),
            flags,
            [self.template.files.space, self.template.digests, self.template.mesh_digest, atlases],
            # Its runs name the field maps that they use. The other candidates are not read.
            replace(self.checked, participant=replace(self.participant, field_scans=())),
            self.task_plan,
            [own.paths for own in region_images(settings.regions, self.label, self.site)],
            {scan: (own.decision, own.note) for scan, own in self.review.items()},
        )
        digests.save()
        return key

    def _raw_digests(self) -> dict[str, dict[str, str]]:
        root, rows = self.table.root, self.table.rows
        paths = {}
        for scans in self.participant.anatomies:
            files = list(files_of([*scans.t1w_scans, *scans.t2w_scans]))
            beside = (path for path in scans.lesion_masks if path.is_relative_to(root / self.owner))
            paths[scans.name] = relative_paths(root, [*files, *beside])
        for run, inputs in self.checked.runs.items():
            source = inputs.field_source if isinstance(inputs, RunInputs) else None
            used = relative_paths(root, files_of(source.scans if source else ()))
            paths[run.stem] = (*rows[run.stem].files, *(p for p in used if "events" not in p))
        digests = self.digests()
        return {
            name: raw_digests(root, own, digests) | self.inputs.get(name, {})
            for name, own in paths.items()
        }


def begin(job: Job, work: Work) -> Job | ParticipantResult:
    """The first task, under the animal's lock. It gives the earlier result, if that still holds.

    The scans are checked again, since hours may have passed in a queue.
    """
    root = job.settings.output_dir
    check_same_animal(job.participant, job.settings)  # a call may have come between
    if job.checked.has_usable_scans:
        again = check_participant(job.participant, job.settings)
        again = replace(again, skipped=job.checked.skipped | again.skipped)
        job = replace(
            job, checked=again, task_plan=job.task_plan and job.task_plan.only(again.runs)
        )
    corrections = recall_corrections(job.checked, job.settings)
    corrections.store()
    job = job._with(corrections)
    job = replace(job, key=job._key(work.n_threads))
    if result := job.earlier_result():
        work.progress.say(f"{job.name} is up to date.")
        return result
    note_origin(job.participant, job.settings)
    withdraw(root, job.label)
    earlier, _ = latest_record(root, job.label)
    kept = {scans.name for scans in job.participant.anatomies if scans.is_stored}
    stored = [scan for scan in (earlier.anatomies if earlier else ()) if scan.name in kept]
    return replace(job, inputs=job._raw_digests(), stored_anatomies=stored)
