"""An animal's task and seed maps in its own stereotaxic space, where an electrode is aimed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from macaqueprep.analysis.clusters import find_clusters
from macaqueprep.analysis.regions import Atlases
from macaqueprep.derivatives.anatomy import StoredAnatomy, read_warp
from macaqueprep.derivatives.statistics import CLUSTER_COLUMNS, STATISTICS, effect_meanings
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.pipeline.models.kind import RunSet
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import (
    SEED_OPAQUE_R,
    MapEntry,
    OwnFrame,
    PositionEntry,
    ResultDetails,
    SeedEntry,
    frame_fields,
)
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import Volume, mask_points_mm, upright_grid
from macaqueprep.spatial.nifti import ALIGNED_SPACE_CODE
from macaqueprep.spatial.resampling import Resampler
from macaqueprep.spatial.transforms import Warp, apply_affine

_MOST_SEED_PEAKS = 50
_PEAK = [f"peak_{axis}_mm" for axis in "xyz"]
_CENTRE = [f"centre_{axis}_mm" for axis in "xyz"]
_PLACES = {
    **{
        name: {"Description": "In the animal's stereotaxic space (RAS)", "Units": "mm"}
        for name in _PEAK
    },
    **{
        f"template_{axis}_mm": {"Description": "The same peak in the template", "Units": "mm"}
        for axis in "xyz"
    },
}


@dataclass(frozen=True, eq=False)
class StereotaxicFrame:
    warp: Warp  # from points of the template to the anatomy
    to_native: np.ndarray
    reference: str  # the animal's head in this space, as a BIDS URI
    own: OwnFrame | None

    @property
    def fields(self) -> Sidecar:
        return {"SpatialReference": self.reference, **frame_fields(self.own)}

    def from_template(self, points_mm: np.ndarray) -> np.ndarray:
        return apply_affine(np.linalg.inv(self.to_native), self.warp.fixed_to_moving(points_mm))

    def to_template(self, points_mm: np.ndarray) -> np.ndarray:
        return self.warp.moving_to_fixed(apply_affine(self.to_native, points_mm))


def read_frame(work: Work, anatomy: StoredAnatomy) -> StereotaxicFrame:
    head = f"{names.head(anatomy.details.weighting)}.nii.gz"
    path = anatomy.files.files[head].replace(head, names.in_space(names.STEREOTAXIC, head))
    return StereotaxicFrame(
        read_warp(anatomy.files, anatomy.space),
        anatomy.stereotaxic_to_native,
        f"bids::{path}",
        anatomy.details.frame,
    )


def carry_to_stereotaxic(
    out: Output[ResultDetails],
    files: StoredFiles,
    entries: Sequence[MapEntry | SeedEntry | PositionEntry],
    runs: Deferred[RunSet[Any]],
    frame: Deferred[StereotaxicFrame],
    anatomy: str,
) -> None:
    """`files` has the maps in the template."""
    mask, atlases = runs.load().mask, runs.load().analysis.atlases
    with out.progress.step("maps in stereotaxic space"):
        carrier = _Carrier(out.writer, frame.load(), mask)
        for entry in entries:
            if isinstance(entry, SeedEntry):
                _carry_seed(carrier, files.volume(entry.file), entry, atlases)
            elif isinstance(entry, PositionEntry):
                words = f"The {names.in_words(entry.label)} of the nearest voxel; 0 if unknown."
                sidecar = {"Description": words, "Units": "deg"}
                carrier.image(entry.values, files.volume(entry.values), sidecar, is_labels=True)
            else:
                _carry_test(carrier, files, entry)
    out.details.stereotaxic_anatomy = anatomy
    out.details.stereotaxic_frame = frame.load().own


class _Carrier:
    def __init__(self, writer: Writer, frame: StereotaxicFrame, mask: Volume) -> None:
        self._writer = writer
        self._frame = frame
        size_mm = round(float(mask.grid.voxel_size_mm.min()), 2)
        grid = upright_grid(frame.from_template(mask_points_mm(mask)), size_mm, size_mm)
        self._resampler = Resampler(mask.grid, grid, frame.to_template)

    def image(self, name: str, image: Volume, sidecar: Sidecar, is_labels: bool = False) -> None:
        """As in the files, 0 is unknown. It is not mixed into its neighbours."""
        if is_labels:
            carried = self._resampler.labels(image.data)
        else:
            known = self._resampler.linear(image.data != 0)
            sums = self._resampler.linear(image.data).data
            carried = known.with_data(np.where(known.data >= 0.5, sums / (known.data + 1e-9), 0))
        sidecar = {**sidecar, **self._frame.fields}
        self._writer.volume(names.in_stereotaxic(name), carried, ALIGNED_SPACE_CODE, sidecar)

    def peaks(self, name: str, table: pd.DataFrame, sidecar: Sidecar) -> None:
        """Each is found in the template, and carried as a point."""
        in_template_mm = table[_PEAK].to_numpy(float)
        table = table.copy()
        for columns in (own for own in (_PEAK, _CENTRE) if own[0] in table):
            carried_mm = self._frame.from_template(table[columns].to_numpy(float))
            table[columns] = carried_mm.astype(float).round(2)
        table[[f"template_{axis}_mm" for axis in "xyz"]] = in_template_mm
        described = {column: text for column, text in CLUSTER_COLUMNS.items() if column in table}
        sidecar = {**described, **_PLACES, **sidecar, **self._frame.fields}
        self._writer.table(names.in_stereotaxic(name), table, sidecar)


def _carry_test(carrier: _Carrier, files: StoredFiles, entry: MapEntry) -> None:
    common = {
        "Contrast": entry.what,
        "ThresholdZ": round(entry.threshold_z, 4),
        "Correction": entry.correction,
    }
    words = STATISTICS | effect_meanings(entry.units, entry.is_mean_of_lags)
    if entry.term:
        words["effect"] = f"The effect of {entry.term}, in {entry.units}."
    for statistic in ("z",) if entry.is_f_test else ("z", "effect"):
        name = names.statistic_map(entry.prefix, statistic)
        description = f"{words[statistic]} Interpolated from the template; 0 if untested."
        carrier.image(name, files.volume(name), {"Description": description, **common})
    name = names.statistic_map(entry.prefix, "cluster")
    sidecar = {"Description": "The number of each voxel's cluster, or 0.", **common}
    numbers = files.volume(name)
    carrier.image(name, numbers.with_data(numbers.data.astype(np.int32)), sidecar, is_labels=True)
    sidecar = {"Description": "Sizes and z are those in the template.", **common}
    for name in (names.clusters(entry.prefix), names.peaks(entry.prefix)):
        carrier.peaks(name, files.table(name), sidecar)


def _carry_seed(carrier: _Carrier, r: Volume, seed: SeedEntry, atlases: Atlases) -> None:
    description = "Pearson's r, interpolated from the template; 0 if unknown."
    carrier.image(seed.file, r, {"Description": description, "Seed": seed.what})
    passes = np.abs(r.data) >= SEED_OPAQUE_R
    found = find_clusters(r, r.data, passes, atlases.sided(r.grid)).table
    table = found.drop(columns=["peak_effect", "mean_effect"]).rename(
        columns={"peak_zscore": "peak_r"}
    )
    description = (
        f"The {_MOST_SEED_PEAKS} highest clusters with an r past {SEED_OPAQUE_R}. That is no test."
    )
    sidecar = {"Description": description, "Seed": seed.what}
    carrier.peaks(names.seed_peaks(seed.file), table.head(_MOST_SEED_PEAKS), sidecar)
