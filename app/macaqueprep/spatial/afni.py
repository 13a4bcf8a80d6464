"""What AFNI needs to read an image rightly, and where it then shows it."""

from collections.abc import Iterator, Mapping
from xml.sax.saxutils import escape

import nibabel as nib
import numpy as np

from macaqueprep.spatial.images import Grid

_EXTENSION_CODE = 4


def attributes(space: str, labels: Mapping[int, str]) -> nib.nifti1.Nifti1Extension:
    """A header extension with the space and any labels. Without it, AFNI assumes Talairach."""

    def attribute(name: str, kind: str, value: str) -> str:
        return f'<AFNI_atr ni_type="{kind}" ni_dimen="1" atr_name="{name}" >\n {value}\n</AFNI_atr>'

    def lines() -> Iterator[str]:
        yield "<?xml version='1.0' ?>\n<AFNI_attributes ni_form=\"ni_group\" >"
        if space:
            yield attribute("TEMPLATE_SPACE", "String", _quoted(space))
        if labels:
            rows = "".join(f"{_quoted(str(n))} {_quoted(name)}\n" for n, name in labels.items())
            head = f'VALUE_LABEL_DTABLE ni_type="2*String" ni_dimen="{len(labels)}"'
            table = f"<{head} >\n{rows}</VALUE_LABEL_DTABLE>\n"
            yield attribute("INT_CMAP", "int", "1")
            yield attribute("VALUE_LABEL_DTABLE", "String", _quoted(table))
        yield "</AFNI_attributes>\n"

    return nib.nifti1.Nifti1Extension(_EXTENSION_CODE, "\n".join(lines()).encode())


def _quoted(text: str) -> str:
    return '"' + escape(text, {'"': "&quot;", "'": "&apos;", "\n": "&#x0a;"}) + '"'


def to_cardinal(grid: Grid) -> np.ndarray:
    """From true points to where AFNI and SUMA show them: they ignore an image's obliquity."""
    shown = grid.affine.copy()
    shown[:3, :3] = 0
    for axis, (along, sign) in enumerate(nib.io_orientation(grid.affine)):
        shown[int(along), axis] = sign * grid.voxel_size_mm[axis]
    return shown @ grid.world_to_voxel
