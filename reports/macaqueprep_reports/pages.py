"""A page: its sections, which hold panels, which hold pictures or a table; and its HTML."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from macaqueprep.records import names
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ScanRecord, ScopedFinding
from macaqueprep.records.troubleshooting import ENTRIES
from macaqueprep_reports import facts
from macaqueprep_reports.pictures import Picture

logger = logging.getLogger(__name__)

BEFORE, AFTER = "Before", "After"
# Findings that have no panel of their own, and the panels that show their cause best.
_NEAREST_PANELS = {
    "pose": ("registration",),
    "coverage": ("tsnr", "brain-mask"),
    "distortion": ("coregistration",),
    "contrast-agent": ("coregistration",),
    "events": ("design",),
    "noise": ("design",),
    "behaviour": ("censoring",),
    "runs": ("random-1", "map-1"),
}

Views = Mapping[str, Picture]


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
    source: str = ""  # of a table of clusters: its file, by which the explorer knows its map


@dataclass(frozen=True)
class Panel:
    check: str  # findings with this keyword link here
    title: str
    look_for: str
    views: Views = field(default_factory=dict)  # the reader switches between them
    first_view: str = AFTER
    table: Table | None = None
    is_broken: bool = False

    @property
    def has_outlines(self) -> bool:
        return any('class="line"' in layer for own in self.views.values() for layer in own.layers)


@dataclass(frozen=True)
class Drawing:
    """The panels of one section, which need no other's. So a caller may share out the work."""

    name: str
    draw: Callable[[], Iterable[Panel]]
    # If given, the panels follow from these values and these files alone, and may be kept.
    inputs: object = None
    files: Sequence[str] = ()


Drawer = Callable[[Drawing], Iterable[Panel]]


@dataclass(frozen=True)
class Section:
    id: str
    title: str
    scan: ScanRecord | None  # None for a section that has no verdict
    panels: Sequence[Panel]
    page: str = ""  # the address of its panels, if they have a page of their own

    def anchor(self, check: str) -> str:
        """The panel that shows a finding, or else the section."""
        present = [panel.check for panel in self.panels]
        wishes = (check, *_NEAREST_PANELS.get(check, ()), "rejected")
        return next((f"{self.id}-{name}" for name in wishes if name in present), self.id)


@dataclass(frozen=True)
class Reason:
    """A finding at the top of a page, with a link to what shows it."""

    severity: str
    check: str
    message: str
    about: str = ""
    anchor: str = ""


def linked(finding: Finding | ScopedFinding, about: str, section: Section | None) -> Reason:
    anchor = section.anchor(finding.check) if section else ""
    return Reason(finding.severity, finding.check, finding.message, about, anchor)


def make_panel(
    check: str,
    title: str,
    look_for: str,
    draw: Callable[[], Picture | Views] | None = None,
    tabulate: Callable[[], Table] | None = None,
    first_view: str = AFTER,
) -> Panel:
    try:
        drawn = draw() if draw else {}
        views = {"": drawn} if isinstance(drawn, Picture) else drawn
        first_view = first_view if first_view in views else next(iter(views), "")
        return Panel(check, title, look_for, views, first_view, tabulate() if tabulate else None)
    except Exception:  # the verdict must reach the reader even if a picture cannot
        logger.exception("the figure %r could not be drawn", title)
        return Panel(check, title, look_for, is_broken=True)


@dataclass(frozen=True)
class Page:
    html: str
    lacking: tuple[str, ...]  # the titles of figures that could not be drawn
    # The HTML with the same figures, for the record after its findings have changed.
    html_for: Callable[[Any], str] = field(compare=False, repr=False)


class _Layers:
    """They go at the end of the page, so that its first screen shows before they are read."""

    def __init__(self) -> None:
        self.numbers: dict[Markup, int] = {}

    def use(self, layer: Markup) -> Markup:
        number = self.numbers.setdefault(layer, len(self.numbers))
        return Markup('<use href="#layer-{}"/>').format(number)


def render(template_name: str, sections: Iterable[Section], **values: Any) -> str:
    template = _environment().get_template(template_name)
    return template.render(layers=_Layers(), sections=sections, **values)


def site_of(root: Path) -> str:
    """Empty unless this is a site's output folder."""
    return root.name if root.name.startswith("site-") else ""


def page_of_all_sites(root: Path) -> dict[str, str]:
    """The link to it from a page in this folder, if that is a site's."""
    return {"All sites": f"../{names.group_report_path(root).name}"} if site_of(root) else {}


def broken_figures(sections: Iterable[Section]) -> tuple[str, ...]:
    return tuple(p.title for section in sections for p in section.panels if p.is_broken)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("macaqueprep_reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals |= {
        "facts": facts.facts,
        "metric": facts.metric,
        "troubleshooting": ENTRIES,
    }
    return environment
