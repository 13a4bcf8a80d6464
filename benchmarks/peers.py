"""Other people's programs, each in an environment of its own under `build/`."""

import os
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.harness import timed
from tests.support.datasets import REPOSITORY

# nipy's realignment fails with a newer numpy.
_PACKAGES = {"elastix": ["itk-elastix"], "fireants": ["fireants"], "nipy": ["nipy", "numpy<2.3"]}


def run_afni(command: str, folder: Path, n_threads: int) -> float | None:
    """Its seconds, with its files but without its start. None if AFNI is not on the PATH."""
    words = shlex.split(command)
    if not shutil.which(words[0]):
        return None
    environment = os.environ | {"AFNI_DONT_LOGFILE": "YES", "OMP_NUM_THREADS": str(n_threads)}
    run = partial(subprocess.run, cwd=folder, env=environment, capture_output=True)
    start_s = timed(lambda: run([words[0], "-help"]))[1]
    return timed(lambda: run(words, check=True))[1] - start_s


def run_peer(name: str, folder: Path, n_threads: int) -> float | None:
    """Its seconds, without its imports. None if it does not install. It works on `folder`."""
    environment = REPOSITORY / f"build/peer-{name}"
    python = environment / "bin/python"
    if not (environment / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        install = [python, "-m", "pip", "install", "--quiet", "nibabel", *_PACKAGES[name]]
        if subprocess.run(install, capture_output=True).returncode:
            return None
        (environment / "installed").touch()
    script = Path(__file__).with_name("peer_programs.py")
    threads = {f"{n}_NUM_THREADS": str(n_threads) for n in ("OMP", "OPENBLAS", "MKL")}
    command = [python, "-I", script, name]
    result = subprocess.run(command, cwd=folder, env=os.environ | threads, capture_output=True)
    if result.returncode:
        raise RuntimeError(result.stderr.decode()[-2000:])
    return float(result.stdout.split()[-1])
