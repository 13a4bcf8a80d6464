"""Stretches of consecutive samples, each as its first index and the index after its last."""

import numpy as np


def stretches_of(is_set: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the stops of the stretches in which a mask is true."""
    edges = np.flatnonzero(np.diff(is_set, prepend=False, append=False))
    return edges[0::2], edges[1::2]


def mask_of(starts: np.ndarray, stops: np.ndarray, n_samples: int) -> np.ndarray:
    """True within the stretches. Starts and stops each rise, and stretches may overlap."""
    stops = np.minimum(stops, np.append(starts[1:], n_samples))
    lengths = np.diff(np.column_stack([starts, stops]).ravel(), prepend=0, append=n_samples)
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
