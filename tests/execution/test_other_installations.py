"""A call and its workers, installed apart: with another Python, other libraries or other code."""

import os
import pickle
import re
import sys
from pathlib import Path

import pytest

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.dataset import raw_writer
from macaqueprep.derivatives.provenance import LIBRARIES
from tests.support.datasets import REPOSITORY, call


def test_the_lock_gives_every_python_the_same_libraries():
    lock = (REPOSITORY / "requirements.lock").read_text()
    for name in (*LIBRARIES, "dask", "distributed", "cloudpickle", "msgpack", "tornado"):
        assert len(re.findall(rf"^{name}==\S+$", lock, re.MULTILINE)) == 1, name


@pytest.fixture
def installation():
    from macaqueprep.execution.cluster import task

    return task


def test_another_version_or_commit_is_named(installation):
    own = installation.this_installation()
    installation.check_same_program(own, own)
    with pytest.raises(MacaqueprepError, match=r"0\.0\.9, where this call has"):
        installation.check_same_program(own, {**own, "version": "0.0.9"})
    edited = {**own["sources"], "macaqueprep/settings.py": "other"}
    with pytest.raises(MacaqueprepError, match=r"1 file\(s\) differ, such as macaqueprep/settings"):
        installation.check_same_program(own, {**own, "sources": edited})


def test_another_library_is_named_and_refused_unless_an_image_does_all_the_work(installation):
    own = installation.this_installation()
    login = {**own, "libraries": {**own["libraries"], "scikit-learn": "9.9"}}
    difference = f"scikit-learn {own['libraries']['scikit-learn']}, where this call has 9.9"
    assert installation.check_libraries(own, own, in_image=False) is None
    assert difference in installation.check_libraries(login, own, in_image=True)
    with pytest.raises(MacaqueprepError, match=re.escape(difference)):
        installation.check_libraries(login, own, in_image=False)


def test_pickles_do_not_name_the_module_that_differs_between_pythons():
    from macaqueprep.execution.cluster.task import portable_pickle as pack

    settings = Settings(Path("données"), Path("out"))
    assert b"pathlib" in pickle.dumps(settings) and b"pathlib" not in pack(settings)
    assert pickle.loads(pack(settings)) == settings


@pytest.mark.validation
def test_a_login_node_with_another_scikit_learn_can_use_a_worker_image(t1w, template_dir, tmp_path):
    """The stand-in for `singularity` runs this Python in isolated mode, so without PYTHONPATH."""
    raw_writer.write_dataset_description(tmp_path / "raw", "Image")
    raw_writer.write_t1w(tmp_path / "raw", "1", t1w.volume)
    job = tmp_path / "job.sh"
    run_in_image = f'until [ "$1" = python3 ]; do shift; done; shift; exec {sys.executable} "$@"'
    files = {
        "bin/bsub": f'#!/bin/sh\ncat >{job}; setsid bash {job} >{job}.log 2>&1 & echo "Job <$!>"',
        "bin/bkill": '#!/bin/bash\nkill -- "-$1"',
        "bin/singularity": f"#!/bin/sh\n{run_in_image}",
        "bin/apptainer": f"#!/bin/sh\n{run_in_image}",
        "login/scikit_learn-9.9.dist-info/METADATA": "Name: scikit-learn\nVersion: 9.9",
        "jobs.toml": '[jobqueue]\ninterface = "lo"',
        "image.sif": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
        (tmp_path / name).chmod(0o755)
    login = {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "PYTHONPATH": str(tmp_path / "login")}
    flags = ["--template-dir", template_dir, "--cluster", "lsf", "--omp-nthreads", 1]
    flags += ["--worker-image", tmp_path / "image.sif", "--config", tmp_path / "jobs.toml"]
    folders = tmp_path / "raw", tmp_path / "out"
    result = call("macaqueprep", *folders, "participant", *flags, env=os.environ | login)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("where this call has 9.9") == 1
    assert (tmp_path / "out/sub-1.html").exists()
