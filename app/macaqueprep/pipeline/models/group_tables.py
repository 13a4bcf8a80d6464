"""The group's table of quality, and its tables of region volumes."""

from pathlib import Path

import pandas as pd

from macaqueprep.analysis.duplicates import same_anatomies
from macaqueprep.analysis.outliers import LEAST_ANIMALS, find_outliers
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import atlas_entities, group_writer
from macaqueprep.pipeline.models.cohort import Cohort, visit_of
from macaqueprep.records import names
from macaqueprep.records.details import Judgement
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import AnatomyRecord, ResultRecord, RunRecord
from macaqueprep.templates.model import Template

_QUALITY_COLUMNS = {
    "Description": "A row for each anatomy and each run, with the metrics of its quality record.",
    "included": {"Description": "Whether the scan enters the group's statistics"},
    "held": {"Description": "Whether a fault keeps it out, until that is mended or you accept it"},
    "review": {"Description": "Your decision: accept or reject"},
    "outliers": {"Description": "The metrics in which it is clearly worse than the other animals"},
}

# By column of an anatomy's table: the name of the group's, what it holds, and its units.
_VOLUMES = {
    "volume_mm3": (names.region_volumes, "Each region's volume in each anatomy.", "mm^3"),
    "gm_volume_mm3": (
        names.grey_volumes,
        "Each region's grey matter; n/a for results of 0.1.0.",
        "mm^3",
    ),
    "damaged_share": (names.damage, "The share of each region that lies in a lesion mask.", "1"),
    "myelin": (names.myelin, "Each region's median of T1w over T2w.", "1"),
}


def write_quality_table(root: Path, cohort: Cohort, record: ResultRecord) -> None:
    scans = [(animal, scan) for animal in cohort.recorded for scan in animal.scans]
    table = pd.DataFrame(
        [
            (
                f"sub-{animal.label}",
                scan.name,
                scan.verdict,
                scan.is_usable and animal.label not in cohort.left_out,
            )
            for animal, scan in scans
        ],
        columns=["participant_id", "scan", "verdict", "included"],
    )
    metrics = pd.DataFrame([scan.metrics for _, scan in scans], dtype=float)
    table["outliers"] = None
    # MION halves the signal, so its runs are compared among themselves.
    kinds = pd.Series([_kind(scan) for _, scan in scans])
    for _, alike in table[table["included"]].groupby(kinds):
        marks = find_outliers(metrics.loc[alike.index], alike["participant_id"])
        table.loc[alike.index, "outliers"] = marks.map(lambda names: ",".join(names) or None)
    reasons = [
        " ".join(f.message for f in scan.stated_findings if f.severity != "note")
        or (f"It is outdated, since {why}." if (why := scan.details.why_outdated) else None)
        for _, scan in scans
    ]
    reviews = [scan.details.review or Judgement("", "") for _, scan in scans]
    table["review"] = [review.decision or None for review in reviews]
    table["review_note"] = [review.note or None for review in reviews]
    writer = group_writer(root, record)
    table.insert(4, "held", [scan.is_held for _, scan in scans])
    whole = table.join(metrics).assign(reasons=reasons)
    writer.table(names.SCAN_TABLE, whole, _QUALITY_COLUMNS)

    for animal, rows in table.dropna(subset="outliers").groupby("participant_id"):
        listed = ", ".join(dict.fromkeys(",".join(rows["outliers"]).split(",")))
        message = (
            f"{animal} stands out from the other animals in {listed}. It is included: look at "
            "its report, and reject its scans there to leave them out."
        )
        record.findings.append(Finding("warn", "outliers", message))
    if len(cohort.included) < LEAST_ANIMALS:
        message = f"Outliers are not looked for among fewer than {LEAST_ANIMALS} animals."
        record.findings.append(Finding("note", "outliers", message))


def _kind(scan: AnatomyRecord | RunRecord) -> str:
    return scan.details.contrast_agent if isinstance(scan, RunRecord) else "anatomy"


def write_volume_tables(
    root: Path, cohort: Cohort, template: Template, record: ResultRecord
) -> list[pd.DataFrame]:
    """Also returns each level's volumes, with a row for each region of each anatomy's `visit`."""
    scans = [
        (animal.label, anatomy)
        for animal in cohort.included
        for anatomy in animal.anatomies
        if anatomy.files and anatomy.is_usable
    ]
    anatomies = {
        (names.animal_name(label), scan.details.session and f"ses-{scan.details.session}"): (
            StoredFiles(root, scan.files)
        )
        for label, scan in scans
    }
    visits = pd.Index([visit_of(*scan) for scan in scans], name="visit")
    writer = group_writer(root, record)
    rows = pd.DataFrame(list(anatomies), columns=["participant_id", "session_id"])
    finest = pd.DataFrame()
    levels = []
    for parcellation in template.parcellations if anatomies else ():
        entities = atlas_entities(parcellation)
        name = names.region_volumes(entities)
        own = [
            files.table(name).set_index("region")
            if f"{name}.tsv" in files.files
            else pd.DataFrame()
            for files in anatomies.values()
        ]
        tables = {
            column: pd.DataFrame([t.get(column, pd.Series()) for t in own]).reset_index(drop=True)
            for column in _VOLUMES
        }
        for column, (name_of, description, units) in _VOLUMES.items():
            # The volumes of sites are joined instead, and few studies have the others.
            is_wanted = (not cohort.sites) if units == "mm^3" else tables[column].any(axis=None)
            if is_wanted:
                table = rows.dropna(axis=1, how="all").join(tables[column])
                writer.table(name_of(entities), table, {"Description": description, "Units": units})
        whole, *others = (
            tables[column]
            .reindex(columns=tables["volume_mm3"].columns)
            .set_axis(visits)
            .melt(var_name="region", value_name=column, ignore_index=False)
            for column in _VOLUMES
        )
        long = whole.assign(**{own.columns[-1]: own.iloc[:, -1].to_numpy(float) for own in others})
        levels.append(long.reset_index().assign(atlas=parcellation.atlas, scale=parcellation.level))
        finest = max(finest, tables["volume_mm3"].dropna(axis=1), key=lambda known: known.shape[1])
    record.findings += _judge_copies(rows["participant_id"].tolist(), finest)
    return levels


def _judge_copies(animals: list[str], volumes_mm3: pd.DataFrame) -> list[Finding]:
    """An exact copy is held before this. Like volumes alone prove none."""
    firsts: dict[str, str] = {}
    for first, second in same_anatomies(volumes_mm3.to_numpy(float)):
        if animals[first] != animals[second]:
            firsts.setdefault(animals[second], animals[first])
    advice = "One scan may be filed under both. They count as two until you reject one."
    return [
        Finding("warn", "duplicate", f"{first} and {second} have the same region volumes. {advice}")
        for second, first in firsts.items()
    ]
