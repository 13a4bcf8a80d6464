"""Telling whether part of a brain has wrapped round the field of view, and rolling it back.

A cropped brain ends at the edge of its scan. A wrapped one goes on at the opposite edge, so the
first and the last slice look like neighbours. It can be rolled back by whole voxels if the head's
two ends are apart. If they lie on one another (a fold-over), no voxel can be told from its overlay.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from macaqueprep.records.details import ScanDetails
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Grid, Series, Volume, mask_centre_mm, mask_points_mm, smooth
from macaqueprep.spatial.pose import Pose, refine_pose
from macaqueprep.spatial.transforms import apply_affine

_AXES = (0, 1, 2)

_MOST_POINTS = 100_000
_LEAST_SHARE = 0.002  # of the brain past an edge; a pose is no more exact than that
_LEAST_SHARE_TOLD = 0.01  # less is the tip of the brainstem, or the pose's error
_END_SHARE = 0.005  # of the brain at each end, which the pose may misplace
_DETAIL_MM = 2.0  # coarser structure is alike in slices that are far apart
_DETAIL_VOXELS = 2.0  # finer structure is mostly noise
_MIRROR_DEPTH_MM = 4.0
_MOST_MIRRORED_SHARE = 0.25  # a scan that crops this much off one side has not cropped both
_RIM_MM = 3.0
_LEAST_PIXELS = 50
_LEAST_CONTINUITY = 0.25  # in r. Neighbouring slices reach 0.6 to 0.9, and cropped ends about 0.
_QUIET_MM = 1.0  # smoothing within each slice, or noise would hide a step between two
_LEAST_STEP = 1.5  # of the change between two slices, over that between their neighbours
_MOST_AIR = 0.3  # of the brain's brightness, in all but the brightest 2% of a slice
_LEAST_SCORE = 0.33  # of a pose; under it, there is no brain to speak of
_ROOM_MM = 10.0  # beside the brain, for its pose to move in


@dataclass(frozen=True)
class Roll:
    """Voxels that do not cross an edge keep their place in the world. Nothing is interpolated."""

    first_voxel: tuple[int, ...] = (0, 0, 0)  # of the unwrapped grid, in the raw grid's indices

    def __bool__(self) -> bool:
        return any(self.first_voxel)

    @classmethod
    def from_details(cls, details: ScanDetails) -> "Roll":
        """The roll that a scan's quality record holds, which for most scans is none."""
        return cls(tuple(details.unwrapped_first_voxel or (0, 0, 0)))

    def record_in(self, details: ScanDetails) -> None:
        if self:
            details.unwrapped_first_voxel = list(self.first_voxel)

    def unwrapped_grid(self, raw: Grid) -> Grid:
        return raw.subgrid(np.array(self.first_voxel), np.array(raw.shape)) if self else raw

    def unwrap(self, raw: Volume) -> Volume:
        if not self:
            return raw
        data = np.roll(raw.data, np.negative(self.first_voxel), _AXES)
        return Volume(data, self.unwrapped_grid(raw.grid).affine)

    def unwrap_series(self, raw: Series) -> Series:
        if not self:
            return raw
        frames = large_arrays.zeros(raw.frames.shape)
        for frame, wrapped in zip(frames, raw.frames, strict=True):
            frame[:] = np.roll(wrapped, np.negative(self.first_voxel), _AXES)
        return Series(frames, self.unwrapped_grid(raw.grid).affine)

    def rewrap(self, unwrapped: Volume) -> Volume:
        """Back on the raw grid, where it overlays on the raw file."""
        return Roll(tuple(-index for index in self.first_voxel)).unwrap(unwrapped)

    def unwrap_points(self, points_mm: np.ndarray, raw: Grid) -> np.ndarray:
        """Where the tissue that is seen at these points of the raw scan truly lies."""
        if not self:
            return points_mm
        voxels = apply_affine(raw.world_to_voxel, points_mm) + 0.5
        is_seen = ((voxels >= 0) & (voxels < raw.shape)).all(axis=1, keepdims=True)
        moved_voxels = (voxels - self.first_voxel) // raw.shape * raw.shape * is_seen
        return (points_mm - moved_voxels @ raw.affine[:3, :3].T).astype(points_mm.dtype)


NO_ROLL = Roll()


@dataclass(frozen=True, eq=False)
class WrapAround:
    axes: tuple[int, ...]
    share: float  # of the brain, that shows at the other side
    coverage: float  # the share of the brain that the raw scan has in its place
    roll: Roll | None  # None if the wrapped part may lie on other tissue
    pose: Pose  # of the whole brain, about its larger part

    def describe(self, name: str) -> str:
        axes = " and ".join("ijk"[axis] for axis in self.axes)
        return (
            f"{name} has wrap-around along {axes}: {100 * self.share:.2g}% of the brain shows at "
            "the other side of the field of view."
        )


def find_wrap_around(
    scan: Volume,
    pose: Pose,
    targets: Mapping[str, Volume],
    brain_mask: Volume,
    *,
    fit_scale: bool,
    search: Callable[[Roll], Pose] | None = None,
) -> WrapAround | None:
    """`pose` places the targets' brain in the raw scan.

    If it is in doubt, give `search`, which finds the pose in the scan once that is rolled.
    """
    points_mm = mask_points_mm(brain_mask)
    points_mm = points_mm[:: len(points_mm) // _MOST_POINTS | 1]
    if search:
        pose = _pose_across_edges(scan, pose, mask_centre_mm(brain_mask), search)

    def brain_voxels(pose: Pose) -> np.ndarray:
        to_voxel = scan.grid.world_to_voxel @ pose.target_to_scan
        return np.rint(apply_affine(to_voxel, points_mm)).astype(int)

    voxels = brain_voxels(pose)
    axes = tuple(axis for axis in range(3) if _goes_on_past_the_edge(scan, voxels, axis))
    if not axes:
        return None
    target = {pose.weighting: targets[pose.weighting]}
    tiled = _tiled(scan, voxels, axes)
    pose = refine_pose(tiled, target, brain_mask, pose.target_to_scan, fit_scale)
    if pose.score < _LEAST_SCORE:
        return None
    voxels = brain_voxels(pose)
    is_past = (voxels < 0) | (voxels >= scan.data.shape)
    share = float(is_past[:, axes].any(axis=1).mean())
    starts = [_start_of_head(scan, voxels, axis) if axis in axes else 0 for axis in range(3)]
    roll = None if None in starts else Roll(tuple(start or 0 for start in starts))
    if share < (_LEAST_SHARE if roll else _LEAST_SHARE_TOLD):
        return None
    return WrapAround(axes, share, 1 - float(is_past.any(axis=1).mean()), roll or None, pose)


def _pose_across_edges(
    scan: Volume, pose: Pose, centre_mm: np.ndarray, search: Callable[[Roll], Pose]
) -> Pose:
    """A brain that is cut near its middle has two rival poses, and after half a roll only one."""
    shape = np.array(scan.data.shape)
    is_joined = [_likeness_of_ends(scan, axis) >= _LEAST_CONTINUITY for axis in range(3)]
    if not any(is_joined):
        return pose
    other = search(Roll(tuple((shape // 2 * is_joined).tolist())))
    if other.score + other.margin <= pose.score + pose.margin:
        return pose
    centre = apply_affine(scan.grid.world_to_voxel @ other.target_to_scan, centre_mm)
    matrix = other.target_to_scan.copy()
    matrix[:3, 3] -= scan.affine[:3, :3] @ ((centre + 0.5) // shape * shape * is_joined)
    return replace(other, target_to_scan=matrix)


def _goes_on_past_the_edge(scan: Volume, brain_voxels: np.ndarray, axis: int) -> bool:
    size, along = scan.data.shape[axis], brain_voxels[:, axis]
    for edge, is_past in ((0, along < 0), (size - 1, along >= size)):
        if is_past.mean() < _LEAST_SHARE:
            continue
        section = _shadow(scan, brain_voxels[abs(along - edge) <= 1], axis)
        continuity = _likeness_of_ends(scan, axis, section)
        if is_past.mean() < _MOST_MIRRORED_SHARE:
            # The two sides of a head are alike at every depth, and a wrapped head only at its cut.
            continuity -= max(_likeness_of_ends(scan, axis, section, _MIRROR_DEPTH_MM), 0)
        if continuity >= _LEAST_CONTINUITY:
            return True
    return False


def _shadow(scan: Volume, voxels: np.ndarray, axis: int) -> np.ndarray:
    """The pixels of a slice across `axis` that lie at or near these voxels."""
    shape, sizes_mm = np.delete(scan.data.shape, axis), np.delete(scan.grid.voxel_size_mm, axis)
    is_far = np.ones(shape, bool)
    is_far[tuple((np.delete(voxels, axis, 1) % shape).T)] = False
    if is_far.all():
        return ~is_far
    return ndimage.distance_transform_edt(is_far, sizes_mm) <= _RIM_MM


def _likeness_of_ends(
    scan: Volume, axis: int, within: np.ndarray | None = None, depth_mm: float = 0.0
) -> float:
    """The correlation of fine detail between the two slices at this depth from the edges."""
    slices, sizes_mm = np.moveaxis(scan.data, axis, 0), scan.grid.voxel_size_mm
    within = np.ones(slices.shape[1:], bool) if within is None else within
    depth = int(np.ceil(depth_mm / sizes_mm[axis]))
    if within.sum() < _LEAST_PIXELS or len(slices) < 4 * (depth + 1):
        return 0.0
    sigmas = np.maximum(_DETAIL_MM / np.delete(sizes_mm, axis), _DETAIL_VOXELS)

    def detail(index: int) -> np.ndarray:
        """Evened out, so that bright fat or an eye does not drown the brain."""
        image = ndimage.gaussian_filter(slices[index].astype(float), sigmas / 3)
        fine = image - ndimage.gaussian_filter(image, sigmas)
        spread = np.sqrt(ndimage.gaussian_filter(fine**2, sigmas))[within]
        values = fine[within] / (spread + 0.5 * spread.mean() + 1e-20)
        values -= values.mean()
        return values / (np.linalg.norm(values) + 1e-20)

    # Some scanners leave the outermost slice blank.
    first = int(np.ptp(slices[0]) == 0)
    last = -1 - int(np.ptp(slices[-1]) == 0)
    return float(detail(first + depth) @ detail(last - depth))


def _tiled(scan: Volume, brain_voxels: np.ndarray, axes: tuple[int, ...]) -> Volume:
    """The scan, repeated along these axes as far as the brain reaches."""
    room = np.ceil(_ROOM_MM / scan.grid.voxel_size_mm).astype(int)
    before = room - brain_voxels.min(axis=0)
    after = room + brain_voxels.max(axis=0) - scan.data.shape
    widths = np.column_stack([before, after]).clip(0) * np.isin(range(3), axes)[:, None]
    data = np.pad(scan.data, widths, "wrap")
    return Volume(data, scan.grid.subgrid(-widths[:, 0], np.array(data.shape)).affine)


def _start_of_head(scan: Volume, brain_voxels: np.ndarray, axis: int) -> int | None:
    """The slice from which one field of view holds the head whole, if there is one.

    Between the brain's two ends, the head must stop: in air, or at a step where the scan was cut
    before it was shifted. A step inside the brain is the edge of something that lies on it.
    """
    size = scan.data.shape[axis]
    low, high = np.quantile(brain_voxels[:, axis], [_END_SHARE, 1 - _END_SHARE]).astype(int)
    starts = np.arange(high - size + 1, low + 1)
    if not len(starts):
        return None
    quiet = smooth(scan, _QUIET_MM * (np.arange(3) != axis))
    slices = np.moveaxis(quiet.data, axis, 0)[:, _shadow(scan, brain_voxels, axis)]
    changes = np.abs(slices - np.roll(slices, 1, axis=0)).mean(axis=1)
    inside = np.arange(low + 1, high + 1) % size
    usual = np.median([np.roll(changes, n) for n in (-3, -2, -1, 1, 2, 3)], axis=0)
    steps = changes / np.maximum(usual, 0.5 * np.median(changes[inside]) + 1e-20)
    # An overlay's edge is a lasting change, and the fissure between the hemispheres is not.
    lasting = np.abs(np.roll(slices, -2, axis=0) - np.roll(slices, 3, axis=0)).mean(axis=1)
    if (steps * (lasting > changes))[inside].max() >= _LEAST_STEP:
        return None
    if steps[starts % size].max() >= _LEAST_STEP:
        return int(starts[steps[starts % size].argmax()])
    brain_level = np.median(scan.data[tuple((brain_voxels % scan.data.shape).T)])
    brightest = np.percentile(slices[starts % size], 98, axis=1)
    in_air = starts[brightest < _MOST_AIR * brain_level]
    return int(in_air[len(in_air) // 2]) if len(in_air) else None
