"""Events that are numbered otherwise than their runs, and so reach the wrong ones."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from macaqueprep.dataset.acquisition import LEAST_FRAMES
from macaqueprep.dataset.companions import Companion, as_companion, words_of
from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.scans import Doubt, Folder, Scan, entities_of
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding


def judge_run_numbers(folder: Folder) -> Iterator[Doubt]:
    """The sign is an events file without a run, together with a run without an events file.

    It is left by counting from 0, and by a converter that numbers single-band references too.
    """
    events: dict[Path, list[Companion]] = defaultdict(list)  # by folder
    for file in filter(None, map(as_companion, folder.other_files)):
        if file.is_kind("events", False) and _number(file.stem) is not None:
            events[file.path.parent].append(file)
    beside: dict[Path, list[Scan]] = defaultdict(list)
    series: dict[tuple[Path, frozenset[str]], list[Scan]] = defaultdict(list)
    for run in folder.runs:
        beside[run.path.parent].append(run)
        if _number(run.stem) is not None:
            series[run.path.parent, _unnumbered(run.stem)].append(run)
    for (up, words), runs in series.items():
        # A file may serve the runs of several series, such as those of two directions.
        others = set(beside[up]) - set(runs)
        numbers = {_number(run.stem) for run in runs}
        own = [
            file
            for file in events[up]
            if _unnumbered(file.stem) <= words
            and (
                _number(file.stem) in numbers
                or not any(file.words <= words_of(run.stem) for run in others)
            )
        ]
        yield from _judge_series(runs, own)


def _judge_series(runs: Sequence[Scan], events: Sequence[Companion]) -> Iterator[Doubt]:
    files = {_number(file.stem) or 0: file.path for file in events}
    if not files or all(_number(run.stem) in files for run in runs):
        return
    whole = {_number(run.stem) or 0: run for run in runs if not _is_short(run)}
    unused = sorted(set(files) - set(whole))
    bare = sorted(set(whole) - set(files))
    if not (unused and bare):
        return
    for number, in_turn in zip(sorted(whole), sorted(files), strict=False):
        if number in files and number != in_turn:
            message = (
                f"{files[unused[0]].name} belongs to no whole run, and run-{bare[0]} has no events "
                f"of its own. Taken in turn, this run's would be {files[in_turn].name}. Give "
                "each run's events that run's number, and remove those of no run."
            )
            yield whole[number].path, Finding("warn", "naming", message, holds=True)


def _number(stem: str) -> int | None:
    label = entities_of(stem).get("run", "")
    return int(label) if label.isdecimal() else None


@cache
def _unnumbered(stem: str) -> frozenset[str]:
    return frozenset(word for word in words_of(stem) if not word.startswith(("run-", "echo-")))


def _is_short(run: Scan) -> bool:
    try:
        return read_scan_header(run).n_frames < LEAST_FRAMES
    except InputError:
        return False  # it fails with its own message
