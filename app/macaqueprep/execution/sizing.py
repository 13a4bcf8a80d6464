"""The memory that tasks need, and how many participants run at once."""

import math
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.job import Job
from macaqueprep.settings.flags import DEFAULT_JOBS, Settings
from macaqueprep.settings.output_spaces import RUN, SpaceRequest, parse_space
from macaqueprep.settings.resources import usable_cpus, usable_memory_mb
from macaqueprep.spatial.nifti import Header

# `docs/performance.md` has the measurements.
IDLE_WORKER_MB = 900
_WORKER_MB = 1200  # with the template and an anatomy loaded
_ANATOMY_MB = 2000
_STREAMED_RUN_MB = 2000  # a longer run goes through the work folder
_TEMPLATE_MEGAVOXELS_IN_BASE = 2  # NMT at 0.5 mm
_MB_PER_TEMPLATE_MEGAVOXEL = 100
_BRAIN_BOX_MM3 = 300_000  # NMT's brain with a margin, which a resampled run covers
_WIDE_BOX_MM3 = 2_500_000  # with --whole-fov, and for the copies that the analysis makes
_MB_PER_ANATOMICAL_MEGAVOXEL = 60
_MB_PER_SURFACE_FRAME = 1
_THREADS_IN_A_JOB = 2
_SUBMITTERS = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}


@dataclass(frozen=True)
class Room:
    """A machine, or a job on one."""

    n_cores: int
    memory_mb: float
    n_animals: int  # at once, at most


@dataclass(frozen=True)
class Layout:
    n_workers: int  # the animals at once; with --cluster, the jobs
    n_threads: int  # of each, at the start
    memory_mb: float  # for all that run at once; with --cluster, for one job
    remarks: tuple[str, ...] = ()


def memory_need_mb(job: Job) -> float:
    """Of its largest task."""
    return max(scan_needs_mb(job).values())


def has_room_for_two(job: Job, room: Room) -> bool:
    return room.n_cores > 1 and memory_need_mb(job) + IDLE_WORKER_MB <= room.memory_mb


def scan_needs_mb(job: Job) -> dict[str, float]:
    """A generous guess from the headers at a worker's peak with each scan, and with none."""
    needs_mb = {name: _WORKER_MB + own_mb for name, own_mb in {"": 0.0, **_runs_mb(job)}.items()}
    for scans in job.participant.anatomies:
        sizes = (math.prod(header.grid.shape) / 1e6 for header in job.checked.headers_of(scans))
        needs_mb[scans.name] = _ANATOMY_MB + _MB_PER_ANATOMICAL_MEGAVOXEL * max(sizes, default=0)
    return {name: own_mb + _fine_template_mb(job) for name, own_mb in needs_mb.items()}


def _fine_template_mb(job: Job) -> float:
    megavoxels = max(job.template.n_voxels / 1e6 - _TEMPLATE_MEGAVOXELS_IN_BASE, 0)
    return _MB_PER_TEMPLATE_MEGAVOXEL * megavoxels


def _runs_mb(job: Job) -> dict[str, float]:
    needs_mb = {}
    for run, inputs in job.checked.runs.items():
        if isinstance(inputs, RunInputs):
            # Each echo, one resampled series, and a filtered copy of either, as float32.
            n_raw = len(inputs.headers) * math.prod(inputs.header.grid.shape)
            n_resampled = _n_resampled_voxels(inputs.header, job.settings)
            n_voxels = n_raw + n_resampled + max(n_raw, n_resampled)
            frame_mb = n_voxels * 4 / 2**20 + _MB_PER_SURFACE_FRAME * job.settings.surfaces
            needs_mb[run.stem] = min(inputs.header.n_frames * frame_mb, _STREAMED_RUN_MB)
    return needs_mb


def _n_resampled_voxels(header: Header, settings: Settings) -> int:
    """In a frame of the largest output. Confounds need one in the template, even if unasked."""
    requests = [request for text in settings.output_spaces for request in parse_space(text)]
    if not any(request.is_template for request in requests):
        requests.append(SpaceRequest("template"))
    finest_mm = float(header.grid.voxel_size_mm.min())
    size_mm = min(request.voxel_size_mm or finest_mm for request in requests if request.name != RUN)
    box_mm3 = _WIDE_BOX_MM3 if settings.whole_fov else _BRAIN_BOX_MM3
    return max(math.prod(header.grid.shape), round(box_mm3 / size_mm**3))


def lay_out(settings: Settings, jobs: Sequence[Job]) -> Layout:
    if not jobs:
        return Layout(1, settings.n_threads, math.inf)
    needs_mb = [memory_need_mb(job) for job in jobs]
    if settings.scheduler:
        return Layout(len(jobs), settings.omp_nthreads or 1, float(settings.mem or math.inf))
    if settings.cluster:
        if not shutil.which(command := _SUBMITTERS[settings.cluster]):
            raise UsageError(
                f"--cluster {settings.cluster} needs the command {command}. Call macaqueprep on a "
                "login node, outside any container, and give the image as --worker-image."
            )
        n_threads = min(settings.omp_nthreads or _THREADS_IN_A_JOB, settings.nprocs or sys.maxsize)
        by_cores = settings.nprocs // n_threads if settings.nprocs else None
        n_jobs = min(filter(None, [settings.jobs, by_cores]), default=DEFAULT_JOBS)
        n_jobs = min(n_jobs, len(jobs))
        memory_mb = float(settings.mem or 1024 * math.ceil(1.25 * max(needs_mb) / 1024))
        return Layout(n_jobs, n_threads, memory_mb, _too_large(jobs, memory_mb))
    memory_mb = min(float(settings.mem or math.inf), usable_memory_mb())
    n_cores = local_cores(settings)
    # Participants side by side use cores better than threads do.
    most = min(len(jobs), n_cores // (settings.omp_nthreads or 1), memory_mb // median(needs_mb))
    n_workers = max(int(most), 1)
    n_threads = min(settings.omp_nthreads or n_cores, n_cores // n_workers)
    remarks = _too_large(jobs, memory_mb)
    if settings.nprocs and settings.nprocs > n_cores:
        remarks += (
            f"warn: --nprocs is {settings.nprocs}, but only {n_cores} core(s) may be used.",
        )
    return Layout(n_workers, n_threads, memory_mb, remarks)


def local_cores(settings: Settings) -> int:
    return min(settings.nprocs or usable_cpus(), usable_cpus())


def _too_large(jobs: Sequence[Job], memory_mb: float) -> tuple[str, ...]:
    return tuple(
        f"warn: {job.name} may need {need_mb / 1024:.1f} GB, and only "
        f"{memory_mb / 1024:.1f} GB may be used."
        for job in jobs
        if (need_mb := memory_need_mb(job)) > memory_mb
    )
