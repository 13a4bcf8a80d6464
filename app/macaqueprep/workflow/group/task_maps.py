"""Second-level maps: fixed effects always, and random effects where there are enough animals."""

from typing import Any

import numpy as np

from macaqueprep.analysis.estimates import fixed_effects, random_effects
from macaqueprep.analysis.regions import map_regions
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.task.contrasts import OMNIBUS
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.group import group_writer
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.statistics import write_statistic_map
from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.masks import nearest_places, union_on_finest_grid
from macaqueprep.templates.model import Template
from macaqueprep.workflow.group.animal_results import read_task_map
from macaqueprep.workflow.group.cohort import Members, agreeing, motion_regressors_of

_MODELS = {
    "fixed": (fixed_effects, 2, "Fixed effects, which speak of these animals only"),
    # Two animals leave one degree of freedom, at which no voxel can pass a correction.
    "random": (random_effects, 3, "Random effects, which speak of the population"),
}
_FEW_FOR_RANDOM = 8  # under this, a corrected one-sample test finds almost nothing
_LEAST_SHARED = 0.75  # of the voxels that any animal has


def make_group_maps(
    settings: Settings, members: Members, template: Template, record: ScanRecord
) -> None:
    members = agreeing(
        members,
        lambda result: (result.details["smoothing_fwhm_mm"], result.details["roi_hemispheres"]),
        "smoothing or --roi-hemispheres",
        record.findings,
    )
    members = agreeing(members, motion_regressors_of, "--motion-regressors", record.findings)
    first = next(iter(members.values())).details
    record.details |= {name: first[name] for name in ("smoothing_fwhm_mm", "roi_hemispheres")}
    record.details |= {"subjects": list(members), "maps": []}
    if len(members) < 2:
        message = "Only one animal has these maps, so there is nothing to combine."
        record.findings.append(Finding("note", "maps", message))
        return
    labels = {m["label"].lower(): m["label"] for r in members.values() for m in r.details["maps"]}
    for label in (label for label in labels.values() if label != OMNIBUS):
        _combine(label, settings, members, template, record)
    if len(members) < _FEW_FOR_RANDOM:
        message = (
            f"With {len(members)} animals, random effects have little or no power. Report the "
            "fixed effects as such, beside each animal's own map: one animal can drive them."
        )
        record.findings.append(Finding("note", "maps", message))


def _combine(
    label: str, settings: Settings, members: Members, template: Template, record: ScanRecord
) -> None:
    def entry_of(result: ScanRecord) -> dict[str, Any]:
        return next((m for m in result.details["maps"] if m["label"].lower() == label.lower()), {})

    having = {animal: result for animal, result in members.items() if entry_of(result)}
    if lacking := [f"sub-{animal}" for animal in members if animal not in having]:
        message = f"These have no map of {label}, and are left out of it: {', '.join(lacking)}."
        record.findings.append(Finding("warn", "maps", message))
    having = agreeing(
        having, lambda r: entry_of(r)["what"].casefold(), f"contrast named {label}", record.findings
    )
    if len(having) < 2:
        return
    root = settings.output_dir
    atlases = dict.fromkeys(level.atlas for level in template.parcellations)
    animals = [read_task_map(root, r, entry_of(r), atlases) for r in having.values()]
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
    sided = map_regions(template, shared.grid)
    tested = sided.joined() if record.details["roi_hemispheres"] == "joined" else sided
    maker = MapMaker(shared, sided, tested, settings.correction, settings.alpha)
    voxels, regions = [a.voxels_at(shared) for a in animals], [a.regions for a in animals]
    writer, meaning = (
        group_writer(root, record.details["entities"], record),
        entry_of(next(iter(having.values())))["what"],
    )
    for model, (combine, least_animals, words) in _MODELS.items():
        if len(animals) >= least_animals:
            sidecar = {
                "Contrast": meaning,
                "Model": words,
                "Subjects": list(having),
                "SpatialReference": template_reference(template.space),
            }
            prefix = f"{record.details['space']}contrast-{label}_model-{model}_"
            result = maker.contrast(combine(voxels), combine(regions))
            shown = write_statistic_map(writer, prefix, result, sidecar)
            about = {"model": model, "model_words": words, "n_subjects": len(animals)}
            record.details["maps"].append({"label": label, "what": meaning, **about, **shown})
