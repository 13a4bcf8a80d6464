"""The correlations of several animals."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from macaqueprep.analysis.connectivity import (
    as_fisher_z,
    as_matrix,
    combine_pairs,
    pairs_of,
)
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.joint_regions import as_level
from macaqueprep.analysis.mixed_effects import (
    LEAST_SAMPLE,
    agreement,
    mixed_effects,
    plain_mean,
)
from macaqueprep.analysis.seeds import OWN_SEED
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.derivatives.connectivity import (
    write_matrix,
    write_matrix_test,
    write_seed_test,
)
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import write_masked
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, atlas_entities
from macaqueprep.pipeline.models.animal_results import (
    read_connections,
    read_matrix,
    read_seed_estimate,
    read_seed_map,
)
from macaqueprep.pipeline.models.cohort import of_one_meaning
from macaqueprep.pipeline.models.kind import (
    AnimalSet,
    pair_heads,
    population_words,
)
from macaqueprep.records import names
from macaqueprep.records.details import (
    ConnectivityDetails,
    SeedEntry,
)
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.masks import carry_values, union_on_finest_grid
from macaqueprep.templates.model import Parcellation

_SENTENCES = {
    True: "The animals' correlations were combined as Fisher z, by mixed effects.",
    False: "Correlations were averaged as Fisher z, each animal weighing the same.",
}
_OF_FEW = "The mean of the animals, with their own errors. It speaks of these animals only"


def combine_animals(group: AnimalSet) -> None:
    members, template = group.members, group.atlases.template
    details = group.record.details
    assert isinstance(details, ConnectivityDetails)
    details.denoising = next(iter(members.values())).details.options["denoising"]
    common: Sidecar = {"Subjects": list(members), "Denoising": details.denoising}
    first = StoredFiles(group.writer.root, next(iter(members.values())).files)
    for level in template.parcellations:
        table = first.table(names.matrix(atlas_entities(level), desc=names.COMBINED))
        _combine_matrices(level, table["region"].tolist(), group, common)
    if own := group.atlases.own:
        _combine_matrices(own.parcellation, list(own.names), group, common)
    if joint := _joint_regions(group):
        _combine_matrices(as_level(joint), joint, group, common)
    common = {**common, "SpatialReference": template_reference(template.space)}
    seeds: dict[str, dict[str, SeedEntry]] = {}
    for animal, result in members.items():
        for seed in (own for own in result.details.volume_maps if isinstance(own, SeedEntry)):
            is_own = seed.what.startswith(OWN_SEED)
            seeds.setdefault(seed.what.casefold() if is_own else seed.label, {})[animal] = seed
    details.seeds = [
        _combine_seed(found, group, common)
        for key, found in seeds.items()
        if len(found) > 1 or not key.startswith(OWN_SEED)
    ]


def _joint_regions(group: AnimalSet) -> list[str]:
    """Those that every animal has in its matrix of several atlases."""
    name = names.matrix(f"atlas-{names.JOINT}", desc=names.COMBINED)
    stored = [StoredFiles(group.writer.root, result.files) for result in group.members.values()]
    found = [own.table(name)["region"].tolist() for own in stored if f"{name}.tsv" in own.files]
    levels = {
        next((key for key in result.details.options if key.startswith("--joint-matrix")), "")
        for result in group.members.values()
    }
    if len(levels) > 1:
        message = "The animals differ in --joint-matrix, so the group has no such matrix."
        group.record.findings.append(Finding("note", "settings", message))
    if len(levels) > 1 or not found:
        return []
    return [title.removeprefix("'") for title in found[0] if all(title in own for own in found)]


def _is_sample(animals: Sequence[Estimate]) -> bool:
    """Whether they can speak of their population. An earlier release stored no errors."""
    return len(animals) >= LEAST_SAMPLE and _have_errors(animals)


def _have_errors(animals: Sequence[Estimate]) -> bool:
    return all((np.isnan(own.effect) | np.isfinite(own.variance)).all() for own in animals)


def _combine_matrices(
    level: Parcellation, regions: list[str], group: AnimalSet, common: Sidecar
) -> None:
    members, writer, root = group.members, group.writer, group.writer.root
    atlas = atlas_entities(level)
    matrices = {
        animal: read_matrix(root, result, level, len(regions)) for animal, result in members.items()
    }
    if group.tests and len(regions) > 1:
        by_visit = {
            visit: as_fisher_z(pairs_of(read_matrix(root, result, level, len(regions))))
            for visit, result in group.visits.items()
        }
        given = (f"{atlas}_desc-model_connections", pair_heads(level, regions), by_visit)
        group.tests.of_table(f"Connections of {level.title}", *given, "Fisher z")
    animals = [read_connections(root, members[n], level, r) for n, r in matrices.items()]
    is_sample = _is_sample(animals)
    sites = group.sites(members)
    estimate = combine_pairs(animals, sites).estimate if is_sample else plain_mean(animals)
    group.record.methods = list(dict.fromkeys([*group.record.methods, _SENTENCES[is_sample]]))
    common = {**common, "Model": population_words(sites) if is_sample else _OF_FEW}
    counts = np.isfinite(list(matrices.values())).sum(axis=0)
    diagonal = np.where(np.diag(counts), 1, np.nan)
    for statistic, values, description in (
        ("fisherz", as_matrix(estimate.effect, np.nan * diagonal), "The animals' mean Fisher z."),
        (
            "pearsoncorrelation",
            as_matrix(np.tanh(estimate.effect), diagonal),
            "The mean Fisher z, as Pearson's r.",
        ),
        ("count", counts, "The number of animals that have both regions."),
    ):
        name = names.matrix(atlas, statistic, names.COMBINED)
        write_matrix(writer, name, values, regions, {"Description": description, **common})
    if _have_errors(animals):
        write = partial(write_matrix_test, writer, atlas, regions, group.inference, common)
        write(names.COMBINED, estimate)
        if 1 < len(animals) < LEAST_SAMPLE:
            write(names.AGREEMENT, agreement(animals))


def _test_seed_maps(
    group: AnimalSet, seeds: Mapping[str, SeedEntry], union: Volume, common: Sidecar
) -> None:
    """A region's value is the mean of its voxels' Fisher z."""
    assert group.tests
    voxels, regions = {}, {}
    for visit, result in group.visits.items():
        if (seed := seeds.get(visit.animal)) and seed in result.details.volume_maps:
            r = read_seed_map(group.writer.root, result, seed)
            mask = r.with_data(r.data != 0)
            voxels[visit] = carry_values(as_fisher_z(r.data[mask.data]), mask, union)
            regions[visit] = group.atlases.means(voxels[visit], union)
    first = next(iter(seeds.values()))
    prefix = f"{group.record.details.space}seed-{first.label}_"
    sidecar = {**common, "Contrast": f"Correlation with {first.what}"}
    given = (voxels, regions, union, group.atlases, "Fisher z", sidecar)
    group.tests.of_maps(first.label, prefix, *given)


def _combine_seed(seeds: dict[str, SeedEntry], group: AnimalSet, common: Sidecar) -> SeedEntry:
    members, record, writer = group.members, group.record, group.writer
    label = next(iter(seeds.values())).label
    seeds = of_one_meaning(seeds, label, "seed", members, record.findings)
    maps = [read_seed_map(writer.root, members[animal], seed) for animal, seed in seeds.items()]
    seed = next(iter(seeds.values()))
    union = union_on_finest_grid([image.with_data(image.data != 0) for image in maps])
    animals = [
        read_seed_estimate(writer.root, members[animal], own, image, union)
        for (animal, own), image in zip(seeds.items(), maps, strict=True)
    ]
    estimate, flips, words = plain_mean(animals), None, _OF_FEW
    if _is_sample(animals):
        sites = group.sites(seeds)
        mixed = mixed_effects(animals, Neighbourhoods.around(mask_points_mm(union)), sites)
        estimate, flips, words = mixed.estimate, mixed.flips, population_words(sites)
    space = record.details.space
    name = names.seed_map(space, label, names.COMBINED)
    sidecar = {"Seed": seed.what, **common, "Model": words, "Subjects": list(seeds)}
    described = {"Description": "The animals' mean Fisher z, as Pearson's r.", **sidecar}
    write_masked(writer, name, np.tanh(estimate.effect), union, described)
    if _have_errors(animals):
        write = partial(write_seed_test, writer, space, label, union, group.inference, sidecar)
        write(names.COMBINED, estimate, flips)
        if 1 < len(animals) < LEAST_SAMPLE:
            write(names.AGREEMENT, agreement(animals))
    if group.tests and group.tests.model.terms:
        _test_seed_maps(group, seeds, union, common)
    return SeedEntry(label, seed.what, name)
