"""Moving the white and the pial surface, step by step, until their drawing matches the scan."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.progress import Advance, ignore_advance
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.surface import appearance
from macaqueprep.surface.appearance import LevelPool, Levels, Profiles, blurred, without_intruders
from macaqueprep.surface.geometry import Neighbours, dot, length, normals, unit
from macaqueprep.surface.raster import inside_share
from macaqueprep.templates.model import Mesh

_N_STEPS = 16
_FIRST_BLUR_VOXELS = 0.6
_DAMPING = 0.8  # the two banks of a sulcus answer to the same evidence
_LONGEST_STEP_MM, _FURTHEST_MM = 0.3, 1.5
_PULL_TO_START = 0.03  # decides only where the scan shows no edge
_SMOOTHING_RINGS = 2
_FAINTEST_STEP = 0.3  # of the usual one; it keeps a level from crossing its neighbour's
_CLEAR_STEP = 0.6  # under this share of the usual step, an edge counts for less
_THINNEST_MM = 0.5


@dataclass(frozen=True, eq=False)
class Evidence:
    """Scans on one grid, with cortex at 1, and the T1w's usual levels."""

    t1w: Volume
    t2w: Volume | None
    fluid_level: float
    white_level: float


class _Sheet:
    """One surface on its way."""

    def __init__(self, start: Mesh, neighbours: Neighbours, t1w: Volume) -> None:
        self._start, self._neighbours, self._t1w = start, neighbours, t1w
        self.moved_mm, self.blur_voxels = np.zeros_like(start.vertices_mm), _FIRST_BLUR_VOXELS

    @property
    def mesh(self) -> Mesh:
        return Mesh(self._start.vertices_mm + self.moved_mm, self._start.triangles)

    def draw(self) -> None:
        mesh, t1w = self.mesh, self._t1w
        self.normals = unit(self._neighbours.mean(normals(mesh)))
        self._sharp = t1w.with_data(inside_share(mesh, t1w.grid))
        self.inside = blurred(self._sharp, self.blur_voxels)
        self.profiles = Profiles(mesh, self.normals, t1w, self.blur_voxels)

    def move(self, excess: np.ndarray, step: np.ndarray, is_free: np.ndarray) -> None:
        trust = np.minimum(step[:, 0] / (_CLEAR_STEP * np.median(step[is_free])), 1) ** 2
        shift_mm = np.clip(
            _DAMPING * self.profiles.shift_mm(excess, step), -_LONGEST_STEP_MM, _LONGEST_STEP_MM
        )
        moved_mm = self.moved_mm * (1 - _PULL_TO_START)
        moved_mm += self.normals * (shift_mm * trust * is_free)[:, None]
        moved_mm = self._neighbours.mean(moved_mm, _SMOOTHING_RINGS)
        self.moved_mm = moved_mm / np.maximum(length(moved_mm) / _FURTHEST_MM, 1)[:, None]

    def refit_blur(self, excess: np.ndarray, step: np.ndarray, is_free: np.ndarray) -> None:
        wider = blurred(self._sharp, appearance.wider(self.blur_voxels))
        change = self.profiles.sample(wider.with_data(wider.data - self.inside.data)) * step
        self.blur_voxels = appearance.better_blur(
            self.blur_voxels, change[is_free], excess[is_free]
        )


def fit_surfaces(
    white: Mesh,
    pial: Mesh,
    is_free: np.ndarray,
    evidence: Evidence,
    n_threads: int = 1,
    advance: Advance = ignore_advance,
) -> tuple[Mesh, Mesh]:
    """Both hemispheres as one mesh. Vertices that are not free only follow their neighbours."""
    neighbours = Neighbours(white.triangles)
    inner, outer = sheets = [_Sheet(mesh, neighbours, evidence.t1w) for mesh in (white, pial)]
    pool, one = LevelPool(white.vertices_mm, neighbours, is_free), np.ones((len(is_free), 1), "f4")
    levels = Levels(one * evidence.white_level, one, one, one * evidence.fluid_level)
    least_mm = np.minimum(length(pial.vertices_mm - white.vertices_mm), _THINNEST_MM)
    outward = unit(pial.vertices_mm - white.vertices_mm)
    for done in range(1, _N_STEPS + 1):
        map_in_threads(_Sheet.draw, sheets, n_threads)
        comparison = _Comparison(inner, outer, evidence, pool)
        for _ in range(3 if done == 1 else 1):
            levels = comparison.better_levels(levels, is_rough=done == 1)
        steps = (levels.white_step, levels.pial_step)
        for sheet, excess, step in zip(sheets, comparison.excess(levels), steps, strict=True):
            if done % 2 == 0:
                sheet.refit_blur(excess, step, is_free)
            sheet.move(excess, step, is_free)
        lacking_mm = least_mm - dot(outer.mesh.vertices_mm - inner.mesh.vertices_mm, outward)
        apart_mm = outward * np.maximum(lacking_mm, 0)[:, None] / 2
        inner.moved_mm, outer.moved_mm = inner.moved_mm - apart_mm, outer.moved_mm + apart_mm
        advance(done, _N_STEPS)
    return inner.mesh, outer.mesh


class _Comparison:
    """The scan and the drawing, along the profiles of both surfaces as they now lie."""

    def __init__(self, inner: _Sheet, outer: _Sheet, evidence: Evidence, pool: LevelPool) -> None:
        self._evidence, self._pool = evidence, pool
        images = (evidence.t1w, inner.inside, outer.inside)
        self._inner, self._outer = ([s.profiles.sample(i) for i in images] for s in (inner, outer))
        self._t2w_ratio = None
        if evidence.t2w:
            in_cortex = sample_at(
                evidence.t2w, (inner.mesh.vertices_mm + outer.mesh.vertices_mm) / 2
            )
            usual = np.maximum(pool.around(in_cortex), 0.1)
            self._t2w_ratio = outer.profiles.sample(evidence.t2w) / usual

    def excess(self, levels: Levels, is_rough: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Of the scan over the drawing. Rough levels cannot yet tell what is too bright."""
        seen, in_white, in_pial = self._inner
        inner = seen - levels.drawn(levels.deep_grey, in_white, in_pial)
        seen, in_white, in_pial = self._outer
        drawn = levels.drawn(levels.upper_grey, in_white, in_pial)
        if not is_rough:
            seen = without_intruders(seen, drawn, in_white, levels, self._t2w_ratio)
        return inner, seen - drawn

    def better_levels(self, levels: Levels, is_rough: bool) -> Levels:
        (inner, outer), level, usual = (
            self.excess(levels, is_rough),
            self._pool.level,
            self._evidence,
        )
        _, in_white, in_pial = self._inner
        white = level(levels.white + inner, in_white)
        deep = level(levels.deep_grey + inner, in_pial - in_white)
        _, in_white, in_pial = self._outer
        upper = level(levels.upper_grey + outer, in_pial - in_white)
        outside = level(levels.outside + outer, 1 - in_pial, usual.fluid_level)
        return Levels(
            np.maximum(white, deep + _FAINTEST_STEP * (usual.white_level - 1)),
            deep,
            upper,
            np.minimum(outside, upper - _FAINTEST_STEP * (1 - usual.fluid_level)),
        )
