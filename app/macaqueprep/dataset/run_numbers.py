"""Events that are numbered otherwise than their runs, and so reach the wrong ones."""

from collections.abc import Iterator, Sequence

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
    files = filter(None, map(as_companion, folder.other_files))
    events = [f for f in files if f.is_kind("events", False) and _number(f.stem) is not None]
    series: dict[tuple[str | None, frozenset[str]], list[Scan]] = {}
    for run in (run for run in folder.runs if _number(run.stem) is not None):
        series.setdefault((run.session, _unnumbered(run.stem)), []).append(run)
    for (_, words), runs in series.items():
        own = [
            f
            for f in events
            if _unnumbered(f.stem) <= words and f.path.parent == runs[0].path.parent
        ]
        # A file may serve the runs of several series, such as those of two directions.
        others = [
            run for run in folder.runs if run not in runs and run.path.parent == runs[0].path.parent
        ]
        numbers = {_number(run.stem) for run in runs}
        own = [
            file
            for file in own
            if _number(file.stem) in numbers
            or not any(file.words <= words_of(r.stem) for r in others)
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


def _unnumbered(stem: str) -> frozenset[str]:
    return frozenset(word for word in words_of(stem) if not word.startswith(("run-", "echo-")))


def _is_short(run: Scan) -> bool:
    try:
        return read_scan_header(run).n_frames < LEAST_FRAMES
    except InputError:
        return False  # it fails with its own message
