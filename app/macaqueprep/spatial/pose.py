"""Finding where a brain lies in a scan, and which way it faces, from the image alone.

Images are reduced to local contrast, which neither coil bias nor the intensity scale changes. Each
candidate rotation is tried at every translation by FFT; the best are then refined. Only rotations
are searched: a mirror image would swap the hemispheres, and nothing could show it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, optimize
from scipy.spatial.transform import Rotation

from macaqueprep.records.details import Orientation
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Volume, dilate, mask_centre_mm, mask_points_mm, smooth
from macaqueprep.spatial.resampling import downsample, points_inside, resample
from macaqueprep.spatial.similarity import BRAIN_RADIUS_MM
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.spatial.transforms import (
    affine_about,
    apply_affine,
    axis_rotations,
    mean_apart_mm,
    nearest_axis_rotation,
    rotation_angle_deg,
    voxel_frame,
)

_FINE_MM = 2.0
_COARSE_MM = 3.5
_NEIGHBOURHOOD_MM = 4.0  # a wider Gaussian lets the outline of the head drown that of the brain
_RIM_MM = 3.0  # takes in the dark skull, the strongest edge in any contrast
# Floors under the local SD keep flat tissue and empty air from being blown up into texture.
_FLOOR_OF_LOCAL_MEAN = 0.04
_FLOOR_OF_BRIGHT_LEVEL = 0.02
_OUTSIDE_DIMMING = 0.3  # muscle and fat are dark beside the brain in T2-weighted scans and EPI

_USUAL_PITCHES_DEG = (-30, -15, 0, 15, 30)
_TILT_STEP_DEG = 22.5  # refinement recovers the 20 degrees that can lie between such steps
_WIDE_SCALES = (0.78, 0.94, 1.12)  # linear size of infant to large adult brains, against NMT
_SCALE_LIMITS = (0.62, 1.35)
_N_REFINED_USUAL, _N_REFINED_WIDE, _N_REFINED_FINE = 16, 80, 5
_DISTINCT_MM = 8.0  # poses nearer than this on average are one answer, not rivals
# A usual pose this good and this far ahead makes the wide search pointless.
_DECISIVE_SCORE, _DECISIVE_MARGIN = 0.5, 0.15
_LEAST_SHARE_SEEN = 0.4  # a sliver of brain matches by chance, so its score is not scaled up
_SLAB_MM = 56.0  # a scan thinner than this may hold only part of the brain
_OVERHANG_MM = 25.0
_LEAST_ENERGY = 0.02  # mean squared contrast; keeps empty air from scoring by chance
_DIRECTIONS = ("LR", "PA", "IS")


@dataclass(frozen=True, eq=False)
class _Pattern:
    """What to look for at one resolution: a brain's local contrast, zero away from the brain."""

    volume: Volume
    centre_mm: np.ndarray
    offsets_mm: np.ndarray  # (N, 3), from the centre to each voxel of the brain and its rim
    values: np.ndarray  # (N,), with zero mean and unit length


def _local_contrast(volume: Volume, voxel_size_mm: float) -> Volume:
    small = downsample(volume, voxel_size_mm)
    mean = smooth(small, _NEIGHBOURHOOD_MM).data
    detail = small.data - mean
    spread = np.sqrt(smooth(small.with_data(detail**2), _NEIGHBOURHOOD_MM).data)
    bright = np.percentile(np.abs(small.data), 99)
    floor = _FLOOR_OF_LOCAL_MEAN * np.abs(mean) + _FLOOR_OF_BRIGHT_LEVEL * bright + 1e-20
    return small.with_data((detail / (spread + floor)).astype(np.float32))


def _make_pattern(head: Volume, brain_mask: Volume, voxel_size_mm: float) -> _Pattern:
    contrast = _local_contrast(head, voxel_size_mm)
    region = dilate(resample(brain_mask, contrast.grid, method="mask"), max(_RIM_MM, voxel_size_mm))
    values = contrast.data[region.data] - contrast.data[region.data].mean()
    values /= np.linalg.norm(values)
    data = np.zeros_like(contrast.data)
    data[region.data] = values
    centre_mm = mask_centre_mm(region)
    offsets_mm = (mask_points_mm(region) - centre_mm).astype(np.float32)
    return _Pattern(contrast.with_data(data), centre_mm, offsets_mm, values)


def invert_contrast(t1w: Volume, brain_mask: Volume) -> Volume:
    """A T1w made to look like a T2w or a BOLD EPI: bright fluid, dark white matter, dim scalp."""
    white = np.percentile(t1w.data[brain_mask.data], 98)
    level = np.clip(t1w.data / white, 0, 1)
    inverted = np.where(brain_mask.data, 1.5 - level, _OUTSIDE_DIMMING * level)
    return t1w.with_data(inverted.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Pose:
    target_to_scan: np.ndarray  # rotation, translation and, if searched, one scale
    weighting: str  # which of the targets matched
    score: float  # correlation of local contrast, over the part of the brain that is in the scan
    margin: float = 0.0  # lead over the best pose that puts the brain elsewhere

    @property
    def metrics(self) -> dict[str, float]:
        return {"pose_score": self.score, "pose_margin": self.margin}


def find_pose(
    scan: Volume,
    targets: Mapping[str, Volume],
    brain_mask: Volume,
    *,
    fit_scale: bool,
    n_threads: int = 1,
    is_quick: bool = False,
) -> Pose:
    """Place a known brain in `scan`. `targets` shows that brain in one or more contrasts.

    A quick search tries only the usual tilts.
    """
    search = _Search(scan, targets, brain_mask, fit_scale, n_threads)
    poses = search.run(_usual_tilts(), (1.0,), _N_REFINED_USUAL)
    best = search.conclude(poses)
    if is_quick or (best.score >= _DECISIVE_SCORE and best.margin >= _DECISIVE_MARGIN):
        return best
    scales = _WIDE_SCALES if fit_scale else (1.0,)
    return search.conclude(poses + search.run(_all_tilts(), scales, _N_REFINED_WIDE))


def refine_pose(
    scan: Volume,
    targets: Mapping[str, Volume],
    brain_mask: Volume,
    start: np.ndarray,
    fit_scale: bool,
) -> Pose:
    """The best pose near `start`. It has no rival, so its margin is its score."""
    search = _Search(scan, targets, brain_mask, fit_scale, n_threads=1)
    poses = search.refine([Pose(start, name, 0) for name in targets], len(targets))
    return search.conclude([max(poses, key=lambda pose: pose.score)])


def _usual_tilts() -> np.ndarray:
    return Rotation.from_rotvec(np.outer(_USUAL_PITCHES_DEG, [1, 0, 0]), degrees=True).as_matrix()


def _all_tilts() -> np.ndarray:
    """Tilts that, with the 24 axis rotations, cover every rotation evenly."""
    steps_deg = (np.arange(4) - 1.5) * _TILT_STEP_DEG
    vectors_deg = np.stack(np.meshgrid(steps_deg, steps_deg, steps_deg), axis=-1).reshape(-1, 3)
    # Each corner of the cube is nearer to another axis rotation, which covers it.
    vectors_deg = vectors_deg[np.abs(vectors_deg).sum(axis=1) < 90]
    return Rotation.from_rotvec(vectors_deg, degrees=True).as_matrix()


class _Search:
    def __init__(
        self,
        scan: Volume,
        targets: Mapping[str, Volume],
        brain_mask: Volume,
        fit_scale: bool,
        n_threads: int,
    ) -> None:
        scan = downsample(scan, _FINE_MM)
        self._fine, self._coarse = (
            _local_contrast(scan, _FINE_MM),
            _local_contrast(scan, _COARSE_MM),
        )
        small = {name: downsample(target, _FINE_MM) for name, target in targets.items()}
        self._fine_patterns = {n: _make_pattern(t, brain_mask, _FINE_MM) for n, t in small.items()}
        self._patterns = {n: _make_pattern(t, brain_mask, _COARSE_MM) for n, t in small.items()}
        self._fit_scale, self._n_threads = fit_scale, n_threads

    def run(self, tilts: np.ndarray, scales: Sequence[float], n_refined: int) -> list[Pose]:
        # Rotations start from the voxel axes, so the header's orientation has no say.
        frame = voxel_frame(self._coarse.grid)
        rotations = [frame @ turn @ tilt for turn in axis_rotations() for tilt in tilts]
        poses = []
        for name, pattern in self._patterns.items():
            for scale in scales:
                slider = _Slider(self._coarse, pattern, name, scale)
                poses += map_in_threads(slider.best_translation, rotations, self._n_threads)
        return self.refine(poses, n_refined)

    def refine(self, poses: list[Pose], n_refined: int) -> list[Pose]:
        poses = [
            _refine(pose, self._coarse, self._patterns[pose.weighting], self._fit_scale)
            for pose in self._best_distinct(poses, n_refined)
        ]
        return [
            _refine(pose, self._fine, self._fine_patterns[pose.weighting], self._fit_scale)
            for pose in self._best_distinct(poses, _N_REFINED_FINE)
        ]

    def _best_distinct(self, poses: list[Pose], count: int) -> list[Pose]:
        kept: list[Pose] = []
        for pose in sorted(poses, key=lambda pose: -pose.score):
            if not any(k.weighting == pose.weighting and self._same_place(k, pose) for k in kept):
                kept.append(pose)
            if len(kept) == count:
                break
        return kept

    def _same_place(self, first: Pose, second: Pose) -> bool:
        pattern = self._patterns[first.weighting]
        points = pattern.offsets_mm[::16] + pattern.centre_mm
        return mean_apart_mm(first.target_to_scan, second.target_to_scan, points) < _DISTINCT_MM

    def conclude(self, poses: list[Pose]) -> Pose:
        best = max(poses, key=lambda pose: pose.score)
        # Ranking counts a pose's brain outside the scan against it. The reported score does not,
        # or a slab could never score well. Nor does a rival gain by putting more brain in a slab.
        share = self._share_seen(best)
        rivals = (pose for pose in poses if not self._same_place(pose, best))
        rival_score = max((p.score / max(self._share_seen(p), share) for p in rivals), default=0)
        return replace(best, score=best.score / share, margin=best.score / share - rival_score)

    def _share_seen(self, pose: Pose) -> float:
        pattern = self._fine_patterns[pose.weighting]
        points = pattern.offsets_mm + pattern.centre_mm
        seen = points_inside(self._fine.grid, points, pose.target_to_scan)
        return max(float(np.linalg.norm(pattern.values[seen])), _LEAST_SHARE_SEEN)


class _Slider:
    """Slides a rotated pattern over the whole scan by FFT."""

    def __init__(self, scan: Volume, pattern: _Pattern, weighting: str, scale: float) -> None:
        scan = _with_room_beside_a_slab(scan)
        self._scan, self._pattern, self._weighting, self._scale = scan, pattern, weighting, scale
        reach_mm = scale * np.linalg.norm(pattern.offsets_mm, axis=1).max()
        self._reach = int(reach_mm / _COARSE_MM)
        side = 2 * self._reach + 1
        # Padding by the pattern's reach keeps a brain centred in the scan from wrapping around.
        self._shape = [fft.next_fast_len(max(n + self._reach, side), True) for n in scan.data.shape]
        self._spectrum = fft.rfftn(scan.data, self._shape)
        self._energy_spectrum = fft.rfftn(scan.data**2, self._shape)
        # The box runs backwards, which turns the FFT's convolution into a correlation.
        box = self._reach - np.indices((side,) * 3).reshape(3, -1).T
        self._box_mm = np.ascontiguousarray(box @ scan.affine[:3, :3].T, np.float32)

    def best_translation(self, rotation: np.ndarray) -> Pose:
        pattern, linear = self._pattern, rotation * self._scale
        box_to_pattern = affine_about(np.linalg.inv(linear), np.zeros(3), pattern.centre_mm)
        to_voxel = pattern.volume.grid.world_to_voxel @ box_to_pattern
        box = kernels.sample_linear(pattern.volume.data, self._box_mm, to_voxel)
        box *= kernels.inside_grid(np.array(pattern.volume.data.shape), self._box_mm, to_voxel)
        support = (box != 0).astype(np.float32)
        energy = self._correlate(support, self._energy_spectrum)
        energy = np.maximum(energy, _LEAST_ENERGY * support.sum())
        scores = self._correlate(box / np.linalg.norm(box), self._spectrum) / np.sqrt(energy)
        peak = np.unravel_index(np.argmax(scores), scores.shape)
        centre_mm = apply_affine(self._scan.affine, np.array(peak, float))
        matrix = affine_about(linear, pattern.centre_mm, centre_mm)
        return Pose(matrix, self._weighting, float(scores[peak]))

    def _correlate(self, box: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """The sum of the box times an image, with the box centred on each scan voxel in turn."""
        box_spectrum = fft.rfftn(box.reshape((2 * self._reach + 1,) * 3), self._shape)
        sums = fft.irfftn(box_spectrum * spectrum, self._shape)
        return sums[tuple(slice(self._reach, self._reach + n) for n in self._scan.data.shape)]


def _with_room_beside_a_slab(scan: Volume) -> Volume:
    """The brain's centre is looked for inside the scan, and a slab may not hold it."""
    extent_mm = scan.grid.voxel_size_mm * scan.data.shape
    room = np.where(extent_mm < _SLAB_MM, round(_OVERHANG_MM / _COARSE_MM), 0)
    data = np.pad(scan.data, np.column_stack([room, room]))
    return Volume(data, scan.grid.subgrid(-room, np.array(data.shape)).affine)


def _refine(pose: Pose, scan: Volume, pattern: _Pattern, fit_scale: bool) -> Pose:
    """Climb to the nearest maximum of the correlation between pattern and scan."""
    data = np.pad(scan.data, 1)  # past the edge, the scan reads as zero
    to_voxel = scan.grid.subgrid(-np.ones(3), np.array(data.shape)).world_to_voxel
    start = pose.target_to_scan @ affine_about(np.eye(3), np.zeros(3), pattern.centre_mm)

    def offsets_to_scan(step_mm: np.ndarray) -> np.ndarray:
        linear = Rotation.from_rotvec(step_mm[3:6] / BRAIN_RADIUS_MM).as_matrix()
        if fit_scale:
            linear = linear * np.exp(step_mm[6] / BRAIN_RADIUS_MM)
        return start @ affine_about(linear, np.zeros(3), step_mm[:3])

    def cost(step_mm: np.ndarray) -> float:
        matrix = to_voxel @ offsets_to_scan(step_mm)
        values = kernels.sample_linear(data, pattern.offsets_mm, matrix).astype(np.float64)
        return -100 * float(values @ pattern.values / (np.linalg.norm(values) + 1e-9))

    bounds: list[tuple[float, ...]] = [(-np.inf, np.inf)] * 6
    if fit_scale:
        scale = np.cbrt(np.linalg.det(start[:3, :3]))
        bounds.append(tuple(BRAIN_RADIUS_MM * np.log(np.array(_SCALE_LIMITS) / scale)))
    result = optimize.minimize(
        cost,
        np.zeros(len(bounds)),
        method="L-BFGS-B",
        bounds=bounds,
        options={"eps": 0.02, "maxiter": 25, "ftol": 1e-4},
    )
    matrix = offsets_to_scan(result.x) @ affine_about(np.eye(3), pattern.centre_mm, np.zeros(3))
    return Pose(matrix, pose.weighting, -result.fun / 100)


def describe_orientation(upright_to_scan: np.ndarray) -> Orientation:
    turn = nearest_axis_rotation(upright_to_scan[:3, :3])
    axes = np.abs(turn).argmax(axis=1).tolist()
    letters = "".join(_DIRECTIONS[axis][int(turn[row, axis] > 0)] for row, axis in enumerate(axes))
    # Sphinx position exchanges y and z, with any signs.
    position = "upright" if letters == "RAS" else "sphinx" if axes == [0, 2, 1] else "turned"
    return Orientation(position, letters, rotation_angle_deg(turn, upright_to_scan))
