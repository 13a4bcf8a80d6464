"""The group level of a folder of sites: each site's own, and one page and set of tables for all."""

from collections.abc import Callable, Iterator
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
from macaqueprep.derivatives import dataset_files, group
from macaqueprep.derivatives.provenance import provenance
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import UsageError
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings
from macaqueprep.workflow.group.conclusion import GroupResult, conclude_group
from macaqueprep.workflow.resume.locks import locked
from macaqueprep.workflow.status import Row, Status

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
    root, config = settings.output_dir, read_config(settings.config)
    if not output_sites(root) or subject_labels(root):
        return {}
    names = sorted(
        {p.name for f in (root, settings.bids_dir) for p in f.glob("site-*") if p.is_dir()}
    )
    config.check_sites(names, settings.bids_dir)
    for folder in (root, *(root / name for name in names)):
        read_reviews(folder)  # so that a bad one stops the call before anything is written
    sites, found = {}, set()
    for name in chosen_sites(settings, names):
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
    run_site: Callable[[Settings], GroupResult],
    progress: Progress,
    command: str,
) -> GroupResult:
    """Maps and matrices stay within a site, since a mean over scanners would need harmonising."""
    dataset_files.group_report_path(root).unlink(missing_ok=True)
    record, included = ScanRecord("group"), []
    left_out: dict[str, str] = {}
    tables: dict[str, list[pd.DataFrame]] = {}
    results: dict[str, GroupResult] = {}
    statuses = Status(root).rows()
    for site, settings in sites.items():
        progress.scope = site
        try:
            results[site] = result = run_site(settings)
        except UsageError as error:
            record.findings.append(Finding("warn", "left-out", f"{site} is left out. {error}"))
            for label in _labels(settings):
                why = statuses.get((site, f"sub-{label}"), ("",))[-1]
                left_out[f"{site}/{label}"] = why or str(error)
            continue
        included += [f"{site}/{label}" for label in result.included]
        left_out |= {f"{site}/{label}": reason for label, reason in result.left_out.items()}
        if result.reasons:
            message = f"{site}: {len(result.reasons)} finding(s). The first: {result.reasons[0]}"
            record.findings.append(
                Finding("fail" if result.verdict == "fail" else "warn", "sites", message)
            )
        for name, table in _animal_tables(settings.output_dir):
            tables.setdefault(name, []).append(
                pd.DataFrame({"site": site}, table.index).join(table)
            )
    progress.scope = ""
    if not results:
        raise UsageError(record.findings[0].message)
    if not included:
        record.findings.append(Finding("fail", "left-out", "No animal is left to combine."))
    with locked(root, "group", progress), progress.step("tables and page of all sites"):
        writer, joined = (
            group.group_writer(root, {}, record),
            {n: pd.concat(t) for n, t in tables.items()},
        )
        for name, table in joined.items():
            writer.table(name, table, {"Description": "The sites' tables of this name, in one."})
        scans = joined.get(
            "desc-qc_metrics",
            pd.DataFrame(columns=["site", "participant_id", "verdict", "included"]),
        )
        sidecar = {
            "Description": "Animals by their worst scan's verdict; medians of included scans."
        }
        writer.table("desc-sites_metrics", _quality_by_site(sites, scans, statuses), sidecar)
        return conclude_group(root, [record], included, left_out, provenance(command, []))


def _labels(site: Settings) -> list[str]:
    folders = (folder for folder in (site.bids_dir, site.output_dir) if folder.is_dir())
    labels = sorted({label for folder in folders for label in subject_labels(folder)})
    return [label for label in labels if label in (site.participant_label or labels)]


def _animal_tables(root: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Those of a site's group level that have rows of animals."""
    for entry in group.read_group_entries(root):
        for name in entry.files:
            if name.endswith(("_morph.tsv", "desc-qc_metrics.tsv")):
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
        n_animals = len(labels)
        rows.append(
            {
                "site": site,
                "n_animals": n_animals,
                **counts,
                "n_unfinished": n_animals - len(worst),
                **medians,
            }
        )
    return pd.DataFrame(rows)
