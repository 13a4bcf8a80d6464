"""A picture as layers of SVG. A page holds each layer once, however many pictures share it."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import PIL.Image
from isal import igzip
from markupsafe import Markup


@dataclass(frozen=True)
class Scale:
    label: str
    low: float
    high: float
    colours: Sequence[str]  # evenly spaced, as CSS


@dataclass(frozen=True)
class Picture:
    width: int
    height: int
    layers: Sequence[Markup]  # from the bottom up
    kind: str = "plot"  # a class of the style sheet
    scale: Scale | None = None
    data: Mapping[str, Any] = field(default_factory=dict)  # for the page's script
    marks: Markup | None = None  # to point at, which a page cannot do with a shared layer


def as_base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def as_gzip_base64(values: np.ndarray) -> str:
    """With the last axis running fastest."""
    return as_base64(igzip.compress(values.tobytes(), 3, mtime=0))


def data_uri(pixels: np.ndarray, is_exact: bool = False) -> str:
    """`pixels` is (row, column) or (row, column, RGB), from 0 to 255."""
    buffer, image = io.BytesIO(), PIL.Image.fromarray(np.ascontiguousarray(pixels, np.uint8))
    image.save(buffer, "webp", quality=20 if is_exact else 85, method=1, lossless=is_exact)
    return f"data:image/webp;base64,{as_base64(buffer.getvalue())}"


def raster(pixels: np.ndarray, box: Sequence[float], is_exact: bool = False) -> Markup:
    """Stretched over a box of x, y, width and height."""
    return Markup(
        '<image x="{:g}" y="{:g}" width="{:g}" height="{:g}" preserveAspectRatio="none" '
        'class="{}" href="{}"/>'
    ).format(*box, "cells" * is_exact, data_uri(pixels, is_exact))


def text(x: float, y: float, words: str, anchor: str = "start", turn_deg: int = 0) -> Markup:
    turn = f"rotate({turn_deg})" if turn_deg else ""
    return Markup('<text transform="translate({:.1f} {:.1f}){}" text-anchor="{}">{}</text>').format(
        x, y, turn, anchor, words
    )


def group(kind: str, parts: Sequence[Markup], font_size: float = 13) -> Markup:
    return Markup('<g class="{}" font-size="{:.1f}">{}</g>').format(
        kind, font_size, Markup().join(parts)
    )
