"""Cortical thickness in the volume, by DiReCT (Das et al., 2009)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from macaqueprep.anat.stereotaxic import StereotaxicSpace
from macaqueprep.anat.tissues import Tissues
from macaqueprep.records.findings import Finding
from macaqueprep.spatial import ants_engine
from macaqueprep.spatial.images import Grid, Volume, smooth
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.hemispheres import sided_regions, sided_rows
from macaqueprep.templates.model import Parcellation, Template, Tissue

VOXEL_MM, MARGIN_MM = 0.5, 3.0
_COARSEST_VOXEL_MM = 0.7  # a third of the cortex
_LEAST_SHARE_MEASURED = 0.5  # of a region's voxels; under it, the region is not cortex


def cortical_thickness(
    tissues: Tissues, space: StereotaxicSpace, template: Template, options: RegistrationOptions
) -> Volume:
    """In millimetres on the space's grid, and 0 outside the cortex."""
    grey, white = (space.carry(tissues.probability(n), "linear") for n in ("GM", "WM"))
    deep, cortex = (
        resample(
            smooth(template.tissues.with_data(template.tissues.data == t), 0.5),
            space.grid,
            space.to_template,
        ).data
        for t in (Tissue.SUBCORTEX, Tissue.CORTEX)
    )
    # Other grey matter counts as white, or DiReCT would measure it too.
    is_other = (deep > 0.4) | (cortex < 0.01)
    white = white.with_data(white.data + grey.data * is_other)
    return ants_engine.direct_thickness(grey.with_data(grey.data * ~is_other), white, options)


def is_fine_enough(scan: Grid) -> bool:
    return bool(scan.voxel_size_mm.max() <= _COARSEST_VOXEL_MM + 0.005)


def judge_voxel_size(scan: Grid, check: str) -> Iterator[Finding]:
    if not is_fine_enough(scan):
        size_mm = scan.voxel_size_mm.max()
        message = (
            f"Voxels of {size_mm:.2g} mm are too coarse for the thickness of 2 mm of cortex. "
            f"Scan at {_COARSEST_VOXEL_MM:g} mm or finer to measure it."
        )
        yield Finding("warn", check, message)


def thickness_tables(
    thickness: Volume, tissues: Tissues, space: StereotaxicSpace, template: Template
) -> Iterator[tuple[Parcellation, pd.DataFrame]]:
    for level, labels, is_left in space.atlases(template, tissues):
        voxels, rows = sided_rows(replace(level, labels=labels.data), is_left)
        table, values_mm = sided_regions(level), thickness.data.ravel()[voxels]
        counts, n_measured, sums_mm = (
            np.bincount(rows, weights, len(table)) for weights in (None, values_mm > 0, values_mm)
        )
        is_known = n_measured > _LEAST_SHARE_MEASURED * counts
        if is_known.any():
            yield level, table.assign(thickness_mm=sums_mm / np.where(is_known, n_measured, np.nan))
