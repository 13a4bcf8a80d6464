"""Two sites whose animals share labels, side by side."""

import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from macaqueprep import Settings, run_group_level
from macaqueprep.simulate.animal import Animal
from tests.support import calls, herds, tasks
from tests.support.datasets import call
from tests.support.measures import quality, table
from tests.support.pages import Page

pytestmark = pytest.mark.skipif(psutil.cpu_count() < 2, reason="one core needs no cluster")

DESCRIPTION = "dataset_description.json"  # its link to the raw data is relative
RECORD = "sub-01/sub-01_desc-qc_metrics.json"  # it names the threads, as does the page


@pytest.fixture(scope="module")
def sites(tmp_path_factory, template, template_dir):
    """One worker is killed. Site b also has a broken animal, and site c cannot be indexed."""
    root = herds.write_sites(tmp_path_factory.mktemp("sites") / "raw", template, 2, 1)
    run = tasks.task_run(Animal(template, seed=0), [], n_frames=44, voxel_size_mm=2.0)
    tasks.write_run(root / "site-a", "sub-01_task-rest", run)
    for name in ("site-b/sub-02/anat/sub-02_T1w.nii.gz", "site-c/sub-01/anat/sub-01_T1w.nii.gz"):
        (root / name).parent.mkdir(parents=True)
        (root / name).touch()
    (root / "site-c/dataset_description.json").write_text("[1]")
    (config := root.parent / "sites.toml").write_text(
        f'template-dir = "{template_dir}"\n[site-b]\nrandom-seed = 7\n'
    )
    output, flags = root.parent / "out", ["participant", "--config", config]
    with calls.start(root, output, *flags, "--nprocs=2") as process:
        calls.wait_for(process, "bias field")
        hosts = herds.listening_hosts([psutil.Process(process.pid)])
        workers = herds.workers_of(process.pid)
        environment = workers[0].environ()
        workers[0].kill()
        shown, errors = process.communicate()
    return SimpleNamespace(**locals())


def test_sound_animals_finish_and_the_others_have_reasons(sites):
    assert (sites.process.returncode, sites.errors) == (1, "")
    assert sites.shown.count("lost its worker, and is tried again") == 1
    rows = table(sites.output / "status.tsv").set_index(["site", "participant_id"])
    assert rows["status"].tolist() == ["pass", "pass", "fail", "fail"]
    assert "is empty" in rows.loc[("site-b", "sub-02"), "reasons"]
    assert "cannot be indexed" in rows.loc[("site-c", "sub-01"), "reasons"]
    assert all((sites.output / page).exists() for page in rows["report"].dropna())


def test_the_local_workers_share_the_cores_and_open_no_port(sites):
    assert len(sites.workers) == 2 and sites.environment["OPENBLAS_NUM_THREADS"] == "1"
    assert sites.hosts == set()


def test_each_site_has_its_own_settings_and_each_animal_its_own_log(sites):
    assert [quality(sites.output / f"site-{s}", "01")["settings"]["random_seed"] for s in "ab"] == [
        1,
        7,
    ]
    (log,) = sites.output.glob("site-a/logs/*_sub-01.log")
    assert "site-a/sub-01: report took" in log.read_text() and "site-b" not in log.read_text()


@pytest.mark.validation
def test_results_equal_those_of_a_plain_call_on_more_threads(sites, tmp_path):
    assert (
        call("macaqueprep", sites.root, tmp_path, *sites.flags, "--site-label", "a").returncode == 0
    )
    assert calls.differences(tmp_path / "site-a", sites.output / "site-a") in (
        [DESCRIPTION, RECORD],
        [DESCRIPTION, "sub-01.html", RECORD],
    )


def test_a_second_call_starts_no_worker(sites, tmp_path):
    output = shutil.copytree(sites.output, tmp_path / "out")
    before = {path: path.stat().st_mtime_ns for path in output.glob("site-*/sub-*/**/*")}
    result = call("macaqueprep", sites.root, output, *sites.flags)
    assert result.returncode == 1 and "load libraries" not in result.stdout
    assert {path: path.stat().st_mtime_ns for path in before} == before


def test_one_group_page_covers_all_sites(sites, tmp_path):
    output = shutil.copytree(sites.output, tmp_path / "out")
    result = run_group_level(Settings(sites.root, output))
    assert result.included == ("site-a/01", "site-b/01")
    assert set(result.left_out) == {"site-b/02", "site-c/01"}
    by_site = table(output / "group/group_desc-sites_metrics.tsv")
    assert by_site[["n_pass", "n_fail", "n_unfinished"]].to_numpy().tolist() == [
        [1, 0, 0],
        [1, 1, 0],
        [0, 1, 0],
    ]
    volumes_ml = [
        quality(output / f"site-{s}", "01")["anatomies"][0]["metrics"]["brain_volume_ml"]
        for s in "ab"
    ]
    assert by_site["brain_volume_ml"][:2].tolist() == pytest.approx(volumes_ml)
    assert table(output / "group/group_atlas-PhantomCortex_scale-1_desc-volume_morph.tsv")[
        "site"
    ].tolist() == ["site-a", "site-b"]
    links = {n for n in Page(result.report_path).values("href", "a") if not n.startswith("#")}
    assert len(Page(result.report_path).values("src", "img")) == 2
    assert {"site-a/group.html", "site-a/sub-01.html", "site-b/sub-02.html"} <= links
    assert all((output / link).exists() for link in links)


@pytest.mark.validation
def test_a_running_scheduler_retries_the_participant_of_a_lost_worker(sites, tmp_path):
    def dask(*words):
        command = [
            Path(sys.executable).with_name("dask"),
            *words,
            "--host=127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address=127.0.0.1:0", f"--scheduler-file={address}"]
        return subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path)

    address, output = tmp_path / "scheduler.json", tmp_path / "out"
    started = [
        dask("scheduler", "--port=0"),
        *(dask("worker", "--no-nanny", "--nthreads=1") for _ in "12"),
    ]
    try:
        while not address.exists():
            assert started[0].poll() is None
            time.sleep(0.2)
        with calls.start(
            sites.root, output, *sites.flags, "--site-label=a", "--scheduler", address
        ) as process:
            calls.wait_for(process, "pose of")
            next(worker for worker in started[1:] if herds.workers_of(worker.pid)).kill()
            shown, errors = process.communicate()
        assert (errors, process.returncode, shown.count("is tried again")) == ("", 0, 1)
        assert not any(herds.workers_of(worker.pid) for worker in started if worker.poll() is None)
    finally:
        for member in started:
            member.kill()
            member.wait()
    assert set(calls.differences(output / "site-a", sites.output / "site-a")) <= {
        DESCRIPTION,
        RECORD,
        "sub-01.html",
    }
