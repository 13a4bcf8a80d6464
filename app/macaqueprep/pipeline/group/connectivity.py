"""The group's mean correlation matrices and seed maps."""

from pathlib import Path

import numpy as np

from macaqueprep.analysis.connectivity import mean_fisher_z, to_correlation
from macaqueprep.derivatives.animal_results import mean_seed_map, read_matrix, read_seed_map
from macaqueprep.derivatives.cohort import Members, agreeing, motion_regressors_of
from macaqueprep.derivatives.connectivity import write_matrix, write_seed_map
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer, atlas_entities, group_writer
from macaqueprep.records import names
from macaqueprep.records.details import SeedEntry
from macaqueprep.records.quality import ResultRecord
from macaqueprep.templates.model import Template


def average_connectivity(
    root: Path, members: Members, template: Template, record: ResultRecord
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
        fisher_z, counts = mean_fisher_z(
            (read_matrix(root, r, atlas), 1.0) for r in members.values()
        )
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
    record.details.seeds = [_average_seed_map(n, members, writer, common, record) for n in labels]


def _average_seed_map(
    label: str, members: Members, writer: Writer, common: Sidecar, record: ResultRecord
) -> SeedEntry:
    seeds = {
        n: s for n, result in members.items() for s in result.details.seeds if s.label == label
    }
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
    return SeedEntry(label, seed.what, name)
