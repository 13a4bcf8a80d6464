"""What we ask of LSF and SGE, with stand-ins for their commands."""

import os

import pytest

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.execution.cluster.batch_jobs import BatchJobs
from macaqueprep.execution.cluster.job_script import job_cluster
from macaqueprep.execution.sizing import Layout

COMPLEXES = """\
#name        shortcut type   relop requestable consumable default urgency
slots        s        INT    <=    YES         YES        1       1000
scratch_free sf       MEMORY <=    YES         YES        0       0
"""


@pytest.fixture
def commands(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def install(name, script):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    return install


def cluster_of(kind, folder, options=""):
    on_loopback = 'interface = "lo"'
    (folder / "jobs.toml").write_text(f"[jobqueue]\n{on_loopback}\n{options}\n")
    settings = Settings(folder / "in", folder / "out", cluster=kind, config=folder / "jobs.toml")
    return job_cluster(settings, Layout(1, 2, 4096), [], folder)


@pytest.mark.parametrize("stream", [1, 2])
def test_the_reason_for_a_refusal_by_lsf_reaches_the_user(commands, tmp_path, stream):
    commands("bsub", f"grep -q BSUB && echo 'Project must be given.' >&{stream}; exit 255")
    with (
        cluster_of("lsf", tmp_path) as cluster,
        pytest.raises(MacaqueprepError, match=r"lsf refused a job \(Project must be given.\)"),
    ):
        BatchJobs(cluster, "lsf", 1, tmp_path).tend([], 1)


@pytest.mark.parametrize(
    ("consumable", "options", "expected"),
    [
        (None, "", ["mem_free=4096M"]),
        ({"mem_free": "NO", "h_vmem": "NO"}, "", ["mem_free=4096M"]),
        ({"mem_free": "NO", "h_vmem": "JOB"}, "-pe smp 2", ["h_vmem=4096M"]),
        ({"m_mem_free": "YES", "h_vmem": "YES"}, "-pe smp 2", ["m_mem_free=2048M"]),
        ({"mem_free": "NO", "ram": "YES"}, "", ["ram=4096M"]),
        ({"mem_free": "YES"}, "-l h_vmem=9G", ["h_vmem=9G"]),
    ],
)
def test_sge_is_asked_for_memory_in_the_sites_own_terms(
    commands, tmp_path, consumable, options, expected
):
    rows = "".join(f"{n} {n} MEMORY <= YES {kind} 0 0\n" for n, kind in (consumable or {}).items())
    commands("qconf", f"cat <<END\n{COMPLEXES}{rows}END" if consumable else "exit 1")
    with cluster_of("sge", tmp_path, f'job-extra-directives = "{options}"') as cluster:
        lines = cluster.job_script().splitlines()
    asked = [line.split()[-1] for line in lines if line.startswith("#$ -l") and "h_rt" not in line]
    assert asked == expected
