"""The group's mean correlation matrices and seed maps."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from macaqueprep.analysis.connectivity import as_fisher_z, mean_fisher_z, to_correlation
from macaqueprep.analysis.regions import Atlases, region_means
from macaqueprep.derivatives.animal_results import mean_seed_map, read_matrix, read_seed_map
from macaqueprep.derivatives.cohort import Members, agreeing, motion_regressors_of
from macaqueprep.derivatives.connectivity import write_matrix, write_seed_map
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer, atlas_entities, group_writer
from macaqueprep.pipeline.group.model import ModelTests
from macaqueprep.records import names
from macaqueprep.records.details import SeedEntry
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.masks import carry_values, union_on_finest_grid, unmask
from macaqueprep.templates.model import Parcellation, Template


def average_connectivity(
    root: Path, members: Members, template: Template, record: ResultRecord, tests: ModelTests | None
) -> None:
    """Every animal weighs the same, however long it was scanned."""
    members = agreeing(
        members,
        lambda r: (r.details.denoising, r.details.roi_hemispheres, r.details.smoothing_fwhm_mm),
        "denoising, smoothing or --roi-hemispheres",
        record.findings,
    )
    members = agreeing(members, motion_regressors_of, "--motion-regressors", record.findings)
    first = next(iter(members.values()))
    record.details.denoising = first.details.denoising
    record.details.roi_hemispheres = first.details.roi_hemispheres
    record.details.smoothing_fwhm_mm = first.details.smoothing_fwhm_mm
    record.details.subjects = list(members)
    record.methods.append("Correlations were averaged as Fisher z, each animal weighing the same.")
    writer = group_writer(root, record)
    common = {"Subjects": list(members), "Denoising": first.details.denoising}
    for parcellation in template.parcellations:
        atlas = atlas_entities(parcellation)
        name = names.matrix(atlas, desc=names.COMBINED)
        regions = StoredFiles(root, first.files).table(name)["region"].astype(str).tolist()
        matrices = {animal: read_matrix(root, result, atlas) for animal, result in members.items()}
        fisher_z, counts = mean_fisher_z((matrix, 1.0) for matrix in matrices.values())
        if tests and len(regions) > 1:
            _test_connections(tests, parcellation, regions, matrices)
        off_diagonal = np.where(np.eye(len(regions), dtype=bool), np.nan, fisher_z)
        for statistic, values, description in (
            ("fisherz", off_diagonal, "The animals' mean Fisher z."),
            ("pearsoncorrelation", to_correlation(fisher_z), "The mean Fisher z, as Pearson's r."),
            ("count", counts, "The number of animals that have both regions."),
        ):
            name = names.matrix(atlas, statistic, names.COMBINED)
            write_matrix(writer, name, values, regions, {"Description": description, **common})
    common["SpatialReference"] = template_reference(template.space)
    labels = dict.fromkeys(s.label for r in members.values() for s in r.details.seeds)
    atlases = Atlases(template, first.details.roi_hemispheres)
    record.details.seeds = [
        _average_seed_map(label, members, writer, common, record, tests, atlases)
        for label in labels
    ]


def _test_connections(
    tests: ModelTests, level: Parcellation, regions: list[str], matrices: Mapping[str, np.ndarray]
) -> None:
    rows, columns = np.triu_indices(len(regions), 1)
    pairs = {"region": np.array(regions)[rows], "other_region": np.array(regions)[columns]}
    heads = pd.DataFrame({"atlas": level.atlas, "scale": level.level, **pairs})
    values = {animal: as_fisher_z(matrix[rows, columns]) for animal, matrix in matrices.items()}
    title = f"Connections of {level.atlas}" + (f" level {level.level}" if level.level else "")
    tests.of_table(
        title, f"{atlas_entities(level)}_desc-model_connections", heads, values, "Fisher z"
    )


def _test_seed_maps(
    tests: ModelTests,
    seed: SeedEntry,
    maps: Mapping[str, Volume],
    atlases: Atlases,
    common: Sidecar,
) -> None:
    """A region's value is the mean of its voxels' Fisher z."""
    masks = {animal: image.with_data(image.data != 0) for animal, image in maps.items()}
    union = union_on_finest_grid(list(masks.values()))
    weights = atlases.chosen(union.grid).overlap_mm3
    values = {}
    for animal, mask in masks.items():
        voxels = carry_values(as_fisher_z(maps[animal].data[mask.data]), mask, union)
        image = unmask(voxels, union).data
        regions, _ = region_means(Series(image[None], union.affine), ~np.isnan(image), weights)
        values[animal] = (voxels, regions[0])
    prefix = f"{tests.record.details.space}seed-{seed.label}_"
    sidecar = {**common, "Contrast": f"Correlation with {seed.what}"}
    tests.of_maps(seed.label, prefix, values, union, atlases, "Fisher z", sidecar)


def _average_seed_map(
    label: str,
    members: Members,
    writer: Writer,
    common: Sidecar,
    record: ResultRecord,
    tests: ModelTests | None,
    atlases: Atlases,
) -> SeedEntry:
    seeds = {
        n: s for n, result in members.items() for s in result.details.seeds if s.label == label
    }
    if lacking := [f"sub-{animal}" for animal in members if animal not in seeds]:
        message = f"These have no map of {label}, and are left out of it: {', '.join(lacking)}."
        record.findings.append(Finding("warn", "maps", message))
    seeds = agreeing(seeds, lambda seed: seed.what, f"seed named {label}", record.findings)
    maps = [read_seed_map(writer.root, members[animal], seed) for animal, seed in seeds.items()]
    seed = next(iter(seeds.values()))
    name = names.seed_map(record.details.space, label, names.COMBINED)
    sidecar = {
        "Description": "The animals' mean Fisher z, as Pearson's r.",
        "Seed": seed.what,
        **common,
        "Subjects": list(seeds),
    }
    write_seed_map(writer, name, mean_seed_map(maps, [1.0] * len(maps)), sidecar)
    if tests:
        _test_seed_maps(tests, seed, dict(zip(seeds, maps, strict=True)), atlases, common)
    return SeedEntry(label, seed.what, name)
