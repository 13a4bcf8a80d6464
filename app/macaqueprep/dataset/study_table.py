"""The study's table: a row for each scan of an animal, whichever of them a call has chosen."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from macaqueprep.dataset.scans import IN_ANAT, Folder, Scan, as_runs, grouped


@dataclass(frozen=True)
class Row:
    """Its paths start at the dataset's root."""

    name: str  # a run's stem, or an anatomical scan's file name
    session: str | None
    is_run: bool
    images: tuple[str, ...]
    files: tuple[str, ...]  # the images, and all that is read with them


@dataclass(frozen=True)
class StudyTable:
    root: Path
    rows: dict[str, Row]  # of one animal, by name


def study_table(root: Path, folder: Folder) -> StudyTable:
    echoes = {run.stem: run.echoes for run in as_runs(folder.runs)}
    in_fmap = (scan for scan in folder.scans if scan.path.parent.name == "fmap")
    field_maps = grouped(in_fmap, lambda scan: scan.session)
    beside: dict[str, list[Path]] = {name: [] for name in echoes}
    for path in folder.other_files:  # even one that is not read can hold its run
        starts = list(accumulate(path.name.split("_"), lambda start, word: f"{start}_{word}"))
        beside.get(next((s for s in reversed(starts) if s in beside), ""), []).append(path)

    def row(name: str, scans: Sequence[Scan], others: Iterable[Path]) -> Row:
        images = tuple(scan.relative_path for scan in scans)
        files = relative_paths(root, [*files_of(scans), *others])
        return Row(name, scans[0].session, name in echoes, images, files)

    rows = [row(scan.path.name, [scan], ()) for scan in folder.scans if scan.suffix in IN_ANAT]
    for name, scans in echoes.items():
        of_session = files_of(field_maps.get(scans[0].session, ()))
        rows.append(row(name, scans, [*beside[name], *of_session]))
    return StudyTable(root, {row.name: row for row in rows})


def files_of(scans: Iterable[Scan]) -> Iterator[Path]:
    for scan in scans:
        yield from filter(None, (scan.path, *scan.sidecars, scan.events, *scan.events_sidecars))
        yield from files_of(filter(None, [scan.second_inversion]))
        for recording in scan.recordings:
            yield from (recording.path, *recording.sidecars)


def relative_paths(root: Path, paths: Iterable[Path]) -> tuple[str, ...]:
    n_above = len(root.parts)
    return tuple(dict.fromkeys("/".join(path.parts[n_above:]) for path in paths))
