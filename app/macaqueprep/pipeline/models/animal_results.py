"""An animal's combined results, as the group level reads them.

Those of an earlier release cannot be made again from their runs' files. So if a review has since
left some runs out, they are pooled here as that release pooled them.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from zipfile import BadZipFile

import msgspec
import numpy as np

from macaqueprep.analysis.connectivity import (
    as_fisher_z,
    mean_fisher_z,
    pairs_of,
    to_correlation,
)
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.regions import Atlases
from macaqueprep.analysis.task.fir import condition_of
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.errors import InputError
from macaqueprep.records import names
from macaqueprep.records.details import ConnectivityDetails, MapEntry, SeedEntry, TaskDetails
from macaqueprep.records.quality import ResultRecord, RunRecord, ScanRecord
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import carry_values, nearest_places, union_on_finest_grid, unmask
from macaqueprep.templates.model import Parcellation

_FIT_FILE = "desc-task_fit.npz"
_FIT_ARRAYS = [field.name for field in fields(RunFit) if field.default is MISSING]


@dataclass(frozen=True, eq=False)
class AnimalMap:
    mask: Volume
    voxels: Estimate
    regions: Estimate

    def voxels_at(self, shared: Volume) -> Estimate:
        return self.voxels.take(nearest_places(self.mask, shared))


def without_left_out(result: ResultRecord, runs: Mapping[str, RunRecord]) -> ResultRecord | None:
    """It keeps only the maps that its other runs can give. None if they can give none."""
    details = copy.copy(result.details)
    kept = [runs[name] for name in details.runs if name in runs and not runs[name].is_left_out]
    # A later call on some of the runs may have made their own files with other flags.
    if not kept or any(
        (run.details.analysis_key, run.details.fingerprint)
        != (details.analysis_key, details.runs[run.name])
        or (isinstance(details, TaskDetails) and _FIT_FILE not in run.files)
        for run in kept
    ):
        return None
    if isinstance(details, ConnectivityDetails):
        details.seeds = [s for s in details.seeds if any(_seed_map(s) in run.files for run in kept)]
    if isinstance(details, TaskDetails):
        seen = {name for run in kept for name in details.designs[run.name].conditions}
        details.maps = [
            m
            for m in details.maps
            if all({n, condition_of(n)} & seen for n, w in m.weights.items() if w)
        ]
    details.why_outdated = ""
    return msgspec.structs.replace(result, details=details, kept_runs=kept)


def _places(wanted: Sequence[str], known: Iterable[object]) -> np.ndarray:
    """Of an animal's own regions, by name in any letter case. -1 for one that it lacks."""
    places = {str(name).casefold(): place for place, name in enumerate(known)}
    return np.array([places.get(name.casefold(), -1) for name in wanted], int)


def _read_square(files: StoredFiles, name: str, level: Parcellation, size: int) -> np.ndarray:
    """All NaN if there is no such matrix."""
    if f"{name}.tsv" not in files.files:
        return np.full((size, size), np.nan)
    table = files.table(name)
    values = table.iloc[:, 1:].to_numpy(float)
    if not level.is_of_one_animal:
        return values
    places = _places(
        [own.name for own in level.regions], (e.removeprefix("'") for e in table.columns[1:])
    )
    return np.pad(values, (0, 1), constant_values=np.nan)[np.ix_(places, places)]


def read_matrix(root: Path, result: ResultRecord, level: Parcellation, size: int) -> np.ndarray:
    def read(record: ScanRecord, desc: str) -> np.ndarray:
        name = names.matrix(atlas_entities(level), desc=desc)
        return _read_square(StoredFiles(root, record.files), name, level, size)

    if not result.kept_runs:
        return read(result, names.COMBINED)
    fisher_z = mean_fisher_z(
        (read(run, ""), run.metrics["degrees_of_freedom"]) for run in result.kept_runs
    )
    return to_correlation(fisher_z)


def read_connections(
    root: Path, result: ResultRecord, level: Parcellation, r: np.ndarray
) -> Estimate:
    """The Fisher z of each pair in the result's matrix `r`. An earlier release gave no errors."""
    files = StoredFiles(root, result.files)

    def read(statistic: str) -> np.ndarray:
        name = names.matrix_test(atlas_entities(level), statistic)
        return pairs_of(_read_square(files, name, level, len(r)))

    return Estimate(as_fisher_z(pairs_of(r)), read("variance"), read("dof"))


def read_seed_estimate(
    root: Path, result: ResultRecord, seed: SeedEntry, r: Volume, union: Volume
) -> Estimate:
    """The same for the result's map `r`, at the voxels of `union`."""
    files, mask = StoredFiles(root, result.files), r.with_data(r.data != 0)

    def read(statistic: str) -> np.ndarray:
        name = names.seed_test(result.details.space, seed.label, statistic)
        has_it = f"{name}.nii.gz" in result.files
        return (files.volume(name).data if has_it else np.nan * r.data)[mask.data].astype(float)

    estimate = Estimate(as_fisher_z(r.data[mask.data]), read("variance"), read("dof"))
    return estimate.take(nearest_places(mask, union))


def read_seed_map(root: Path, result: ResultRecord, seed: SeedEntry) -> Volume:
    if not result.kept_runs:
        return StoredFiles(root, result.files).volume(seed.file)
    runs = [run for run in result.kept_runs if _seed_map(seed) in run.files]
    name = _seed_map(seed).removesuffix(".nii.gz")
    maps = [StoredFiles(root, run.files).volume(name) for run in runs]
    masks = [image.with_data(image.data != 0) for image in maps]
    union = union_on_finest_grid(masks)
    fisher_z = mean_fisher_z(
        (carry_values(image.data[mask.data], mask, union), run.metrics["degrees_of_freedom"])
        for image, mask, run in zip(maps, masks, runs, strict=True)
    )
    return union.with_data(np.nan_to_num(unmask(to_correlation(fisher_z), union).data))


def read_task_map(root: Path, result: ResultRecord, entry: MapEntry, atlases: Atlases) -> AnimalMap:
    """With the regions of these atlases, in their order. An animal may have had others too."""
    files = StoredFiles(root, result.files)
    table = files.table(names.region_tests(entry.prefix))
    freedom: np.ndarray | float
    if result.kept_runs:
        effect, variance, freedom, regions = _pooled_anew(root, result.kept_runs, entry.weights)
    else:
        effect = files.volume(names.statistic_map(entry.prefix, "effect"))
        variance = files.volume(names.statistic_map(entry.prefix, "variance"))
        freedom = entry.degrees_of_freedom
        regions = table[["effect", "variance", "degrees_of_freedom"]].to_numpy(float).T
    shared = dict.fromkeys(level.atlas for level in atlases.template.parcellations)
    rows = np.concatenate([np.flatnonzero(table["atlas"].astype(str) == name) for name in shared])
    if atlases.own:
        own = np.append(np.flatnonzero(table["atlas"] == names.OWN), -1)
        listed = (str(name).removeprefix("'") for name in table["region"].iloc[own[:-1]])
        rows = np.append(rows, own[_places(atlases.own.names, listed)])
    known = variance.data > 0
    of_voxels = names.statistic_map(entry.prefix, "dof")
    if f"{of_voxels}.nii.gz" in result.files:  # an earlier release gave one for all
        freedom = files.volume(of_voxels).data[known].astype(float)
    voxels = Estimate(effect.data[known].astype(float), variance.data[known].astype(float), freedom)
    return AnimalMap(variance.with_data(known), voxels, Estimate(*regions).take(rows))


def _pooled_anew(
    root: Path, runs: Sequence[RunRecord], weights: Mapping[str, float]
) -> tuple[Volume, Volume, float, np.ndarray]:
    masks, of_voxels, of_regions = zip(*(_read_fit(root, run) for run in runs), strict=True)
    mask = union_on_finest_grid(masks)
    of_voxels = tuple(
        f.take(nearest_places(m, mask)) for f, m in zip(of_voxels, masks, strict=True)
    )
    (voxels,), (regions,) = (
        pool_runs(parts, list(weights), np.array([list(weights.values())])).contrasts
        for parts in (of_voxels, of_regions)
    )
    freedom = float(np.nanmedian(voxels.degrees_of_freedom))
    by_region = np.array([regions.effect, regions.variance, regions.degrees_of_freedom])
    return unmask(voxels.effect, mask), unmask(voxels.variance, mask), freedom, by_region


def _read_fit(root: Path, run: RunRecord) -> tuple[Volume, RunFit, RunFit]:
    def part(kind: str) -> RunFit:
        values = {name: arrays[f"{kind}_{name}"] for name in _FIT_ARRAYS}
        plain = {name: values[name].tolist() for name in ("conditions", "degrees_of_freedom")}
        return RunFit(**(values | plain))

    path = root / run.files[_FIT_FILE]
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return Volume(arrays["mask"], arrays["affine"]), part("voxels"), part("regions")
    except (OSError, ValueError, LookupError, EOFError, BadZipFile) as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). Run the participant level again."
        ) from error


def _seed_map(seed: SeedEntry) -> str:
    """The name of one run's own file."""
    return f"{seed.file.replace(names.COMBINED, '')}.nii.gz"
