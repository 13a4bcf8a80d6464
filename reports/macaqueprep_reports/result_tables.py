"""The tables of task results: degrees of freedom, censoring for each stimulus, and clusters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from macaqueprep.records import names
from macaqueprep.records.details import (
    DesignSummary,
    MapEntry,
    ResultDetails,
    SiteEffectsEntry,
    TableTestEntry,
)
from macaqueprep.records.quality import AtlasLevel
from macaqueprep_reports.pages import Cell, Table
from macaqueprep_reports.reading import Files

_FURTHER_PEAKS = "Further peaks in the template (mm)"
MOST_CLUSTERS = 10
_MOST_LISTED = 5
_MOST_EFFECTS = 3  # columns of them
_MARKED_CORRELATION, _MARKED_CENSORING = 0.7, 0.2


def freedom(designs: Mapping[str, DesignSummary]) -> Table:
    rows = []
    for run, design in designs.items():
        name, worst = max(
            design.conditions.items(), key=lambda item: abs(item[1].closest_correlation)
        )
        counts = (design.n_frames, design.n_kept, design.n_regressors, design.degrees_of_freedom)
        correlation = worst.closest_correlation
        partner = worst.closest_regressor
        pair = "none" if partner is None else f"{name} and {partner}: r = {correlation:.2f}"
        is_marked = abs(correlation) > _MARKED_CORRELATION
        rows.append([Cell(run), *(Cell(str(n)) for n in counts), Cell(pair, is_marked, True)])
    header = [
        "Run",
        "Frames",
        "Kept",
        "Regressors",
        "Degrees of freedom",
        "Most correlated regressors",
    ]
    return Table(header, rows)


def stimuli(designs: Mapping[str, DesignSummary]) -> Table:
    rows = []
    for name in sorted({name for design in designs.values() for name in design.conditions}):
        own = [d.conditions[name] for d in designs.values() if name in d.conditions]
        n_frames = sum(condition.n_frames for condition in own)
        n_censored = sum(condition.n_censored for condition in own)
        counts = [sum(condition.n_events for condition in own), n_frames, n_censored]
        share = n_censored / max(n_frames, 1)
        rows.append(
            [
                Cell(name),
                Cell(f"{len(own)} of {len(designs)}"),
                *(Cell(str(count)) for count in counts),
                Cell(f"{share:.0%}", share >= _MARKED_CENSORING),
            ]
        )
    return Table(["Stimulus", "Runs", "Events", "Frames", "Censored", "Share"], rows)


def clusters(files: Files, entry: MapEntry, levels: Sequence[AtlasLevel]) -> Table:
    name = names.clusters(entry.prefix)
    table = files.table(name)
    shown = table.head(MOST_CLUSTERS)
    columns = {
        "Cluster": shown["cluster"].astype(str)
        + ". "
        + shown["name"].fillna("unlabelled").astype(str),
        "Peak in the template (mm)": _places(shown),
    }
    if files.has_table(names.in_stereotaxic(name)):
        columns["Peak, stereotaxic (mm)"] = _places(
            files.table(names.in_stereotaxic(name)).head(MOST_CLUSTERS)
        )
    if files.has_table(names.peaks(entry.prefix)):
        peaks = files.table(names.peaks(entry.prefix))
        further = peaks[peaks.duplicated("cluster")].groupby("cluster").head(_MOST_LISTED)
        texts = _places(further).groupby(further["cluster"].to_numpy()).agg("; ".join)
        if shown["cluster"].isin(texts.index).any():
            columns[_FURTHER_PEAKS] = shown["cluster"].map(texts).fillna("")
    columns["z"] = shown["peak_zscore"].map("{:.1f}".format)
    if table["peak_effect"].notna().any():
        pattern = "{:.2f}%" if entry.units == "%" else "{:.3g}"
        columns["Effect"] = shown["peak_effect"].map(pattern.format)
    columns["mm³"] = shown["volume_mm3"].map("{:.0f}".format)
    if entry.corrects_clusters:
        columns["Corrected p"] = shown["p_corrected"].map("{:.2g}".format)
    finest = {level.atlas: f"{level.atlas}_{level.scale}" for level in levels if level.scale}
    columns |= {atlas: shown[column].fillna("") for atlas, column in finest.items()}
    rows = [
        [
            Cell(str(text), is_prose=title in (*finest, _FURTHER_PEAKS))
            for title, text in zip(columns, row, strict=True)
        ]
        for row in zip(*columns.values(), strict=True)
    ]
    footnote = "The correction holds for voxels, not clusters: distrust the smallest."
    if not rows:
        footnote = f"No {'cluster' if entry.corrects_clusters else 'voxel'} passes the threshold."
    elif entry.corrects_clusters:
        footnote = "The correction holds for each cluster as a whole, and not for its voxels."
    elif "uncorrected" in entry.correction:
        footnote = "There is no correction, so expect false clusters."
    if rows and "Effect" in columns:
        footnote += " A peak is that of the effect, so z may be higher beside it."
    path = files.paths[f"{name}.tsv"]
    if len(table) > len(rows):
        footnote += f" {len(table) - len(rows)} more are in {path}."
    return Table(list(columns), rows, footnote, path)


def model_tests(files: Files, entries: Sequence[TableTestEntry], alpha: float) -> Table:
    """For each table and term: how many tests pass, and the clearest of them."""
    rows = []
    for entry in entries:
        for term, tests in files.table(entry.file).dropna(subset="t").groupby("term", sort=False):
            passing = tests[tests["p_corrected"] <= alpha].sort_values("p", kind="stable")
            listed = [
                f"{' with '.join(str(row[n]) for n in ('region', 'other_region') if n in row)} "
                f"({row['effect']:+.3g}, p = {row['p_corrected']:.2g})"
                for row in passing.drop_duplicates(["t"]).head(_MOST_LISTED).to_dict("records")
            ]
            count = Cell(f"{len(passing)} of {len(tests)}", is_marked=bool(listed))
            rows.append(
                [Cell(entry.title), Cell(str(term)), count, Cell("; ".join(listed), is_prose=True)]
            )
    header = [
        "Measure",
        "Term",
        f"Corrected p \N{LESS-THAN OR EQUAL TO} {alpha:g}",
        "The clearest, with their effects",
    ]
    return Table(header, rows, "The tables beside the other results have every test.")


def own_regions(files: Files, details: ResultDetails) -> Table:
    """With their effects in the first few maps, and in those of a model's terms."""
    entries = details.own_region_entries
    header = ["Region", "From", "mm³", "Centre in the template (mm)"]
    rows = [
        [
            Cell(own.name),
            Cell(own.what, is_prose=True),
            Cell(f"{own.volume_mm3:.0f}"),
            Cell(", ".join(f"{mm:.1f}" for mm in own.centre_mm)),
        ]
        for own in entries
    ]
    plain = [e for e in details.maps if not (e.is_f_test or e.is_copy or e.model == "agreement")]
    terms = details.model_maps if plain else ()
    for entry in (*plain[:_MOST_EFFECTS], *terms[:_MOST_EFFECTS]):
        table = files.table(names.region_tests(entry.prefix))
        tests = table[table["atlas"] == names.OWN].set_index("region")
        header.append(": ".join(filter(None, (entry.label, entry.term))))
        for row, own in zip(
            rows, tests.reindex([e.name for e in entries]).itertuples(), strict=True
        ):
            text = f"{own.effect:.2f} ± {own.variance**0.5:.2f}" if pd.notna(own.effect) else "n/a"
            row.append(Cell(text))
    return Table(header, rows, "Each effect is given with its standard error." * bool(plain))


def site_effects(files: Files, entries: Sequence[SiteEffectsEntry], alpha: float) -> Table:
    rows = []
    for entry in entries:
        table = files.table(entry.file).dropna(subset="share_of_site")
        count = f"{(table['p_fdr'] <= alpha).sum()} of {len(table)}"
        rows.append(
            [Cell(entry.title), Cell(f"{table['share_of_site'].median():.0%}"), Cell(count)]
        )
    header = ["Measure", "Variance that site explains, median", "In which the sites differ"]
    return Table(header, rows, "The tables named bySite have each site's mean.")


def peaks_mm(table: pd.DataFrame) -> np.ndarray:
    return table[[f"peak_{axis}_mm" for axis in "xyz"]].to_numpy(float)


def _places(table: pd.DataFrame) -> pd.Series:
    return pd.Series([", ".join(f"{mm:.1f}" for mm in peak) for peak in peaks_mm(table)], dtype=str)
