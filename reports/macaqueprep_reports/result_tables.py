"""The tables of task results: degrees of freedom, censoring for each stimulus, and clusters."""

from collections.abc import Mapping, Sequence

import pandas as pd

from macaqueprep.records import names
from macaqueprep.records.details import DesignSummary
from macaqueprep.records.quality import AtlasLevel
from macaqueprep_reports.reading import Files
from macaqueprep_reports.sections import Cell, Table

_MOST_CLUSTERS = 10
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
    header = ["Run", "Frames", "Kept", "Regressors", "Degrees of freedom", "Most alike"]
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


def clusters(files: Files, prefix: str, levels: Sequence[AtlasLevel]) -> Table:
    table = files.table(names.clusters(prefix))
    finest = {level.atlas: f"{level.atlas}_{level.scale}" for level in levels if level.scale}
    has_effect = bool(table["peak_effect"].notna().any())
    rows = [
        [
            Cell(f"{row['cluster']}. {'unlabelled' if pd.isna(row['name']) else row['name']}"),
            Cell(", ".join(f"{row[f'peak_{axis}_mm']:.1f}" for axis in "xyz")),
            Cell(f"{row['peak_zscore']:.1f}"),
            *[Cell(f"{row['peak_effect']:.2f}%")] * has_effect,
            Cell(f"{row['volume_mm3']:.0f}"),
            *(Cell("" if pd.isna(row[n]) else row[n], is_prose=True) for n in finest.values()),
        ]
        for row in table.head(_MOST_CLUSTERS).to_dict("records")
    ]
    header = ["Cluster", "Peak (mm)", "z", *["Effect"] * has_effect, "mm³", *finest]
    footnote = "No voxel passes the threshold."
    if rows:
        footnote = "The correction holds for voxels, not clusters: distrust the smallest."
    if len(table) > len(rows):
        path = files.paths[f"{names.clusters(prefix)}.tsv"]
        footnote += f" {len(table) - len(rows)} more are in {path}."
    return Table(header, rows, footnote)
