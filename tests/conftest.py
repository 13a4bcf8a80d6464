import os
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import (
    PlantedSignal,
    RunDesign,
    simulate_run,
    simulate_t1w,
    slow_fluctuation,
)
from macaqueprep.templates.export import save_template
from macaqueprep.templates.loading import load_template, locate_template
from tests.support.datasets import NMT_DIR, NO_TEST_DATA, T1W_PLACEMENT, TEST_DATA, call, save

pytest_plugins = ["tests.support.figures"]

# So that `make validate` does not end with one worker at a long test and the others idle.
SLOWEST_FIRST = {"resume": 0, "validation": 1, "calibration": 2, "release": 3}

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a processed study go to one worker, so that it is processed once."""
    items.sort(key=lambda item: SLOWEST_FIRST.get(item.path.parent.name, len(SLOWEST_FIRST)))
    with_study = {item.path for item in items if "study" in item.fixturenames}
    for item in items:
        name = "study" if item.path in with_study else item.path.stem
        item.add_marker(pytest.mark.xdist_group(name))


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    """No test may download, or see the user's own templates."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MACAQUEPREP_OFFLINE", "1")
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("templateflow")))
        patch.delenv("MACAQUEPREP_TEMPLATE_DIR", raising=False)
        yield


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """As in the product. Beside another worker, BLAS's threads would only wait for each other."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="module", autouse=True)
def own_cores(request):
    """Each worker of the slow checks keeps to its share, since threads that compete waste time."""
    worker = getattr(request.config, "workerinput", None)
    is_slow = request.path.parent.name in ("validation", "calibration")
    is_slow &= not getattr(request.module, "NEEDS_ALL_CORES", False)
    if not (worker and is_slow and hasattr(os, "sched_setaffinity")):
        yield
        return
    cores, number = sorted(os.sched_getaffinity(0)), int(worker["workerid"].removeprefix("gw"))
    os.sched_setaffinity(0, cores[number :: worker["workercount"]] or cores)
    yield
    os.sched_setaffinity(0, cores)


@pytest.fixture(scope="session")
def real_data():
    if not NMT_DIR.is_dir():
        pytest.skip(NO_TEST_DATA)
    return TEST_DATA


@pytest.fixture(scope="session")
def nmt(real_data):
    return load_template(locate_template(NMT_DIR, offline=True))


@pytest.fixture(scope="session")
def phantom():
    return draw_phantom(seed=0, voxel_size_mm=1.0)


@pytest.fixture(scope="session")
def template(phantom):
    return phantom.template


@pytest.fixture(scope="session")
def template_dir(phantom, tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    save_template(folder, phantom.template, phantom.meshes)
    return folder


@pytest.fixture(scope="session")
def animal(template):
    return Animal(template, seed=3)


@pytest.fixture(scope="session")
def t1w(animal):
    return simulate_t1w(animal, T1W_PLACEMENT, 0.9)


@pytest.fixture(scope="session")
def study(tmp_path_factory, template, template_dir, animal, t1w):
    """One call on a good animal with three sound runs and two bad ones, and on a T1w of noise."""
    root = tmp_path_factory.mktemp("study") / "données brutes"
    raw_writer.write_dataset_description(root, "Test study")
    raw_writer.write_t1w(root, "good", t1w.volume, session="anat")
    back = template.parcellation("PhantomCortex", 1).labels == 4
    signal = PlantedSignal(back & template.is_left, slow_fluctuation(5, percent_sd=1.0))
    design = RunDesign(n_frames=70, signals=[signal], jolt_frames=[40])
    placements = {
        "ras": Placement("upright", (5, 2, -3)),
        "las": Placement("upright", (-9, 0, 4), (60, 10, -30), "LAS"),
        "sphinx": Placement("sphinx", (10, -4, 0), (0, 25, 0), "LIP"),
    }
    runs = {name: simulate_run(animal, where, design) for name, where in placements.items()}
    for name, run in runs.items():
        raw_writer.write_bold(root, "good", run.series, run.metadata, session=name)
    noise = np.random.default_rng(0).uniform(0, 100, (40, 44, 36, 12))
    bad = root / "sub-good/ses-bad/func"
    save(bad / "sub-good_ses-bad_task-noise_bold.nii.gz", noise, np.diag([2, 2, 2, 1]))
    cut = save(bad / "sub-good_ses-bad_task-cut_bold.nii.gz", noise)
    cut.write_bytes(cut.read_bytes()[:100_000])
    save(root / "sub-bad/anat/sub-bad_T1w.nii.gz", noise[..., 0], np.diag([2, 2, 2, 1]))
    before = {path: path.stat().st_mtime_ns for path in root.rglob("*")}
    output = root.parent / "out put"
    result = call("macaqueprep", root, output, "participant", "--template-dir", template_dir)
    return SimpleNamespace(
        root=root, output=output, result=result, runs=runs, signal=signal, before=before
    )
