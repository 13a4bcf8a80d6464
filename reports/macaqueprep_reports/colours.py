"""Colours that readers with any common colour blindness can tell apart."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex

from macaqueprep_reports.pictures import Scale

ORANGE, BLUE = "#ff8c1a", "#1a7dff"
# Okabe and Ito's. Regions take them in turn, and borders part any neighbours that match.
REGIONS = ("#e69f00", "#0072b2", "#f0e442", "#cc79a7", "#009e73", "#d55e00", "#56b4e9")
UNKNOWN = "#8c8c8c"
AMOUNT = colormaps["viridis"].with_extremes(bad=UNKNOWN)
CORRELATION = colormaps["RdBu_r"].with_extremes(bad=UNKNOWN)
ANGLE = LinearSegmentedColormap.from_list(
    "angle", ["#d55e00", "#f0e442", "#56b4e9", "#332288", "#d55e00"]
)
SIGNED = LinearSegmentedColormap.from_list(
    "signed", [(0, "#7ff6ff"), (0.499, "#0a2bd0"), (0.501, "#c21500"), (1, "#fff200")]
)


def scale_of(colour_map: Colormap, label: str, low: float, high: float) -> Scale:
    stops = [to_hex(colour) for colour in colour_map(np.linspace(0, 1, 32))]
    return Scale(label, float(low), float(high), stops)


def coloured(values: np.ndarray, colour_map: Colormap, scale: Scale) -> np.ndarray:
    """(..., RGB), from 0 to 255."""
    return colour_map((values - scale.low) / (scale.high - scale.low), bytes=True)[..., :3]
