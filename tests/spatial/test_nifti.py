import contextlib
import gzip

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from macaqueprep.errors import InputError
from macaqueprep.spatial import nifti
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.nifti import read_header

AFFINE = nib.affines.from_matvec(np.diag([-0.5, 1, 2]), [10, -20, 30])
DATA = np.random.default_rng(0).integers(-100, 40_000, (9, 10, 11)).astype(np.float32)


def read(path):
    return nifti.read_volume(read_header(path))


@pytest.mark.parametrize(
    "image",
    [
        nib.Nifti1Image(DATA, AFFINE),
        nib.Nifti2Image(DATA, AFFINE),
        nib.Nifti1Image(DATA[..., None], AFFINE),
        nib.Nifti1Image(DATA, AFFINE, nib.Nifti1Header(endianness=">")),
        nib.Nifti1Image(DATA, AFFINE, dtype=np.int16),
    ],
    ids=["plain", "nifti2", "trailing-axis", "big-endian", "scaled"],
)
@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
def test_every_way_of_storing_reads_the_same(tmp_path, image, extension):
    image.to_filename(path := tmp_path / f"scan{extension}")
    volume = read(path)
    np.testing.assert_allclose(volume.data, DATA, atol=0.5)
    np.testing.assert_allclose(volume.affine, AFFINE)


def test_nibabel_reads_what_we_write(tmp_path):
    nifti.write_series(
        path := tmp_path / "a.nii.gz",
        Series(np.stack([DATA, -DATA]), AFFINE),
        1.25,
        nifti.Meaning(5),
    )
    image = nib.load(path)
    np.testing.assert_array_equal(image.get_fdata(), np.stack([DATA, -DATA], axis=-1))
    np.testing.assert_allclose(image.get_qform(), AFFINE)
    assert (image.header.get_zooms()[3], image.header["sform_code"]) == (1.25, 5)
    nifti.write_volume(path, Volume(DATA > 0, AFFINE))
    assert nib.load(path).get_data_dtype() == np.uint8
    assert [file.name for file in tmp_path.iterdir()] == ["a.nii.gz"]


def test_nan_becomes_zero_and_metres_become_millimetres(tmp_path):
    image = nib.Nifti1Image(
        np.where(DATA > 0, DATA, np.nan), np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE
    )
    image.header.set_xyzt_units("meter")
    image.to_filename(path := tmp_path / "a.nii")
    np.testing.assert_array_equal(read(path).data, DATA.clip(0))
    np.testing.assert_allclose(read(path).affine, AFFINE, atol=1e-4)


@pytest.mark.parametrize(
    ("qform", "codes", "words"),
    [
        (np.diag([-1, 1, 1, 1]) @ AFFINE, (1, 1), "left and right are in doubt"),
        (nib.affines.from_matvec(AFFINE[:3, :3]), (1, 1), "The sform was used"),
        (AFFINE, (0, 0), "left and right are unknown"),
    ],
)
def test_a_doubtful_header_warns(tmp_path, qform, codes, words):
    image = nib.Nifti1Image(DATA, None)
    image.header.set_qform(qform, codes[0])
    image.header.set_sform(AFFINE, codes[1])
    image.to_filename(path := tmp_path / "a.nii")
    (finding,) = read_header(path).findings
    assert finding.severity == "warn"
    assert words in finding.message
    assert finding.holds == ("left and right" in words)


def test_two_voxel_sizes_hold_a_scan_until_a_factor_is_given(tmp_path):
    image = nib.Nifti1Image(DATA, None)
    image.header.set_sform(AFFINE, 1)
    image.header.set_zooms(2 * nib.affines.voxel_sizes(AFFINE))
    image.to_filename(path := tmp_path / "a.nii")
    (finding,) = read_header(path).findings
    assert finding.holds and "two voxel sizes" in finding.message
    assert not read_header(path, 2.0).findings


def test_a_factor_that_makes_an_impossible_head_is_refused_from_the_header(tmp_path):
    nib.Nifti1Image(np.ones((128, 4, 4), "f4"), np.eye(4)).to_filename(path := tmp_path / "a.nii")
    assert read_header(path, 1.2).grid.voxel_size_mm[0] == pytest.approx(1.2)
    with pytest.raises(InputError, match=r"--voxel-scale 5, .* 640 mm wide"):
        read_header(path, 5.0)


WHOLE = nib.Nifti1Image(DATA, AFFINE).to_bytes()
ZIPPED = gzip.compress(WHOLE)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs", "not a NIfTI"),
        (WHOLE[:1000], "ends early"),
        (ZIPPED[:1500], "ends early"),
        (ZIPPED[:-8] + bytes(8), "damaged"),
        (WHOLE[:42] + (30_000).to_bytes(2, "little") + WHOLE[44:], "limits are"),
        (nib.Nifti1Image(np.stack([DATA] * 2, -1), AFFINE).to_bytes(), "holds 2 volumes"),
    ],
    ids=["empty", "text", "cut", "cut-zip", "checksum", "oversized", "4d"],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, words):
    (path := tmp_path / "scan.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match=f"scan.nii.gz.*{words}"):
        read(path)


def test_a_dangling_link_points_to_datalad(tmp_path):
    (path := tmp_path / "scan.nii.gz").symlink_to("nowhere")
    with pytest.raises(InputError, match="datalad get"):
        read(path)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(40, 330), st.integers(0, 255)), min_size=1, max_size=12))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_spoiled_header_gives_finite_data_or_our_own_error(tmp_path_factory, changes):
    content = bytearray(WHOLE)
    for place, value in changes:
        content[place] = value
    (path := tmp_path_factory.getbasetemp() / "spoiled.nii").write_bytes(content)
    with contextlib.suppress(InputError):
        volume = read(path)
        assert np.isfinite(volume.data).all()
        assert np.isfinite(volume.affine).all()
