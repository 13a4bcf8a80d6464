"""The group level of a folder of sites: each site's own, and one page and set of tables for all."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from macaqueprep.dataset.choosing import (
    check_filter,
    chosen_sites,
    output_sites,
    subject_labels,
    wanted_labels,
)
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.derivatives.provenance import record_provenance
from macaqueprep.derivatives.site_tables import read_status, site_labels, write_site_tables
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.report import GroupResult, conclude_group
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.records.quality import GroupRecord, ResultRecord
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings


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
        found |= set(labels := site_labels(replace(own, participant_label=())))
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
    statuses = read_status(root)
    for site, outcome in outcomes.items():
        if isinstance(outcome, UsageError):
            record.findings.append(Finding("warn", "left-out", f"{site} is left out. {outcome}"))
            for label in site_labels(sites[site]):
                why = statuses.get((site, f"sub-{label}"), ("",))[-1]
                group.left_out[f"{site}/{label}"] = why or str(outcome)
            continue
        group.included += [f"{site}/{label}" for label in outcome.included]
        group.left_out |= {f"{site}/{label}": why for label, why in outcome.left_out.items()}
        group.held |= {f"{site}/{name}": why for name, why in outcome.held.items()}
        if outcome.reasons:
            message = f"{site}: {len(outcome.reasons)} finding(s). The first: {outcome.reasons[0]}"
            severity: Severity = "fail" if outcome.verdict == "fail" else "warn"
            record.findings.append(Finding(severity, "sites", message))
    combined = [site for site, outcome in outcomes.items() if isinstance(outcome, GroupResult)]
    if not combined:
        raise UsageError(record.findings[0].message)
    if not group.included:
        record.findings.append(Finding("fail", "left-out", "No animal is left to combine."))
    write_site_tables(root, sites, combined, record)
    record_provenance(group, command, [])
    return conclude_group(root, group)
