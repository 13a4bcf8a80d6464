"""The retinotopic maps of a group."""

from typing import NamedTuple

import numpy as np

from macaqueprep.analysis.retinotopy.plausibility import Phases, conflicts
from macaqueprep.analysis.retinotopy.tuning import (
    Axis,
    mean_preference,
)
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import write_masked
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.pipeline.models.kind import AnimalSet
from macaqueprep.pipeline.models.kinds.retinotopy.maps import write_volumes
from macaqueprep.records import names
from macaqueprep.records.details import PositionEntry, RetinotopyDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import ECCENTRICITY, POLAR_ANGLE
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import carry_values, union_on_finest_grid


def combine_animals(group: AnimalSet) -> None:
    """At each voxel, the mean of the animals whose own test passes there."""
    details = group.record.details
    assert isinstance(details, RetinotopyDetails)
    for measure in (POLAR_ANGLE, ECCENTRICITY):
        entries = {
            animal: entry
            for animal, result in group.members.items()
            for entry in getattr(result.details, "positions", ())
            if entry.label == measure
        }
        maps = {animal: _read(group, animal, entry) for animal, entry in entries.items()}
        maps = {animal: own for animal, own in maps.items() if own.passing.data.any()}
        if not (maps := _without_reversed(maps, measure, group.record.findings)):
            continue
        mask = union_on_finest_grid([own.passing for own in maps.values()])
        values_deg, errors_deg = np.swapaxes([own.at(mask) for own in maps.values()], 0, 1)
        common = {
            "Subjects": list(maps),
            "Model": "The mean of the animals whose own test passes. It speaks of those only",
            "SpatialReference": template_reference(group.atlases.template.space),
        }
        mean = mean_preference(measure, values_deg, errors_deg)
        write_volumes(group.writer, details.space, measure, mean, mask, common)
        name = names.statistic_map(f"{details.space}contrast-{measure}_", "count")
        sidecar = {"Description": "The number of animals whose own test passes.", **common}
        write_masked(group.writer, name, np.isfinite(values_deg).sum(axis=0), mask, sidecar)
        top_deg = max(entry.top_deg for entry in entries.values())
        entry = PositionEntry(measure, names.statistic_map(details.space, measure), name, top_deg)
        details.positions = [*details.positions, entry]
    group.record.methods.append("Preferred positions were averaged over the animals tuned there.")


class _AnimalMap(NamedTuple):
    position_deg: Volume
    error_deg: Volume
    passing: Volume

    def at(self, mask: Volume) -> list[np.ndarray]:
        """The position and its error. NaN where the test fails."""
        images = (self.position_deg, self.error_deg)
        return [carry_values(own.data[self.passing.data], self.passing, mask) for own in images]


def _read(group: AnimalSet, animal: str, entry: PositionEntry) -> _AnimalMap:
    files = StoredFiles(group.writer.root, group.members[animal].files)
    error = files.volume(entry.values.replace(entry.label, f"{entry.label}Error"))
    return _AnimalMap(files.volume(entry.values), error, files.mask(entry.passing))


def _without_reversed(
    maps: dict[str, _AnimalMap], measure: str, findings: list[Finding]
) -> dict[str, _AnimalMap]:
    if len(maps) < 2:
        return maps
    found_deg = np.concatenate([own.position_deg.data[own.passing.data] for own in maps.values()])
    axis = Axis(0, 360) if measure == POLAR_ANGLE else Axis.of(measure, found_deg)
    phases = {
        names.animal_name(animal): Phases.of_map(own.position_deg, axis, own.passing)
        for animal, own in maps.items()
    }
    faults = dict(conflicts(phases))
    for name, why in faults.items():
        message = f"{name} is left out of the map of {names.in_words(measure)}. {why}"
        findings.append(Finding("warn", "retinotopy", message))
    return {animal: own for animal, own in maps.items() if names.animal_name(animal) not in faults}
