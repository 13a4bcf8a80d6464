"""Writing one file costs the same however many others there are."""

import os

from macaqueprep.files import ledger
from macaqueprep.files.writing import write_text


def test_writing_a_file_does_not_list_its_folder(tmp_path, monkeypatch):
    ledger.open_ledger(tmp_path)
    listed = []
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, real=real: listed.append(path) or real(path))
    monkeypatch.setattr(type(tmp_path), "glob", lambda path, _: listed.append(path) or ())
    for text in ("first", "second"):
        write_text(tmp_path / "sub-1/func/a.tsv", text)
    assert listed == []


def test_the_ledger_is_read_once_for_all_the_files_that_a_call_replaces(tmp_path, monkeypatch):
    ledger.open_ledger(tmp_path)
    reads, read = [], ledger._read
    monkeypatch.setattr(ledger, "_read", lambda path: reads.append(path) or read(path))

    def write_all(text):
        for n in range(20):
            write_text(tmp_path / f"sub-1/{n}.tsv", text)

    write_all("first")
    write_all("second")
    assert reads == []
    ledger._lines_seen.cache_clear()  # as in another call
    write_all("third")
    assert len(reads) == 1
    (tmp_path / "sub-1/7.tsv").write_text("mine")
    write_all("fourth")
    assert [path.read_text() for path in (tmp_path / ledger.SUPERSEDED).rglob("*.*")] == ["mine"]
