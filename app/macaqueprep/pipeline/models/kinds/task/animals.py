"""Second-level maps: fixed effects always, and random effects where there are enough animals."""

from collections.abc import Mapping

import msgspec
import numpy as np

from macaqueprep.analysis.estimates import fixed_effects, random_effects
from macaqueprep.analysis.influence import sole_responder
from macaqueprep.analysis.permutation import LinearTest
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.task.contrasts import OMNIBUS
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import effect_meanings, write_statistic_map
from macaqueprep.pipeline.models.animal_results import read_task_map
from macaqueprep.pipeline.models.cohort import Members, agreeing
from macaqueprep.pipeline.models.kind import AnimalSet
from macaqueprep.records.details import MapEntry, TaskDetails
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.masks import nearest_places, union_on_finest_grid

_MODELS = {
    "fixed": (fixed_effects, 2, "Fixed effects, which speak of these animals only"),
    # Two animals leave one degree of freedom, at which no voxel can pass a correction.
    "random": (random_effects, 3, "Random effects, which speak of the population"),
}
_SENTENCES = {
    "fixed": "Task effects were pooled by their precision, as fixed effects.",
    "random": "Random effects were tested by a one-sample t test, using nilearn "
    "(Abraham et al., 2014).",
}
_FEW_FOR_RANDOM = 8  # under this, a corrected one-sample test finds almost nothing
_LEAST_SHARED = 0.75  # of the voxels that any animal has


def combine_animals(group: AnimalSet) -> None:
    members, record = group.members, group.record
    first = next(iter(members.values())).details
    assert isinstance(record.details, TaskDetails) and isinstance(first, TaskDetails)
    record.details.task_model = first.task_model
    if len(members) < 2:
        message = "Only one animal has these maps, so there is nothing to combine."
        record.findings.append(Finding("note", "maps", message))
        return
    labels = {
        m.label.lower(): m.label
        for r in members.values()
        for m in r.details.maps
        if not m.is_f_test
    }
    for label in (label for label in labels.values() if label != OMNIBUS):
        entries = _entries_of(label, members, record.findings)
        if len(entries) > 1:
            _combine(label, entries, group)
    if len(members) < _FEW_FOR_RANDOM:
        message = (
            f"With {len(members)} animals, random effects have little or no power. Report the "
            "fixed effects as such, beside each animal's own map: one animal can drive them."
        )
        record.findings.append(Finding("note", "maps", message))


def _entries_of(label: str, members: Members, findings: list[Finding]) -> dict[str, MapEntry]:
    """By animal: the maps that have this label, and that mean the same."""
    entries = {
        animal: entry
        for animal, result in members.items()
        for entry in result.details.maps
        if entry.label.lower() == label.lower() and not entry.is_f_test
    }
    if lacking := [f"sub-{animal}" for animal in members if animal not in entries]:
        message = f"These have no map of {label}, and are left out of it: {', '.join(lacking)}."
        findings.append(Finding("warn", "maps", message))
    return agreeing(
        entries, lambda entry: entry.what.casefold(), f"contrast named {label}", findings
    )


def _combine(label: str, entries: Mapping[str, MapEntry], group: AnimalSet) -> None:
    members, record, root = group.members, group.record, group.writer.root
    atlases, inference, tests = group.atlases, group.inference, group.tests
    atlas_names = dict.fromkeys(level.atlas for level in atlases.template.parcellations)
    animals = [read_task_map(root, members[n], entry, atlas_names) for n, entry in entries.items()]
    union = union_on_finest_grid([animal.mask for animal in animals])
    is_shared = np.all([nearest_places(animal.mask, union) >= 0 for animal in animals], axis=0)
    if is_shared.mean() < _LEAST_SHARED:
        message = (
            f"{label} is tested only where every animal has data, which is {is_shared.mean():.0%} "
            "of where any has."
        )
        record.findings.append(Finding("warn", "maps", message))
    if not is_shared.any():
        return
    shared = union.with_data(union.data.copy())
    shared.data[union.data] = is_shared
    maker = MapMaker(shared, atlases.sided(shared.grid), atlases.chosen(shared.grid), inference)
    voxels = [animal.voxels_at(shared) for animal in animals]
    regions = [animal.regions for animal in animals]
    if decider := sole_responder(voxels):
        message = (
            f"sub-{list(entries)[decider.animal]} alone decides the fixed effects of {label}: in "
            f"{decider.share:.0%} of the clear voxels, the others have under a quarter of the "
            "effect. Check each animal's events and contrast agent, and report their own maps."
        )
        record.findings.append(Finding("warn", "maps", message))
    first = next(iter(entries.values()))
    common = {
        "Contrast": first.what,
        "SpatialReference": template_reference(atlases.template.space),
    }
    start = f"{record.details.space}contrast-{label}_"
    meanings = effect_meanings(first.units, first.is_mean_of_lags)
    for model, (combine, least_animals, words) in _MODELS.items():
        if len(animals) < least_animals:
            continue
        sidecar = {**common, "Model": words, "Subjects": list(entries)}
        test = LinearTest(np.array([own.effect for own in voxels])) if model == "random" else None
        result = maker.contrast(combine(voxels), combine(regions), test)
        entry = write_statistic_map(
            group.writer, label, f"{start}model-{model}_", result, sidecar, meanings
        )
        entry = msgspec.structs.replace(
            entry, model=model, model_words=words, n_subjects=len(animals), units=first.units
        )
        record.details.maps = [*record.details.maps, entry]
        record.methods.append(_SENTENCES[model])
        which = "Random-effects maps" if entry.corrects_clusters else "Maps"
        record.methods.append(f"{which} were thresholded by {entry.correction.split(',')[0]}.")
    if inference.correction == "cluster" and len(animals) < inference.least_units:
        message = (
            f"--correction cluster needs {inference.least_units} animals. The false discovery rate "
            f"is used instead for {label}."
        )
        record.findings.append(Finding("warn", "maps", message))
    if tests:
        effects = {
            n: (v.effect, r.effect) for n, v, r in zip(entries, voxels, regions, strict=True)
        }
        tests.of_maps(label, start, effects, shared, atlases, first.units, common)
