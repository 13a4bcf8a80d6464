"""Getting NMT from TemplateFlow's cache, which is filled or mended first if need be.

TemplateFlow's client gives the list of files and the server's address. Its own download writes in
place with no lock, and takes any file that is not empty for a whole one. So the cache is filled
here, one call at a time and one whole file at a time.
"""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote
from zipfile import ZipFile

from platformdirs import user_cache_dir

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import open_unzipped
from macaqueprep.files.writing import atomic_path, remove_partial_files
from macaqueprep.spatial.nifti import read_header
from macaqueprep.templates.layouts import (
    TemplateFiles,
    has_content,
    nearest_preferred_resolution,
    templateflow_candidates,
)
from macaqueprep.templates.mesh_files import MeshesMissing, mesh_paths

logger = logging.getLogger(__name__)

_SPACE = "NMT31Sym"
_REMEDY = (
    "Run `macaqueprep-tools fetch` on a machine with network access, or give an unpacked NMT v2 "
    "folder with --template-dir."
)

_DOWNLOAD_BLOCK_BYTES = 2**16
# S3 answers 403 for an absent file, unless its bucket may be listed.
_ABSENT = (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND, HTTPStatus.GONE)

_READ_BLOCK_BYTES = 2**22
_GIFTI_TAIL_BYTES = 256  # room for the closing tag and any blank lines after it


def _cache_folder() -> Path:
    """Where TemplateFlow keeps its files, by its own rule."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def cached_or_downloaded(offline: bool, needs_meshes: bool) -> TemplateFiles:
    # A full cache is read without the client, whose import writes to disk and whose index is slow.
    folder = _cache_folder() / f"tpl-{_SPACE}"
    files = _cached(folder)
    wanting = (
        [path for path in _needed(files, needs_meshes) if not _is_whole(path)] if files else []
    )
    if files and not wanting:
        return files
    if offline:
        what = "NMT's meshes are" if files else "NMT is"
        short = [path.name for path in wanting if has_content(path)]
        problem = f"NMT's {short[0]} is incomplete" if short else f"{what} not"
        lacks_only_meshes = files and not short and set(wanting) <= set(mesh_paths(files))
        kind = MeshesMissing if lacks_only_meshes else UsageError
        raise kind(f"{problem} in {_cache_folder()}, and offline mode is on. {_REMEDY}")
    try:
        with _cache_locked(folder):
            return _download(folder, needs_meshes)
    except (OSError, RuntimeError) as error:  # errors of `requests` are OSErrors
        logger.debug("download failed", exc_info=True)
        raise UsageError(
            f"NMT could not be downloaded into {_cache_folder()} ({_cause(error)}). {_REMEDY}"
        ) from error


def _cached(folder: Path) -> TemplateFiles | None:
    """The best resolution of which every file has been downloaded, at least in part."""
    filled = [files for files in templateflow_candidates(folder) if not files.missing()]
    # A short file must not change the choice, so any whole image may tell the resolution.
    images = {files: next(filter(_is_whole, files.image_paths()), None) for files in filled}
    known = {files: image for files, image in images.items() if image}
    return nearest_preferred_resolution(known, known.__getitem__) if known else None


def _needed(files: TemplateFiles, needs_meshes: bool) -> list[Path]:
    return [*files.paths(), *(mesh_paths(files) if needs_meshes else ())]


def _download(folder: Path, needs_meshes: bool) -> TemplateFiles:
    downloader = _Downloader(folder)
    candidates = templateflow_candidates(folder)
    if not candidates:
        raise RuntimeError(f"TemplateFlow does not list {_SPACE}")
    # The masks are small, and their headers tell which resolution is worth downloading.
    for candidate in candidates:
        downloader.fetch(candidate.brain_mask)
    files = nearest_preferred_resolution(candidates, lambda files: files.brain_mask)
    for path in files.paths():
        downloader.fetch(path)
    for path in files.parts:
        with suppress(_NotOnServer):  # only their own outputs need them
            downloader.fetch(path)
    try:
        for path in mesh_paths(files) if needs_meshes else ():
            downloader.fetch(path)
    except _NotOnServer as error:
        raise MeshesMissing(
            f"--surfaces needs NMT's cortical meshes, and {error}. For that flag, give an unpacked "
            "NMT v2 folder with --template-dir."
        ) from error
    return files


def _cause(error: Exception) -> str:
    if isinstance(error, RuntimeError):
        return str(error)
    # Those of `requests` have no `strerror`, and a text of several lines.
    return getattr(error, "strerror", None) or type(error).__name__


class _NotOnServer(RuntimeError):
    """The server answers, and does not have the file."""


@contextmanager
def _cache_locked(folder: Path) -> Iterator[None]:
    """Waits for any other call that is downloading. The system frees the lock of one that dies."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".macaqueprep.lock"
    # In a cache that a lab shares, the file may be another user's.
    mode = "r" if path.exists() and not os.access(path, os.W_OK) else "a"
    with path.open(mode) as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError as error:  # some cluster file systems are mounted without locks
            logger.debug("no lock for %s: %s", folder, error)
        else:
            with suppress(OSError):  # they may be another user's
                remove_partial_files(folder)
        yield


class _Downloader:
    """For one template's `folder` in the cache. Use it only inside `_cache_locked`."""

    def __init__(self, folder: Path) -> None:
        from templateflow import TemplateFlowClient

        mirror = os.environ.get("MACAQUEPREP_TEMPLATEFLOW_URL")
        options = {"s3_root": mirror.rstrip("/")} if mirror else {}
        self._client = TemplateFlowClient(folder.parent, **options)
        cache = self._client.cache
        cache.update(local=True, overwrite=False, silent=True)  # an old cache may not list NMT
        self._config = cache.config

    def fetch(self, path: Path) -> None:
        """Make the file whole, if it is not."""
        if _is_whole(path):
            return
        if self._config.use_datalad and path.is_symlink():
            self._fetch_by_client(path)
            return
        with atomic_path(path) as partial:
            if path.name in _packaged_tables():
                partial.write_bytes(_packaged_tables()[path.name])
            else:
                self._download(f"{path.parent.name}/{path.name}", partial)
            if not _is_whole(partial, path.name):
                raise RuntimeError(f"{path.name} arrived incomplete")

    def _download(self, name: str, target: Path) -> None:
        import requests

        url = f"{self._config.s3_root}/{quote(name)}"
        with requests.get(url, stream=True, timeout=self._config.timeout) as answer:
            if answer.status_code != HTTPStatus.OK:
                kind = _NotOnServer if answer.status_code in _ABSENT else RuntimeError
                raise kind(f"the server answers {answer.status_code} for {name}")
            with target.open("wb") as stream:
                stream.writelines(answer.iter_content(_DOWNLOAD_BLOCK_BYTES))

    def _fetch_by_client(self, path: Path) -> None:
        """For a cache that DataLad keeps, where git-annex verifies a file before it appears."""
        template, *pairs, ending = path.name.split("_")
        suffix, extension = ending.split(".", 1)
        entities = dict(pair.split("-") for pair in pairs)
        resolution = entities.get("res")
        self._client.get(
            template.removeprefix("tpl-"),
            resolution=resolution and int(resolution),
            atlas=entities.get("atlas"),
            hemi=entities.get("hemi"),
            desc=entities.get("desc"),
            suffix=suffix,
            extension=extension,
        )
        if not _is_whole(path):
            raise _NotOnServer(f"DataLad did not get {path.name}")


def _is_whole(path: Path, name: str | None = None) -> bool:
    """The cache records no sizes, so the content must tell. `name` is a download's final one."""
    name = name or path.name
    if not has_content(path):
        return False
    if name.endswith(".nii.gz"):
        return _is_whole_image(path)
    if name.endswith(".gii"):
        return not _is_unclosed_gifti(path)
    content = path.read_bytes()
    packaged = _packaged_tables().get(name, b"")
    # Another release of the client may have left another table, which is no fault.
    return content == packaged or not packaged.startswith(content)


@cache
def _packaged_tables() -> dict[str, bytes]:
    """NMT's tables by name. They come with TemplateFlow's client, and not from its server."""
    spec = find_spec("templateflow")  # importing it would write to disk
    archive = Path(spec.origin or "" if spec else "").parent / "conf/templateflow-skel.zip"
    if not archive.is_file():
        return {}
    with ZipFile(archive) as skeleton:
        names = (name for name in skeleton.namelist() if name.startswith(f"tpl-{_SPACE}/"))
        return {Path(name).name: skeleton.read(name) for name in names if name.endswith(".tsv")}


def _is_whole_image(path: Path) -> bool:
    try:
        read_header(path)
        with open_unzipped(path) as stream:
            while stream.read(_READ_BLOCK_BYTES):  # gzip verifies its checksum at the end
                pass
    except InputError:
        return False
    return True


def _is_unclosed_gifti(path: Path) -> bool:
    with path.open("rb") as stream:
        is_markup = stream.read(1) == b"<"
        stream.seek(max(stream.seek(0, os.SEEK_END) - _GIFTI_TAIL_BYTES, 0))
        return is_markup and b"</GIFTI>" not in stream.read()
