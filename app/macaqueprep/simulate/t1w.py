"""A simulated anatomical scan."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.simulate.animal import Animal, Placement, coil_gain, voxel_positions, with_noise
from macaqueprep.spatial.images import Volume

_MARGIN_MM = 8.0

_SNR = 30.0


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
) -> SimulatedT1w:
    shape, affine = placement.field_of_view(animal, voxel_size_mm, _MARGIN_MM)
    head_mm = voxel_positions(shape, np.linalg.inv(placement.head_to_scanner()) @ affine)
    template_mm = animal.template_points(head_mm)
    head = animal.template.head.data
    signal = animal.sample(head, template_mm, order=3).clip(0) * coil_gain(head_mm, bias_strength)
    sigma = float(head[animal.template.brain_mask.data].mean()) / _SNR
    data = with_noise(signal.reshape(shape), sigma, np.random.default_rng([animal.seed, 1]))
    return SimulatedT1w(Volume(data, affine), animal, template_mm)
