"""Filling TemplateFlow's cache, one call at a time and one whole file at a time.

TemplateFlow's client gives the list of files and the server's address. Its own download writes in
place with no lock, and takes any file that is not empty for a whole one, so it is avoided.
"""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote

from macaqueprep.files.writing import atomic_path, remove_partial_files
from macaqueprep.templates.whole_files import is_whole, packaged_tables

logger = logging.getLogger(__name__)

_BLOCK_BYTES = 2**16
# S3 answers 403 for an absent file, unless its bucket may be listed.
_ABSENT = (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND, HTTPStatus.GONE)


class NotOnServer(RuntimeError):
    """The server answers, and does not have the file."""


@contextmanager
def cache_locked(folder: Path) -> Iterator[None]:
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


class Downloader:
    """For one template's `folder` in the cache. Use it only inside `cache_locked`."""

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
        if is_whole(path):
            return
        if self._config.use_datalad and path.is_symlink():
            self._fetch_by_client(path)
            return
        with atomic_path(path) as partial:
            if path.name in packaged_tables():
                partial.write_bytes(packaged_tables()[path.name])
            else:
                self._download(f"{path.parent.name}/{path.name}", partial)
            if not is_whole(partial, path.name):
                raise RuntimeError(f"{path.name} arrived incomplete")

    def _download(self, name: str, target: Path) -> None:
        import requests

        url = f"{self._config.s3_root}/{quote(name)}"
        with requests.get(url, stream=True, timeout=self._config.timeout) as answer:
            if answer.status_code != HTTPStatus.OK:
                kind = NotOnServer if answer.status_code in _ABSENT else RuntimeError
                raise kind(f"the server answers {answer.status_code} for {name}")
            with target.open("wb") as stream:
                stream.writelines(answer.iter_content(_BLOCK_BYTES))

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
        if not is_whole(path):
            raise NotOnServer(f"DataLad did not get {path.name}")
