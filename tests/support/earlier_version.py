"""The releases, each installed from this repository's history into an environment of its own."""

import shutil
import subprocess
import sys

from tests.support.datasets import REPOSITORY

COMMITS = {"0.1.0": "4a17b5a", "0.2.0": "742d5ff"}


def install(version):
    """The folder of its commands. It stays in `build/`, and has the libraries that it locked."""
    folder = REPOSITORY / f"build/release-{version}"
    commit = COMMITS[version]
    if not (folder / "installed").exists():
        shutil.rmtree(folder, ignore_errors=True)
        _run(sys.executable, "-m", "venv", folder)
        lock = folder / "requirements.lock"
        lock.write_text(_run("git", "-C", REPOSITORY, "show", f"{commit}:requirements.lock"))
        source = f"git+{REPOSITORY.as_uri()}@{commit}"
        _run(folder / "bin/pip", "install", "--quiet", "--constraint", lock, source)
        (folder / "installed").touch()
    assert _run(folder / "bin/macaqueprep", "--version").split() == ["macaqueprep", version]
    return folder / "bin"


def _run(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
