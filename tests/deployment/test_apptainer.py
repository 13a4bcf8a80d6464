"""`make container-test`, where Apptainer is on the PATH: an ordinary user builds and runs it."""

import os
import re
import shutil

import pytest

from tests.deployment.engines import copy_checkout, offline_base, open_folder, run
from tests.deployment.test_slurm import LOOPBACK
from tests.support import herds
from tests.support.datasets import NMT_DIR
from tests.support.measures import quality, table

APPTAINER, USER = shutil.which("apptainer"), "nobody"
AS_USER = ["setpriv", f"--reuid={USER}", "--regid=nogroup", "--clear-groups"]
pytestmark = [
    pytest.mark.container,
    pytest.mark.skipif(not APPTAINER, reason="Apptainer is not on the PATH."),
]


def give_to_user(path):
    run("chown", "-R", f"{USER}:", path)
    return path


@pytest.fixture(scope="module")
def home():
    return give_to_user(open_folder())


@pytest.fixture(scope="module")
def apptainer(home):
    """The words that start it as that user."""
    given = [f"HOME={home}", f"APPTAINER_TMPDIR={home}", f"PATH={os.environ['PATH']}"]
    return [*AS_USER, "env", "--chdir=/", *given, APPTAINER]


@pytest.fixture(scope="module")
def image(apptainer, home):
    """Only the recipe's base differs, and its %post is told that there is no network."""
    (root, wheels), source = offline_base(), copy_checkout(home / "source")
    shutil.copytree(root, home / "base", True, shutil.ignore_patterns("dev"))
    for name in ("dev", "wheels"):
        (home / "base" / name).mkdir()
    recipe = (source / "singularity.def").read_text()
    recipe = re.sub("^Bootstrap.*\nFrom.*", f"Bootstrap: localimage\nFrom: {home}/base", recipe)
    offline = "PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels MACAQUEPREP_OFFLINE=1"
    offline += " TEMPLATE=none" * (not NMT_DIR.is_dir())
    (source / "offline.def").write_text(recipe.replace("%post\n", f"%post\n    export {offline}\n"))
    give_to_user(home)
    build = [word.replace("--chdir=/", f"--chdir={source}") for word in apptainer]
    flags = ["--ignore-subuid", "--ignore-fakeroot-command", f"--bind={wheels}:/wheels"]
    result = run(*build, "build", *flags, home / "macaqueprep.sif", "offline.def")
    assert "atplotlib" not in result.stdout + result.stderr
    assert ("CHARM" in result.stdout) == NMT_DIR.is_dir()  # from its own %test
    return home / "macaqueprep.sif"


def test_a_real_animal_with_nothing_of_the_host(apptainer, image, home, real_data):
    shutil.copytree(real_data / "bids/sub-01", home / "bids/sub-01")
    for path in (real_data / "bids").glob("*.json"):
        shutil.copy(path, home / "bids")
    (out := home / "real").mkdir()
    (out / "numpy.py").write_text("raise SystemExit('the host numpy was imported')")
    give_to_user(out)
    mounts = [f"--bind={home}/bids:/bids:ro", f"--bind={out}:/data", "--env=PYTHONPATH=/data"]
    command = [image, "/bids", "/data/out", "participant"]
    result = run(*apptainer, "--silent", "run", "--cleanenv", "--containall", *mounts, *command)
    assert result.stderr == ""
    record = quality(out / "out", "01")
    assert (record["verdict"], record["template"]["space"]) == ("pass", "NMT31Sym")
    assert (out / "out/sub-01.html").owner() == USER


def test_slurm_workers_in_the_image(image, home, slurm, template, template_dir):
    folder = home / "cluster"
    herds.write_sites(folder / "raw", template, n_sites=1, n_each=2)
    shutil.copytree(template_dir, folder / "template")
    (folder / "jobs.toml").write_text(LOOPBACK)
    give_to_user(folder)
    flags = ["--template-dir", folder / "template", "--config", folder / "jobs.toml"]
    flags += ["--cluster=slurm", "--jobs=1", "--worker-image", image]
    # The calling process, and not its jobs, may read a Python that lies in root's home.
    may_read = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    command = ["macaqueprep", folder / "raw", folder / "out", "participant", *flags]
    environment = {**slurm, "HOME": str(home), "APPTAINER_TMPDIR": str(home)}
    result = run(*AS_USER, *may_read, *command, env=environment, cwd=folder, timeout=900)
    assert result.stderr == ""
    assert table(folder / "out/status.tsv")["status"].tolist() == ["pass"] * 2
