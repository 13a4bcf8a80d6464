import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import SimpleITK as sitk

from macaqueprep.errors import InputError
from macaqueprep.spatial.itk_transforms import read_affine, write_affines
from macaqueprep.spatial.native_code import native_output_to_log


def test_native_output_stays_off_the_terminal(capfd):
    with native_output_to_log():
        os.write(1, b"optimiser chatter")
    os.write(1, b"ours")
    assert capfd.readouterr().out == "ours"


def test_threads_may_leave_in_the_order_in_which_they_came(capfd):
    has_entered = threading.Event()
    may_leave = threading.Event()

    def second():
        with native_output_to_log():
            has_entered.set()
            may_leave.wait(10)
            os.write(1, b"chatter")

    with ThreadPoolExecutor() as pool:
        with native_output_to_log():
            pool.submit(second)
            assert has_entered.wait(10)
        may_leave.set()
    os.write(1, b"ours")
    assert capfd.readouterr().out == "ours"


def test_reading_a_transform_hides_nothing_that_is_printed_meanwhile(tmp_path, capfd, monkeypatch):
    write_affines(tmp_path / "start.txt", [np.eye(4)])
    read = sitk.ReadTransform

    def read_while_progress_is_shown(name):
        os.write(1, b"progress")
        return read(name)

    monkeypatch.setattr(sitk, "ReadTransform", read_while_progress_is_shown)
    assert np.allclose(read_affine(tmp_path / "start.txt"), np.eye(4))
    assert capfd.readouterr().out == "progress"


def test_odd_transform_files_leave_the_terminal_clean(tmp_path, capfd):
    write_affines(tmp_path / "two.txt", [np.eye(4)] * 2)
    read_affine(tmp_path / "two.txt")
    (tmp_path / "cut.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99))
    for name in ("fsl.mat", "other.xfm"):
        np.savetxt(tmp_path / name, np.eye(4))
    for name in ("absent.txt", "cut.h5", "fsl.mat", "other.xfm"):
        with pytest.raises(InputError, match="no linear ITK transform"):
            read_affine(tmp_path / name)
    assert capfd.readouterr() == ("", "")
