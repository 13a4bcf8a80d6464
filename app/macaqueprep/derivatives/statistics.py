"""Statistical maps of an animal or a group: volumes with their tables, and maps on the mesh."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.statistic_maps import StatisticMap
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.thresholds import Threshold, region_p_values
from macaqueprep.derivatives.surfaces import SurfaceWriter
from macaqueprep.derivatives.writer import REGION_COLUMNS, Sidecar, Writer
from macaqueprep.records import names
from macaqueprep.records.details import MapEntry
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE

CONJUNCTION = {"z": "The least z of those maps, for a one-sided test."}
STATISTICS = {
    "effect": "Peak response in percent of the mean signal. Activation is positive, with MION too.",
    "variance": "The variance of the effect, in squared percent.",
    "z": "The standard normal score with the same p value as the t or F statistic.",
    "t": "The effect over its standard error.",
    "dof": "The degrees of freedom of t. They are fewer where the response varies.",
    "F": "The F statistic.",
    "pFDR": "The false discovery rate over the whole map, by permutation.",
    "pFWE": "The family-wise p over the whole map, by permutation of the largest t.",
}
SLOPE_UNITS = "% per unit"
_OF_LAGS = {"effect": "The mean response over the lags, in percent of the mean signal."}
_OF_SLOPE = {"effect": "The change of the response, in percent, for each unit of the modulator."}
LEVEL_COLUMNS = {
    "atlas": {"Description": "The atlas"},
    "scale": {"Description": "Its level; n/a if it has none"},
    **REGION_COLUMNS,
}
CLUSTER_COLUMNS = {
    "cluster": {"Description": "Voxels of one sign that share a face, numbered by their highest z"},
    "name": {"Description": "The region, of any level, that best matches the cluster's upper half"},
    "peak_zscore": {"Description": "z at the peak of the effect, which lies at peak_*_mm"},
    "peak_effect": {"Description": "The effect at the peak, in the effect map's units"},
    "mean_effect": {"Description": "The cluster's mean effect, in the same units"},
    **{f"centre_{a}_mm": {"Description": "Of mass, by the effect", "Units": "mm"} for a in "xyz"},
    "p_corrected": {"Description": "Family-wise, by permutation of the largest cluster mass"},
}
_PEAK_NAME = {"name": {"Description": "The region, of any level, that best matches the peak's top"}}
_SHARE_COLUMNS = {
    "share_of_cluster": {"Description": "How much of the cluster lies in the region"},
    "share_of_region": {"Description": "How much of the region lies in the cluster"},
}
_TEST_COLUMNS = {
    "p": {"Description": "Uncorrected; two-sided but for an F test"},
    "p_corrected": {
        "Description": "Corrected for the regions of this atlas and level: by Bonferroni if the "
        "map is, and otherwise as a false discovery rate"
    },
    "share_significant": {
        "Description": "Of the region's tested volume, what passes the threshold"
    },
    "share_significant_positive": {"Description": "The same, for positive effects alone"},
}

Split = Callable[[np.ndarray], Mapping[str, np.ndarray]]  # from tested vertices to each side's all
SIGNIFICANT = "significant"


def effect_meanings(units: str, is_mean_of_lags: bool) -> dict[str, str]:
    """What a task's effect is, unless it is the usual peak response."""
    return _OF_SLOPE if units == SLOPE_UNITS else _OF_LAGS if is_mean_of_lags else {}


def write_masked(
    writer: Writer, name: str, values: np.ndarray, mask: Volume, sidecar: Sidecar
) -> None:
    """A map in the template, from the values of a mask's voxels. It is 0 where they are unknown."""
    image = mask.with_data(np.nan_to_num(unmask(values, mask).data))
    writer.volume(name, image, TEMPLATE_SPACE_CODE, sidecar)


def threshold_fields(threshold: Threshold) -> Sidecar:
    return {"ThresholdZ": round(threshold.z, 4), "Correction": threshold.method}


def write_statistic_map(
    writer: Writer,
    label: str,
    prefix: str,
    result: StatisticMap,
    common: Sidecar,
    meanings: Mapping[str, str] | None = None,
) -> MapEntry:
    """`prefix` ends like `contrast-faces_`, and `common` says in words what the `Contrast` is.

    `meanings` has the statistics or columns that do not have their usual one.
    """
    words = STATISTICS | dict(meanings or {})
    tests = _TEST_COLUMNS | {name: {"Description": text} for name, text in words.items()}
    threshold = threshold_fields(result.threshold)
    common = {**common, **threshold, "DegreesOfFreedom": round(result.degrees_of_freedom, 1)}
    for name, image in result.images.items():
        untested = int(name in ("pFDR", "pFWE"))
        sidecar = {
            "Description": f"{words[name]} Not thresholded; {untested} if untested.",
            **common,
        }
        known = image.with_data(np.nan_to_num(image.data, nan=untested))
        test = {"intent": f"{name.lower()} test", "degrees_of_freedom": result.shared_freedom}
        meaning = test if name in ("t", "F") and result.shared_freedom else {}
        writer.volume(
            names.statistic_map(prefix, name), known, TEMPLATE_SPACE_CODE, sidecar, **meaning
        )
    clusters = result.clusters
    sidecar = {"Description": "The number of each voxel's cluster, or 0.", **common}
    writer.volume(
        names.statistic_map(prefix, "cluster"), clusters.numbers, TEMPLATE_SPACE_CODE, sidecar
    )
    for name, table, columns in (
        (names.clusters(prefix), clusters.table, CLUSTER_COLUMNS),
        (names.peaks(prefix), clusters.peaks, CLUSTER_COLUMNS | _PEAK_NAME),
        (f"{prefix}overlaps", clusters.shares, {**LEVEL_COLUMNS, **_SHARE_COLUMNS}),
        (names.region_tests(prefix), result.regions, {**LEVEL_COLUMNS, **tests}),
    ):
        described = {column: text for column, text in columns.items() if column in table}
        writer.table(name, table, {**common, **described})
    return MapEntry(
        label=label,
        what=str(common["Contrast"]),
        prefix=prefix,
        threshold_z=result.threshold.z,
        correction=result.threshold.method,
        degrees_of_freedom=round(result.degrees_of_freedom, 1),
        n_clusters=len(clusters.table),
        is_f_test="effect" not in result.images,
        corrects_clusters=result.threshold.cluster_p is not None,
    )


def estimate_columns(estimate: Estimate) -> dict[str, np.ndarray]:
    """For a model's table of tests."""
    return {
        "effect": estimate.effect,
        "standard_error": np.sqrt(estimate.variance),
        "t": estimate.t,
        "degrees_of_freedom": np.asarray(estimate.degrees_of_freedom),
        "p": region_p_values(estimate.z, True),
    }


def write_site_effects(
    writer: Writer, name: str, table: pd.DataFrame, units: str, common: Sidecar
) -> None:
    columns = {
        "n_animals": "Those that have it",
        "mean": f"Over the animals of all sites, in {units}. Each site's own mean follows.",
        "sd": "Over the animals of all sites",
        "share_of_site": "Of the variance between animals that a model's other terms leave, "
        "beyond what chance gives. n/a unless every animal has a value.",
        "p_fdr": "The false discovery rate of an F test of whether the sites differ. It takes all "
        "sites to vary alike.",
    }
    writer.table(name, table, {**common, **{n: {"Description": own} for n, own in columns.items()}})


def write_connection_tests(
    writer: Writer, name: str, table: pd.DataFrame, levels: Mapping[str, str], common: Sidecar
) -> None:
    """Of a session model. `levels` has the words for each column of correlations."""
    columns = {
        "term": "A column of sessions.tsv or scans.tsv, or the difference of two of its levels",
        "effect": "The change of Fisher z for each unit of the term, or between its levels",
        "p": "Uncorrected and two-sided",
        "p_corrected": "Over one term's connections in this table: by Bonferroni if the maps are, "
        "and otherwise as a false discovery rate",
        **{column: f"Pearson's r in the runs with {words}" for column, words in levels.items()},
    }
    writer.table(name, table, {**common, **{n: {"Description": own} for n, own in columns.items()}})


def write_design(
    writer: Writer,
    designs: Mapping[str, Design],
    peaks: Mapping[str, float],
    labels: Mapping[str, str],
) -> None:
    """`peaks` and `labels` are by the designs' columns."""
    columns = {name: f"condition_{labels[name]}" for name in peaks}
    tables = [
        pd.DataFrame({"run": run, "time_s": d.timing.times_s, "censored": (~d.kept).astype(int)})
        .join((d.responses.reindex(columns=list(peaks)) / pd.Series(peaks)).rename(columns=columns))
        .join(d.nuisance)
        for run, d in designs.items()
    ]
    sidecar = {
        "Description": "Each run's regressors, but for its constant. "
        "A response is negative where activation lowers the signal, as with MION. "
        "Multiply each condition by its PeakResponse to put all of them on one scale. "
        "With --motion-regressors auto, the motion columns are what the limited regressors were "
        "made from.",
        **{
            column: {"Description": name, "PeakResponse": round(peaks[name], 6)}
            for name, column in columns.items()
        },
    }
    writer.table(names.DESIGN, pd.concat(tables), sidecar)


def write_mesh_test(
    outputs: SurfaceWriter,
    prefix: str,
    result: Estimate | FTest,
    threshold: Threshold,
    split: Split,
    common: Sidecar,
    further: Mapping[str, np.ndarray] | None = None,
    meanings: Mapping[str, str] | None = None,
) -> None:
    z = result.z
    maps = {
        "z": z,
        SIGNIFICANT: np.where(np.isnan(z), np.nan, threshold.passes(z)),
        **(further or {}),
    }
    if isinstance(result, FTest):
        maps["F"] = result.f
    else:
        maps |= {"effect": result.effect, "variance": result.variance, "t": result.t}
    words = {**STATISTICS, SIGNIFICANT: "1 where the threshold is passed.", **(meanings or {})}
    common = {**common, **threshold_fields(threshold)}
    for statistic, values in maps.items():
        sidecar = {"Description": f"{words[statistic]} NaN if untested.", **common}
        for side, own in split(values).items():
            outputs.statistic(side, names.statistic_map(prefix, statistic), own, sidecar)
