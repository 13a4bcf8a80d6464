"""Keys follow from a step's arguments, and a stored step is as good as a fresh one."""

import json
import os
import time
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

from macaqueprep.derivatives.writer import Writer
from macaqueprep.errors import InputError
from macaqueprep.files.writing import write_text
from macaqueprep.progress import Progress, Work
from macaqueprep.records.details import Judgement
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord
from macaqueprep.resume import digests, keys
from macaqueprep.resume.digests import Digests
from macaqueprep.resume.steps import Store
from macaqueprep.settings.flags import Settings

DONE = []


@dataclass(frozen=True)
class Options:
    width_mm: float
    n_threads: int = field(default=1, compare=False)


def measure(out, *inputs):
    DONE.append("measure")
    out.findings.append(Finding("note", "x", "seen"))
    out.metrics["n"] = len(inputs)
    out.details.n_echoes = 3
    out.writer.table("a", pd.DataFrame({"x": [1]}), {})
    return np.arange(3.0), out.files


def stumble(out):
    out.details.start = "search"
    raise InputError("No good.")


def load_frames(work, size):
    DONE.append("load")
    return np.zeros(size)


def double(out, frames):
    return 2 * len(frames.load())


@pytest.fixture
def run(tmp_path):
    def attempt(work):
        DONE.clear()
        record = RunRecord(name="run")
        store = Store(tmp_path / "out", tmp_path / "work", Work(Progress()))
        with store.attempt(record, record.details, Writer(store.root, "sub-1", "sub-1")) as step:
            work(step)
        return record, list(DONE)

    return attempt


def test_a_stored_step_gives_the_same_record_and_does_no_work(run):
    first, second = (run(lambda step, n=n: step(measure, Options(2, n))) for n in (1, 8))
    assert (first[1], second[1]) == (["measure"], [])
    assert first[0] == second[0]
    assert (first[0].details.n_echoes, list(first[0].files)) == (3, ["a.tsv"])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (Options(2), Options(3)),
        (np.zeros(4), np.zeros((2, 2))),
        (np.zeros(4, np.int32), np.zeros(4, np.float32)),
        ({"a": [1, None]}, {"a": [1, 0]}),
        (pd.DataFrame({"a": [1.0]}), pd.DataFrame({"b": [1.0]})),
        (Judgement("accept", ""), Judgement("reject", "")),
    ],
)
def test_any_change_of_an_argument_redoes_the_step(run, before, after):
    assert [run(lambda step, v=v: step(measure, v))[1] for v in (before, after)] == [
        ["measure"]
    ] * 2


def test_a_file_counts_by_its_content_and_not_by_its_folder(run, tmp_path):
    done = []
    for folder, text in (("a", "one"), ("b", "one"), ("b", "two")):
        write_text(path := tmp_path / folder / "scan.nii", text)
        done.append(run(lambda step, path=path: step(measure, path))[1])
    assert done == [["measure"], [], ["measure"]]


@pytest.mark.parametrize("argument", [Settings("in", "out"), lambda: 1, Progress()])
def test_what_no_key_could_cover_is_refused(run, argument):
    record, done = run(lambda step: step(measure, argument))
    assert done == [] and "TypeError" in record.findings[0].message


def test_a_closure_is_no_step(run):
    assert "closure" in run(lambda step: step(lambda out: 1))[0].findings[0].message


def test_a_step_that_raises_keeps_what_it_found(run):
    record, _ = run(lambda step: step(stumble))
    assert (record.verdict, record.details.start) == ("fail", "search")


def test_large_values_are_made_only_for_a_step_with_work_to_do(run):
    done = [run(lambda step, n=n: step(double, step.defer(load_frames, n)))[1] for n in (4, 4, 5)]
    assert done == [["load"], [], ["load"]]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("macaqueprep_reports/templates/report.css", []), ("macaqueprep/func/motion.py", ["measure"])],
)
def test_a_change_to_the_reports_redoes_no_step(run, monkeypatch, name, expected):
    run(lambda step: step(measure))
    assert name in digests.source_digests()
    edited = {**digests.source_digests(), name: "other"}
    monkeypatch.setattr(keys, "source_digests", lambda: edited)
    monkeypatch.setattr(keys, "_code_digest", keys._code_digest.__wrapped__)
    assert run(lambda step: step(measure))[1] == expected


def test_a_scan_is_read_again_only_if_it_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "_SETTLED_NS", 0)
    (scan := tmp_path / "scan.nii").write_text("one")
    first = Digests(tmp_path / "digests.json")
    digest = first.of(scan)
    first.save()
    with monkeypatch.context() as patch:
        patch.setattr(digests, "_file_digest", lambda _: pytest.fail("it was read"))
        assert Digests(tmp_path / "digests.json").of(scan) == digest
    status = scan.stat()
    time.sleep(0.02)
    scan.write_text("two")
    os.utime(scan, ns=(status.st_atime_ns, status.st_mtime_ns))  # as `cp -p` would
    assert Digests(tmp_path / "digests.json").of(scan) != digest


def test_an_edit_to_a_file_of_the_first_version_is_kept(run, tmp_path):
    write_text(tmp_path / "out/sub-1/sub-1_a.tsv", "edited by hand")
    stamps = {"dict": {"sub-1/sub-1_a.tsv": {"list": [4, 0, 0]}}}
    tree = np.frombuffer(json.dumps({"tuple": ["key", stamps]}).encode(), np.uint8)
    (tmp_path / "work").mkdir()
    np.savez(tmp_path / "work/anatomy_registration.npz", tree=tree)
    run(lambda step: step(measure))
    (kept,) = tmp_path.glob("out/logs/superseded/sub-1/sub-1_a.tsv.edited-*")
    assert kept.read_text() == "edited by hand"
