"""Naming the events, recordings and sidecars that no scan reads, and holding what they concern."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from macaqueprep.dataset.acquisition import LEAST_FRAMES
from macaqueprep.dataset.companions import (
    SPREADSHEET,
    TEXT_TABLE,
    Companion,
    as_companion,
    recording_entities,
    recording_label,
    split_name,
    words_of,
)
from macaqueprep.dataset.events import trial_types
from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.scans import Doubt, Folder, Scan, entities_of, grouped
from macaqueprep.dataset.sidecars import as_number, read_sidecar, read_sidecars
from macaqueprep.dataset.stray_files import (
    OTHER_DATA,
    Stray,
    as_stray,
    is_beside_its_image,
    runs_meant,
)
from macaqueprep.dataset.tables import read_table
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding, some_of

_FIELD_IN_USE = re.compile(
    r"(Repetition|Echo|Delay|Start|TotalReadout)Time|Timing|Duration|Contrast|Encoding|Discarded"
    r"|EchoSpacing|B0Field|SamplingFrequency|Columns|StimulusPresentation|_coordinate"
)
_MOST_LISTED = 10
_OUTDATED = {"old", "bak", "backup", "orig", "original", "prev", "previous", "wrong", "unused", "~"}


def judge_unread_files(root: Path, folder: Folder, uses_events: bool) -> Iterator[Doubt]:
    """A run is held if such a file may be its own, and another is read in that file's place."""
    read = {path for scan in folder.scans for path in _paths_read(scan)}
    of_events = [*_judge_run_numbers(folder), *_other_extensions(folder.runs)]
    unplaced: list[Path] = []
    spare: list[Path] = []
    for path in (path for path in folder.other_files if path not in read):
        stray = as_stray(path)
        if stray is None:
            if _is_loose(path):
                (unplaced if path.parent.name == "fmap" else spare).append(path)
            continue
        meant = runs_meant(stray, folder.runs, root)
        doubts = [(run.path, finding) for run in meant if (finding := _judge(stray, run, root))]
        is_named = any(stray.names(run.stem) for run in meant)
        if doubts and stray.is_events:
            of_events += doubts
        elif doubts:
            yield from doubts
        elif is_named and (path.parent != root or not _is_readable(path, stray)):
            spare.append(path)
        elif not is_named and path.parent != root and path.parent.name not in OTHER_DATA:
            unplaced.append(path)
    for about, finding in of_events:
        yield about, replace(finding, holds=finding.holds and uses_events)
    if unplaced:
        yield None, Finding("warn", "naming", _names_no_scan(unplaced))
    if spare:
        yield None, Finding("note", "naming", f"Not read: {_listed(spare)}.")


def judge_top_files(root: Path, folders: Sequence[Folder]) -> Iterator[str]:
    """A remark on the files at the top of a dataset that serve none of all its animals."""
    stems = [run.stem for folder in folders for run in folder.runs]
    strays = (as_stray(path) for path in folders[0].other_files if path.parent == root)
    unplaced = [s.path for s in strays if s and "-" in s.stem and not any(map(s.names, stems))]
    if stems and unplaced:
        yield _names_no_scan(unplaced)


def _names_no_scan(paths: Sequence[Path]) -> str:
    return (
        f"Not read, since no scan has that name: {_listed(paths)}. Name each like its scan, or "
        "remove it."
    )


def _listed(paths: Sequence[Path]) -> str:
    return some_of((path.name for path in paths), _MOST_LISTED)


def _paths_read(scan: Scan) -> list[Path]:
    of_recordings = [path for own in scan.recordings for path in (own.path, *own.sidecars)]
    return [*scan.sidecars, *scan.events_sidecars, *of_recordings, *filter(None, [scan.events])]


def _other_extensions(runs: Sequence[Scan]) -> Iterator[Doubt]:
    for run in runs:
        for path in _paths_read(run):
            if (file := as_companion(path)) and not file.is_standard:
                message = f"{path.name} is read, though other BIDS tools may skip its extension."
                yield run.path, Finding("note", "naming", message)


def _is_loose(path: Path) -> bool:
    """Whether it is a table among the runs, or a sidecar without an image."""
    extension = split_name(path)[1]
    if path.parent.name == "func" and (TEXT_TABLE.match(extension) or SPREADSHEET.match(extension)):
        return True
    is_among_scans = path.parent.name in ("anat", "func", "fmap")
    return is_among_scans and ".js" in extension.lower() and not is_beside_its_image(path)


def _is_readable(path: Path, stray: Stray) -> bool:
    """Whether nothing is wrong with its suffix and its extension."""
    file = as_companion(path)
    return file is not None and file.is_kind(stray.suffix, stray.is_sidecar)


def _in_its_place(stray: Stray, run: Scan) -> list[Path]:
    """The files of its kind that the run reads."""
    if stray.suffix == "bold":
        return list(run.sidecars)
    if stray.suffix == "events":
        return list(run.events_sidecars if stray.is_sidecar else filter(None, [run.events]))
    alike = [own for own in run.recordings if own.suffix == stray.suffix]
    alike = [own for own in alike if own.label == recording_label(stray.stem)] or alike
    return [path for own in alike for path in (own.sidecars if stray.is_sidecar else [own.path])]


def _reach(path: Path, stem: str, root: Path) -> set[str]:
    """The entities by which a file's name and its folder narrow down its runs."""
    folders = [name for name in path.relative_to(root).parts[:-1] if "-" in name]
    return {word.partition("-")[0] for word in (*words_of(stem), *folders)} - {"recording", "desc"}


def _judge(stray: Stray, run: Scan, root: Path) -> Finding | None:
    used = _in_its_place(stray, run)
    reaches = [_reach(path, split_name(path)[0].rpartition("_")[0], root) for path in used]
    own = _reach(stray.path, stray.stem, root)
    whole = _reach(run.path, run.stem, root) - {"echo", "part"}
    is_overruled = any(reach >= own or reach >= whole for reach in reaches)
    has_twin = own in reaches or (is_overruled and not own < whole)
    if stray.is_sidecar:
        is_needed = stray.suffix in ("bold", "events") or any(
            recording.suffix == stray.suffix for recording in run.recordings
        )
        return (
            _judge_sidecar(stray, run, used, is_overruled) if is_needed and not has_twin else None
        )
    name = stray.path.name
    right = f"{run.stem}_{stray.suffix}.tsv" + ".gz" * (stray.suffix in ("physio", "stim"))
    advice = f"If it is this run's, save it beside the run as {right}. If not, remove it."
    if not used:
        return Finding("warn", "naming", f"{name} is not read. {advice}")
    are_same = _list_same_events(stray.path, used[-1]) if stray.is_events else None
    if not is_overruled and not are_same:
        message = f"{name} is not read, so the run has the inherited {used[-1].name}. {advice}"
        return Finding("warn", "naming", message, holds=True)
    if has_twin and are_same is False and stray.names(run.stem):
        message = (
            f"{name} is not read, and lists other events than {used[-1].name}, which is. Remove "
            "the one that is outdated."
        )
        own_words = set(re.findall("[a-z]+|~", name.lower())) - set(re.findall("[a-z]+", run.stem))
        return Finding("warn", "naming", message, holds=not own_words & _OUTDATED)
    return None


def _judge_sidecar(
    stray: Stray, run: Scan, used: Sequence[Path], is_overruled: bool
) -> Finding | None:
    try:
        fields = read_sidecar(stray.path)
        current = read_sidecars(used)
    except InputError:
        changed = [] if is_overruled else ["metadata"]
    else:
        changed = [
            key
            for key, value in fields.items()
            if _FIELD_IN_USE.search(key)
            and (key not in current or (value != current[key] and not is_overruled))
        ]
    if not changed:
        return None
    suffix = run.suffix if stray.suffix == "bold" else stray.suffix
    right = "_".join([run.stem, *recording_entities(stray.stem), f"{suffix}.json"])
    message = (
        f"{stray.path.name} is not read, and would change the run's {', '.join(changed[:3])}. If "
        f"it is this run's, put its fields into {right}. Then remove it."
    )
    return Finding("warn", "naming", message, holds=True)


def _list_same_events(path: Path, other: Path) -> bool | None:
    """None if either is no table of events, as a workbook or a program's own log is not."""
    if SPREADSHEET.fullmatch(path.name):
        return None
    listed = []
    for own in (path, other):
        try:
            table = read_table(own, "onset")
        except InputError:
            return None
        if "duration" not in table.columns:
            return None
        columns = [*map(table.columns.get, ("onset", "duration", "modulation")), trial_types(table)]
        listed.append(Counter(zip(*(map(_value, c) for c in columns if c), strict=True)))
    return listed[0] == listed[1]


def _value(cell: str | None) -> float | str | None:
    number = as_number((cell or "").replace(",", "."))
    return cell if number is None else round(number, 3)


def _judge_run_numbers(folder: Folder) -> Iterator[Doubt]:
    """Events that are numbered otherwise than their runs, and so reach the wrong ones.

    The sign is an events file without a run, together with a run without an events file.
    It is left by counting from 0, and by a converter that numbers single-band references too.
    """
    files = filter(None, map(as_companion, folder.other_files))
    numbered = (f for f in files if f.is_kind("events", False) and _number(f.stem) is not None)
    events = grouped(numbered, lambda file: file.path.parent)
    beside = grouped(folder.runs, lambda run: run.path.parent)
    series = grouped(
        (run for run in folder.runs if _number(run.stem) is not None),
        lambda run: (run.path.parent, _unnumbered(run.stem)),
    )
    for (up, words), runs in series.items():
        # A file may serve the runs of several series, such as those of two directions.
        others = set(beside[up]) - set(runs)
        numbers = {_number(run.stem) for run in runs}
        own = [
            file
            for file in events.get(up, ())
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
