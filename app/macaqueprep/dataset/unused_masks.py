"""The user's masks, edits and starts that seem to be for an anatomy, and that it does not get."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from macaqueprep.dataset.anatomy_sets import given_aids
from macaqueprep.dataset.manual_files import named_entities
from macaqueprep.dataset.scans import AnatomySet
from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings

_IMAGE = re.compile(r"\.(nii|mgz|mgh|nrrd|mha|mnc|img|head)(\.gz)?$", re.I)
_TRANSFORM = re.compile(r"\.(txt|tfm|mat|h5|lta|1d)$", re.I)
_SCAN = re.compile(r"_(T[12]w|UNIT1|MP2RAGE|FLAIR|bold|boldref|sbref|epi)\.nii")
_DAMAGE = re.compile(r"lesion|implant|chamber|label-L[_.]", re.I)
_MASK = re.compile(r"(mask|_roi)\.", re.I)
_OF_ANOTHER_USE = re.compile(r"task-|from-boldref|deface|^readme|^licen[cs]e", re.I)
_KINDS = {"--lesion-mask": _DAMAGE, "--tissue-edits": re.compile("edit", re.I)}
_ENDINGS = {
    "--brain-mask": "desc-brain_mask.nii.gz",
    "--lesion-mask": "label-lesion_roi.nii.gz",
    "--tissue-edits": "edits.nii.gz",
    "--anat-init": "xfm.txt",
}


def judge_unused_masks(scans: AnatomySet, settings: Settings) -> list[Finding]:
    """A correction that the user made and we pass over leaves the result uncorrected."""
    if not scans.registered:
        return []
    return [*_beside_the_scans(scans, settings), *_in_given_folders(scans, settings)]


def _beside_the_scans(scans: AnatomySet, settings: Settings) -> Iterator[Finding]:
    animal = settings.bids_dir / f"sub-{scans.registered[0].entities['sub']}"
    folders = {scan.path.parent for scan in (*scans.t1w_scans, *scans.t2w_scans)}
    # A folder with other scans belongs to another anatomy, or was filtered out.
    folders |= {
        folder
        for folder in animal.glob("**/anat")
        if not any(_SCAN.search(path.name) for path in folder.iterdir())
    }
    files = _unused(scans, (path for folder in folders for path in folder.glob("[!.]*")))
    images = [path for path in files if _IMAGE.search(path.name)]
    lesions = [path for path in images if _DAMAGE.search(path.name)]
    if lesions:
        yield _passed_over(lesions, scans, "--lesion-mask", bool(scans.lesion_masks))
    if others := [path for path in images if _MASK.search(path.name) and path not in lesions]:
        message = (
            f"Not used: {', '.join(path.name for path in others)}. A mask is read only through "
            "--brain-mask or --lesion-mask, or if its name ends in label-lesion_roi.nii.gz."
        )
        yield Finding("note", "dataset", message)


def _in_given_folders(scans: AnatomySet, settings: Settings) -> Iterator[Finding]:
    for flag, (folder, is_found) in given_aids(scans, settings).items():
        # Only lesion masks add up, so that a second one is a loss.
        is_served = is_found and flag != "--lesion-mask"
        if is_served or flag not in _ENDINGS or not isinstance(folder, Path):
            continue
        missed = [
            path
            for path in _unused(scans, folder.rglob("[!.]*"))
            if _may_serve(flag, path, is_alone=not is_found)
            and _may_concern(named_entities(path, folder), scans, settings, not is_found)
        ]
        if missed:
            yield _passed_over(missed, scans, flag, is_found)


def _unused(scans: AnatomySet, paths: Iterable[Path]) -> list[Path]:
    given = (*scans.manual_files.paths, scans.tissue_edits, scans.landmarks)
    used = {path.resolve() for path in given if path}
    return sorted(
        path
        for path in paths
        if path.resolve() not in used
        and not (_SCAN.search(path.name) or _OF_ANOTHER_USE.search(path.name))
    )


def _may_serve(flag: str, path: Path, is_alone: bool) -> bool:
    """A plain name may be any flag's, unless the flag has a file already."""
    if flag == "--anat-init":
        return bool(_TRANSFORM.search(path.name))
    said = [name for name, words in _KINDS.items() if words.search(path.name)]
    said += ["--brain-mask"] * ("brain" in path.name.lower())
    return bool(_IMAGE.search(path.name)) and (flag in said or (is_alone and not said))


def _may_concern(
    named: dict[str, str], scans: AnatomySet, settings: Settings, is_alone: bool
) -> bool:
    """A file that names no animal or session of the dataset may be misspelt for this one."""
    label = scans.registered[0].entities["sub"]
    if named.get("sub") != label:
        if "sub" not in named:
            return is_alone
        return (
            _plain(named["sub"]) == _plain(label)
            and not (settings.bids_dir / f"sub-{named['sub']}").is_dir()
        )
    session = named.get("ses")
    if session is None or session in {scan.session for scan in scans.registered}:
        return True
    return not any(settings.bids_dir.glob(f"sub-{label}/ses-{session}/anat/*.nii*"))


def _plain(label: str) -> str:
    return label.lower().lstrip("0")


def _passed_over(paths: list[Path], scans: AnatomySet, flag: str, has_another: bool) -> Finding:
    """A copy in another space is no loss beside a mask that is used."""
    is_copy = has_another and all("space-" in path.name for path in paths)
    scan = scans.registered[0]
    message = (
        f"Not used for the {scans.name}: {', '.join(path.name for path in paths)}. If that is "
        f"meant for {flag}, make it on a raw {scan.weighting} and name it after that scan, like "
        f"{scan.stem}_{_ENDINGS[flag]}. Otherwise move it away."
    )
    return Finding("note" if is_copy else "warn", "dataset", message, holds=not is_copy)
