"""Resources, the share of each participant, and the jobs that would be submitted."""

import shlex
from types import SimpleNamespace

import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.dataset import raw_writer
from macaqueprep.execution import sizing
from macaqueprep.execution.cluster.job_script import job_cluster
from macaqueprep.pipeline.checks import check_call
from macaqueprep.pipeline.job import TemplateSource
from macaqueprep.resume.digests import Digests
from macaqueprep.settings import resources
from macaqueprep.templates.loading import locate_template
from tests.support.datasets import save


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)

    def with_files(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return resources.usable_cpus(tmp_path), resources.usable_memory_mb(tmp_path)

    return with_files


def test_cgroups_of_version_2_count_up_to_their_root(machine):
    job = "sys/fs/cgroup/slurm/job"
    files = {"proc/self/cgroup": "0::/slurm/job/step\n", f"{job}/step/memory.max": "max\n"}
    files |= {f"{job}/step/cpu.max": "max 100000", f"{job}/cpu.max": "350000 100000"}
    assert machine(files | {f"{job}/memory.max": str(2**30)}) == (3, 1024)


def test_cgroups_of_version_1_as_a_container_sees_them(machine):
    cpu = "sys/fs/cgroup/cpu,cpuacct/cpu.cfs"
    files = {"proc/self/cgroup": "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n"}
    files |= {f"{cpu}_quota_us": "50000", f"{cpu}_period_us": "100000"}
    assert machine(files | {"sys/fs/cgroup/memory/memory.limit_in_bytes": str(2**29)}) == (1, 512)
    assert machine({f"{cpu}_quota_us": "-1"})[0] == 64


def test_a_slurm_job_keeps_to_what_it_asked_for(machine, monkeypatch):
    for name, value in {
        "JOB_ID": 9,
        "CPUS_PER_TASK": 3,
        "CPUS_ON_NODE": 4,
        "MEM_PER_CPU": 200,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert machine({}) == (3, 800)


@pytest.mark.parametrize(
    ("n_animals", "options", "expected"),
    [
        (1, {}, (1, 16)),
        (3, {}, (3, 5)),
        (100, {}, (16, 1)),
        (100, {"mem": "13G"}, (4, 4)),
        (100, {"nprocs": 6, "omp_nthreads": 2}, (3, 2)),
        (100, {"nprocs": 99, "omp_nthreads": 32}, (1, 16)),
        (100, {"mem": 1000}, (1, 16)),
    ],
)
def test_workers_and_threads_fit_the_cores_and_the_memory(
    monkeypatch, n_animals, options, expected
):
    for name, value in (
        ("usable_cpus", 16),
        ("usable_memory_mb", 64_000),
        ("memory_need_mb", 3000),
    ):
        monkeypatch.setattr(sizing, name, lambda *_, value=value: value)
    layout = sizing.lay_out(
        Settings("in", "out", **options), [SimpleNamespace(name="sub-1")] * n_animals
    )
    assert (layout.n_workers, layout.n_threads) == expected
    assert bool(layout.remarks) == (options.get("mem") == 1000 or options.get("nprocs") == 99)


@pytest.mark.parametrize(
    ("kind", "directive"), [("slurm", "#SBATCH"), ("pbs", "#PBS"), ("sge", "#$"), ("lsf", "#BSUB")]
)
def test_each_batch_system_gets_a_job_that_starts_its_worker_in_the_image(
    template_dir, tmp_path, kind, directive
):
    (config := tmp_path / "jobs.toml").write_text('[jobqueue]\ninterface = "lo"\nqueue = "long"\n')
    (image := tmp_path / "an image.sif").touch()
    settings = Settings(
        tmp_path / "my data", tmp_path / "out", cluster=kind, config=config, worker_image=image
    )
    job = SimpleNamespace(
        settings=settings, template=SimpleNamespace(files=locate_template(template_dir, True))
    )
    with job_cluster(settings, sizing.Layout(2, 3, 4096), [job], tmp_path) as cluster:
        lines = cluster.job_script().strip().splitlines()
    directives = " ".join(line for line in lines if line.startswith(directive))
    assert "long" in directives and (
        "4096M" in directives or "4G" in directives or "4294" in directives
    )
    words = shlex.split(lines[-1])
    assert words[1:3] == ["exec", "--cleanenv"] and str(image) in words
    assert words[words.index("--nthreads") + 1] == "3" and any(
        word.startswith("tls://127.0.0.1") for word in words
    )


def need_mb(folder, template_shape, **options):
    """The estimate for a small animal with a run of 100 frames."""
    for name in ("T1w", "mask"):
        save(folder / f"template/Blank_{name}.nii.gz", np.zeros(template_shape, np.uint8))
    raw_writer.write_dataset_description(folder / "raw", "Sizes")
    voxels = np.diag([2, 2, 2, 1])
    save(folder / "raw/sub-1/anat/sub-1_T1w.nii.gz", np.ones((40, 40, 40)), voxels)
    run = save(folder / "raw/sub-1/func/sub-1_task-a_bold.nii", np.ones((40, 40, 30, 100)), voxels)
    run.with_suffix(".json").write_text('{"RepetitionTime": 2}')
    settings = Settings(folder / "raw", folder / "out", **options)
    template = TemplateSource.of(
        locate_template(folder / "template", True), Digests(folder / "none")
    )
    (job,) = check_call(settings).jobs(template, "")
    return sizing.memory_need_mb(job)


def test_the_estimate_covers_the_peak_that_a_fine_template_was_measured_to_take(tmp_path):
    assert need_mb(tmp_path / "usual", (128, 156, 100)) < 2100
    assert 2441 < need_mb(tmp_path / "fine", (256, 312, 200)) < 2 * 2441


def test_the_estimate_covers_a_run_on_a_fine_output_grid(tmp_path):
    series_mb = 100 * 130 * 160 * 100 * 4 / 2**20  # NMT's brain at 0.5 mm, as float32
    assert need_mb(tmp_path, (9, 9, 9), output_spaces="Blank:res-0.5mm") > 2000 + series_mb


def test_a_batch_system_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sizing, "memory_need_mb", lambda _: 1)
    with pytest.raises(MacaqueprepError, match="needs the command bsub"):
        sizing.lay_out(Settings("in", "out", cluster="lsf"), [None])
