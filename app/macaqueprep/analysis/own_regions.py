"""An animal's own regions from a localiser's map, and the halves that keep their test honest.

Leaving out one run at a time would be unbiased too. But its folds share most of their runs, so
they err together, and a test over them is far too bold.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, spatial

from macaqueprep.analysis.clusters import Clusters
from macaqueprep.analysis.regions import RegionLabels
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.resampling import resample

_VOXELS_IN_RADIUS = 5  # of a sphere, at least


def localised_regions(
    clusters: Clusters | None, brain: Volume, radius_mm: float | None, prefix: str
) -> RegionLabels:
    """The positive clusters in the brain, or spheres at their peaks. The clearest comes first.

    `brain` is on the map's grid. Spheres that meet are parted halfway.
    """
    if radius_mm:
        size_mm = min(brain.grid.voxel_size_mm.min(), max(radius_mm / _VOXELS_IN_RADIUS, 0.5))
        brain = resample(brain, brain.grid.with_voxel_size(size_mm), method="mask")
    labels = np.zeros(brain.data.shape, np.int16)
    if clusters is None:
        return RegionLabels(brain.with_data(labels), [])
    table = (clusters.peaks if radius_mm else clusters.table).query("peak_zscore > 0")
    if radius_mm and len(table):
        peaks = spatial.KDTree(table[[f"peak_{axis}_mm" for axis in "xyz"]].to_numpy(float))
        nearest = peaks.query(mask_points_mm(brain), distance_upper_bound=radius_mm)[1]
        labels[brain.data] = (nearest + 1) % (len(table) + 1)
    elif len(table):
        numbers = np.zeros(len(clusters.table) + 1, np.int16)
        numbers[table["cluster"]] = np.arange(1, len(table) + 1)
        labels = numbers[clusters.numbers.data] * brain.data
    is_there = np.bincount(labels.ravel(), minlength=len(table) + 1)[1:] > 0
    places = iter(_numbered(f"{prefix}_{own}" for own in table["name"].fillna("other")[is_there]))
    return RegionLabels(brain.with_data(labels), [next(places) if own else "" for own in is_there])


def named_alike(whole: RegionLabels, halves: Sequence[RegionLabels]) -> list[RegionLabels]:
    """Regions of the two halves that overlap share one name: that of the whole's region there.

    No region is dropped for lack of a match, since that would let the tested runs choose it.
    """
    first, second = halves
    partners = dict(_pairs(_overlaps(first, second)))
    groups = [(n, partners.get(n)) for n, name in enumerate(first.names) if name]
    lone = [n for n, name in enumerate(second.names) if name and n not in partners.values()]
    members: list[tuple[int | None, int | None]] = [*groups, *((None, n) for n in lone)]
    with_whole = [_overlaps(half, whole) for half in halves]
    overlaps = np.zeros((len(members), len(whole.names)))
    for row, places in zip(overlaps, members, strict=True):
        row += sum(own[n] for own, n in zip(with_whole, places, strict=True) if n is not None)
    matches = dict(_pairs(overlaps))
    taken = set(whole.names)
    names = [list(half.names) for half in halves]
    for number, places in enumerate(members):
        own = [(half, n) for half, n in zip(names, places, strict=True) if n is not None]
        name = whole.names[matches[number]] if number in matches else own[0][0][own[0][1]]
        while number not in matches and name in taken:
            name += "_half"
        taken.add(name)
        for half, place in own:
            half[place] = name
    return [replace(half, names=own) for half, own in zip(halves, names, strict=True)]


def _numbered(names: Iterable[str]) -> Iterable[str]:
    counts: Counter[str] = Counter()
    for name in names:
        counts[name] += 1
        yield name if counts[name] == 1 else f"{name}_{counts[name]}"


def _overlaps(first: RegionLabels, second: RegionLabels) -> np.ndarray:
    """(region, region) counts of voxels, on their common grid."""
    counts = np.zeros((len(first.names) + 1, len(second.names) + 1))
    inside = first.labels.data > 0
    np.add.at(counts, (first.labels.data[inside], second.labels.data[inside]), 1)
    return counts[1:, 1:]


def _pairs(overlaps: np.ndarray) -> list[tuple[int, int]]:
    pairs = zip(*optimize.linear_sum_assignment(overlaps, maximize=True), strict=True)
    return [(int(row), int(column)) for row, column in pairs if overlaps[row, column]]
