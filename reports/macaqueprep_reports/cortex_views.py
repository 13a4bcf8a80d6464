"""A hemisphere as it is seen from one side, shaded, and with a colour at each vertex."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.tri import Triangulation

from macaqueprep.records import names
from macaqueprep_reports.reading import Files

_FROM_RIGHT = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
_FROM_LEFT = _FROM_RIGHT * [[-1], [1], [-1]]
_GYRUS_GREY, _SULCUS_GREY = 215, 160
# By view and side, the directions across the page, up it, and towards the viewer.
_VIEWS = {
    "lateral": {"L": _FROM_LEFT, "R": _FROM_RIGHT},
    "medial": {"L": _FROM_RIGHT, "R": _FROM_LEFT},
    "ventral": {"L": [[0, -1, 0], [-1, 0, 0], [0, 0, -1]], "R": [[0, 1, 0], [1, 0, 0], [0, 0, -1]]},
    "flat": {"L": np.eye(3), "R": np.eye(3)},
}


def fold_greys(curvatures: np.ndarray | None) -> np.ndarray:
    """(vertex, 1), darker in sulci. Without a curvature, one plain grey."""
    is_sulcus = np.zeros(1, bool) if curvatures is None else curvatures > 0
    return np.where(is_sulcus, _SULCUS_GREY, _GYRUS_GREY)[:, None]


def folds(cortex: Files, side: str) -> np.ndarray:
    """The greys of a stored cortex. A group's mean one has no curvature, and is plain."""
    name = names.on_hemisphere(side, "curv.shape.gii")
    return fold_greys(cortex.arrays(name)[0] if name in cortex.paths else None)


def draw_hemisphere(
    axes: Axes,
    side: str,
    view: str,
    mesh: tuple[np.ndarray, np.ndarray],
    colours: np.ndarray,
    labels: np.ndarray | None = None,
) -> None:
    """The mesh is upright. `colours` are (vertex, RGB) from 0 to 255, and `labels` get borders."""
    vertices_mm, triangles = mesh
    seen_mm = vertices_mm @ np.transpose(_VIEWS[view][side])
    a, b, c = seen_mm[triangles.T]
    facing, light = np.cross(b - a, c - a), np.zeros_like(seen_mm)
    np.add.at(light, triangles, facing[:, None])
    shade = 0.5 + 0.5 * np.abs(light[:, 2]) / (np.linalg.norm(light, axis=1) + 1e-12)
    front = triangles if view == "flat" else triangles[facing[:, 2] > 0]
    back_to_front = front[np.argsort(seen_mm[front, 2].sum(axis=1))]
    axes.tripcolor(
        Triangulation(seen_mm[:, 0], seen_mm[:, 1], back_to_front),
        np.arange(len(shade)),  # so that each vertex takes its own shaded colour
        cmap=ListedColormap(colours / 255 * shade[:, None]),
        vmin=-0.5,
        vmax=len(shade) - 0.5,
        shading="gouraud",
        rasterized=True,
    )
    if labels is not None:
        borders = _borders(seen_mm, front if view == "flat" else _in_sight(seen_mm, front), labels)
        axes.add_collection(LineCollection(list(borders), colors="black", linewidths=0.4))
    shown_mm = seen_mm[np.unique(front)]
    axes.set(xlim=np.percentile(shown_mm[:, 0], (0, 100)), aspect="equal")
    axes.set(ylim=np.percentile(shown_mm[:, 1], (0, 100)))
    axes.set_title(f"{'Left' if side == 'L' else 'Right'}, {view}", size=12)
    axes.set_axis_off()


def _in_sight(seen_mm: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Without those that lie behind another lobe."""
    centres_mm = seen_mm[triangles].mean(axis=1)
    _, cells = np.unique(centres_mm[:, :2] // 1.0, axis=0, return_inverse=True)
    nearest_mm = np.full(cells.max() + 1, -np.inf)
    np.maximum.at(nearest_mm, cells, centres_mm[:, 2])
    return triangles[centres_mm[:, 2] > nearest_mm[cells] - 3]


def _borders(seen_mm: np.ndarray, triangles: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(segment, end, x and y): from the middle of each edge between two regions, inwards."""
    others = np.roll(triangles, 1, axis=1)
    is_crossed = labels[triangles] != labels[others]
    middles_mm = (seen_mm[triangles, :2] + seen_mm[others, :2]) / 2
    faces, edges = np.nonzero(is_crossed)
    weights = is_crossed[faces] / is_crossed[faces].sum(axis=1, keepdims=True)
    meeting_mm = np.einsum("fe,fex->fx", weights, middles_mm[faces])
    return np.stack([middles_mm[faces, edges], meeting_mm], axis=1)
