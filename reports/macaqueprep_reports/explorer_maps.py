"""The task and seed maps that the explorer can lay over the animal's brain."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from isal import igzip

from macaqueprep.records import names
from macaqueprep.records.details import SEED_OPAQUE_R, MapEntry, SeedEntry
from macaqueprep.records.quality import AtlasLevel, ResultRecord
from macaqueprep_reports import pictures
from macaqueprep_reports.reading import Files, Image

SEED_FULL_R = 0.6  # the end of the colour scale
_MOST_MAPS = 40  # each adds about 0.2 MB to the page
_N_STEPS = 2000  # to each side of 0


def explorer_maps(
    root: Path, results: Sequence[ResultRecord], levels: Sequence[AtlasLevel]
) -> list[dict[str, object]]:
    return list(islice(_maps(root, results, levels), _MOST_MAPS))


def _maps(
    root: Path, results: Sequence[ResultRecord], levels: Sequence[AtlasLevel]
) -> Iterator[dict[str, object]]:
    for result in results:
        files = Files(root, result.files)
        details = result.details
        scope = " ".join(f"{key}-{value}" for key, value in details.entities.items())
        for entry in sorted(details.volume_maps, key=lambda own: getattr(own, "is_f_test", False)):
            if isinstance(entry, SeedEntry):
                yield {"name": f"{scope}: seed {entry.label}", **_of_seed(files, entry)}
            else:
                kind = " (random effects)" if entry.n_runs else " (F)" if entry.is_f_test else ""
                yield {"name": f"{scope}: {entry.label}{kind}", **_of_test(files, entry, levels)}


def _of_test(files: Files, entry: MapEntry, levels: Sequence[AtlasLevel]) -> dict[str, object]:
    def read(statistic: str) -> Image:
        return files.image(names.in_stereotaxic(names.statistic_map(entry.prefix, statistic)))

    z = read("z")
    table = files.table(names.region_tests(entry.prefix))
    return {
        **_grid(z),
        "statistic": "z",
        "values": _packed(np.maximum(z.data, 0) if entry.is_f_test else z.data),
        "effects": None if entry.is_f_test else _packed(read("effect").data),
        "units": entry.units,
        "threshold": round(entry.threshold_z, 2),
        "corrected": "forms its clusters" if entry.corrects_clusters else "is its threshold",
        "regions": [_responses(table, level) for level in levels],
    }


def _of_seed(files: Files, seed: SeedEntry) -> dict[str, object]:
    r = files.image(names.in_stereotaxic(seed.file))
    return {**_grid(r), "statistic": "r", "values": _packed(r.data), "threshold": SEED_OPAQUE_R}


def _grid(image: Image) -> dict[str, object]:
    """It is RAS, with cubic voxels."""
    return {
        "shape": image.data.shape,
        "voxelMm": float(image.voxel_size_mm[0]),
        "firstMm": image.affine[:3, 3].tolist(),
    }


def _packed(values: np.ndarray) -> dict[str, object]:
    """As whole steps, with x running fastest."""
    largest = float(np.abs(values).max()) or 1.0
    steps = np.rint(values.T * (_N_STEPS / largest)).astype("<i2")
    content = igzip.compress(np.ascontiguousarray(steps).tobytes(), 3, mtime=0)
    return {"steps": pictures.as_base64(content), "step": largest / _N_STEPS, "largest": largest}


def _responses(table: pd.DataFrame, level: AtlasLevel) -> list[list[object]]:
    """For each tested region: its name, z and, unless the test has no sign, effect and error."""
    is_own = (table["atlas"].astype(str) == level.atlas) & (
        table["scale"].fillna(0) == (level.scale or 0)
    )
    rows = table[is_own].dropna(subset="z")
    columns = [rows["z"].round(1)]
    if "effect" in rows:
        columns += [rows["effect"], rows["variance"] ** 0.5]
    return [
        [name, *(float(f"{v:.3g}") for v in values)]
        for name, *values in zip(rows["region"], *columns, strict=True)
    ]
