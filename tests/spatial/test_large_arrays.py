import sys
import time

import numpy as np
import psutil
import pytest

from macaqueprep.spatial import large_arrays


@pytest.fixture
def small_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(large_arrays, "_MOST_IN_MEMORY_BYTES", 2**20)
    monkeypatch.setattr(large_arrays, "_MOST_MAPPED_BYTES", 2**23)
    monkeypatch.setattr(large_arrays._files, "folder", tmp_path / "work")


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_an_array_in_a_file_keeps_its_values_and_leaves_no_name(
    small_limits, tmp_path, monkeypatch, platform
):
    monkeypatch.setattr(large_arrays.sys, "platform", platform if sys.platform == "linux" else "")
    rows = large_arrays.zeros((300, 4000))
    assert not rows.flags.owndata and not rows.any()
    rows[:] = np.arange(4000)
    taken = large_arrays.take_columns(rows, np.arange(0, 4000, 2))
    np.testing.assert_array_equal(taken, np.tile(np.arange(0, 4000, 2), (300, 1)))
    assert list((tmp_path / "work").iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the system alone decides")
def test_its_pages_leave_memory_and_come_back_whole(small_limits):
    before = psutil.Process().memory_info().rss
    rows = large_arrays.zeros((100, 2**18))
    for number, row in enumerate(rows):
        row[:] = number
    for _ in range(100):
        if psutil.Process().memory_info().rss - before < rows.nbytes / 4:
            break
        time.sleep(0.05)
    else:
        pytest.fail("the pages were kept")
    np.testing.assert_array_equal(rows.mean(axis=1), np.arange(100))
