"""The files that describe the whole output folder."""

import copy
import json
import os
import re
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from macaqueprep.errors import UsageError
from macaqueprep.files.reading import read_text
from macaqueprep.files.writing import write_json, write_text
from macaqueprep.version import __version__

# What the BIDS standard has no name for yet.
_BIDSIGNORE = """\
*.html
logs/
*_xfm.*
*_boldref.*
*_boldmap.*
*_timeseries.*
*_timecourses.*
*_relmat.*
*_stat-coverage_bold.*
*_morph.*
*_anatmap.*
**/anat/meshes
**/anat/aligned
**/anat/freesurfer
*_viewer.*
*_hemi-*
*_den-*
*_metrics.json
*_statmap.*
*_clusters.*
*_overlaps.*
*_peaks.*
*_effects.*
*_statmat.*
*_connections.*
*_regions.*
*_design.*
*_fit.*
*_inputs.*
*_evidence.*
/*review*
/group
"""
_README = """\
Macaque MRI derivatives made by macaqueprep.

Open sub-*.html first: it says whether that animal's results can be trusted.
logs/CITATION.md describes the methods. tpl-*/ holds the template and atlases that were used.
"""


def log_path(root: Path, about: str = "") -> Path:
    ending = f"_{about}" if about else ""
    return root / "logs" / f"{datetime.now():%Y%m%d-%H%M%S}_{os.getpid()}{ending}.log"


def template_reference(space: str, image: str = "T1w") -> str:
    """The value of `SpatialReference`: the copy of the template inside the output folder."""
    return f"bids::tpl-{space}/anat/tpl-{space}_{image}.nii.gz"


def check_output_folder(root: Path, bids_dir: Path) -> None:
    """Refuse a folder where writing would fail, or would harm something else. Writes nothing."""
    output, raw = root.resolve(), bids_dir.resolve()
    if output.is_relative_to(raw) and not output.is_relative_to(raw / "derivatives"):
        raise UsageError(
            f"The output folder {root} lies among the raw data. "
            f"Give a folder outside it, or {bids_dir / 'derivatives' / 'macaqueprep'}."
        )
    existing = next(folder for folder in (output, *output.parents) if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise UsageError(f"{existing} is not a folder that can be written to. Give another.")
    description = root / "dataset_description.json"
    if description.exists() and json_value(description, "GeneratedBy", 0, "Name") != "macaqueprep":
        raise UsageError(
            f"{root} already holds a dataset that macaqueprep did not make. Give another folder."
        )


def write_description(root: Path, bids_dir: Path) -> None:
    """Users add to each of these files, and what they added stays."""
    path = root / "dataset_description.json"
    earlier = json_value(path)
    description: dict[str, Any] = {
        "Name": "macaqueprep derivatives",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "macaqueprep"}],
        "DatasetLinks": {},
        "HowToAcknowledge": "Use the text and the references in logs/CITATION.md.",
        **copy.deepcopy(earlier if isinstance(earlier, dict) else {}),
    }
    description["GeneratedBy"][0]["Version"] = __version__
    links = description["DatasetLinks"]
    if isinstance(links, dict) and not re.match(r"(?!file:)\w+:", str(links.get("raw"))):
        links["raw"] = _raw_link(root, bids_dir)
    if description != earlier:
        write_json(path, description)
    ignored = read_text(root / ".bidsignore") if (root / ".bidsignore").exists() else ""
    lines = ignored.splitlines()
    if lacking := [pattern for pattern in _BIDSIGNORE.splitlines() if pattern not in lines]:
        write_text(root / ".bidsignore", "\n".join([*lines, *lacking]) + "\n")
    if not (root / "README").exists():
        write_text(root / "README", _README)


def _raw_link(root: Path, bids_dir: Path) -> str:
    """A relative path, unless it leads through other folders, which may be named for a person."""
    relative = Path(os.path.relpath(bids_dir.resolve(), root.resolve()))
    own = ("..", "sourcedata")
    named = [part for part in relative.parts if part not in own and not part.startswith("site-")]
    is_home = bids_dir.resolve() == Path(os.path.expanduser("~"))  # noqa: PTH111
    if len(named) <= 1 and not is_home:
        return quote(os.fsencode(relative))
    return "sourcedata/raw"  # where BIDS suggests that a copy or a link be put


def json_value(path: Path, *keys: str | int) -> object:
    """A value nested in a JSON file, or None."""
    try:
        value = json.loads(path.read_bytes())
        for key in keys:
            value = value[key]
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return value
