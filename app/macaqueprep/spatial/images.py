"""Voxel grids, and the arrays that live on them."""

import hashlib
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


@dataclass(frozen=True, eq=False)
class Grid:
    """A 3-D lattice. `affine` maps voxel indices to world millimetres."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def voxel_size_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def world_to_voxel(self) -> np.ndarray:
        return np.linalg.inv(self.affine)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)

    def has_voxels_of(self, other: "Grid") -> bool:
        """In any order of the axes, which an editor may change."""
        to_own = self.world_to_voxel @ other.affine
        is_on_lattice = np.abs(to_own - np.rint(to_own)).max() < 0.02
        centre = to_own[:3] @ [*(np.array(other.shape) - 1) / 2, 1]
        return bool(
            is_on_lattice
            and np.allclose(np.abs(to_own[:3, :3]) @ other.shape, self.shape, atol=0.5)
            and np.allclose(centre, (np.array(self.shape) - 1) / 2, atol=0.1)
        )

    def points_mm(self) -> np.ndarray:
        """Every voxel centre, as (N, 3) in C order."""
        i, j, k = (
            (np.arange(size)[:, None] * self.affine[:3, axis]).astype(np.float32)
            for axis, size in enumerate(self.shape)
        )
        origin = self.affine[:3, 3].astype(np.float32)
        # Whole rows at a time: numpy is slow along an axis of only three.
        rows = ((i + origin)[:, None] + j).reshape(-1, 3)
        return (np.tile(rows, len(k)) + k.ravel()).reshape(-1, 3)

    def nearest_voxels(self, points_mm: np.ndarray) -> tuple[np.ndarray, ...]:
        """As an index into an array on this grid. Past the grid, the edge's."""
        to_voxel = self.world_to_voxel
        voxels = np.rint(points_mm @ to_voxel[:3, :3].T + to_voxel[:3, 3]).astype(np.intp)
        return tuple(voxels.clip(0, np.array(self.shape) - 1).T)

    def with_voxel_size(self, size_mm: float | np.ndarray) -> "Grid":
        """A grid with the same axes, centre and extent, and other voxels."""
        step = size_mm / self.voxel_size_mm
        shape = np.maximum(np.round(np.array(self.shape) / step), 1).astype(int)
        return self.subgrid((np.array(self.shape) - 1 - (shape - 1) * step) / 2, shape, step)

    def subgrid(
        self, first_voxel: np.ndarray, shape: np.ndarray, step: float | np.ndarray = 1.0
    ) -> "Grid":
        """A parallel grid, with its first voxel and its step given in this grid's voxels."""
        to_parent = np.eye(4)
        to_parent[:3, :3] *= step
        to_parent[:3, 3] = first_voxel
        return Grid(tuple(int(size) for size in shape), self.affine @ to_parent)


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3-D image, mask or label map."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine)

    def with_data(self, data: np.ndarray) -> "Volume":
        return Volume(data, self.affine)


@dataclass(frozen=True, eq=False)
class Series:
    """A 4-D image. `frames` is float32 (time, i, j, k), so each frame is contiguous."""

    frames: np.ndarray
    affine: np.ndarray

    @property
    def grid(self) -> Grid:
        return Grid(self.frames.shape[1:], self.affine)

    def __len__(self) -> int:
        return len(self.frames)


def mask_points_mm(mask: Volume) -> np.ndarray:
    """The centres of a mask's voxels, as (N, 3) in C order."""
    return (np.argwhere(mask.data) @ mask.affine[:3, :3].T + mask.affine[:3, 3]).astype(np.float32)


def mask_centre_mm(mask: Volume) -> np.ndarray:
    counts = (np.count_nonzero(mask.data, axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    centre = [own @ np.arange(len(own)) / own.sum() for own in counts]
    return mask.affine[:3] @ [*centre, 1]


def mask_volume_ml(mask: Volume) -> float:
    return int(np.count_nonzero(mask.data)) * mask.grid.voxel_volume_mm3 / 1000


def mask_bounds(mask: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last voxel index that a mask reaches along each axis."""
    (box,) = ndimage.find_objects(mask.data.astype(bool).view(np.uint8))
    return np.array([axis.start for axis in box]), np.array([axis.stop - 1 for axis in box])


def mask_box(mask: Volume, margin_voxels: np.ndarray) -> tuple[tuple[slice, ...], Grid]:
    """The index and the grid of a box around the mask. Its margin ends where the image does."""
    first, last = mask_bounds(mask)
    first = np.maximum(first - margin_voxels, 0)
    end = np.minimum(last + margin_voxels + 1, mask.data.shape)
    return tuple(map(slice, first, end)), mask.grid.subgrid(first, end - first)


def grid_around(mask: Volume, margin_mm: float, voxel_size_mm: float) -> Grid:
    """A grid parallel to the mask's that covers it and a margin, even past the mask's grid."""
    first, last = mask_bounds(mask)
    margin = np.ceil(margin_mm / mask.grid.voxel_size_mm - 1e-3)
    box = mask.grid.subgrid(first - margin, last - first + 1 + 2 * margin)
    return box.with_voxel_size(voxel_size_mm)


def upright_grid(points_mm: np.ndarray, margin_mm: float, voxel_size_mm: float) -> Grid:
    """An RAS grid over the points and a margin. Voxel faces pass through the origin."""
    low = np.floor((points_mm.min(axis=0) - margin_mm) / voxel_size_mm)
    high = np.ceil((points_mm.max(axis=0) + margin_mm) / voxel_size_mm)
    unit = Grid((1, 1, 1), np.diag([voxel_size_mm] * 3 + [1.0]))
    return unit.subgrid(low + 0.5, high - low)


def dilate(mask: Volume, radius_mm: float) -> Volume:
    if not mask.data.any():
        return mask
    box, _ = mask_box(mask, np.ceil(radius_mm / mask.grid.voxel_size_mm).astype(int) + 1)
    # Squared distances, axis by axis. Within a short reach this is far quicker than scipy's.
    squares_mm2 = np.where(mask.data[box], np.float32(0), np.float32(np.inf))
    for size_mm in mask.grid.voxel_size_mm[::-1]:
        given = np.ascontiguousarray(squares_mm2.transpose(2, 0, 1))
        squares_mm2 = given.copy()
        for lag in range(1, int((radius_mm + 1e-3) / size_mm) + 1):
            further = given + np.float32(lag * size_mm) ** 2
            np.minimum(squares_mm2[lag:], further[:-lag], out=squares_mm2[lag:])
            np.minimum(squares_mm2[:-lag], further[lag:], out=squares_mm2[:-lag])
    grown = np.zeros(mask.data.shape, bool)
    grown[box] = squares_mm2 <= (radius_mm + 1e-3) ** 2
    return mask.with_data(grown)


def largest_piece(mask: np.ndarray) -> np.ndarray:
    pieces, _ = ndimage.label(mask)
    return pieces == np.bincount(pieces.ravel())[1:].argmax() + 1


def without_outermost(mask: np.ndarray) -> np.ndarray:
    """Without the voxels on the faces of its grid."""
    return np.pad(mask[1:-1, 1:-1, 1:-1], 1)


def over_local_mean(image: Volume, within: np.ndarray, sigma_mm: float) -> np.ndarray:
    """Each voxel over the Gaussian mean of those around it that lie within a mask."""
    total, weight = (
        smooth(image.with_data(d), sigma_mm).data for d in (image.data * within, within)
    )
    return image.data * weight / np.maximum(total, 1e-20)


def smooth(volume: Volume, sigma_mm: float | np.ndarray) -> Volume:
    from macaqueprep.spatial.gaussian import gaussian_filter  # the calling process loads no numba

    return volume.with_data(gaussian_filter(volume.data, sigma_mm / volume.grid.voxel_size_mm))


def array_digest(*arrays: np.ndarray) -> str:
    """SHA-256 of their bytes, one after another and each in C order."""
    digest = hashlib.sha256()
    for data in arrays:
        digest.update(np.ascontiguousarray(data).data)
    return digest.hexdigest()
