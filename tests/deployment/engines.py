"""Building and running images with Docker or Podman where they work, and else with buildah."""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from tests.support.datasets import NMT_DIR, REPOSITORY

USER = "1234:1234"
BASE = (REPOSITORY / "Dockerfile").read_text().splitlines()[0].removeprefix("ARG BASE=")


def run(*words, check=True, **options):
    words = list(map(str, words))
    result = subprocess.run(words, capture_output=True, text=True, **options)
    assert not (check and result.returncode), (
        f"{words}\n{result.stdout[-3000:]}\n{result.stderr[-3000:]}"
    )
    return result


def apt_install(**commands):
    """By package, a command that it brings."""
    if missing := [name for name, command in commands.items() if not shutil.which(command)]:
        assert os.geteuid() == 0, f"Run this as root, or install {' '.join(missing)} first."
        run("apt-get", "update", "-qq")
        environment = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
        packages = (name.replace("_", "-") for name in missing)
        run("apt-get", "install", "-qq", "--no-install-recommends", *packages, env=environment)


def flags(flag, values):
    return [word for value in values for word in (flag, value)]


def open_folder():
    """One that any user can reach, unlike pytest's. It lasts until the tests end."""
    folder = Path(tempfile.mkdtemp(prefix="macaqueprep-images-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    folder.chmod(0o755)
    return folder


@cache
def offline_base():
    """With no registry: this machine's Debian as a folder, and our libraries' wheels."""
    assert os.geteuid() == 0, "With no Docker or Podman, this needs root."
    apt_install(debootstrap="debootstrap")
    targets = run("apt-get", "indextargets", "--format", "$(CODENAME) $(REPO_URI)").stdout
    suite = run("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME").stdout.strip()
    mirror = next(line.split()[1] for line in targets.splitlines() if line.split()[0] == suite)
    root = open_folder() / "root"
    run("debootstrap", "--variant=minbase", "--include=python3,python3-venv", suite, root, mirror)
    shutil.rmtree(root / "var/cache/apt/archives")
    (wheels := root.with_name("wheels")).mkdir()
    version = run("chroot", root, "python3", "-V").stdout.split()[1].rpartition(".")[0]
    ours = "{}.{}".format(*sys.version_info)
    assert version == ours, f"The wheels need Python {version}: make PYTHON=python{version}"
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", wheels, REPOSITORY]
    run(
        *pip, "--constraint", REPOSITORY / "requirements.lock", *project["build-system"]["requires"]
    )
    next(wheels.glob("macaqueprep-*")).unlink()  # the image must build its own
    return root, wheels


def copy_checkout(folder):
    """With NMT where an offline build looks for it."""
    unwanted = shutil.ignore_patterns(".venv", ".git", "build", "__pycache__", ".*_cache", "NMT*")
    shutil.copytree(REPOSITORY, folder, ignore=unwanted)
    if NMT_DIR.is_dir():
        shutil.copytree(NMT_DIR, folder / "containers/template" / NMT_DIR.name)
    return folder


def choose_engine(folder):
    for program in ("docker", "podman"):
        probes = (["info"], ["run", "--rm", BASE, "true"])
        if shutil.which(program) and all(
            run(program, *p, check=False).returncode == 0 for p in probes
        ):
            return Daemon(program)
    return Buildah(folder)


@dataclass
class Daemon:
    program: str
    base = BASE
    build_environment = ()
    build_mounts = ()

    def build(self, context, tag, arguments):
        run(self.program, "build", "-t", tag, *flags("--build-arg", arguments), context)

    def describe(self, tag):
        return run(self.program, "image", "inspect", "--format", "{{json .Config}}", tag).stdout

    def run(self, tag, command, mounts=(), environment=(), check=True):
        """As a stranger: offline, with nothing to write to but the mounts."""
        options = [
            "--rm",
            "--read-only",
            "--network=none",
            f"--user={USER}",
            f"--entrypoint={command[0]}",
        ]
        options += ["--read-only-tmpfs=false"] * (self.program == "podman")
        options += [*flags("-v", mounts), *flags("-e", environment)]
        return run(self.program, "run", *options, tag, *command[1:], check=check)

    def close(self, tags):
        run(self.program, "rmi", *tags, check=False)


@dataclass
class Buildah:
    """With no daemon and no registry."""

    folder: Path
    base = "localhost/macaqueprep-base"
    build_environment = ("PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels")
    _containers: dict = field(default_factory=dict)

    def __post_init__(self):
        apt_install(buildah="buildah")
        root, wheels = offline_base()
        empty = self._buildah("from", "scratch").stdout.strip()
        self._buildah("copy", empty, root, "/")
        self._buildah("commit", "--rm", empty, self.base)
        self.build_mounts = (f"{wheels}:/wheels:ro",)

    def build(self, context, tag, arguments):
        arguments = [*arguments, *self.build_environment, f"BASE={self.base}"]
        options = [*flags("--build-arg", arguments), *flags("-v", self.build_mounts)]
        self._buildah("build", "--pull-never", "-t", tag, *options, context)

    def describe(self, tag):
        return self._buildah("inspect", "--type=image", tag).stdout

    def run(self, tag, command, mounts=(), environment=(), check=True):
        """buildah has no read-only root, so each folder that a stranger could write to is shut."""
        if tag not in self._containers:
            self._containers[tag] = self._buildah("from", "--pull-never", tag).stdout.strip()
            self._buildah(
                "run", self._containers[tag], "chmod", "755", "/tmp", "/var/tmp", "/run/lock"
            )
        options = [f"--user={USER}", *flags("-v", mounts), *flags("-e", environment)]
        return self._buildah("run", *options, self._containers[tag], *command, check=check)

    def close(self, tags):
        shutil.rmtree(self.folder, ignore_errors=True)

    def _buildah(self, *words, check=True):
        store = [
            "--root",
            self.folder / "store",
            "--runroot",
            self.folder / "run",
            "--storage-driver=vfs",
        ]
        environment = {**os.environ, "BUILDAH_ISOLATION": "chroot"}
        return run("unshare", "--net", "buildah", *store, *words, env=environment, check=check)
