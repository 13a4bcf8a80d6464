"""Thirty animals at three sites, three of them broken, and one worker killed midway."""

import shutil

import numpy as np
import pytest

from tests.support import calls, herds
from tests.support.datasets import call, save
from tests.support.measures import table

pytestmark = pytest.mark.validation

NEEDS_ALL_CORES = True  # so that animals run side by side
BROKEN = ("site-a/sub-03", "site-b/sub-07", "site-c/sub-10")


def test_thirty_animals(template, template_dir, tmp_path, check):
    sound = herds.write_sites(tmp_path / "sound", template, n_sites=3, n_each=10)
    root, output = shutil.copytree(sound, tmp_path / "raw"), tmp_path / "out"
    empty, cut, noise = scans = [next((root / name).rglob("*_T1w.nii.gz")) for name in BROKEN]
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:200_000])
    save(noise, np.random.default_rng(0).uniform(0, 100, (40, 44, 36)), np.diag([2, 2, 2, 1]))
    arguments = [root, output, "participant", "--template-dir", template_dir]

    def written():
        paths = (path for path in output.glob("site-*/sub-*/**/*") if path.is_file())
        return {path: path.stat().st_mtime_ns for path in paths}

    def changed(before):
        paths = {path for path, _ in written().items() ^ before.items()}
        return sorted({"/".join(path.relative_to(output).parts[:2]) for path in paths})

    with calls.start(*arguments) as process:
        calls.wait_for(process, "(14 of")
        calls.wait_for(process, "bias field")
        herds.workers_of(process.pid)[0].kill()
        shown, errors = process.communicate()
    rows = table(output / "status.tsv")
    failed = rows[rows["status"] == "fail"].dropna(subset=["reasons", "report"])
    check("30 animals: retries after one killed worker", shown.count("is tried again"), "==", 1)
    check("30 animals: those that pass", (rows["status"] == "pass").sum(), "==", 27)
    check("30 animals: those that fail with a reason and a report", len(failed), "==", 3)
    check("30 animals: exit status", f"{process.returncode}{errors}", "==", "1")

    before = written()
    assert call("macaqueprep", *arguments).returncode == 1
    assert set(changed(before)) <= set(BROKEN)
    for scan in scans:
        shutil.copy(sound / scan.relative_to(root), scan)
    assert call("macaqueprep", *arguments).returncode == 0
    check("Redone once the three are mended", " ".join(changed(before)), "==", " ".join(BROKEN))
    assert call("macaqueprep", root, output, "group").returncode == 0
    assert table(output / "group/group_desc-sites_metrics.tsv")["n_pass"].tolist() == [10] * 3
