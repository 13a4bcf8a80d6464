"""Finding the participants, and the scans of each, that a call asks for."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from macaqueprep.dataset import naming_faults
from macaqueprep.dataset.anatomy_sets import anatomy_sets, check_aids, judge_aids
from macaqueprep.dataset.choosing import (
    SUBJECT_FOLDER,
    check_filter,
    chosen_sites,
    find_sites,
    read_scan_filter,
    wanted_labels,
)
from macaqueprep.dataset.contrast_labels import other_weighting
from macaqueprep.dataset.indexing import index_scans
from macaqueprep.dataset.marked_scans import judge_marks
from macaqueprep.dataset.other_anatomies import skipped_anatomies, with_second_inversions
from macaqueprep.dataset.reviews import refuse_stray_reviews
from macaqueprep.dataset.scans import (
    ANATOMY_SUFFIXES,
    IN_ANAT,
    RUN_SUFFIXES,
    Dataset,
    Folder,
    Participant,
    Run,
    Scan,
    as_runs,
)
from macaqueprep.dataset.unread_files import judge_top_files, judge_unread_files
from macaqueprep.errors import UsageError
from macaqueprep.records.findings import Finding
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings, chooses_run, voxel_scale_of


def discover(settings: Settings) -> Dataset:
    config, found = read_config(settings.config), find_sites(settings.bids_dir)
    config.check_sites(sorted(p.name for p in settings.bids_dir.glob("site-*/")), settings.bids_dir)
    named = chosen_sites(settings, list(filter(None, found)))
    asked_sites = [site for site in found if site is None or site in named]
    sites = {s: config.for_site(settings, s) for s in asked_sites if s not in config.skipped_sites}
    check_filter(
        "participant", settings.participant_label, (n for s in asked_sites for n in found[s])
    )
    indexed, unread = {}, []
    for site, own in sites.items():
        if own.participant_label != settings.participant_label:
            check_filter("participant", own.participant_label, found[site])
        if not (chosen := wanted_labels(found[site], settings, own)):
            continue
        try:
            indexed[site] = index_scans(own.bids_dir, chosen)
        except UsageError as error:
            if site is None:
                raise
            unread += [(site, label, str(error)) for label in chosen]
    if indexed:
        _check_choices(settings, sites, indexed)

    participants, remarks = [], []
    reasons: list[Finding] = []  # why a participant that has images has nothing to process
    if None not in found:
        remarks.append(
            f"{settings.bids_dir.name} holds site-* folders, which BIDS does not know. Each is "
            "read as a dataset, and gets its own folder in the output."
        )
        remarks += [
            f"{path.name} is skipped: it has no sub-* folder that can be read (`datalad get`?)."
            for path in sorted(settings.bids_dir.glob("site-*/"))
            if path.name not in {*found, *config.skipped_sites}
        ]
    if not indexed and not unread:
        raise UsageError("Nothing to process: --config skips all that was chosen.")
    for site, by_label in indexed.items():
        own = sites[site]
        is_wanted = read_scan_filter(own.bids_filter_file)
        remarks += _dataset_faults(own)
        if not (own.participant_label or settings.participant_label or own.anat_only):
            remarks += judge_top_files(own.bids_dir, list(by_label.values()))
        refuse_stray_reviews(own.bids_dir, own.output_dir)
        for label, folder in by_label.items():
            scans = folder.scans
            sessions = {s.session for s in scans if s.suffix in (*ANATOMY_SUFFIXES, *RUN_SUFFIXES)}
            if own.participant_label or sessions & set(own.session_label or sessions):
                participants.append(_select(label, site, folder, is_wanted, own))
            else:
                where = " in the chosen sessions" if sessions else ""
                remarks.append(f"sub-{label} is skipped: it has no anatomical or BOLD scan{where}.")
                strays = naming_faults.unrecognised_scans(
                    own.bids_dir, label, (scan.path for scan in scans)
                )
                strays += [] if sessions else skipped_anatomies(own.bids_dir, label, ())
                remarks += [finding.message for finding in strays]
                reasons += strays
    if not unread and not any(
        participant.anatomical_scans or participant.runs for participant in participants
    ):
        reasons += [f for p in participants for f in p.findings if f.severity != "note"]
        raise UsageError(
            f"Nothing to process: no chosen participant in {settings.bids_dir} has an anatomical "
            "scan or a run. macaqueprep looks for sub-*/[ses-*/]anat/*_T1w.nii[.gz], *_UNIT1, "
            "*_T2w and func/*_bold.nii[.gz]." + "".join(f" {f.message}" for f in reasons[:1])
        )
    check_aids(participants, sites, settings, Counter(n for own in found.values() for n in own))
    in_use = {participant.site: sites[participant.site] for participant in participants}
    folders = {own.name: indexed[own.site][own.label] for own in participants}
    return Dataset(tuple(participants), tuple(remarks), in_use, tuple(unread), folders)


def _check_choices(
    settings: Settings,
    sites: Mapping[str | None, Settings],
    indexed: Mapping[str | None, Mapping[str, Folder]],
) -> None:
    """The call's sessions and tasks must occur somewhere, and a table's at its own site."""
    scans = {
        site: [s for own in by_label.values() for s in own.scans]
        for site, by_label in indexed.items()
    }
    askers = [(settings, [scan for own in scans.values() for scan in own])]
    # With one animal chosen, as in a job array, a site's choice may well not occur.
    askers += [(sites[site], own) for site, own in scans.items() if not settings.participant_label]
    for asker, own in askers:
        for kind, name, present in (
            ("session", "session_label", [scan.session for scan in own]),
            ("task", "task_id", [scan.entities.get("task") for scan in own]),
        ):
            if asker is settings or getattr(asker, name) != getattr(settings, name):
                check_filter(kind, getattr(asker, name), present)


def _dataset_faults(settings: Settings) -> Iterator[str]:
    root = settings.bids_dir
    if not (root / "dataset_description.json").exists():
        yield f"{root.name} has no dataset_description.json. BIDS asks for one; no result needs it."
    for path in () if settings.participant_label else sorted(root.glob("s*-*/")):
        if path.name.startswith("site-"):
            yield f"{path.name} is skipped, as it lies beside sub-* folders. Give it as BIDS_DIR."
        elif path.name.startswith("sub-") and not SUBJECT_FOLDER.fullmatch(path.name):
            yield f"{path.name} is skipped: a BIDS label has only letters and digits."


def _select(
    label: str,
    site: str | None,
    folder: Folder,
    is_wanted: Callable[[Scan], bool],
    settings: Settings,
) -> Participant:
    found = [
        replace(s, voxel_scale=voxel_scale_of(settings, "anat" if s.suffix in IN_ANAT else "func"))
        for s in folder.scans
    ]
    scans = list(filter(is_wanted, found))
    wanted = set(scans)
    # A run that is not to be processed may still be another's reverse scan.
    fields = [s for s in found if s.is_run or (s.suffix not in IN_ANAT and s in wanted)]
    # An inversion follows its uniform image, whatever the filter says of it.
    in_anat = [
        s for s in found if s.suffix == "MP2RAGE" or (s.suffix in ANATOMY_SUFFIXES and s in wanted)
    ]
    in_anat, findings = naming_faults.own_scans(label, in_anat)
    anatomies, strays = _without_strays(with_second_inversions(in_anat))
    series = [
        s for s in scans if s.is_run and chooses_run(settings, {**s.entities, "ses": s.session})
    ]
    runs, run_findings = naming_faults.own_scans(label, series)
    runs, clashes = naming_faults.without_clashes(runs)
    findings += [*strays, *run_findings, *clashes, *naming_faults.misspelt([*anatomies, *runs])]
    grouped, unread = _with_doubts(as_runs(runs), folder, settings)
    sets = anatomy_sets(anatomies, grouped, settings)
    aids = [path for own in sets for path in (*own.manual_files.masks, own.tissue_edits) if path]
    findings += naming_faults.unrecognised_scans(
        settings.bids_dir, label, [*aids, *(scan.path for scan in found)], settings.anat_only
    )
    for kind, suffixes in (("anatomical scan", ANATOMY_SUFFIXES), ("run", RUN_SUFFIXES)):
        if (of_kind := {s for s in found if s.suffix in suffixes}) and not of_kind & wanted:
            findings.append(Finding("warn", "dataset", f"--bids-filter-file leaves no {kind}."))
    if not (runs or settings.anat_only):
        findings.append(Finding("note", "dataset", "There is no BOLD run to process."))
    findings += unread
    findings += judge_aids(sets, settings)
    findings += skipped_anatomies(
        settings.bids_dir,
        label,
        used=[scan for own in sets for scan in (*own.t1w_scans, *own.t2w_scans)],
        unwanted=[scan for scan in found if scan.suffix in ANATOMY_SUFFIXES and scan not in wanted],
    )
    return Participant(
        label=label,
        site=site,
        anatomies=sets,
        runs=grouped,
        field_scans=tuple(fields if runs else ()),
        findings=tuple(findings),
    )


def _with_doubts(
    runs: tuple[Run, ...], folder: Folder, settings: Settings
) -> tuple[tuple[Run, ...], list[Finding]]:
    """Each run with the findings on unread files that concern it; and those that concern none."""
    if not runs:
        return runs, []
    uses_events = settings.glm or settings.retinotopy
    unread = judge_unread_files(settings.bids_dir, folder, uses_events)
    doubts = list(dict.fromkeys([*unread, *judge_marks(folder)]))

    def findings_of(run: Run) -> tuple[Finding, ...]:
        paths = [scan.path for scan in run.echoes]
        return tuple(dict.fromkeys(finding for about, finding in doubts if about in paths))

    of_animal = [finding for about, finding in doubts if about is None]
    return tuple(replace(run, findings=findings_of(run)) for run in runs), of_animal


def _without_strays(scans: list[Scan]) -> tuple[list[Scan], list[Finding]]:
    reasons = {scan: reason for scan in scans if (reason := other_weighting(scan))}
    if not any(scan.weighting == "T1w" and scan not in reasons for scan in scans):
        reasons = {}  # with nothing to take their place they stay, and fail with their reason

    findings = [Finding("warn", "dataset", f"Left out: {reason}") for reason in reasons.values()]
    return [scan for scan in scans if scan not in reasons], findings
