"""Writing scans as a raw BIDS dataset, for simulated animals."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from macaqueprep.files.writing import write_json, write_text
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.nifti import write_series, write_volume


def write_dataset_description(root: Path, name: str) -> None:
    write_json(root / "dataset_description.json", {"Name": name, "BIDSVersion": "1.11.0"})
    write_text(root / "README", f"{name}. No scan in this folder comes from a real animal.\n")


def write_t1w(root: Path, label: str, t1w: Volume, session: str | None = None) -> None:
    write_volume(Path(f"{_prefix(root, label, session, 'anat')}_T1w.nii.gz"), t1w)


def write_bold(
    root: Path, label: str, series: Series, metadata: Mapping[str, Any], session: str | None = None
) -> None:
    stem = f"{_prefix(root, label, session, 'func')}_task-{metadata['TaskName']}_bold"
    write_series(Path(f"{stem}.nii.gz"), series, metadata["RepetitionTime"])
    write_json(Path(f"{stem}.json"), metadata)


def _prefix(root: Path, label: str, session: str | None, datatype: str) -> Path:
    levels = [f"sub-{label}", *([f"ses-{session}"] if session else [])]
    return root.joinpath(*levels, datatype, "_".join(levels))
