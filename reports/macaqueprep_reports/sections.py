"""What a page is made of: sections, which hold panels, which hold a picture or a table."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from macaqueprep_reports.encoding import data_uri
from macaqueprep_reports.facts import facts, metric

logger = logging.getLogger(__name__)

Record = Mapping[str, Any]


@dataclass(frozen=True)
class Cell:
    text: str
    is_marked: bool = False
    is_prose: bool = False  # may wrap


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    footnote: str = ""


@dataclass(frozen=True)
class Panel:
    check: str  # findings with this keyword link here
    title: str
    look_for: str
    picture: str | None = None  # a data URI
    table: Table | None = None
    is_broken: bool = False


@dataclass(frozen=True)
class Section:
    id: str
    title: str
    scan: Record
    panels: Sequence[Panel]

    def anchor(self, check: str) -> str:
        """The panel that shows a finding, or else the section."""
        return f"{self.id}-{check}" if any(p.check == check for p in self.panels) else self.id


def make_panel(
    check: str,
    title: str,
    look_for: str,
    draw: Callable[[], Figure] | None = None,
    tabulate: Callable[[], Table] | None = None,
) -> Panel:
    try:
        picture = data_uri(draw()) if draw else None
        return Panel(check, title, look_for, picture, tabulate() if tabulate else None)
    except Exception:  # the verdict must reach the reader even if a picture cannot
        logger.exception("the figure %r could not be drawn", title)
        return Panel(check, title, look_for, is_broken=True)


def render(template_name: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("macaqueprep_reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"facts": facts, "metric": metric}
    return environment.get_template(template_name).render(**values)
