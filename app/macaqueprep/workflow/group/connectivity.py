"""The group's mean correlation matrices and seed maps."""

from pathlib import Path

import numpy as np

from macaqueprep.analysis.connectivity import mean_fisher_z, to_correlation
from macaqueprep.derivatives import connectivity as outputs
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.group import group_writer
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer, atlas_entities
from macaqueprep.templates.model import Template
from macaqueprep.workflow.group.animal_results import mean_seed_map, read_matrix, read_seed_map
from macaqueprep.workflow.group.cohort import Members, agreeing, motion_regressors_of

_CHOICES = ("denoising", "roi_hemispheres", "smoothing_fwhm_mm")


def average_connectivity(
    root: Path, members: Members, template: Template, record: ScanRecord
) -> None:
    """Every animal weighs the same, however long it was scanned."""
    members = agreeing(
        members,
        lambda result: tuple(result.details[name] for name in _CHOICES),
        "denoising, smoothing or --roi-hemispheres",
        record.findings,
    )
    members = agreeing(members, motion_regressors_of, "--motion-regressors", record.findings)
    first = next(iter(members.values()))
    record.details |= {name: first.details[name] for name in _CHOICES}
    record.details |= {"subjects": list(members), "seeds": []}
    writer = group_writer(root, record.details["entities"], record)
    common = {"Subjects": list(members), "Denoising": first.details["denoising"]}
    for parcellation in template.parcellations:
        atlas = atlas_entities(parcellation)
        name = outputs.matrix_name(atlas, desc=outputs.COMBINED)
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
            name = outputs.matrix_name(atlas, statistic, outputs.COMBINED)
            outputs.write_matrix(
                writer, name, values, regions, {"Description": description, **common}
            )
    common["SpatialReference"] = template_reference(template.space)
    labels = dict.fromkeys(s["label"] for r in members.values() for s in r.details["seeds"])
    for label in labels:
        _average_seed_map(label, members, writer, common, record)


def _average_seed_map(
    label: str, members: Members, writer: Writer, common: Sidecar, record: ScanRecord
) -> None:
    def seed_of(result: ScanRecord) -> dict[str, str]:
        return next((seed for seed in result.details["seeds"] if seed["label"] == label), {})

    having = {animal: result for animal, result in members.items() if seed_of(result)}
    having = agreeing(having, lambda r: seed_of(r)["what"], f"seed named {label}", record.findings)
    maps = [read_seed_map(writer.root, result, seed_of(result)) for result in having.values()]
    seed = seed_of(next(iter(having.values())))
    name = outputs.seed_map_name(record.details["space"], label, outputs.COMBINED)
    sidecar = {
        "Description": "The animals' mean Fisher z, as Pearson's r.",
        "Seed": seed["what"],
        **common,
        "Subjects": list(having),
    }
    outputs.write_seed_map(writer, name, mean_seed_map(maps, [1.0] * len(maps)), sidecar)
    record.details["seeds"].append({**seed, "file": name})
