"""The task and seed maps that the explorer lays over the brain.

They stay on the grid that they were tested on, and the page looks up each place through the warp.
Their stereotaxic files are interpolated, which lowers the peaks and loses small clusters.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from macaqueprep.records import names
from macaqueprep.records.details import SEED_OPAQUE_R, MapEntry, SeedEntry
from macaqueprep.records.quality import AtlasLevel, ResultRecord
from macaqueprep_reports import facts, pictures
from macaqueprep_reports.reading import Files, Image
from macaqueprep_reports.result_tables import MOST_CLUSTERS, peaks_mm
from macaqueprep_reports.shown_maps import SEED_FULL_R, SEED_LABEL, read_shown_map

_MOST_MAPS = 40  # each adds about 0.2 MB to the page
_N_STEPS = 2000  # to each side of 0


def overlays(
    root: Path, results: Sequence[ResultRecord], levels: Sequence[AtlasLevel]
) -> list[dict[str, object]]:
    return list(islice(_maps(root, results, levels), _MOST_MAPS))


def packed(values: np.ndarray, step: float | None = None) -> dict[str, object]:
    """As whole steps, with the first axis running fastest."""
    largest = float(np.abs(values).max()) or 1.0
    step = step or largest / _N_STEPS
    steps = np.rint(values.T / step).astype("<i2")
    return {"steps": pictures.as_gzip_base64(steps), "step": step, "largest": largest}


def _maps(
    root: Path, results: Sequence[ResultRecord], levels: Sequence[AtlasLevel]
) -> Iterator[dict[str, object]]:
    for result in results:
        files = Files(root, result.files)
        details = result.details
        scope = facts.scope(details)
        for entry in sorted(details.volume_maps, key=lambda own: getattr(own, "is_f_test", False)):
            if isinstance(entry, SeedEntry):
                yield {"name": f"{scope}: seed {entry.label}", **_of_seed(files, entry)}
            elif not entry.is_copy:
                kind = " (random effects)" if entry.n_runs else " (F)" if entry.is_f_test else ""
                kind = " (sessions differ)" if names.SESSIONS_DIFFER in entry.prefix else kind
                kind += f", the effect of {entry.term}" if entry.term else ""
                yield {"name": f"{scope}: {entry.label}{kind}", **_of_test(files, entry, levels)}


def _of_test(files: Files, entry: MapEntry, levels: Sequence[AtlasLevel]) -> dict[str, object]:
    shown = read_shown_map(files, entry)
    table = files.table(names.region_tests(entry.prefix))
    return {
        **_grid(shown.z),
        "statistic": "z",
        "values": packed(shown.z.data),
        "effects": shown.effect and packed(shown.effect.data),
        "clusters": packed(shown.clusters, step=1),
        "table": files.paths[f"{names.clusters(entry.prefix)}.tsv"],
        "peaks": _peaks(files, names.clusters(entry.prefix)),
        "label": shown.label,
        "top": shown.top,
        "units": entry.units,
        "threshold": round(entry.threshold_z, 2),
        "corrected": "forms its clusters" if entry.corrects_clusters else "is its threshold",
        "regions": [_responses(table, level) for level in levels],
    }


def _of_seed(files: Files, seed: SeedEntry) -> dict[str, object]:
    r = files.image(seed.file)
    return {
        **_grid(r),
        "statistic": "r",
        "values": packed(r.data),
        "peaks": [],
        "label": SEED_LABEL,
        "top": SEED_FULL_R,
        "threshold": SEED_OPAQUE_R,
    }


def _grid(image: Image) -> dict[str, object]:
    return {"shape": image.data.shape, "toVoxel": np.linalg.inv(image.affine)[:3].tolist()}


def _peaks(files: Files, name: str) -> list[dict[str, object]]:
    """Those that the page's table lists."""
    table, carried = (
        files.table(own).head(MOST_CLUSTERS) for own in (name, names.in_stereotaxic(name))
    )
    return [
        {
            "cluster": row["cluster"],
            "value": row["peak_zscore"],
            "effect": row["peak_effect"],
            "templateMm": template_mm,
            "stereotaxicMm": stereotaxic_mm,
        }
        for row, template_mm, stereotaxic_mm in zip(
            files.rows(name), peaks_mm(table).tolist(), peaks_mm(carried).tolist(), strict=False
        )
    ]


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
