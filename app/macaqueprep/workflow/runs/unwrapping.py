"""Whether a run that wraps round its field of view is rolled back, and what the user is told."""

import numpy as np

from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.errors import InputError
from macaqueprep.func.coregistration import AnatomicalTarget
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.resampling import points_inside
from macaqueprep.spatial.rolls import NO_ROLL, Roll
from macaqueprep.spatial.wrap_around import WrapAround

_LEAST_MAPPED = 0.9  # of the wrapped part, in the field map's own field of view


def decide_roll(
    wrap: WrapAround, inputs: RunInputs, target: AnatomicalTarget
) -> tuple[Roll, Finding]:
    """The roll is empty if the run must stay as it is."""
    opening, acquisition = wrap.describe(inputs.header.path.name), inputs.acquisition
    if wrap.roll is None:
        why = "It may lie on other tissue there. Scan with a larger or better centred field of view"
    elif acquisition.slice_times_s is not None and acquisition.slice_axis in wrap.axes:
        why = (
            "Slices that are acquired one by one cannot wrap, so their order or their times are "
            "wrong. Convert the run again, or give --ignore slicetiming"
        )
    elif not _is_mapped(wrap, inputs, target):
        why = "The field map does not reach that part. Give --ignore fieldmaps to keep it"
    else:
        message = f"{opening} It was rolled back. Outputs on the raw grid stay wrapped like it."
        return wrap.roll, Finding("note", "coverage", message)
    message = (
        f"{opening} It was not rolled back, so that part is lost, and the run covers "
        f"{wrap.coverage:.2f} of the brain. {why}."
    )
    return NO_ROLL, Finding("warn", "coverage", message)


def _is_mapped(wrap: WrapAround, inputs: RunInputs, target: AnatomicalTarget) -> bool:
    """A field map with the run's field of view is wrapped too, and would bend that part wrongly."""
    if inputs.field_source is None:
        return True
    try:
        grids = [read_scan_header(scan).grid for scan in inputs.field_source.scans]
    except InputError:  # it will not be used, and that step says why
        return True
    assert wrap.roll is not None
    points_mm = mask_points_mm(target.brain_mask)
    to_run = wrap.pose.target_to_scan
    raw = inputs.header.grid
    is_regained = points_inside(wrap.roll.unwrapped_grid(raw), points_mm, to_run)
    points_mm = points_mm[is_regained & ~points_inside(raw, points_mm, to_run)]
    n_mapped = min(np.sum(points_inside(grid, points_mm, to_run)) for grid in grids)
    return bool(n_mapped >= _LEAST_MAPPED * len(points_mm))
