"""The task maps of several animals: of these animals if they are few, or of their population."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.influence import sole_responder
from macaqueprep.analysis.mixed_effects import LEAST_SAMPLE, agreement, fixed_effects, mixed_effects
from macaqueprep.analysis.permutation import FlippedUnits
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.task.contrasts import OMNIBUS
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import (
    CONJUNCTION,
    effect_meanings,
    write_masked,
    write_statistic_map,
)
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar
from macaqueprep.pipeline.models.animal_results import read_task_map
from macaqueprep.pipeline.models.cohort import Members, of_one_meaning
from macaqueprep.pipeline.models.kind import AnimalSet, population_words
from macaqueprep.records.details import MapEntry, TaskDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import AGREEMENT, animal_name, statistic_map
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.masks import carry_values, nearest_places, union_on_finest_grid

_WORDS = {
    "fixed": "The animals' results weighted by their precision. It speaks of these animals only",
    "agreement": "The least clear animal, where all have one sign. It shows what every one has",
}
_SENTENCES = {
    "fixed": "The animals' task effects were pooled by their precision, which speaks of these "
    "animals only. Where they agree was tested by their least statistic (Nichols et al., 2005).",
    "random": "The animals' task effects were combined by mixed effects (after Worsley et al., "
    "2002).",
}
_LEAST_FOR_RANDOM = 3  # two animals leave one degree of freedom, at which nothing can pass
_LEAST_SHARED = 0.75  # of the voxels that any animal has


class _Mean(NamedTuple):
    """The group's map with the plain name."""

    maker: MapMaker
    voxels: Estimate
    regions: Estimate
    entry: MapEntry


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
    conjunctions = {m.label: m for r in members.values() for m in r.details.maps if m.parts}
    parts = {part.lower() for own in conjunctions.values() for part in own.parts}
    means = {}
    for label in (label for label in labels.values() if label != OMNIBUS):
        entries = _entries_of(label, members, record.findings)
        if len(entries) > 1:
            if (mean := _combine(label, entries, group)) and label.lower() in parts:
                means[label.lower()] = mean
            for of_term in _terms_of(entries, members):
                _combine(label, of_term, group)
    for own in conjunctions.values():
        if all(part.lower() in means for part in own.parts):
            _write_conjunction(own, [means[part.lower()] for part in own.parts], group)
    if len(members) < LEAST_SAMPLE:
        message = (
            f"With {len(members)} animals, the maps speak of these animals and not of their "
            "population. Show each beside the map of where all agree: one animal can drive a mean."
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
    return of_one_meaning(entries, label, "contrast", members, findings)


def _terms_of(entries: Mapping[str, MapEntry], members: Members) -> list[dict[str, MapEntry]]:
    """For each term of a session model that several have, their maps of it."""
    alike: dict[tuple[str, str], dict[str, MapEntry]] = {}
    for animal, plain in entries.items():
        details = members[animal].details
        for own in (own for own in details.model_maps if own.label == plain.label):
            assert details.session_model
            model = details.session_model.formula.replace(" ", "").casefold()
            scale = ("weights", "event_duration_s", "is_mean_of_lags", "has_impulses")
            entry = msgspec.structs.replace(own, **{name: getattr(plain, name) for name in scale})
            alike.setdefault((model, own.term.casefold()), {})[animal] = entry
    return [own for own in alike.values() if len(own) > 1]


def _combine(label: str, entries: Mapping[str, MapEntry], group: AnimalSet) -> _Mean | None:
    members, record, root = group.members, group.record, group.writer.root
    atlases, inference, tests = group.atlases, group.inference, group.tests
    animals = [read_task_map(root, members[n], entry, atlases) for n, entry in entries.items()]
    union = union_on_finest_grid([animal.mask for animal in animals])
    is_shared = np.all([nearest_places(animal.mask, union) >= 0 for animal in animals], axis=0)
    if is_shared.mean() < _LEAST_SHARED:
        message = (
            f"{label} is tested only where every animal has data, which is {is_shared.mean():.0%} "
            "of where any has."
        )
        record.findings.append(Finding("warn", "maps", message))
    if not is_shared.any():
        return None
    shared = union.with_data(union.data.copy())
    shared.data[union.data] = is_shared
    maker = MapMaker(shared, atlases.sided(shared.grid), atlases.chosen(shared.grid), inference)
    first = sorted(entries.values(), key=lambda e: e.event_duration_s or 0)[len(entries) // 2]
    scale = partial(_scale_to, first)
    if (
        0
        < len(brief := [animal_name(n) for n, e in entries.items() if e.has_impulses])
        < len(entries)
    ):
        scale = partial(_scale_to, None)
        message = (
            f"The events of {label} have no duration in {', '.join(brief)}, and have one in the "
            "others. They are taken to be the same events. If they are not, give their durations."
        )
        record.findings.append(Finding("warn", "maps", message))
    scaled = list(zip(animals, map(scale, entries.values()), strict=True))
    voxels = [animal.voxels_at(shared).scaled(factor) for animal, factor in scaled]
    regions = [animal.regions.scaled(factor) for animal, factor in scaled]
    if decider := sole_responder(voxels):
        message = (
            f"{animal_name(list(entries)[decider.animal])} alone decides the mean of {label}: in "
            f"{decider.share:.0%} of the clear voxels, the others have under a quarter of the "
            "effect. Check each animal's events and contrast agent, and report their own maps."
        )
        record.findings.append(Finding("warn", "maps", message))
    common = {
        "Contrast": first.what,
        "EventDuration": first.event_duration_s,
        "SpatialReference": template_reference(atlases.template.space),
    }
    start = f"{record.details.space}contrast-{label}_"
    meanings = effect_meanings(first.units, first.is_mean_of_lags)
    if first.term:
        start += first.prefix[first.prefix.index("term-") :]
        common["Term"] = first.term
        meanings = {"effect": f"The effect of {first.term} within the animals, in {first.units}."}
    plain = "random" if len(animals) >= LEAST_SAMPLE else "fixed"
    sites = group.sites(entries)
    estimates = dict(_estimates(voxels, regions, sites, maker))
    results = {model: maker.contrast(*own) for model, own in estimates.items()}
    words = {**_WORDS, "random": population_words(sites)}
    named = {"": plain, **{_entities(model): model for model in results}}
    written = []
    for entities, model in named.items():
        sidecar = {**common, "Model": words[model], "Subjects": list(entries)}
        given = (label, start + entities, results[model], sidecar, meanings)
        entry = msgspec.structs.replace(
            write_statistic_map(group.writer, *given),
            model=model,
            model_words=words[model],
            n_subjects=len(animals),
            units=first.units,
            term=first.term,
            is_copy=bool(entities) and model == plain,
        )
        written.append(entry)
    record.details.maps = [*record.details.maps, *written]
    _write_counts(start, entries, union, group, {**common, "Subjects": list(entries)})
    correction = written[0].correction.split(",")[0]
    record.methods += [_SENTENCES[plain], f"Maps were thresholded by {correction}."]
    if inference.correction == "cluster" and not written[0].corrects_clusters:
        message = (
            f"--correction cluster needs {inference.least_units} animals of like weight or, from "
            f"{LEAST_SAMPLE} sites on, as many sites. The false discovery rate is used instead for "
            f"{label}."
        )
        record.findings.append(Finding("warn", "maps", message))
    if tests and tests.model.terms and not first.term:
        of_voxels, of_regions = {}, {}
        for visit, result in group.visits.items():
            for entry in result.details.maps if visit.animal in entries else ():
                if entry.prefix == entries[visit.animal].prefix:
                    own = read_task_map(root, result, entry, atlases)
                    of_voxels[visit] = own.voxels_at(shared).effect * scale(entry)
                    of_regions[visit] = own.regions.effect * scale(entry)
        tests.of_maps(label, start, of_voxels, of_regions, shared, atlases, first.units, common)
    return _Mean(maker, *estimates[plain][:2], written[0])


def _write_conjunction(asked: MapEntry, parts: Sequence[_Mean], group: AnimalSet) -> None:
    """Of the group's maps with the plain names, and a count of the animals' own conjunctions."""
    maker, first, details = parts[0].maker, parts[0].entry, group.record.details
    voxels = [own.voxels.take(nearest_places(own.maker.mask, maker.mask)) for own in parts]
    result = maker.conjunction(voxels, [own.regions for own in parts])
    start = f"{details.space}contrast-{asked.label}_"
    reference = template_reference(group.atlases.template.space)
    common = {"Contrast": asked.what, "SpatialReference": reference}
    sidecar = {**common, "Model": first.model_words}
    entry = write_statistic_map(group.writer, asked.label, start, result, sidecar, CONJUNCTION)
    alike = {name: getattr(first, name) for name in ("model", "model_words", "n_subjects")}
    details.maps = [*details.maps, msgspec.structs.replace(entry, **alike)]
    entries = {
        animal: own
        for animal, member in group.members.items()
        for own in member.details.maps
        if (own.label, own.parts) == (asked.label, asked.parts)
    }
    _write_counts(start, entries, maker.mask, group, {**common, "Subjects": list(entries)})


def _write_counts(
    start: str, entries: Mapping[str, MapEntry], union: Volume, group: AnimalSet, common: Sidecar
) -> None:
    """How many animals pass their own threshold, as Jung et al. (2021) suggest."""
    signs = []
    for animal, entry in entries.items():
        result = group.members[animal]
        if result.kept_runs:  # its stored clusters still hold a run that was left out since
            return
        files = StoredFiles(group.writer.root, result.files)
        z, clusters = (files.volume(statistic_map(entry.prefix, n)) for n in ("z", "cluster"))
        tested = z.with_data(z.data != 0)
        signs.append(
            carry_values((np.sign(z.data) * (clusters.data > 0))[tested.data], tested, union)
        )
    for sign, entities, word in ((1, "", "positive"), (-1, "desc-negative_", "negative")):
        name, counts = statistic_map(start + entities, "count"), np.equal(signs, sign).sum(axis=0)
        description = f"The number of animals that have a {word} cluster here in their own map."
        write_masked(group.writer, name, counts, union, {"Description": description, **common})


def _scale_to(reference: MapEntry | None, own: MapEntry) -> float:
    """An effect is the response to an event of the animal's own mean length, which may differ.

    The weights of one contrast differ only by that scale.
    """
    if own.is_mean_of_lags or not (own.weights and reference and reference.weights):
        return 1.0
    return max(map(abs, reference.weights.values())) / max(map(abs, own.weights.values()))


def _entities(model: str) -> str:
    return AGREEMENT if model == "agreement" else f"model-{model}_"


def _estimates(
    voxels: Sequence[Estimate], regions: Sequence[Estimate], sites: Sequence[str], maker: MapMaker
) -> Iterator[tuple[str, tuple[Estimate, Estimate, FlippedUnits | None]]]:
    """For each model, of the voxels and of the regions."""
    yield "agreement", (agreement(voxels), agreement(regions), None)
    yield "fixed", (fixed_effects(voxels), fixed_effects(regions), None)
    if len(voxels) >= _LEAST_FOR_RANDOM:
        mixed = mixed_effects(voxels, Neighbourhoods.around(mask_points_mm(maker.mask)), sites)
        of_regions = mixed_effects(regions, maker.tested_regions.neighbourhoods, sites).estimate
        yield "random", (mixed.estimate, of_regions, mixed.flips)
