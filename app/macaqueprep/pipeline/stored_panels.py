"""Drawing a report's sections side by side, and keeping those of runs for the next call."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import msgspec
from markupsafe import Markup

from macaqueprep.files.writing import atomic_path
from macaqueprep.pipeline.team import Board, Task, Team
from macaqueprep.resume.digests import source_digests
from macaqueprep.resume.steps import Store
from macaqueprep_reports.sections import Drawing, Panel

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredPanels:
    store: Store
    team: Team

    def __call__(self, drawings: Sequence[Drawing]) -> list[list[Panel]]:
        return self.team.do([Task(partial(self._panels, d)) for d in drawings], self.store.work)

    def _panels(self, drawing: Drawing, board: Board) -> list[Panel]:
        key = self._key(drawing)
        path = self.store.folder_of(drawing.name) / "panels.json"
        if key and path.exists():
            try:
                stored_key, panels = _DECODER.decode(path.read_bytes())
                if stored_key == key:
                    return panels
            except (OSError, msgspec.DecodeError):
                logger.debug("the panels of %s are drawn again", drawing.name, exc_info=True)
        panels = list(drawing.draw())
        if key and path.parent.exists() and not any(panel.is_broken for panel in panels):
            with atomic_path(path) as partial_path:
                partial_path.write_bytes(msgspec.json.encode((key, panels), enc_hook=str))
        return panels

    def _key(self, drawing: Drawing) -> str | None:
        if drawing.inputs is None:
            return None
        try:
            stamps = self.store.stamps.take(drawing.files)
        except OSError:  # drawing will say which file is missing
            return None
        contents = {name: stamp[::2] for name, stamp in stamps.items()}
        return self.store.keys.of(source_digests(), drawing.inputs, contents)


_DECODER = msgspec.json.Decoder(tuple[str, list[Panel]], dec_hook=lambda _, text: Markup(text))
