"""Later scans that were aligned to an anatomy. They lie in `sub-X/anat/aligned/`.

No record lists them, so that no call of the pipeline withdraws them.
"""

from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import InputError
from macaqueprep.files.reading import read_text
from macaqueprep.files.writing import write_json
from macaqueprep.records import names
from macaqueprep.records.quality import AnatomyRecord, digest_of
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.itk_transforms import read_affine, write_affines
from macaqueprep.spatial.nifti import Meaning, write_volume

SCAN, IN_ANATOMY, PICTURE = "scan", "scan in T1w", "picture"


class AlignmentFacts(msgspec.Struct, rename="pascal"):
    """The transform's sidecar."""

    source: str  # the scan's file name
    source_digest: str
    anatomy: str  # the name of its record
    anatomy_digest: str
    error_mm: float
    match: float
    are_sides_checked: bool


def placement_digest(anatomy: AnatomyRecord) -> str:
    """Of all that sets the coordinates of its T1w space."""
    details = anatomy.details
    raw = details.inputs.get(str(anatomy.source))
    return digest_of([raw, details.voxel_scale, list(details.unwrapped_first_voxel)])


@dataclass(frozen=True)
class AlignedScan:
    root: Path
    label: str
    name: str

    @property
    def files(self) -> StoredFiles:
        ends = {
            f"{SCAN}.nii.gz": f"space-{self.name}_anatmap.nii.gz",
            f"{IN_ANATOMY}.nii.gz": f"space-T1w_desc-{self.name}_anatmap.nii.gz",
            f"{names.BRAIN_MASK}.nii.gz": f"space-{self.name}_{names.BRAIN_MASK}.nii.gz",
            PICTURE: f"desc-{self.name}_alignment.png",
            **{own: f"{names.transform(self.name, 'T1w')}.{own}" for own in ("txt", "json")},
        }
        start = f"{_folder(self.label)}/sub-{self.label}"
        return StoredFiles(self.root, {name: f"{start}_{end}" for name, end in ends.items()})

    @property
    def facts(self) -> AlignmentFacts:
        path = self.files.path("json")
        try:
            return msgspec.json.decode(read_text(path), type=AlignmentFacts)
        except msgspec.DecodeError as error:
            raise InputError(f"{path.name} is damaged ({error}). Align the scan again.") from error

    @property
    def from_anatomy(self) -> np.ndarray:
        return read_affine(self.files.path("txt"))

    def write(
        self,
        images: dict[str, tuple[Volume, int]],
        from_anatomy: np.ndarray,
        facts: AlignmentFacts,
    ) -> None:
        """Each image comes with its space code. The space exists only once all is written."""
        self.files.path("json").unlink(missing_ok=True)
        for name, (image, space_code) in images.items():
            write_volume(self.files.path(f"{name}.nii.gz"), image, Meaning(space_code))
        write_affines(self.files.path("txt"), [from_anatomy])
        write_json(self.files.path("json"), msgspec.to_builtins(facts))


def aligned_scans(root: Path, label: str) -> dict[str, AlignedScan]:
    """By name in lower case."""
    paths = sorted((root / _folder(label)).glob(f"sub-*_{names.transform('*', 'T1w')}.json"))
    found = (path.name.partition("_from-")[2].partition("_")[0] for path in paths)
    return {name.lower(): AlignedScan(root, label, name) for name in found}


def _folder(label: str) -> str:
    return f"sub-{label}/anat/aligned"
