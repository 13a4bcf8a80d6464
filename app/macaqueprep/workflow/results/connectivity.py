"""The correlation matrices and seed maps of an animal's runs together."""

from macaqueprep.analysis.connectivity import mean_correlation_map, mean_fisher_z, to_correlation
from macaqueprep.derivatives import connectivity as outputs
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.results.run_sets import RunSet


def combine_connectivity(run_set: RunSet, context: Context, record: ScanRecord) -> None:
    """Each run weighs as much as it has degrees of freedom."""
    settings, space = context.settings, context.analysis_space.entities
    runs = [run for run in run_set.runs if run.connectivity]
    writer = run_set.writer(settings, record, runs)
    parts = [run.connectivity for run in runs if run.connectivity]
    record.metrics["degrees_of_freedom"] = sum(part.degrees_of_freedom for part in parts)
    record.details |= {
        "denoising": context.denoising.describe(),
        "roi_hemispheres": settings.roi_hemispheres,
        "smoothing_fwhm_mm": settings.smoothing_fwhm,
        "seeds": [],
    }
    sidecar = {
        "Description": "Pearson's r: the runs' mean Fisher z, weighted by degrees of freedom.",
        "Denoising": context.denoising.describe(),
        "MotionRegressors": settings.motion_regressors,
        "DegreesOfFreedom": record.metrics["degrees_of_freedom"],
    }
    regions = context.chosen_regions(run_set.mask.grid)
    for level, (parcellation, rows) in enumerate(regions.levels()):
        fisher_z, _ = mean_fisher_z((p.matrices[level], p.degrees_of_freedom) for p in parts)
        name = outputs.matrix_name(atlas_entities(parcellation), desc=outputs.COMBINED)
        names = regions.table["region"][rows].tolist()
        outputs.write_matrix(writer, name, to_correlation(fisher_z), names, sidecar)

    sidecar["SmoothingFWHM"] = settings.smoothing_fwhm
    sidecar["SpatialReference"] = template_reference(context.template.space)
    for seed in context.seeds:
        having = [
            (part.seed_maps[seed.label], run.mask, part.degrees_of_freedom)
            for run, part in zip(runs, parts, strict=True)
            if seed.label in part.seed_maps
        ]
        if not having:
            continue
        name = outputs.seed_map_name(space, seed.label, outputs.COMBINED)
        correlations = mean_correlation_map(having, run_set.mask)
        outputs.write_seed_map(writer, name, correlations, {**sidecar, "Seed": seed.describe()})
        record.details["seeds"].append({"label": seed.label, "what": seed.describe(), "file": name})
