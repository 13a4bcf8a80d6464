"""Placing a later scan of an animal on its anatomy, rigidly: an MRI with implants, or a CT."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from macaqueprep.anat.averaging import Aligner
from macaqueprep.errors import InputError
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.greedy_engine import Metric
from macaqueprep.spatial.images import Volume, dilate, mask_points_mm, upright_grid
from macaqueprep.spatial.pose import Pose, find_pose, invert_contrast, refine_pose
from macaqueprep.spatial.registration import register_linear
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import antialias, downsample, points_inside, resample
from macaqueprep.spatial.transforms import apply_affine, mean_apart_mm

_MARGIN_MM, _SKULL_MM = 14.0, 4.0
_AIR_HU, _DENSEST_BONE_HU = -1000.0, 1200.0  # metal is far denser, and is cut off there
_LEAST_SCORE, _LEAST_MARGIN = 0.33, 0.06
_LEAST_MATCH: dict[Metric, float] = {"correlation": 0.7, "information": 0.55}
_MOST_SIZE_ERROR, _SKULL_RADIUS_MM = 0.04, 35.0
_LEAST_ERROR_MM, _MOST_ERROR_MM = 0.1, 1.0
_ADVICE = "Check that it shows this animal's whole brain, and check its voxel size."


@dataclass(frozen=True, eq=False)
class Alignment:
    anatomy_to_scan: np.ndarray
    error_mm: float  # from how the fits of the front and the back differ, and from its size
    match: float  # the correlation of fine detail; for a CT, of the skull's outline
    are_sides_checked: bool


def is_in_hounsfield_units(scan: Volume) -> bool:
    return bool(np.percentile(scan.data[::3, ::3, ::3], 5) < _AIR_HU / 2)


class LaterScans:
    """`head` is corrected for coil bias, and `upright_to_head` turns it like the template."""

    def __init__(
        self,
        head: Volume,
        brain_mask: Volume,
        upright_to_head: np.ndarray,
        options: RegistrationOptions,
    ) -> None:
        self._head, self._to_head, self._options = head, upright_to_head, options
        self._brain_mm = apply_affine(np.linalg.inv(upright_to_head), mask_points_mm(brain_mask))
        grid = upright_grid(self._brain_mm, _MARGIN_MM, 1.0)
        self._upright = resample(antialias(head, 1.0), grid, upright_to_head)
        self._mask = resample(brain_mask, grid, upright_to_head, "mask")

    def align_mri(self, scan: Volume, is_quick: bool = False) -> Alignment:
        """Raises `InputError` unless it is the same brain, at one size and with the same sides."""
        upright, mask = self._upright, self._mask
        looks = {"alike": upright, "inverted": invert_contrast(upright, mask)}
        pose = self._pose(scan, looks, is_quick)
        metric: Metric = "correlation" if pose.weighting == "alike" else "information"
        aligner = Aligner(self._head, self._to_head, mask, self._options)
        aligned = aligner.align(scan, pose, pose.weighting == "alike")
        match = aligned.match
        if match.correlation < _LEAST_MATCH[metric]:
            raise InputError(
                f"Its folds correlate only {match.correlation:.2f} with the anatomy's. {_ADVICE}"
            )
        if match.is_mirrored:
            raise InputError(
                "It is the mirror image of the anatomy, so left and right are swapped in one of "
                "the two. Check both against a marker or the chamber, and mend that header."
            )
        size_error_mm = _size_error_mm(match.size)
        to_scan = aligned.reference_to_scan @ self._to_head
        flat = correct_bias(scan, mask, to_scan)
        stretched = register_linear(
            upright, mask, flat, to_scan, self._options, metric, rigid=False
        )
        size_error_mm = max(size_error_mm, mean_apart_mm(stretched, to_scan, self._brain_mm[::50]))
        error_mm = float(np.hypot(self._error_mm(flat, mask, to_scan, metric), size_error_mm))
        return Alignment(aligned.reference_to_scan, error_mm, match.correlation, True)

    def align_ct(self, scan: Volume) -> Alignment:
        """By the skull, which is dark in an MRI. It is too symmetric to tell the sides."""
        upright, mask = self._upright, self._mask
        small = downsample(scan.with_data(_as_hounsfield(scan.data)), 0.6)
        region = dilate(mask, _SKULL_MM)
        darkness = 1 - np.clip(upright.data / np.median(upright.data[mask.data]), 0, 1)
        skull = {"skull": upright.with_data(darkness * region.data * ~mask.data)}
        bone = small.with_data(small.data.clip(0))
        pose = self._pose(bone, skull, False)
        scaled = refine_pose(bone, skull, mask, pose.target_to_scan, fit_scale=True)
        size_error_mm = _size_error_mm(float(np.cbrt(np.linalg.det(scaled.target_to_scan))))
        positive, start = small.with_data(small.data - _AIR_HU), pose.target_to_scan
        to_scan = register_linear(upright, region, positive, start, self._options, "information")
        error_mm = self._error_mm(positive, region, to_scan, "information")
        error_mm = float(np.hypot(error_mm, size_error_mm))
        return Alignment(to_scan @ np.linalg.inv(self._to_head), error_mm, pose.score, False)

    def _pose(self, scan: Volume, looks: dict[str, Volume], is_quick: bool) -> Pose:
        n_threads = self._options.n_threads
        pose = find_pose(
            scan, looks, self._mask, fit_scale=False, n_threads=n_threads, is_quick=is_quick
        )
        if pose.score < _LEAST_SCORE or pose.margin < _LEAST_MARGIN:
            raise InputError(
                f"No place in it clearly fits the brain (a score of {pose.score:.2f}, and a lead "
                f"of {pose.margin:.2f}). {_ADVICE} For a CT, give --ct."
            )
        return pose

    def _error_mm(self, scan: Volume, region: Volume, to_scan: np.ndarray, metric: Metric) -> float:
        """Over the part of the brain that the scan shows."""
        seen_mm = self._brain_mm[::50][points_inside(scan.grid, self._brain_mm[::50], to_scan)]
        is_front = region.grid.points_mm()[:, 1] > np.median(seen_mm[:, 1])
        front, back = (
            register_linear(self._upright, half, scan, to_scan, self._options, metric)
            for part in (is_front, ~is_front)
            for half in [region.with_data(region.data & part.reshape(region.data.shape))]
        )
        error_mm = mean_apart_mm(front, back, seen_mm) / 2
        if error_mm > _MOST_ERROR_MM:
            raise InputError(
                f"The front and the back of the head fit in places that are {2 * error_mm:.1f} mm "
                f"apart, so one of the scans is distorted. {_ADVICE}"
            )
        return max(error_mm, _LEAST_ERROR_MM)


def _size_error_mm(size: float) -> float:
    """What a wrong size does to a point on the skull, where a chamber is."""
    if abs(size - 1) > _MOST_SIZE_ERROR:
        raise InputError(
            f"Its brain is {size:.2f} times as long as the anatomy's. Check its voxel size, and "
            "that it is this animal at about the same age."
        )
    return abs(size - 1) * _SKULL_RADIUS_MM


def _as_hounsfield(data: np.ndarray) -> np.ndarray:
    """From air to dense bone. Cone-beam scanners and converters use other scales."""
    sample = ndimage.median_filter(data[::3, ::3, ::3], 3)
    sample = sample[sample > sample.min()] if np.ptp(sample) else sample  # without any padding
    sample = np.minimum(sample, np.percentile(sample, 90))
    is_body = sample > threshold_otsu(sample)
    if is_body.all() or not is_body.any():
        raise InputError("It shows no head in air.")
    air, tissue = np.median(sample[~is_body]), np.median(sample[is_body])
    return np.clip((data - tissue) * (-_AIR_HU / (tissue - air)), _AIR_HU, _DENSEST_BONE_HU)
