"""Which anatomical scans go together, and the masks and start that the user gave for them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from macaqueprep.dataset.manual_files import is_transform_from, named_entities, pick_for
from macaqueprep.dataset.scans import AnatomySet, Participant, Run, Scan, natural_order
from macaqueprep.errors import UsageError
from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings

_CONTRAST_IN_NAME = re.compile(r"_(T1w|T2w|FLAIR|PDw|T2starw)_")


def anatomy_sets(
    scans: Sequence[Scan], runs: Sequence[Run], settings: Settings
) -> tuple[AnatomySet, ...]:
    sessions = _in_order({scan.session for scan in scans})
    if settings.subject_anatomical_reference != "sessionwise" or sessions in ([], [None]):
        return (_make_set(None, scans, runs, settings),)

    def source_for(run: Run) -> str | None:
        """Its own session, or else the latest before it that has a scan, or else the first."""
        order = _in_order({*sessions, run.session})
        earlier = [name for name in order[: order.index(run.session) + 1] if name in sessions]
        return earlier[-1] if earlier else sessions[0]

    served = {name: [run for run in runs if source_for(run) == name] for name in sessions}
    wanted = [n for n in sessions if served[n] or n in (settings.session_label or sessions)]
    return tuple(
        _make_set(name, [s for s in scans if s.session == name], served[name], settings)
        for name in wanted or sessions[:1]
    )


def _in_order(sessions: Iterable[str | None]) -> list[str | None]:
    return sorted(sessions, key=lambda name: natural_order(Path(name or "")))


def _with_suffix(suffix: str, scans: Sequence[Scan]) -> tuple[Scan, ...]:
    return tuple(scan for scan in scans if scan.suffix == suffix)


def _make_set(
    session: str | None, scans: Sequence[Scan], runs: Sequence[Run], settings: Settings
) -> AnatomySet:
    # The two differ in contrast, so they are not averaged.
    t1w_scans = _with_suffix("T1w", scans) or _with_suffix("UNIT1", scans)
    t2w_scans = _with_suffix("T2w", scans)
    names = [scan.entities for scan in t1w_scans or t2w_scans]
    folders = dict.fromkeys(scan.path.parent for scan in scans)
    beside = [
        path for folder in folders for path in sorted(folder.glob("sub-*_label-lesion_*.nii*"))
    ]

    def is_on_reference(path: Path) -> bool:
        """By its name. A mask in another space or on another contrast would land elsewhere."""
        own = ["T1w"] * bool(t1w_scans) + ["T2w"] * bool(t2w_scans)
        space = named_entities(path).get("space", "orig")
        contrast = _CONTRAST_IN_NAME.search(path.name)
        return space in (*own, "orig") and (contrast is None or contrast[1] in own)

    needed = ("sub", "ses") if session else ("sub",)

    def pick_mask(choice: Path | None, other: Path | None, is_lesion: bool) -> Path | None:
        def fits(path: Path) -> bool:
            name = re.sub(r"(sub|ses)-[^_]*", "", path.name)  # a session may be named postlesion
            says_lesion = any(word in name for word in ("lesion", "implant"))
            # A plain name is a lesion's only in a folder of its own.
            says_lesion |= is_lesion and choice != other and "brain" not in name
            is_mask = any(f"{suffix}.nii" in path.name for suffix in ("mask", "_roi"))
            return is_mask and is_on_reference(path) and says_lesion == is_lesion

        return pick_for(choice, names, fits, needed)

    lesion = pick_mask(settings.lesion_mask, settings.brain_mask, True)
    start = settings.anat_init if isinstance(settings.anat_init, Path) else None
    return AnatomySet(
        name=f"anatomy of ses-{session}" if session else "anatomy",
        session=session,
        t1w_scans=t1w_scans,
        t2w_scans=t2w_scans,
        run_stems=tuple(run.stem for run in runs),
        brain_mask=pick_mask(settings.brain_mask, settings.lesion_mask, False),
        lesion_masks=tuple(dict.fromkeys(filter(None, [lesion, *filter(is_on_reference, beside)]))),
        start=pick_for(start, names, partial(is_transform_from, "T1w"), needed),
        tissue_edits=pick_for(settings.tissue_edits, names, _is_edits, needed),
        landmarks=pick_for(settings.landmarks, names, _is_landmarks, needed),
    )


def _is_edits(path: Path) -> bool:
    return "edit" in path.name.lower() and path.name.endswith((".nii", ".nii.gz"))


def _is_landmarks(path: Path) -> bool:
    return "landmark" in path.name.lower() and path.suffix.lower() in (".tsv", ".csv", ".txt")


def given_aids(scans: AnatomySet, settings: Settings) -> dict[str, tuple[object, bool]]:
    """By flag: its value, and whether this anatomy has a file of that kind."""
    return {
        "--brain-mask": (settings.brain_mask, bool(scans.brain_mask)),
        "--lesion-mask": (settings.lesion_mask, bool(scans.lesion_masks)),
        "--tissue-edits": (settings.tissue_edits, bool(scans.tissue_edits)),
        "--landmarks": (settings.landmarks, bool(scans.landmarks)),
        "--anat-init": (settings.anat_init, bool(scans.start)),
    }


def judge_aids(sets: Iterable[AnatomySet], settings: Settings) -> Iterator[Finding]:
    for scans in sets:
        for flag, (choice, found) in given_aids(scans, settings).items():
            if isinstance(choice, Path) and not found:
                yield Finding(
                    "note" if flag in ("--lesion-mask", "--tissue-edits") else "warn",
                    "dataset",
                    f"The folder of {flag} has no file for the {scans.name}.",
                )


def check_aids(
    participants: Sequence[Participant],
    sites: Mapping[str | None, Settings],
    call: Settings,
    n_sites_with: Mapping[str, int],
) -> None:
    """No anatomy may get another's mask or start. One file of --coreg-init may serve all runs."""
    examples = {"tissue_edits": "edits.nii.gz", "landmarks": "landmarks.tsv"}
    for name in ("brain_mask", "lesion_mask", *examples, "anat_init", "coreg_init", "regions"):
        users: dict[Path, list[Participant]] = {}
        for participant in participants:
            if isinstance(path := getattr(sites[participant.site], name), Path):
                users.setdefault(path, []).append(participant)
        flag = f"--{name.replace('_', '-')}"
        for path, group in users.items():
            n_anatomies = sum(len(participant.anatomies) for participant in group)
            if path.is_file() and n_anatomies > 1 and name not in ("coreg_init", "regions"):
                raise UsageError(
                    f"{flag} is one file, for {n_anatomies} anatomies. Choose one "
                    "with --participant-label, or give a folder of files named like "
                    f"sub-01_{examples.get(name, 'mask.nii.gz')}."
                )
            labels = [participant.label for participant in group]
            # In a job array, the namesake is in another call.
            is_for_all = path == getattr(call, name) and path.is_dir()
            if len(set(labels)) < len(labels) or (
                is_for_all and max(n_sites_with[n] for n in labels) > 1
            ):
                raise UsageError(
                    f"{flag} is one folder, for sites whose animals share a label. Give each site "
                    "its own in --config."
                )
