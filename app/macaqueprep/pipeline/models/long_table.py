"""One long table for each result: what each run says of each region, with the study's columns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.derivatives.writer import Writer
from macaqueprep.pipeline.models.cohort import Members
from macaqueprep.pipeline.models.kind import MapMeasure, RunSet
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.records import names
from macaqueprep.records.details import ResultDetails, RunValues
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output

_MOST_PAIRED_REGIONS = 80  # CHARM's and SARM's level 3. A finer level has too many pairs.
_CONNECTION = "connection"
_COLUMNS = {
    "site": "The site's folder, if the dataset has several",
    "participant_id": "The animal",
    "session_id": "The session",
    "run": "The run's name",
    "measure": f"A contrast, a condition or a seed; or {_CONNECTION} for a pair of regions",
    "atlas": "The atlas",
    "scale": "Its level; n/a if it has none",
    "region": "The region",
    "other_region": "The second of a pair",
    "effect": "The run's own estimate. No gain is divided out.",
    "standard_error": "From the run's noise alone. Runs and days vary by more than that.",
    "units": "Of the effect",
}
_SIDECAR = {
    "Description": "Further columns are those of participants.tsv, sessions.tsv and scans.tsv.",
    **{name: {"Description": words} for name, words in _COLUMNS.items()},
}


def write_long_table(
    out: Output[ResultDetails],
    stored: Deferred[RunSet[Any]],
    kind_name: str,
    request: object,
    site: str | None,
    study_columns: RunValues,
) -> None:
    run_set, kind = stored.load(), model_kinds()[kind_name]
    measures = kind.measures
    assert measures
    facts = pd.DataFrame([study_columns.get(run.name, {}) for run in run_set.runs])
    facts = facts.rename(columns=lambda name: f"study_{name}" if name in _COLUMNS else name).assign(
        site=site,
        participant_id=[run.name.partition("_")[0] for run in run_set.runs],
        session_id=[run.session and f"ses-{run.session}" for run in run_set.runs],
        run=[run.name for run in run_set.runs],
    )
    order = [*_COLUMNS, *(name for name in facts if name not in _COLUMNS)]
    regions = run_set.analysis.atlases.chosen(run_set.mask.grid).table[["atlas", "scale", "region"]]

    def rows(heads: pd.DataFrame, runs: Mapping[str, Estimate]) -> Iterator[pd.DataFrame]:
        heads = heads.astype({"scale": "Int64"})
        for run, own in runs.items():
            table = heads.assign(run=run, effect=own.effect, standard_error=np.sqrt(own.variance))
            yield table.dropna(subset="effect").merge(facts, on="run").reindex(columns=order)

    def parts() -> Iterator[pd.DataFrame]:
        yield pd.DataFrame(columns=order)
        for measure in measures(run_set, request):
            if isinstance(measure, MapMeasure):
                heads = regions.assign(measure=measure.label, units=measure.units)
                yield from rows(heads, measure.regions)
            elif 1 < len(measure.regions) <= _MOST_PAIRED_REGIONS:
                heads = measure.heads.assign(measure=_CONNECTION, units="Fisher z")
                yield from rows(heads, measure.pairs)

    with out.progress.step("long table"):
        run_set.writer(out).long_table(names.run_effects(kind.label), parts(), _SIDECAR)


def join_long_tables(label: str, members: Members, writer: Writer) -> None:
    """Of the animals that have one. An earlier release wrote none."""
    name = f"{names.run_effects(label)}.tsv"
    paths = {n: writer.root / own.files[name] for n, own in members.items() if name in own.files}

    def read(path: Any, **options: int) -> Any:
        return pd.read_csv(path, **names.TSV_FORMAT, dtype=str, **options)

    columns = list(dict.fromkeys(n for path in paths.values() for n in read(path, nrows=0)))
    parts = (part for path in paths.values() for part in read(path, chunksize=100_000))
    spellings: dict[tuple[str, str], str] = {}

    def in_one_spelling(part: pd.DataFrame) -> pd.DataFrame:
        """A level or an own region is the same in any letter case, as it is for the models."""
        is_own = part["atlas"] == names.OWN
        for name in part:
            rows = is_own if name in ("region", "other_region") else slice(None)
            if name in ("region", "other_region", "measure") or name not in _COLUMNS:
                key, words = name.removeprefix("other_"), part.loc[rows, name].dropna().unique()
                firsts = {own: spellings.setdefault((key, own.casefold()), own) for own in words}
                part.loc[rows, name] = part.loc[rows, name].replace(firsts)
        return part.reindex(columns=columns)

    if paths:
        sidecar = {**_SIDECAR, "Subjects": list(paths)}
        writer.long_table(names.run_effects(label), map(in_one_spelling, parts), sidecar)
