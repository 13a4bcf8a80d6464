"""Carrying atlases onto an animal's grid with smooth borders, and without losing a region.

A warp cannot open a ventricle far, so labels also give way where the animal has fluid.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, product

import numpy as np
from skimage import measure

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import Tissues
from macaqueprep.spatial.images import Grid, Volume, mask_points_mm
from macaqueprep.spatial.resampling import Resampler, sample_at
from macaqueprep.spatial.transforms import PointMap, Warp, apply_affine
from macaqueprep.templates.hemispheres import sided_rows
from macaqueprep.templates.model import Parcellation, Template, Tissue

_MARGIN_MM = 3.0
_LARGEST_STRAY_MM3, _LARGEST_STRAY_SHARE = 3.0, 0.1  # of its region's largest piece


@dataclass(frozen=True, eq=False)
class NativeAtlas:
    parcellation: Parcellation
    labels: Volume
    is_left: np.ndarray
    n_voxels: np.ndarray  # of each region on each side


class Sides:
    """Labels are the same in both hemispheres, so this tells them apart: 1 right, 2 left."""

    def __init__(self, grid: Grid) -> None:
        self.volume = Volume(np.zeros(grid.shape, np.uint8), grid.affine)

    def add(self, labels: Volume, is_left: np.ndarray) -> None:
        is_new = (labels.data > 0) & (self.volume.data == 0)
        self.volume.data[is_new] = 1 + is_left[is_new]


def is_in_fluid(
    tissues: Tissues, native_mm: np.ndarray, template_classes: np.ndarray
) -> np.ndarray:
    """For points with these tissues in the template. Cortex keeps its labels in a sulcus."""
    is_fluid = sample_at(tissues.in_box(Tissue.CSF), native_mm) > 0.5
    return is_fluid & (template_classes != Tissue.CORTEX) & (template_classes != 0)


def atlases_in_native(
    anatomy: Anatomy, tissues: Tissues, template: Template
) -> Iterator[NativeAtlas]:
    grid = anatomy.native.head.grid
    carried = carry_atlases(template, grid, np.eye(4), anatomy.warp, tissues)
    for level, labels, is_left in carried:
        rows = sided_rows(replace(level, labels=labels.data), is_left)[1]
        n_voxels = np.bincount(rows, minlength=2 * len(level.regions))
        yield NativeAtlas(level, labels, is_left, n_voxels)


def carry_atlases(
    template: Template,
    grid: Grid,
    to_native: np.ndarray,
    warp: Warp,
    tissues: Tissues | None,
) -> Iterator[tuple[Parcellation, Volume, np.ndarray]]:
    """Each level on `grid`, with whether each of its voxels is on the left.

    An atlas's levels are carried as one image, so its regions stay nested.
    """

    def from_template(points_mm: np.ndarray) -> np.ndarray:
        return apply_affine(np.linalg.inv(to_native), warp.fixed_to_moving(points_mm))

    box, inner = _box_around_brain(template, grid, from_template)
    native_mm = apply_affine(to_native, inner.points_mm())
    resampler = Resampler.at(template.grid, inner, warp.moving_to_fixed(native_mm))
    usual = resampler.labels(template.tissues.data).data.ravel()
    is_fluid = is_in_fluid(tissues, native_mm, usual) if tissues else np.zeros(len(usual), bool)
    is_fluid = is_fluid.reshape(inner.shape)
    for _, group in groupby(template.parcellations, lambda parcellation: parcellation.atlas):
        levels = list(group)
        classes, examples = _finest_classes(levels, template.is_left)
        carried = without_strays(modal_smooth(resampler.labels(classes).data) * ~is_fluid, inner)
        example_points_mm = _voxel_points_mm(template.grid, _central_voxels(classes, template.grid))
        _place_missing(
            carried, apply_affine(inner.world_to_voxel, from_template(example_points_mm))
        )

        def decode(
            values: np.ndarray, carried: np.ndarray = carried, at: np.ndarray = examples
        ) -> np.ndarray:
            whole = np.zeros(grid.shape, values.dtype)
            whole[box] = np.insert(values.ravel()[at], 0, 0)[carried]
            return whole

        is_left = decode(template.is_left)
        for level in levels:
            yield level, Volume(decode(level.labels), grid.affine), is_left


def modal_smooth(labels: np.ndarray) -> np.ndarray:
    """Each voxel takes the commonest label of itself and its six neighbours, as in AFNI.

    A tie leaves it as it is, and a label that would lose over half of its voxels keeps them all.
    """
    padded = np.pad(labels, 1, mode="edge")
    shifts = [
        np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1] for axis in range(3) for step in (1, -1)
    ]
    at_border = np.any([shift != labels for shift in shifts], axis=0)
    votes = np.array([values[at_border] for values in (labels, *shifts)])
    counts = np.array([(votes == vote).sum(axis=0, dtype=np.int8) for vote in votes])
    smoothed = labels.copy()
    smoothed[at_border] = votes[counts.argmax(axis=0), np.arange(votes.shape[1])]
    before = np.bincount(labels.ravel())
    kept = np.bincount(labels[labels == smoothed], minlength=len(before))
    return np.where((2 * kept < before)[labels], labels, smoothed)


def without_strays(labels: np.ndarray, grid: Grid) -> np.ndarray:
    """A speck that lies apart from its region takes the commonest label around it."""
    pieces = measure.label(labels)
    sizes = np.bincount(pieces.ravel())
    owners = np.zeros(len(sizes), labels.dtype)
    owners[pieces] = labels
    largest = np.zeros(labels.max() + 1, int)
    np.maximum.at(largest, owners, sizes)
    is_small = sizes * grid.voxel_volume_mm3 <= _LARGEST_STRAY_MM3
    is_stray = (is_small & (sizes <= _LARGEST_STRAY_SHARE * largest[owners]) & (owners > 0))[pieces]
    known = np.pad(np.where(is_stray, -1, labels), 1)
    around = np.argwhere(is_stray)[:, None] + list(product(range(3), repeat=3))
    votes = known[*np.moveaxis(around, 2, 0)]
    counts = np.sum(votes[:, :, None] == votes[:, None], axis=2) * (votes >= 0)
    mended = labels.copy()
    mended[is_stray] = np.maximum(votes[np.arange(len(votes)), counts.argmax(axis=1)], 0)
    return mended


def _finest_classes(
    levels: list[Parcellation], is_left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A number from 1 for each mix of side and labels, and for each a flat index of one voxel."""
    voxels = np.flatnonzero(np.any([level.labels > 0 for level in levels], axis=0))
    codes = is_left.ravel()[voxels].astype(np.int64)
    for level in levels:
        labels = level.labels.ravel()[voxels]
        _, firsts, codes = np.unique(
            codes * (int(labels.max()) + 1) + labels, return_index=True, return_inverse=True
        )
    classes = np.zeros(is_left.shape, np.int32)
    classes.ravel()[voxels] = codes + 1
    return classes, voxels[firsts]


def _central_voxels(classes: np.ndarray, grid: Grid) -> np.ndarray:
    """For each class, the flat index of its own voxel that is nearest to its centre."""
    voxels = np.flatnonzero(classes)
    codes, points_mm = classes.ravel()[voxels] - 1, _voxel_points_mm(grid, voxels)
    centres_mm = np.array([np.bincount(codes, axis) for axis in points_mm.T]).T
    centres_mm = centres_mm / np.bincount(codes)[:, None]
    order = np.lexsort((np.linalg.norm(points_mm - centres_mm[codes], axis=1), codes))
    return voxels[order[np.unique(codes[order], return_index=True)[1]]]


def _voxel_points_mm(grid: Grid, voxels: np.ndarray) -> np.ndarray:
    indices = np.column_stack(np.unravel_index(voxels, grid.shape)).astype(np.float32)
    return apply_affine(grid.affine, indices)


def _place_missing(classes: np.ndarray, places: np.ndarray) -> None:
    """A class that no voxel centre hits takes the nearest voxel that another can spare."""
    counts = np.bincount(classes.ravel(), minlength=len(places) + 1)
    for code in np.flatnonzero(counts[1:] == 0) + 1:
        corners = np.floor(places[code - 1]).astype(int) + list(product((0, 1), repeat=3))
        for voxel in corners[np.argsort(np.linalg.norm(corners - places[code - 1], axis=1))]:
            if (voxel >= 0).all() and (voxel < classes.shape).all() and counts[classes[*voxel]] > 1:
                counts[classes[*voxel]] -= 1
                classes[*voxel], counts[code] = code, 1
                break


def _box_around_brain(
    template: Template, grid: Grid, from_template: PointMap
) -> tuple[tuple[slice, ...], Grid]:
    """Only there is it worth following the warp."""
    labelled = np.any(
        [template.brain_mask.data, *(p.labels for p in template.parcellations)], axis=0
    )
    points_mm = from_template(mask_points_mm(template.head.with_data(labelled))[::7])
    voxels, margin = apply_affine(grid.world_to_voxel, points_mm), _MARGIN_MM / grid.voxel_size_mm
    first = np.clip(np.floor(voxels.min(axis=0) - margin), 0, np.array(grid.shape) - 1).astype(int)
    stop = np.clip(np.ceil(voxels.max(axis=0) + margin), first + 1, grid.shape).astype(int)
    return tuple(map(slice, first, stop)), grid.subgrid(first, stop - first)
