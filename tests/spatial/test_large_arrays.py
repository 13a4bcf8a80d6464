import sys
import time
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import psutil
import pytest

from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surface_series import SurfaceSeriesWriter, read_cortex_series
from macaqueprep.derivatives.writer import Writer
from macaqueprep.func.despiking import despike
from macaqueprep.func.frame_selection import find_outliers
from macaqueprep.func.slice_timing import correct_slice_timing
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Series


@pytest.fixture
def small_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(large_arrays, "_MOST_IN_MEMORY_BYTES", 2**20)
    monkeypatch.setattr(large_arrays, "_MOST_MAPPED_BYTES", 2**23)
    monkeypatch.setattr(large_arrays, "_BLOCK_BYTES", 2**19)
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


def test_filters_give_the_same_numbers_in_a_file_as_in_memory(small_limits):
    random = np.random.default_rng(0)
    in_memory = (100 + random.standard_t(3, (300, 20, 21, 22))).astype(np.float32)
    in_file = large_arrays.zeros(in_memory.shape)
    in_file[:] = before = in_memory.copy()
    delays, mask = random.uniform(-0.5, 0.5, (20, 21, 22)), random.random((20, 21, 22)) > 0.3
    fractions = []
    for frames in (in_memory, in_file):
        series = Series(frames, np.eye(4))
        fractions.append(find_outliers(series, mask, 3, 2.0, 2).fractions)
        despike(series, 3, 2)
        correct_slice_timing(series, delays, np.arange(300) != 40, 2)
    assert (in_memory != before).mean() > 0.9
    np.testing.assert_array_equal(in_file, in_memory)
    np.testing.assert_array_equal(*fractions)


def test_a_series_on_the_mesh_goes_from_a_file_to_gifti_and_cifti_and_back(small_limits, tmp_path):
    is_cortex = {side: np.arange(900) % n > 0 for side, n in (("L", 7), ("R", 5))}
    n_left = is_cortex["L"].sum()
    frames = large_arrays.zeros((400, n_left + is_cortex["R"].sum()))
    frames[:] = np.random.default_rng(0).normal(100, 5, frames.shape)
    assert not frames.flags.owndata
    writer = Writer(tmp_path, "sub-1/func", "sub-1")
    facts = SimpleNamespace(sidecar=dict, repetition_time_s=1.5, mean_time_s=0)
    outputs = SurfaceSeriesWriter(writer, facts, "Phantom", "1k")
    outputs.write(frames, is_cortex, {})
    left, _, dense = (nib.load(tmp_path / path) for path in writer.written.values())
    np.testing.assert_array_equal(left.agg_data()[is_cortex["L"]].T, frames[:, :n_left])
    assert left.meta["TimeStep"] == "1500"
    np.testing.assert_array_equal(dense.get_fdata(), frames)
    files = StoredFiles(tmp_path, writer.written)
    np.testing.assert_array_equal(
        read_cortex_series(files, "Phantom", "1k", is_cortex, 400), frames
    )


def test_a_long_list_keeps_its_items_and_moves_their_arrays_to_a_file(monkeypatch):
    monkeypatch.setattr(large_arrays, "_MOST_LISTED_BYTES", 1000)
    random = np.random.default_rng(0)
    items = [
        (n, None, random.random(n * 7) > 0.5, random.random((n, 30)).T, random.random(40)[::2])
        for n in range(12)
    ]
    found = large_arrays.listed(iter(items))
    np.testing.assert_equal(found, items)
    assert found[0] is items[0] and large_arrays._files.holding(found[-1][3]) is not None
    assert large_arrays.listed([np.zeros(200)])[0].shape == (200,)  # none is left for the file
