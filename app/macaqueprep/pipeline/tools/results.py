"""The public reader of an output folder. It goes by the index of files in the quality records."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import pandas as pd

from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.dataset.scans import entities_of
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.errors import InputError
from macaqueprep.pipeline.stored_animals import StoredStudy
from macaqueprep.records import names
from macaqueprep.records.details import ResultDetails
from macaqueprep.records.findings import Verdict, first_failure, some_of
from macaqueprep.records.quality import (
    GroupRecord,
    ResultRecord,
    ScanRecord,
    SubjectRecord,
    read_record,
)
from macaqueprep.records.versions import judge_versions
from macaqueprep.settings.flags import Settings

Wanted = Mapping[str, str | int | None]

_IMAGES = (".nii.gz", ".nii", ".gii")
_TABLES = (".tsv",)
_VARIANTS = ("model", "desc", "res", "term")  # a file without these is the plain one
_TEXT_COLUMNS = ("region", "other_region", "name", "full_name")  # a region may be named 32
_MOST_CHOICES = 12


@dataclass(frozen=True, eq=False)
class _File:
    path: str
    suffix: str
    entities: dict[str, str]
    owner: ScanRecord

    def has(self, wanted: Wanted) -> bool:
        return all(_is_same(self.entities.get(key), value) for key, value in wanted.items())


class Results:
    """One animal's results, or the group's if no animal is named.

    A file is chosen by the entities of its name, as in `atlas="CHARM", scale=3, run=1`. `None`
    asks for a name without that entity. `MacaqueprepError` is raised unless just one file fits.
    """

    def __init__(self, output_dir: str | Path, participant_label: str | None = None) -> None:
        self._root = Path(output_dir).expanduser()
        self._record = _read(self._root, participant_label)
        self._files = [file for owner in self._record.entries for file in _files_of(owner)]

    @property
    def verdict(self) -> Verdict:
        return self._record.verdict

    @property
    def held(self) -> dict[str, str]:
        """The scans that a fault keeps out of all statistics, each with the cause and remedy."""
        return dict(self._record.held)

    @property
    def files(self) -> pd.DataFrame:
        """A row for each file, with its path, its suffix and its entities."""
        rows = [
            {"path": self._root / f.path, "suffix": f.suffix, **f.entities} for f in self._files
        ]
        return pd.DataFrame(rows, columns=None if rows else ["path", "suffix"])

    def time_series(self, **entities: str | int | None) -> pd.DataFrame:
        """One run's denoised region means, with a row for each frame. Censored frames are NaN."""
        path = self._choose(self._files, "timeseries", _TABLES, {"stat": "mean", **entities})
        return _read_table(path).rename_axis(index="frame", columns="region")

    def matrix(self, **entities: str | int | None) -> pd.DataFrame:
        """The correlations between regions over all runs, or in the one run that is named."""
        wanted = {"stat": "pearsoncorrelation", **entities}
        combined = [
            file
            for file in self._files
            if isinstance(file.owner, ResultRecord) and file.suffix == "relmat" and file.has(wanted)
        ]
        path = self._choose(combined or self._files, "relmat", _TABLES, wanted)
        return _read_table(path).set_index("region")

    def image(self, suffix: str, **entities: str | int | None) -> Any:
        """As nibabel loads it. It is that in template space, unless `space` says otherwise."""
        return nib.load(self._choose(self._files, suffix, _IMAGES, entities))

    def table(self, suffix: str, **entities: str | int | None) -> pd.DataFrame:
        return _read_table(self._choose(self._files, suffix, _TABLES, entities))

    def _choose(
        self, files: Sequence[_File], suffix: str, extensions: tuple[str, ...], wanted: Wanted
    ) -> Path:
        of_kind = [file for file in files if file.path.endswith(extensions)]
        with_suffix = [file for file in of_kind if file.suffix == suffix]
        if not with_suffix:
            known = ", ".join(sorted({file.suffix for file in of_kind})) or "none"
            raise self._lacking(
                f"No such file has the suffix {suffix!r}. The suffixes are: {known}.", wanted
            )
        fitting = [file for file in with_suffix if file.has(wanted)]
        if not fitting:
            choices = _choices(with_suffix, wanted)
            raise self._lacking(f"No {suffix} file fits. There are: {choices}.", wanted)
        fitting = self._plainest(fitting)
        if len(fitting) > 1:
            choices = _choices(fitting, {})
            raise self._lacking(f"Several {suffix} files fit. Choose by: {choices}.", wanted)
        (file,) = fitting
        details = file.owner.details
        if details.sessions if isinstance(details, ResultDetails) else suffix == "relmat":
            self._refuse_part_for_whole(file, wanted)
        return self._vouched_for(file)

    def _refuse_part_for_whole(self, file: _File, wanted: Wanted) -> None:
        """Some sessions, or one run, never stand in for a result of all that is missing."""
        part = {key: file.entities[key] for key in ("ses", "run") if key in file.entities}
        if not part or part.keys() & wanted.keys():
            return
        details, record = file.owner.details, self._record
        sessions = details.sessions if isinstance(details, ResultDetails) else ()
        labels = details.subjects if isinstance(details, ResultDetails) else ()
        stored = [record] if isinstance(record, SubjectRecord) else self._animals(labels)
        for run in (run for animal in stored for run in animal.runs):
            own = entities_of(run.name)
            is_alike = own.get("task") == file.entities.get("task") and _fits(own, wanted)
            is_inside = run.session in sessions or run.name == file.owner.name
            counts = run.is_usable or run.details.why_outdated
            if is_alike and counts and not (is_inside or run.details.duplicate_of):
                choice = ", ".join(f"{key}={label!r}" for key, label in part.items())
                message = f"No such file has all runs. Give {choice} for one without {run.name}."
                raise self._lacking(message, wanted)

    def _animals(self, labels: Iterable[str]) -> list[SubjectRecord]:
        return [own for label in labels if (own := read_subject_record(self._root, label))]

    def _lacking(self, message: str, wanted: Wanted) -> InputError:
        """It names a withdrawn result or a held scan that may be why the file is missing."""
        for result in (own for own in self._record.results if own.details.is_withdrawn):
            message += f" {result.name} is withdrawn, since {result.details.why_outdated}."
        for name, reason in self.held.items():
            if _fits(entities_of(name), wanted):
                return InputError(f"{message} {name}: {reason}")
        return InputError(message)

    def _plainest(self, files: list[_File]) -> list[_File]:
        """Only a file that has a plainer twin is dropped, so no run or contrast is chosen here."""
        space = self._record.template.space if self._record.template else None

        in_template = [
            _without(f.entities, "space", "res") for f in files if f.has({"space": space})
        ]

        def has_plainer_twin(file: _File) -> bool:
            keys = (*_VARIANTS, *["ses"] * isinstance(file.owner, ResultRecord))
            twins = [_without(file.entities, key) for key in keys if key in file.entities]
            is_elsewhere = file.entities.get("space") != space
            return any(other.entities in twins for other in files) or (
                is_elsewhere and _without(file.entities, "space", "res") in in_template
            )

        return [file for file in files if not has_plainer_twin(file)]

    def _vouched_for(self, file: _File) -> Path:
        owner = file.owner
        path = self._root / file.path
        if reason := first_failure(owner.findings):
            raise InputError(f"{path.name} is from a scan or result that failed. {reason}")
        if not path.is_file():
            raise InputError(f"{path} is missing. Restore it, or run macaqueprep again.")
        for doubt in self._doubts(owner):
            warnings.warn(doubt, stacklevel=4)
        return path

    def _doubts(self, owner: ScanRecord) -> Iterator[str]:
        record = self._record
        findings = judge_versions([owner])
        if isinstance(record, GroupRecord):  # its animals may be older than it is
            findings = [*record.outdated, *(findings or record.standing)]
        yield from (finding.message for finding in findings)
        if owner.is_rejected:
            yield f"{owner.name} was rejected."
        if owner.is_held:
            yield f"{owner.name}: {owner.why_held}"
        if why := owner.details.why_outdated:
            yield f"{owner.name} is outdated, since {why}. Run the participant level again."
        if isinstance(owner, ResultRecord):
            if lacks := owner.details.lacks:
                yield f"{owner.name} lacks {some_of(lacks)}. Run the participant level again."
            task = owner.details.entities.get("task")
            held = (name for name in self.held if name not in owner.details.runs)
            if lacking := [name for name in held if task and entities_of(name).get("task") == task]:
                yield f"This result leaves out what is held: {', '.join(lacking)}. See `held`."


def _read(root: Path, label: str | None) -> SubjectRecord | GroupRecord:
    group_path = names.group_record_path(root)
    study = StoredStudy(Settings(root, root), read_reviews(root), {})
    if label is None and group_path.is_file():
        group = read_record(group_path, GroupRecord)
        group.changed_inputs = sorted({*group.changed_inputs, *study.changed_inputs(group)})
        return group
    found = (path.name.removeprefix("sub-") for path in sorted(root.glob("sub-*")))
    labels = [name for name in found if names.record_path(root, name).is_file()]
    if label is not None and (label := str(label).removeprefix("sub-")) in labels:
        stored = read_record(names.record_path(root, label), SubjectRecord)
        return study.read(label, stored).record or stored
    lacking = "the group level" if label is None else f"sub-{label}"
    advice = f"Its animals are: {', '.join(labels) or 'none'}."
    if any(root.glob("site-*")):
        advice = "Give the folder of one site."
    raise InputError(f"{root} holds no finished results of {lacking}. {advice}")


def _files_of(owner: ScanRecord) -> Iterator[_File]:
    for path in owner.files.values():
        if f"/{names.FREESURFER}/" not in path:
            stem = Path(path).name.partition(".")[0]
            yield _File(path, stem.rpartition("_")[2], entities_of(stem), owner)


def _is_same(label: str | None, wanted: str | int | None) -> bool:
    """The number 1 stands for `run-1` and for `run-01`."""
    if label is None or wanted is None or isinstance(wanted, str):
        return label == wanted
    return label.isdecimal() and int(label) == wanted


def _fits(of_scan: Mapping[str, str], wanted: Wanted) -> bool:
    return all(_is_same(of_scan[key], wanted[key]) for key in of_scan.keys() & wanted.keys())


def _without(entities: Mapping[str, str], *keys: str) -> dict[str, str]:
    return {name: value for name, value in entities.items() if name not in keys}


def _choices(files: Sequence[_File], wanted: Wanted) -> str:
    """The values of each entity that is asked for, or in which the files differ."""
    parts = []
    for key in dict.fromkeys([*wanted, *(key for file in files for key in file.entities)]):
        values = list(dict.fromkeys(repr(file.entities.get(key)) for file in files))
        if len(values) > 1 or key in wanted:
            more = ", ..." if values[_MOST_CHOICES:] else ""
            parts.append(f"{key} ({', '.join(values[:_MOST_CHOICES])}{more})")
    return "; ".join(parts) or "their paths, which `files` lists"


def _read_table(path: Path) -> pd.DataFrame:
    """Without the apostrophe that guards spreadsheets against text that starts like a formula."""

    def unquoted(value: object) -> object:
        is_quoted = isinstance(value, str) and value.startswith(("'=", "'+", "'-", "'@"))
        return str(value)[1:] if is_quoted else value

    texts = dict.fromkeys(_TEXT_COLUMNS, str)
    table = pd.read_csv(path, **names.TSV_FORMAT, dtype=texts)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(unquoted)
    return table.rename(columns=unquoted)
