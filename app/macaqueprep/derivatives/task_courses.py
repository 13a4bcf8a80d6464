"""Responses over lags, and of single trials: each as a 4D image and as tables of regions."""

import numpy as np
import pandas as pd

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.regions import RegionMap
from macaqueprep.analysis.task.run_model import SingleTrials
from macaqueprep.derivatives.statistics import LEVEL_COLUMNS
from macaqueprep.derivatives.writer import Sidecar, Writer, atlas_entities
from macaqueprep.records import names
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE

_PERCENT = "in percent of the mean signal. Activation is positive, with MION too"
_COURSE_COLUMNS = {
    **LEVEL_COLUMNS,
    "time_s": {
        "Description": "The mean time since the onset that the lag stands for",
        "Units": "s",
    },
    "effect": {"Description": f"The response at that time, {_PERCENT}", "Units": "%"},
    "standard_error": {"Description": "Of the effect, by mixed effects", "Units": "%"},
}


def write_time_courses(
    writer: Writer,
    prefix: str,
    times_s: np.ndarray,
    voxels: tuple[list[Estimate], Volume],
    regions: tuple[list[Estimate], RegionMap],
    common: Sidecar,
) -> None:
    """Each list has an estimate for each lag, and comes with what its values stand for."""
    sidecar = {
        "Description": f"The response at each of the Times after an onset, {_PERCENT}.",
        "Times": times_s.tolist(),
        **common,
    }
    effects = np.array([lag.effect for lag in voxels[0]])
    step_s = float(np.diff(times_s).min()) if len(times_s) > 1 else 1.0
    _write_maps(
        writer, f"{prefix}stat-effect_desc-lags_statmap", effects, voxels[1], step_s, sidecar
    )
    table = pd.concat(
        regions[1].table.assign(time_s=time_s, effect=lag.effect, standard_error=lag.variance**0.5)
        for time_s, lag in zip(times_s, regions[0], strict=True)
    )
    writer.table(
        names.time_courses(prefix), table.sort_index(kind="stable"), {**common, **_COURSE_COLUMNS}
    )


def write_single_trials(
    writer: Writer,
    space: str,
    trials: SingleTrials,
    mask: Volume,
    regions: RegionMap,
    common: Sidecar,
) -> None:
    """`space` is like `space-NMT31Sym_`."""
    what = f"Each event's peak response, by least squares separate, {_PERCENT}."
    events = pd.DataFrame(
        [(event.onset_s, event.duration_s, event.condition) for event in trials.events],
        columns=["onset", "duration", "trial_type"],
    )
    sidecar = {
        "Description": f"{what} A volume for each event, by onset; 0 where it is unknown.",
        **{str(name): values.tolist() for name, values in events.items()},
        **common,
    }
    _write_maps(
        writer, f"{space}stat-effect_desc-trials_statmap", trials.voxels, mask, 1.0, sidecar
    )
    for parcellation, rows in regions.levels():
        values = pd.DataFrame(trials.regions[:, rows], columns=regions.table["region"][rows])
        writer.table(
            f"{atlas_entities(parcellation)}_stat-effect_desc-trials_regions",
            pd.concat([events, values], axis=1),
            {"Description": f"{what} From unsmoothed region means.", "Units": "%"},
        )


def _write_maps(
    writer: Writer, name: str, values: np.ndarray, mask: Volume, step_s: float, sidecar: Sidecar
) -> None:
    frames = (np.nan_to_num(unmask(row, mask).data) for row in values)
    writer.frames(name, frames, (len(values), mask.grid), step_s, TEMPLATE_SPACE_CODE, sidecar)
