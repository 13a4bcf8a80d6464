"""Simulated scans: a T1w, and a run with known motion, slice times and signals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.simulate.animal import Animal, Placement, coil_gain, voxel_positions, with_noise
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.templates.model import Template, Tissue

_T1W_MARGIN_MM = 8.0

_T1W_SNR = 30.0

_EPI_LEVELS = {
    Tissue.CSF: 1150,
    Tissue.CORTEX: 900,
    Tissue.SUBCORTEX: 800,
    Tissue.WHITE: 680,
    Tissue.VESSEL: 500,
}
# Iron oxide darkens tissue by its blood volume, which is least in white matter.
_MION_SHARES = {
    Tissue.CSF: 0.4,
    Tissue.CORTEX: 0.5,
    Tissue.SUBCORTEX: 0.55,
    Tissue.WHITE: 0.9,
    Tissue.VESSEL: 0.1,
}
_SCALP_LEVEL = 250  # where the T1w is as bright as the brain
_MASTER_VOXEL_MM = 0.75
_RUN_MARGIN_MM = 6.0
_NECK_MM = np.array([0.0, -15.0, -25.0])  # the head turns about this point


@dataclass(frozen=True, eq=False)
class SimulatedT1w:
    volume: Volume
    animal: Animal
    template_mm: np.ndarray  # (3, voxel): where each voxel truly lies in the template

    def true_labels(self, template_labels: np.ndarray) -> np.ndarray:
        """A mask or label map of the template, as it truly lies in this scan."""
        labels = self.animal.sample(template_labels.astype(np.int32), self.template_mm, order=0)
        return labels.reshape(self.volume.data.shape).astype(template_labels.dtype)


def simulate_t1w(
    animal: Animal,
    placement: Placement,
    voxel_size_mm: float = 0.5,
    bias_strength: float = 0.3,
    margin_mm: float = _T1W_MARGIN_MM,
) -> SimulatedT1w:
    shape, affine = placement.field_of_view(animal, voxel_size_mm, margin_mm)
    head_mm = voxel_positions(shape, np.linalg.inv(placement.head_to_scanner()) @ affine)
    template_mm = animal.template_points(head_mm)
    head = animal.template.head.data
    signal = animal.sample(head, template_mm, order=3).clip(0) * coil_gain(head_mm, bias_strength)
    sigma = float(head[animal.template.brain_mask.data].mean()) / _T1W_SNR
    data = with_noise(signal.reshape(shape), sigma, np.random.default_rng([animal.seed, 1]))
    return SimulatedT1w(Volume(data, affine), animal, template_mm)


@dataclass(frozen=True, eq=False)
class PlantedSignal:
    mask: np.ndarray  # on the template's grid
    percent_change: Callable[[np.ndarray], np.ndarray]  # of time in seconds


@dataclass(frozen=True)
class RunDesign:
    n_frames: int = 60
    repetition_time_s: float = 2.0
    voxel_size_mm: float = 1.5
    signals: Sequence[PlantedSignal] = ()
    wander_mm: float = 0.02  # SD of each frame's step, in mm and in degrees
    jolt_frames: Sequence[int] = ()  # the head jumps by about half a millimetre and stays there
    n_bright_frames: int = 2  # before T1 saturation
    bias_strength: float = 0.3
    snr: float = 60.0
    has_mion: bool = False
    seed: int = 0


@dataclass(frozen=True, eq=False)
class SimulatedRun:
    series: Series
    metadata: dict[str, object]
    head_to_scanner: np.ndarray  # (frame, 4, 4): the truth


def simulate_run(animal: Animal, placement: Placement, design: RunDesign) -> SimulatedRun:
    random = np.random.default_rng([animal.seed, design.seed, 2])
    shape, affine = placement.field_of_view(animal, design.voxel_size_mm, _RUN_MARGIN_MM)
    master_affine, anatomy, responses = _draw_still_head(animal, design)
    head_to_scanner = placement.head_to_scanner() @ _head_movements(design, random)
    order = np.argsort([*range(0, shape[2], 2), *range(1, shape[2], 2)])  # interleaved
    slice_times_s = order * design.repetition_time_s / shape[2]
    rest_mm = voxel_positions(shape, np.linalg.inv(placement.head_to_scanner()) @ affine)
    gain = coil_gain(rest_mm, design.bias_strength).reshape(shape)  # the coil stays still

    frames = np.empty((design.n_frames, *shape), np.float32)
    for index, pose in enumerate(head_to_scanner):
        to_master = np.linalg.inv(pose @ master_affine) @ affine
        still, *moved = (
            ndimage.affine_transform(image, to_master, output_shape=shape, order=1)
            for image in (anatomy, *responses)
        )
        times_s = index * design.repetition_time_s + slice_times_s
        change = sum(
            m * s.percent_change(times_s) for m, s in zip(moved, design.signals, strict=True)
        )
        unsaturated = 1 + 0.3 * 0.4**index * (index < design.n_bright_frames)
        signal = still * (1 + change / 100) * gain * unsaturated
        frames[index] = with_noise(signal, _EPI_LEVELS[Tissue.CORTEX] / design.snr, random)
    metadata = {
        "TaskName": "rest",
        "RepetitionTime": design.repetition_time_s,
        "SliceTiming": slice_times_s.round(5).tolist(),
    }
    return SimulatedRun(Series(frames, affine), metadata, head_to_scanner)


def slow_fluctuation(seed: int, percent_sd: float) -> Callable[[np.ndarray], np.ndarray]:
    """A random signal between 0.02 and 0.1 Hz."""
    random = np.random.default_rng(seed)
    hertz, phases = random.uniform(0.02, 0.1, 20), random.uniform(0, 2 * np.pi, 20)
    return lambda t: np.sin(2 * np.pi * np.outer(t, hertz) + phases).sum(1) * percent_sd / 10**0.5


def resting_networks(template: Template, seed: int) -> list[PlantedSignal]:
    """One signal for each of the largest regions of the first atlas, shared by both sides."""
    coarsest = template.parcellations[0]
    return [
        PlantedSignal(coarsest.labels == region.index, slow_fluctuation(seed + n, 0.4))
        for n, region in enumerate(coarsest.regions[:4])
    ]


def _draw_still_head(
    animal: Animal, design: RunDesign
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """A fine grid in head coordinates, and on it the EPI contrast and each signal's extent."""
    template = animal.template
    shape, affine = Placement().field_of_view(animal, _MASTER_VOXEL_MM, 2 * _RUN_MARGIN_MM)
    template_mm = animal.template_points(voxel_positions(shape, affine))
    head = template.head.data
    contrast = head * np.float32(_SCALP_LEVEL / head[template.brain_mask.data].mean())
    for tissue, level in _EPI_LEVELS.items():
        contrast[template.tissues.data == tissue] = level * _MION_SHARES[tissue] ** design.has_mion

    def as_scanned(data: np.ndarray) -> np.ndarray:
        sigma_voxels = 0.4 * design.voxel_size_mm / template.grid.voxel_size_mm
        blurred = ndimage.gaussian_filter(data.astype(np.float32), sigma_voxels)
        return animal.sample(blurred, template_mm, order=1).reshape(shape)

    return affine, as_scanned(contrast), [as_scanned(signal.mask) for signal in design.signals]


def _head_movements(design: RunDesign, random: np.random.Generator) -> np.ndarray:
    steps = random.normal(0, design.wander_mm, (design.n_frames, 6))
    steps[list(design.jolt_frames)] += 0.3 * random.choice([-1, 1], (len(design.jolt_frames), 6))
    movements = []
    for values in np.cumsum(steps, axis=0):
        turn = Rotation.from_euler("zyx", values[3:], degrees=True).as_matrix()
        movements.append(nib.affines.from_matvec(turn, values[:3] + _NECK_MM - turn @ _NECK_MM))
    return np.array(movements)
