"""The figure of `macaqueprep-tools target`: two cuts along the planned track."""

from pathlib import Path

import numpy as np

from macaqueprep.derivatives import aligned_scans
from macaqueprep.derivatives.animal_spaces import AnimalSpaces
from macaqueprep.derivatives.own_brain import OwnBrain
from macaqueprep.files.writing import atomic_path
from macaqueprep.pipeline.tools.plot import map_layers
from macaqueprep.pipeline.tools.target import Mounted, Plan, Target, as_numbers
from macaqueprep.records import names
from macaqueprep_reports import figures
from macaqueprep_reports.reading import Image


def draw_track(
    animal: AnimalSpaces, target: Target, mounted: Mounted, plan: Plan, path: Path
) -> None:
    """The scan is that in which the chamber was given."""
    assert plan.best
    (hole, depth_mm), chamber, brain = plan.best, mounted.chamber, OwnBrain(animal)
    head = brain.image(names.head(animal.anatomy.details.weighting))
    layers = figures.Layers(Image(head.data, head.affine), Image(brain.mask.data, head.affine))
    aligned = animal.aligned.get(mounted.space.lower())
    if aligned and aligned.facts.are_sides_checked:  # a CT shows no brain
        scan = aligned.files.volume(aligned_scans.SCAN)
        to_scan = aligned.from_anatomy @ animal.stereotaxic_to_native
        layers = figures.Layers(Image(scan.data, scan.affine).seen_through(to_scan), layers.brain)
    if target.map_path:
        layers = map_layers(layers, target.map_path, animal, animal.space(names.STEREOTAXIC))
    (top_mm,) = chamber.points_mm(hole, np.zeros(1))
    start = f"Hole {as_numbers(hole)}" if mounted.has_grid else f"From {as_numbers(top_mm)}"
    title = f"sub-{animal.record.label}. {start}, {depth_mm:.1f} mm deep, to {target.what}"
    directions = chamber.turn.as_matrix().T
    with figures.styled(), atomic_path(path) as partial:
        figure = figures.track(layers, top_mm, directions, depth_mm, target.point_mm, title)
        figures.save(figure, partial, path.suffix[1:])
