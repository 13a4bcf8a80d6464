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
from macaqueprep.spatial.masks import carry_values, union_on_finest_grid, unmask
from macaqueprep.templates.model import Template
from macaqueprep.workflow.group.cohort import Members, agreeing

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
    first = next(iter(members.values())).details
    record.details |= {name: first[name] for name in _CHOICES}
    record.details |= {"subjects": list(members), "seeds": []}
    writer = group_writer(root, record.details["entities"], record)
    common = {"Subjects": list(members), "Denoising": first["denoising"]}
    for parcellation in template.parcellations:
        atlas = atlas_entities(parcellation)
        name = outputs.matrix_name(atlas, desc=outputs.COMBINED)
        stored = [StoredFiles(root, result.files) for result in members.values()]
        regions = stored[0].table(name)["region"].astype(str).tolist()
        fisher_z, counts = mean_fisher_z(
            (files.table(name).iloc[:, 1:].to_numpy(float), 1.0) for files in stored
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
    maps = [StoredFiles(writer.root, r.files).volume(seed_of(r)["file"]) for r in having.values()]
    masks = [image.with_data(image.data != 0) for image in maps]
    union = union_on_finest_grid(masks)
    fisher_z, _ = mean_fisher_z(
        (carry_values(image.data[mask.data], mask, union), 1.0)
        for image, mask in zip(maps, masks, strict=True)
    )
    seed = seed_of(next(iter(having.values())))
    name = outputs.seed_map_name(record.details["space"], label, outputs.COMBINED)
    sidecar = {
        "Description": "The animals' mean Fisher z, as Pearson's r.",
        "Seed": seed["what"],
        **common,
        "Subjects": list(having),
    }
    outputs.write_seed_map(writer, name, unmask(to_correlation(fisher_z), union), sidecar)
    record.details["seeds"].append({**seed, "file": name})
