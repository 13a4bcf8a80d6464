"""The group level of a folder of sites: each site's own, and then that of all together."""

import copy
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import msgspec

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
from macaqueprep.pipeline.models.cohort import Cohort, with_like_options
from macaqueprep.pipeline.models.group import add_results
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.pipeline.report import GroupResult, conclude_group
from macaqueprep.pipeline.stored_animals import StoredStudy
from macaqueprep.progress import Progress
from macaqueprep.records.details import ANATOMY_FLAGS, CHANGE, RUN_FLAGS
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.records.quality import GroupRecord, ResultRecord, SubjectRecord, TemplateCopy
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings

_OF_A_SITE = {f"--{n.replace('_', '-')}" for n in (*ANATOMY_FLAGS, *RUN_FLAGS) if n != "whole_fov"}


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


def pooled_cohort(cohorts: Mapping[str, Cohort], settings: Settings) -> Cohort | None:
    """The animals of all sites, as if the top folder held them. None for fewer than two sites."""
    spaces = Counter(own.template.space for site in cohorts.values() for own in site.included)
    animals, findings = [], []
    for site, cohort in cohorts.items():
        results = _comparable_results(cohort, bool(settings.session_label))
        for animal in cohort.included:
            if animal.template.space == (usual := spaces.most_common(1)[0][0]):
                animals.append(_seen_from_above(site, animal, results.get(animal.label, [])))
            else:
                message = f"{site} is not pooled with the other sites, which are in {usual}."
                findings.append(Finding("warn", "left-out", message))
    pooled = Cohort(animals, {}, list(dict.fromkeys(findings)))
    return pooled if len(pooled.sites) > 1 else None


def _comparable_results(cohort: Cohort, has_sessions: bool) -> dict[str, list[ResultRecord]]:
    """By animal: for each kind, task and contrast agent, its result with the most runs.

    Sites name and preprocess their scans in their own ways. All that is part of a site's effect.
    """
    results: dict[str, dict[tuple[str, ...], ResultRecord]] = {}
    for kind in model_kinds():
        for _, found in cohort.results(kind):
            for label, own in with_like_options(found, lambda r: r.details.options, []).items():
                details = copy.copy(own.details)
                if details.is_brief:
                    continue
                task = re.sub("(?i)^rest(ing(state)?)?$", "rest", details.entities.get("task", ""))
                session = details.entities.get("ses") if has_sessions else None
                details.entities = {k: v for k, v in (("ses", session), ("task", task)) if v}
                details.sessions = details.sessions if has_sessions else ()
                details.options = {n: v for n, v in details.options.items() if n not in _OF_A_SITE}
                chosen, key = results.setdefault(label, {}), (kind, task, details.agent)
                if key not in chosen or len(details.runs) > len(chosen[key].details.runs):
                    chosen[key] = msgspec.structs.replace(own, details=details)
    return {label: list(own.values()) for label, own in results.items()}


def _seen_from_above(
    site: str, animal: SubjectRecord, results: list[ResultRecord]
) -> SubjectRecord:
    def moved(files: Mapping[str, str]) -> dict[str, str]:
        return {name: f"{site}/{path}" for name, path in files.items()}

    sessions = copy.deepcopy([own for own in animal.results if len(own.details.sessions) == 1])
    for own in sessions:
        own.details.is_brief = True
    results = [*results, *(own for own in animal.results if own.details.kind == CHANGE)]
    record = copy.deepcopy(msgspec.structs.replace(animal, results=results))
    record.results += sessions
    record.label = f"{site}/{animal.label}"
    record.template = TemplateCopy(
        animal.template.space, animal.template.atlases, moved(animal.template.files)
    )
    kept = (run for result in record.results for run in result.kept_runs)
    for entry in {id(own): own for own in (*record.entries, *kept)}.values():
        entry.files = moved(entry.files)
    return record


def combine_sites(
    settings: Settings,
    sites: dict[str, Settings],
    outcomes: Mapping[str, GroupResult | UsageError],
    cohorts: Mapping[str, Cohort],
    progress: Progress,
    command: str,
) -> GroupResult:
    root = settings.output_dir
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
    if pooled := pooled_cohort(cohorts, settings):
        record.findings += pooled.review_findings
        group.inputs = StoredStudy(settings, {}, {}).site_inputs(pooled.sites)
        add_results(group, pooled, settings, progress, command)
    return conclude_group(root, group)
