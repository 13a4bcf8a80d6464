"""The group level of a folder of sites: each site's own, and one page and set of tables for all."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from macaqueprep.dataset.choosing import (
    check_filter,
    chosen_sites,
    output_sites,
    subject_labels,
    wanted_labels,
)
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.derivatives.provenance import record_provenance
from macaqueprep.derivatives.quality_record import read_group_record
from macaqueprep.derivatives.status import Row, read_status
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import group_writer
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.report import GroupResult, conclude_group
from macaqueprep.records import names
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.records.quality import GroupRecord, ResultRecord
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings

_SITE_METRICS = (
    "brain_volume_ml",
    "local_correlation",
    "snr",
    "thickness_mean_mm",
    "tsnr_median",
    "mean_fd_mm",
    "censored_fraction",
)


def site_settings(settings: Settings) -> dict[str, Settings]:
    """Of each chosen site, by folder. Empty for a plain dataset."""
    root = settings.output_dir
    config = read_config(settings.config)
    if not output_sites(root) or subject_labels(root):
        return {}
    folders = sorted(
        {p.name for f in (root, settings.bids_dir) for p in f.glob("site-*") if p.is_dir()}
    )
    config.check_sites(folders, settings.bids_dir)
    for folder in (root, *(root / name for name in folders)):
        read_reviews(folder)  # so that a bad one stops the call before anything is written
    sites = {}
    found = set()
    for name in chosen_sites(settings, folders):
        if name in config.skipped_sites:
            continue
        own = config.for_site(settings, name)
        found |= set(labels := _labels(replace(own, participant_label=())))
        if chosen := wanted_labels(labels, settings, own):
            is_choosy = settings.participant_label or own.participant_label
            sites[name] = replace(own, participant_label=chosen if is_choosy else ())
    check_filter("participant", settings.participant_label, found)
    if not sites:
        raise UsageError("No chosen site has an animal.")
    return sites


def combine_sites(
    root: Path,
    sites: dict[str, Settings],
    outcomes: Mapping[str, GroupResult | UsageError],
    command: str,
) -> GroupResult:
    """Maps and matrices stay within a site, since a mean over scanners would need harmonising."""
    record = ResultRecord(name="group")
    group = GroupRecord(results=[record])
    tables: dict[str, list[pd.DataFrame]] = {}
    statuses = read_status(root)
    for site, outcome in outcomes.items():
        if isinstance(outcome, UsageError):
            record.findings.append(Finding("warn", "left-out", f"{site} is left out. {outcome}"))
            for label in _labels(sites[site]):
                why = statuses.get((site, f"sub-{label}"), ("",))[-1]
                group.left_out[f"{site}/{label}"] = why or str(outcome)
            continue
        group.included += [f"{site}/{label}" for label in outcome.included]
        group.left_out |= {f"{site}/{label}": why for label, why in outcome.left_out.items()}
        if outcome.reasons:
            message = f"{site}: {len(outcome.reasons)} finding(s). The first: {outcome.reasons[0]}"
            severity: Severity = "fail" if outcome.verdict == "fail" else "warn"
            record.findings.append(Finding(severity, "sites", message))
        for name, table in _animal_tables(sites[site].output_dir):
            tables.setdefault(name, []).append(
                pd.DataFrame({"site": site}, table.index).join(table)
            )
    if all(isinstance(outcome, UsageError) for outcome in outcomes.values()):
        raise UsageError(record.findings[0].message)
    if not group.included:
        record.findings.append(Finding("fail", "left-out", "No animal is left to combine."))
    writer = group_writer(root, record)
    joined = {name: pd.concat(parts) for name, parts in tables.items()}
    for name, table in joined.items():
        writer.table(name, table, {"Description": "The sites' tables of this name, in one."})
    no_scans = pd.DataFrame(columns=["site", "participant_id", "verdict", "included"])
    by_site = _quality_by_site(sites, joined.get(names.SCAN_TABLE, no_scans), statuses)
    description = "Animals by their worst scan's verdict; medians of included scans."
    writer.table(names.SITE_TABLE, by_site, {"Description": description})
    record_provenance(group, command, [])
    return conclude_group(root, group)


def _labels(site: Settings) -> list[str]:
    folders = (folder for folder in (site.bids_dir, site.output_dir) if folder.is_dir())
    labels = sorted({label for folder in folders for label in subject_labels(folder)})
    return [label for label in labels if label in (site.participant_label or labels)]


def _animal_tables(root: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Those of a site's group level that have rows of animals."""
    record = read_group_record(root)
    for entry in record.results if record else ():
        for name in entry.files:
            if name.endswith(("_morph.tsv", f"{names.SCAN_TABLE}.tsv")):
                yield (
                    name.removesuffix(".tsv"),
                    StoredFiles(root, entry.files).table(name.removesuffix(".tsv")),
                )


def _quality_by_site(
    sites: dict[str, Settings], scans: pd.DataFrame, statuses: dict[Row, Row]
) -> pd.DataFrame:
    rows = []
    for site, settings in sites.items():
        own = scans[scans["site"] == site]
        worst = [
            next(verdict for verdict in ("fail", "warn", "pass") if verdict in set(verdicts))
            for _, verdicts in own.groupby("participant_id")["verdict"]
        ]
        # What failed its first check has no scan in the table, if all of its site did.
        labels = _labels(settings)
        unlisted = {f"sub-{label}" for label in labels} - set(own["participant_id"])
        worst += ["fail" for name in unlisted if statuses.get((site, name), ())[2:3] == ("fail",)]
        counts = {f"n_{verdict}": worst.count(verdict) for verdict in ("pass", "warn", "fail")}
        sound = own[own["included"].astype(bool)]
        medians = {name: sound[name].dropna().median() for name in _SITE_METRICS if name in own}
        counts["n_unfinished"] = len(labels) - len(worst)
        rows.append({"site": site, "n_animals": len(labels), **counts, **medians})
    return pd.DataFrame(rows)
