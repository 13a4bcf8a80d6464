"""Getting NMT from TemplateFlow's cache, and filling the cache with TemplateFlow's client."""

import contextlib
import io
import logging
import os
from pathlib import Path
from typing import Any

from platformdirs import user_cache_dir

from macaqueprep.errors import UsageError
from macaqueprep.templates.cortex_meshes import mesh_paths
from macaqueprep.templates.layouts import (
    TemplateFiles,
    has_content,
    nearest_preferred_resolution,
    templateflow_candidates,
)

logger = logging.getLogger(__name__)

_SPACE = "NMT31Sym"
_REMEDY = (
    "Run `macaqueprep-tools fetch` on a machine with network access, or give an unpacked NMT v2 "
    "folder with --template-dir."
)


def cache_folder() -> Path:
    """Where TemplateFlow keeps its files, by its own rule."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def cached_or_downloaded(offline: bool, needs_meshes: bool = False) -> TemplateFiles:
    # A full cache is read without the client, whose import writes to disk and whose index is slow.
    folder = cache_folder() / f"tpl-{_SPACE}"
    complete = [files for files in templateflow_candidates(folder) if not files.missing()]
    if complete and (not needs_meshes or all(map(has_content, mesh_paths(complete[0])))):
        return nearest_preferred_resolution(complete, lambda files: files.head)
    if offline:
        what = "NMT's meshes are" if complete else "NMT is"
        raise UsageError(f"{what} not in {cache_folder()}, and offline mode is on. {_REMEDY}")
    try:
        return _download(folder, needs_meshes)
    except (OSError, RuntimeError) as error:  # errors of `requests` are OSErrors
        logger.debug("download failed", exc_info=True)
        cause = str(error) if isinstance(error, RuntimeError) else type(error).__name__
        raise UsageError(
            f"NMT could not be downloaded into {cache_folder()} ({cause}). {_REMEDY}"
        ) from error


def _download(folder: Path, needs_meshes: bool) -> TemplateFiles:
    from templateflow import TemplateFlowClient

    mirror = os.environ.get("MACAQUEPREP_TEMPLATEFLOW_URL")
    client = TemplateFlowClient(
        folder.parent, **({"s3_root": mirror.rstrip("/")} if mirror else {})
    )
    client.cache.update(local=True, overwrite=False, silent=True)  # an old cache may not list NMT
    candidates = templateflow_candidates(folder)
    if not candidates:
        raise RuntimeError(f"TemplateFlow does not list {_SPACE}")
    # The masks are small, and their headers tell which resolution is worth downloading.
    for candidate in candidates:
        _fetch(client, candidate.brain_mask)
    files = nearest_preferred_resolution(candidates, lambda files: files.brain_mask)
    for path in (*files.missing(), *mesh_paths(files) * needs_meshes):
        _fetch(client, path)
    return files


def _fetch(client: Any, path: Path) -> None:
    if has_content(path):
        return
    *pairs, ending = path.name.split("_")[1:]
    suffix, extension = ending.split(".", 1)
    entities = dict(pair.split("-") for pair in pairs)
    resolution = entities.get("res")
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # the client draws a bar for every file
            client.get(
                _SPACE,
                resolution=resolution and int(resolution),
                atlas=entities.get("atlas"),
                hemi=entities.get("hemi"),
                desc=entities.get("desc"),
                suffix=suffix,
                extension=extension,
            )
    except BaseException:
        # The client writes in place, and would take a partial file for a whole one next time.
        if path.is_file():
            path.write_bytes(b"")
        raise
    if not has_content(path):
        raise RuntimeError(f"TemplateFlow does not have {path.name}")
