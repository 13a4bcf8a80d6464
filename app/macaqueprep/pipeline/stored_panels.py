"""Drawing a report's sections ahead of its page, and keeping them for the next call."""

import logging
from collections.abc import Sequence
from contextlib import suppress

import msgspec
from markupsafe import Markup

from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import MacaqueprepError
from macaqueprep.files.writing import atomic_path
from macaqueprep.pipeline.job import Animal
from macaqueprep.progress import Work
from macaqueprep.records.quality import SubjectRecord
from macaqueprep.resume.digests import source_digests
from macaqueprep.resume.steps import Store
from macaqueprep_reports.pages import Drawing, Panel
from macaqueprep_reports.subject_page import subject_drawings

logger = logging.getLogger(__name__)


def draw_sections_task(
    animal: Animal, record: SubjectRecord, names: Sequence[str], work: Work
) -> None:
    """Of these entries of the record, which need not have the other runs and results."""
    store = animal.store(work, animal.name)
    store.recall_stamps(entry.name for entry in record.entries)
    with suppress(MacaqueprepError):  # the report meets it again, and tells of it
        for drawing in subject_drawings(store.root, record):
            if drawing.name in names and drawing.inputs is not None and not work.crash:
                stored_panels(store, drawing)


def stored_panels(store: Store, drawing: Drawing) -> list[Panel]:
    key = _key(store, drawing)
    path = store.folder_of(drawing.name) / "panels.json"
    if key and path.exists():
        try:
            stored_key, panels = _DECODER.decode(path.read_bytes())
            if stored_key == key:
                return panels
        except (OSError, msgspec.DecodeError):
            logger.debug("the panels of %s are drawn again", drawing.name, exc_info=True)
    logger.debug("drawing the panels of %s", drawing.name)
    panels = list(drawing.draw())
    if key and path.parent.exists() and not any(panel.is_broken for panel in panels):
        with atomic_path(path) as partial_path:
            partial_path.write_bytes(msgspec.json.encode((key, panels), enc_hook=str))
    return panels


def _key(store: Store, drawing: Drawing) -> str | None:
    if drawing.inputs is None:
        return None
    files = StoredFiles(store.root, {path: path for path in drawing.files})
    try:
        return store.keys.of(source_digests(), drawing.inputs, files)
    except OSError:  # drawing will say which file is missing
        return None


_DECODER = msgspec.json.Decoder(tuple[str, list[Panel]], dec_hook=lambda _, text: Markup(text))
