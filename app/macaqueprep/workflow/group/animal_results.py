"""An animal's combined results: as stored or, if the review rejects some runs, from the others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from macaqueprep.analysis.connectivity import mean_correlation_map, mean_fisher_z, to_correlation
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.derivatives import connectivity
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.run_fit import FIT_FILE, read_run_fit
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import nearest_places, union_on_finest_grid, unmask

_KEPT = "kept_runs"  # among a result's details, and only in memory


@dataclass(frozen=True, eq=False)
class AnimalMap:
    mask: Volume
    voxels: Estimate
    regions: Estimate

    def voxels_at(self, shared: Volume) -> Estimate:
        places, own = nearest_places(self.mask, shared), self.voxels
        return Estimate(own.effect[places], own.variance[places], own.degrees_of_freedom)


def without_rejected(result: ScanRecord, runs: Mapping[str, ScanRecord]) -> ScanRecord | None:
    """It keeps only the maps that its other runs can give. None if they can give none."""
    names = list(result.details.get("runs", ()))
    kept = [runs[name] for name in names if not runs[name].is_rejected]
    if len(kept) == len(names):
        return result
    # A later call on some of the runs may have made their own files with other flags.
    if not kept or any(
        run.details.get("analysis_key") != result.details.get("analysis_key")
        or ("maps" in result.details and FIT_FILE not in run.files)
        for run in kept
    ):
        return None
    details = {**result.details, _KEPT: kept}
    if "seeds" in details:
        details["seeds"] = [
            seed for seed in details["seeds"] if any(_seed_map(seed) in run.files for run in kept)
        ]
    if "maps" in details:
        seen = {name for run in kept for name in details["designs"][run.name]["conditions"]}
        details["maps"] = [
            entry
            for entry in details["maps"]
            if all(name in seen for name, weight in entry.get("weights", {}).items() if weight)
        ]
    return replace(result, details=details)


def read_matrix(root: Path, result: ScanRecord, atlas: str) -> np.ndarray:
    def read(record: ScanRecord, desc: str) -> np.ndarray:
        table = StoredFiles(root, record.files).table(connectivity.matrix_name(atlas, desc=desc))
        return table.iloc[:, 1:].to_numpy(float)

    if _KEPT not in result.details:
        return read(result, connectivity.COMBINED)
    fisher_z, _ = mean_fisher_z(
        (read(run, ""), run.metrics["degrees_of_freedom"]) for run in result.details[_KEPT]
    )
    return to_correlation(fisher_z)


def read_seed_map(root: Path, result: ScanRecord, seed: Mapping[str, str]) -> Volume:
    if _KEPT not in result.details:
        return StoredFiles(root, result.files).volume(seed["file"])
    runs = [run for run in result.details[_KEPT] if _seed_map(seed) in run.files]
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
    root: Path, result: ScanRecord, entry: Mapping[str, Any], atlases: Iterable[str]
) -> AnimalMap:
    """With the regions of these atlases, in their order. An animal may have had others too."""
    files = StoredFiles(root, result.files)
    table = files.table(f"{entry['prefix']}regions")
    if _KEPT in result.details:
        effect, variance, freedom, regions = _pooled_anew(
            root, result.details[_KEPT], entry["weights"]
        )
    else:
        effect, variance = (
            files.volume(f"{entry['prefix']}stat-{name}_statmap") for name in ("effect", "variance")
        )
        freedom = entry["degrees_of_freedom"]
        regions = table[["effect", "variance", "degrees_of_freedom"]].to_numpy(float).T
    rows = np.concatenate([np.flatnonzero(table["atlas"].astype(str) == name) for name in atlases])
    known = variance.data > 0
    voxels = Estimate(effect.data[known].astype(float), variance.data[known].astype(float), freedom)
    return AnimalMap(variance.with_data(known), voxels, Estimate(*regions[:, rows]))


def _pooled_anew(
    root: Path, runs: list[ScanRecord], weights: Mapping[str, float]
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


def _seed_map(seed: Mapping[str, str]) -> str:
    """The name of one run's own file."""
    return f"{seed['file'].replace(connectivity.COMBINED, '')}.nii.gz"
