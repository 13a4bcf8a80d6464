"""The peak of a strong response is neither censored nor despiked, and a spike still is."""

import numpy as np
import pytest

from macaqueprep.func.despiking import despike
from macaqueprep.func.frame_selection import find_outliers
from macaqueprep.spatial.images import Series
from tests.support import tasks

SHAPE = (20, 20, 15)
BRAIN = np.ones(SHAPE, bool)
VISUAL = np.indices(SHAPE)[1] < 2
ONSETS_S = [20.0, 71.0, 130.5, 181.5, 240.0, 301.0]


def run_with(percent, where=VISUAL):
    noise = np.random.default_rng(0).normal(0, 1, (len(percent), *SHAPE))
    return Series((100 + noise + np.multiply.outer(percent, where)).astype("f4"), np.eye(4))


@pytest.mark.parametrize(("tr_s", "has_mion"), [(1.0, False), (2.0, False), (2.0, True)])
def test_responses_to_flashes_keep_their_frames_and_their_size(tr_s, has_mion):
    course = tasks.response(ONSETS_S, 0.5, 7 if has_mion else 5, has_mion)(np.arange(0, 360, tr_s))
    series = run_with(course)
    found = find_outliers(series, BRAIN, 0, tr_s, 1)
    assert found.is_response.sum() >= len(ONSETS_S)
    assert found.fractions.max() < 0.02
    despike(series, 0, is_response=found.is_response)
    kept = np.polyfit(course, series.frames[:, VISUAL].mean(axis=1), 1)[0]
    assert kept == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("frames", "n_long", "percent", "where"),
    [
        ([20, 60, 100, 140], 1, 6, VISUAL),  # spikes
        ([20, 60, 100, 140], 3, -6, VISUAL),  # slices that drop out
        ([20, 60, 100, 140], 3, 6, VISUAL * (-1.0) ** np.indices(SHAPE)[1]),  # an edge that moves
        ([20, 60, 100, 140], 3, 25, VISUAL),  # too large
        ([20, 60, 100, 140], 3, 6, BRAIN),  # too wide
        ([60], 3, 6, VISUAL),  # only once
    ],
)
def test_artefacts_are_still_outliers(frames, n_long, percent, where):
    spoiled = np.add.outer(frames, np.arange(n_long)).ravel()
    found = find_outliers(
        run_with(percent * np.isin(np.arange(180), spoiled), where), BRAIN, 0, 2, 1
    )
    assert not found.is_response.any()
    assert np.flatnonzero(found.fractions > 0.02).tolist() == spoiled.tolist()


def test_a_spike_beside_responses_is_still_an_outlier():
    course = tasks.response(ONSETS_S, 0.5, 5, False)(np.arange(0, 360, 2.0))
    series = run_with(course)
    series.frames[course.argmax(), :, :, 3:6] -= 10
    fractions = find_outliers(series, BRAIN, 0, 2.0, 1).fractions
    assert np.flatnonzero(fractions > 0.02).tolist() == [course.argmax()]
