"""A heart and a breath whose rates wander, and the traces that sensors make of them."""

import gzip
import json
from pathlib import Path

import numpy as np


def cycles(seed, slowest_per_min, fastest_per_min, jitter=0.03):
    """The number of cycles that have passed, at any time."""
    random, starts_s = np.random.default_rng(seed), [-30.0]
    turns = random.uniform(0, 6, 2)
    while starts_s[-1] < 900:
        share = 0.5 + 0.25 * np.sin(starts_s[-1] / np.array([7, 31]) + turns).sum()
        rate = slowest_per_min + share * (fastest_per_min - slowest_per_min)
        starts_s.append(starts_s[-1] + 60 / rate * np.exp(random.normal(0, jitter)))
    return lambda times_s: np.interp(times_s, starts_s, np.arange(len(starts_s)))


def _bump(count, at, width):
    return np.exp(-0.5 * (((count - at + 0.5) % 1 - 0.5) / width) ** 2)


def pulse(count):
    return _bump(count, 0, 0.12) + 0.4 * _bump(count, 0.38, 0.1)


def ecg(count):
    return _bump(count, 0, 0.02) - 0.25 * _bump(count, 0.06, 0.02) + 0.4 * _bump(count, 0.42, 0.07)


def breath(count):
    depths = np.random.default_rng(0).uniform(0.7, 1.3, 5000)
    return depths[np.floor(count + 0.5).astype(int)] * np.cos(np.pi * count) ** 4


def write_traces(bold_path, times_s, **columns):
    stem = str(bold_path).removesuffix("_bold.nii.gz")
    with gzip.open(f"{stem}_physio.tsv.gz", "wt") as file:
        np.savetxt(file, np.column_stack(list(columns.values())), "%.4f", "\t")
    rate_hz = round(1 / (times_s[1] - times_s[0]), 3)
    sidecar = {"Columns": list(columns), "SamplingFrequency": rate_hz, "StartTime": times_s[0]}
    Path(f"{stem}_physio.json").write_text(json.dumps(sidecar))
