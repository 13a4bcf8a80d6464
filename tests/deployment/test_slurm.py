"""`make slurm-test`: four animals through a real one-node Slurm."""

import signal

import pytest

from tests.deployment.engines import run
from tests.support import calls, herds
from tests.support.datasets import REPOSITORY, call
from tests.support.measures import table

pytestmark = pytest.mark.slurm

LOOPBACK = '[jobqueue]\ninterface = "lo"\nwalltime = "00:30:00"\n'


@pytest.fixture(scope="module")
def four(tmp_path_factory, template):
    return herds.write_sites(tmp_path_factory.mktemp("four") / "raw", template, n_sites=2, n_each=2)


def in_jobs(four, output, template_dir, slurm, config, *flags):
    (path := output.with_suffix(".toml")).write_text(config)
    flags = ["--template-dir", template_dir, "--config", path, "--cluster", "slurm", *flags]
    return call(
        "macaqueprep",
        four,
        output,
        "participant",
        *flags,
        "--jobs=2",
        "--omp-nthreads=1",
        env=slurm,
        timeout=900,
    )


def test_cluster_slurm_with_workers_started_through_singularity(
    slurm, four, template_dir, tmp_path
):
    """A stand-in for `singularity` notes its arguments, and runs the command outside any image."""
    (image := tmp_path / "my image.sif").touch()
    (stand_in := tmp_path / "singularity").write_text(
        f'#!/bin/bash\necho "$@" >> {tmp_path}/calls\n'
        'while [ "$1" != python3 ]; do shift; done\nexec "$@"\n'
    )
    stand_in.chmod(0o755)
    slurm = {**slurm, "PATH": f"{tmp_path}:{slurm['PATH']}"}
    result = in_jobs(four, tmp_path / "out", template_dir, slurm, LOOPBACK, "--worker-image", image)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    assert table(tmp_path / "out/status.tsv")["status"].tolist() == ["pass"] * 4
    started = (tmp_path / "calls").read_text().splitlines()
    assert len(started) == 2
    for words in (
        f"--bind {four}",
        f"--bind {template_dir}",
        f"{image} python3",
        "tls://127.0.0.1",
    ):
        assert words in started[0]
    assert run("squeue", "--noheader", "--states=running,pending", env=slurm).stdout == ""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('queue = "none"', "slurm refused a job"),
        ('job-script-prologue = ["set -e", "moduel load"]', "moduel: command not found"),
    ],
)
def test_jobs_that_cannot_start_end_the_call(slurm, four, template_dir, tmp_path, line, words):
    result = in_jobs(four, tmp_path / "out", template_dir, slurm, LOOPBACK + line)
    assert result.returncode == 2 and words in result.stderr
    assert len(result.stderr.splitlines()) <= 3


def test_a_cancelled_job_is_replaced_and_ctrl_c_cancels_the_rest(
    slurm, four, template_dir, tmp_path
):
    (config := tmp_path / "jobs.toml").write_text(LOOPBACK)
    flags = ["--template-dir", template_dir, "--config", config, "--cluster=slurm", "--nprocs=1"]
    with calls.start(four, tmp_path / "out", "participant", *flags, env=slurm) as process:
        calls.wait_for(process, "pose of")
        run("scancel", "--name=macaqueprep", env=slurm)
        calls.wait_for(process, "is tried again")
        calls.wait_for(process, "pose of")
        process.send_signal(signal.SIGINT)
        assert (len(process.communicate()[1].splitlines()), process.returncode) == (1, 130)
    assert run("squeue", "--noheader", "--states=running,pending", env=slurm).stdout == ""


def test_the_job_array_and_its_group_job(slurm, four, template_dir, tmp_path):
    submit = ["sbatch", "--wait", "--cpus-per-task=1", "--mem=3G"]
    job = [REPOSITORY / "cluster/slurm-array.sh", four, tmp_path / "out"]
    run(
        *submit,
        "--array=0-4",
        *job,
        "participant",
        "--template-dir",
        template_dir,
        env=slurm,
        cwd=tmp_path,
    )
    assert table(tmp_path / "out/status.tsv")["status"].tolist() == ["pass"] * 4
    run(*submit, *job, "group", env=slurm, cwd=tmp_path)
    assert table(tmp_path / "out/group/group_desc-sites_metrics.tsv")["n_pass"].tolist() == [2, 2]
