"""An animal's combined results: as stored or, if some runs are since left out, from the others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from macaqueprep.analysis.connectivity import mean_correlation_map, mean_fisher_z, to_correlation
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.task.fir import condition_of
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.derivatives.run_fit import FIT_FILE, read_run_fit
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.records import names
from macaqueprep.records.details import TASK_MAPS, MapEntry, SeedEntry
from macaqueprep.records.quality import ResultRecord, RunRecord, ScanRecord
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import nearest_places, union_on_finest_grid, unmask


@dataclass(frozen=True, eq=False)
class AnimalMap:
    mask: Volume
    voxels: Estimate
    regions: Estimate

    def voxels_at(self, shared: Volume) -> Estimate:
        places = nearest_places(self.mask, shared)
        own = self.voxels
        return Estimate(own.effect[places], own.variance[places], own.degrees_of_freedom)


def without_left_out(result: ResultRecord, runs: Mapping[str, RunRecord]) -> ResultRecord | None:
    """It keeps only the maps that its other runs can give. None if they can give none."""
    details = result.details
    kept = [runs[name] for name in details.runs if not runs[name].is_left_out]
    if len(kept) == len(details.runs):
        return result
    # A later call on some of the runs may have made their own files with other flags.
    if not kept or any(
        run.details.analysis_key != details.analysis_key
        or (details.kind == TASK_MAPS and FIT_FILE not in run.files)
        for run in kept
    ):
        return None
    designs = [details.designs[run.name] for run in kept if details.designs]
    seen = {name for design in designs for name in design.conditions}
    details = msgspec.structs.replace(
        details,
        seeds=[s for s in details.seeds if any(_seed_map(s) in run.files for run in kept)],
        maps=[
            m
            for m in details.maps
            if all({n, condition_of(n)} & seen for n, w in m.weights.items() if w)
        ],
    )
    return msgspec.structs.replace(result, details=details, kept_runs=kept)


def read_matrix(root: Path, result: ResultRecord, atlas: str) -> np.ndarray:
    def read(record: ScanRecord, desc: str) -> np.ndarray:
        table = StoredFiles(root, record.files).table(names.matrix(atlas, desc=desc))
        return table.iloc[:, 1:].to_numpy(float)

    if not result.kept_runs:
        return read(result, names.COMBINED)
    fisher_z, _ = mean_fisher_z(
        (read(run, ""), run.metrics["degrees_of_freedom"]) for run in result.kept_runs
    )
    return to_correlation(fisher_z)


def read_seed_map(root: Path, result: ResultRecord, seed: SeedEntry) -> Volume:
    if not result.kept_runs:
        return StoredFiles(root, result.files).volume(seed.file)
    runs = [run for run in result.kept_runs if _seed_map(seed) in run.files]
    name = _seed_map(seed).removesuffix(".nii.gz")
    return mean_seed_map(
        [StoredFiles(root, run.files).volume(name) for run in runs],
        [run.metrics["degrees_of_freedom"] for run in runs],
    )


def mean_seed_map(maps: list[Volume], weights: list[float]) -> Volume:
    """As in the files, 0 stands for unknown."""
    masks = [image.with_data(image.data != 0) for image in maps]
    union = union_on_finest_grid(masks)
    parts = [(i.data[m.data], m, w) for i, m, w in zip(maps, masks, weights, strict=True)]
    return union.with_data(np.nan_to_num(mean_correlation_map(parts, union).data))


def read_task_map(
    root: Path, result: ResultRecord, entry: MapEntry, atlases: Iterable[str]
) -> AnimalMap:
    """With the regions of these atlases, in their order. An animal may have had others too."""
    files = StoredFiles(root, result.files)
    table = files.table(names.region_tests(entry.prefix))
    if result.kept_runs:
        effect, variance, freedom, regions = _pooled_anew(root, result.kept_runs, entry.weights)
    else:
        effect = files.volume(names.statistic_map(entry.prefix, "effect"))
        variance = files.volume(names.statistic_map(entry.prefix, "variance"))
        freedom = entry.degrees_of_freedom
        regions = table[["effect", "variance", "degrees_of_freedom"]].to_numpy(float).T
    rows = np.concatenate([np.flatnonzero(table["atlas"].astype(str) == name) for name in atlases])
    known = variance.data > 0
    voxels = Estimate(effect.data[known].astype(float), variance.data[known].astype(float), freedom)
    return AnimalMap(variance.with_data(known), voxels, Estimate(*regions[:, rows]))


def _pooled_anew(
    root: Path, runs: Sequence[RunRecord], weights: Mapping[str, float]
) -> tuple[Volume, Volume, float, np.ndarray]:
    fits = [read_run_fit(StoredFiles(root, run.files)) for run in runs]
    mask = union_on_finest_grid([fit.mask for fit in fits])
    (voxels,), (regions,) = (
        pool_runs(parts, list(weights), np.array([list(weights.values())])).contrasts
        for parts in (
            [fit.voxels.take(nearest_places(fit.mask, mask)) for fit in fits],
            [fit.regions for fit in fits],
        )
    )
    freedom = float(np.nanmedian(voxels.degrees_of_freedom))
    by_region = np.array([regions.effect, regions.variance, regions.degrees_of_freedom])
    return unmask(voxels.effect, mask), unmask(voxels.variance, mask), freedom, by_region


def _seed_map(seed: SeedEntry) -> str:
    """The name of one run's own file."""
    return f"{seed.file.replace(names.COMBINED, '')}.nii.gz"
