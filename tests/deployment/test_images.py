"""`make container-test`: both recipes, built for real, and run by a user that they do not know."""

import re
import shutil

import pytest

from tests.deployment.engines import choose_engine, copy_checkout
from tests.support.datasets import NMT_DIR
from tests.support.measures import quality

pytestmark = pytest.mark.container

DOCKER, SINGULARITY = "localhost/macaqueprep-test", "localhost/macaqueprep-test-def"
ARGUMENTS = ["MACAQUEPREP_OFFLINE=1", f"TEMPLATE={'nmt' if NMT_DIR.is_dir() else 'none'}"]
OFFLINE = ["MACAQUEPREP_OFFLINE=1"]
KERNEL_SCRIPT = """
import numpy as np
from macaqueprep.settings import bundle
from macaqueprep.spatial import kernels
kernels.sample_linear(np.ones((2, 2, 2), "f4"), np.ones((1, 3), "f4"), np.eye(4))
print(len(kernels.sample_linear.stats.cache_misses) * bundle.has_portable_cpu())
"""


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    chosen = choose_engine(tmp_path_factory.mktemp("engine"))
    yield chosen
    chosen.close([DOCKER, SINGULARITY])


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    return copy_checkout(tmp_path_factory.mktemp("context") / "source")


@pytest.fixture(scope="module")
def image(engine, context):
    engine.build(context, DOCKER, ARGUMENTS)
    return DOCKER


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out").chmod(0o777)
    return tmp_path / "out"


def test_entry_point_labels_and_size(engine, image, capsys):
    description = "".join(engine.describe(image).split())
    assert '"Entrypoint":["macaqueprep"]' in description
    assert "org.opencontainers.image.licenses" in description
    sizes = engine.run(image, ["du", "-smx", "/opt/macaqueprep", "/usr"]).stdout
    with capsys.disabled():
        print(f"\nThe image holds, in MB:\n{sizes}")
    assert engine.run(image, ["touch", "/tmp/x"], check=False).returncode != 0


def test_the_demo(engine, image, out):
    result = engine.run(image, ["macaqueprep-tools", "demo", "/out/demo"], [f"{out}:/out"], OFFLINE)
    assert result.stderr == ""
    space = "NMT31Sym" if NMT_DIR.is_dir() else "Phantom"
    assert quality(out / "demo" / space / "derivatives", "demo")["verdict"] == "pass"
    assert (out / "demo" / space / "derivatives/sub-demo.html").stat().st_uid != 0


def test_no_kernel_is_compiled_again(engine, image, out):
    result = engine.run(image, ["python3", "-c", KERNEL_SCRIPT], [f"{out}:/out"], ["TMPDIR=/out"])
    assert result.stdout.strip() == "0"


def test_a_real_animal_from_a_read_only_mount(engine, image, real_data, out):
    mounts = [f"{real_data / 'bids'}:/bids:ro", f"{out}:/out"]
    command = ["macaqueprep", "/bids", "/out", "participant", "--participant-label", "01"]
    assert engine.run(image, command, mounts, OFFLINE).stderr == ""
    record = quality(out, "01")
    assert (record["verdict"], record["template"]["space"]) == ("pass", "NMT31Sym")


@pytest.mark.skipif(bool(shutil.which("apptainer")), reason="Apptainer itself runs them.")
def test_the_sections_of_the_singularity_recipe(engine, context, out):
    """They run as Apptainer would run them, in the plain base."""
    parts = re.split(r"^%(\w+)\n", (context / "singularity.def").read_text(), flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    for name in ("post", "test", "environment", "runscript"):
        (context / f"containers/{name}.sh").write_text(sections[name])
    copies = [f"COPY {line.strip()}" for line in sections["files"].strip().splitlines()]
    names = [argument.partition("=")[0] for argument in (*ARGUMENTS, *engine.build_environment)]
    lines = [f"ARG BASE={engine.base}", "FROM ${BASE}", *(f"ARG {name}" for name in names), *copies]
    lines += ["COPY containers/*.sh /sections/", "RUN sh /sections/post.sh"]
    (context / "Dockerfile").write_text("\n".join(lines) + "\n")
    engine.build(context, SINGULARITY, ARGUMENTS)

    # What a host lets in: packages of its own, and an empty TemplateFlow cache.
    (out / "numpy.py").write_text("raise SystemExit('the host numpy was imported')")
    host = [
        *OFFLINE,
        "PYTHONPATH=/out",
        "TEMPLATEFLOW_HOME=/out/templateflow",
        "TMPDIR=/out",
        "HOME=/none",
    ]

    def section(script):
        return engine.run(SINGULARITY, ["sh", "-c", script], [f"{out}:/out"], host).stdout

    assert ("CHARM" in section("sh /sections/test.sh")) == NMT_DIR.is_dir()
    assert "--template-dir" in section(
        ". /sections/environment.sh; sh /sections/runscript.sh --help"
    )
