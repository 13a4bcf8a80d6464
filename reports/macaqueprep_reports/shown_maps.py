"""What of a statistical map is drawn, in its figure and in the explorer alike."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.records import names
from macaqueprep.records.details import MapEntry
from macaqueprep_reports.reading import Files, Image

SEED_FULL_R = 0.6  # the end of the colour scale
SEED_LABEL = "Pearson's r"


@dataclass(frozen=True, eq=False)
class ShownMap:
    z: Image
    effect: Image | None  # an F test has none, and is coloured by its z
    clusters: np.ndarray  # each voxel's row of the table of clusters, from 1, or 0
    label: str  # of the colour scale

    @property
    def colours(self) -> Image:
        return self.effect or self.z

    @property
    def top(self) -> float:
        """The end of the colour scale."""
        values, passes = self.colours.data, self.clusters > 0
        sizes = np.abs(values[passes if passes.any() else values != 0])
        return float(np.percentile(sizes, 98 if passes.any() else 99.9)) if sizes.size else 1.0


def read_shown_map(files: Files, entry: MapEntry) -> ShownMap:
    z, effect, numbers = (names.statistic_map(entry.prefix, n) for n in ("z", "effect", "cluster"))
    image, clusters = files.image(z), files.image(numbers).data
    if files.has_image(effect):
        return ShownMap(image, files.image(effect), clusters, f"effect ({entry.units})")
    # In an F test, a negative z is only a poor fit.
    return ShownMap(Image(np.maximum(image.data, 0), image.affine), None, clusters, "z")
