"""Telling a whole file in TemplateFlow's cache from what a broken download left."""

import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from zipfile import ZipFile

from macaqueprep.errors import InputError
from macaqueprep.files.reading import open_unzipped
from macaqueprep.spatial.nifti import read_header
from macaqueprep.templates.layouts import has_content

_BLOCK_BYTES = 2**22
_GIFTI_TAIL_BYTES = 256  # room for the closing tag and any blank lines after it


def is_whole(path: Path, name: str | None = None) -> bool:
    """The cache records no sizes, so the content must tell. `name` is a download's final one."""
    name = name or path.name
    if not has_content(path):
        return False
    if name.endswith(".nii.gz"):
        return _is_whole_image(path)
    if name.endswith(".gii"):
        return not _is_unclosed_gifti(path)
    content = path.read_bytes()
    packaged = packaged_tables().get(name, b"")
    # Another release of the client may have left another table, which is no fault.
    return content == packaged or not packaged.startswith(content)


@cache
def packaged_tables() -> dict[str, bytes]:
    """NMT's tables by name. They come with TemplateFlow's client, and not from its server."""
    spec = find_spec("templateflow")  # importing it would write to disk
    archive = Path(spec.origin or "" if spec else "").parent / "conf/templateflow-skel.zip"
    if not archive.is_file():
        return {}
    with ZipFile(archive) as skeleton:
        names = (name for name in skeleton.namelist() if name.startswith("tpl-NMT31Sym/"))
        return {Path(name).name: skeleton.read(name) for name in names if name.endswith(".tsv")}


def _is_whole_image(path: Path) -> bool:
    try:
        read_header(path)
        with open_unzipped(path) as stream:
            while stream.read(_BLOCK_BYTES):  # gzip verifies its checksum at the end
                pass
    except InputError:
        return False
    return True


def _is_unclosed_gifti(path: Path) -> bool:
    with path.open("rb") as stream:
        is_markup = stream.read(1) == b"<"
        stream.seek(max(stream.seek(0, os.SEEK_END) - _GIFTI_TAIL_BYTES, 0))
        return is_markup and b"</GIFTI>" not in stream.read()
