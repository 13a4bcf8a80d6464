"""The correlation matrices and seed maps of an animal's runs together."""

from macaqueprep.analysis.connectivity import mean_correlation_map, mean_fisher_z, to_correlation
from macaqueprep.derivatives.connectivity import write_matrix, write_seed_map
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.pipeline.bold.analysis import AnalysisOptions
from macaqueprep.pipeline.results.run_sets import RunSet, draw_on
from macaqueprep.records import names
from macaqueprep.records.details import CONNECTIVITY, ResultDetails, SeedEntry
from macaqueprep.resume.steps import Output

_WARP_MODES = "Motion included the leading modes of any per-frame warps."
_MOTION_SENTENCES = {
    "auto": [
        _WARP_MODES,
        "Its components under 0.005 mm RMS were left out, and those under 0.03 mm could take at "
        "most 20% of the signal per millimetre.",
    ],
    "all": [_WARP_MODES],
    "none": [],
}


def average_correlations(
    out: Output[ResultDetails], run_set: RunSet, denoising: str, options: AnalysisOptions
) -> None:
    """Each run weighs as much as it has degrees of freedom. `denoising` is in words."""
    parts = {run: run.connectivity for run in run_set.runs if run.connectivity}
    writer = draw_on(out, list(parts), options)
    freedom = sum(part.degrees_of_freedom for part in parts.values())
    out.metrics["degrees_of_freedom"] = freedom
    out.details.denoising = denoising
    sidecar = {
        "Description": "Pearson's r: the runs' mean Fisher z, weighted by degrees of freedom.",
        "Denoising": denoising,
        "MotionRegressors": options.motion_regressors,
        "DegreesOfFreedom": freedom,
    }
    seeds = []
    with out.progress.step(f"{CONNECTIVITY} of all runs"):
        regions = options.atlases.chosen(run_set.mask.grid)
        for level, (parcellation, rows) in enumerate(regions.levels()):
            weighted = ((part.matrices[level], part.degrees_of_freedom) for part in parts.values())
            fisher_z, _ = mean_fisher_z(weighted)
            name = names.matrix(atlas_entities(parcellation), desc=names.COMBINED)
            titles = regions.table["region"][rows].tolist()
            write_matrix(writer, name, to_correlation(fisher_z), titles, sidecar)
        sidecar["SmoothingFWHM"] = options.smoothing_fwhm_mm
        sidecar["SpatialReference"] = template_reference(options.space.name)
        for seed in options.seeds:
            having = [
                (part.seed_maps[seed.label], run.coverage.mask, part.degrees_of_freedom)
                for run, part in parts.items()
                if seed.label in part.seed_maps
            ]
            if having:
                name = names.seed_map(options.space.entities, seed.label, names.COMBINED)
                correlations = mean_correlation_map(having, run_set.mask)
                write_seed_map(writer, name, correlations, {**sidecar, "Seed": seed.describe()})
                seeds.append(SeedEntry(seed.label, seed.describe(), name))
    out.details.seeds = seeds
    out.methods += [
        "Unsmoothed region means were denoised by one regression on the kept frames.",
        f"Its regressors were {denoising}.",
        *_MOTION_SENTENCES[options.motion_regressors],
        "Pearson correlations were averaged over runs as Fisher z, weighted by degrees of freedom.",
    ]
    if seeds:
        out.methods.append(f"For seed maps, voxels were {options.smoothing_words}.")
