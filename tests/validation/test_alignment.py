"""`align` on a real scan of another day, into which a chamber or a CT is drawn."""

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.cli import tools
from macaqueprep.spatial.itk_transforms import read_affine
from tests.support import implants
from tests.support.datasets import real_volume
from tests.support.measures import filled_mask

pytestmark = pytest.mark.validation

RETEST = "scans/sub-01_retest"


@pytest.fixture(scope="module")
def out(borrow, tmp_path_factory, real_animals):
    folder = tmp_path_factory.mktemp("aligned")
    borrow(folder, "01", "02")
    (folder / "tpl-NMT31Sym").symlink_to(real_animals / "tpl-NMT31Sym")
    return folder


def align(out, image, name, *flags, label="01"):
    """From the anatomy's points to the scan's, or None if it is refused."""
    image.to_filename(path := out / f"{name}.nii")
    words = ["align", str(out), str(path), "--name", name, "--participant-label", label, *flags]
    status = tools.main(words)
    written = list(out.glob(f"sub-{label}/anat/aligned/*from-{name}_*.txt"))
    assert bool(status) != bool(written)
    return None if status else read_affine(written[0])


def as_nifti(volume, change=np.eye(4)):  # noqa: B008
    return nib.Nifti1Image(volume.data, change @ volume.affine)


@pytest.fixture(scope="module")
def undrawn(out, real_data):
    """The scan, its brain, and the error of a drawn one's transform against the undrawn one's."""
    image, brain = (
        real_volume(f"{RETEST}_T1w"),
        filled_mask(real_data / f"{RETEST}_T1w_mask.nii.gz"),
    )
    to_scan = align(out, as_nifti(image), "plain")
    brain_mm = nib.affines.apply_affine(np.linalg.inv(to_scan) @ image.affine, np.argwhere(brain))

    def error_mm(found, moved):
        apart_mm = nib.affines.apply_affine(found - moved @ to_scan, brain_mm[::30])
        return np.linalg.norm(apart_mm, axis=1).mean()

    return image, brain, error_mm


@pytest.mark.parametrize(
    ("draw", "outside", "most_mm"), [(implants.with_chamber, 0, 0.2), (implants.as_ct, -1000, 0.5)]
)
def test_a_drawn_scan_lies_where_the_undrawn_one_does(out, undrawn, check, draw, outside, most_mm):
    image, brain, error_mm = undrawn
    errors_mm = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        posed, moved = implants.in_any_pose(draw(image, brain, random), random, outside)
        if outside and seed == 4:  # as a cone-beam scanner stores it
            posed = nib.Nifti1Image(0.3 * (posed.get_fdata() + 1024), posed.affine)
        found = align(out, posed, f"s{seed}{-outside}", *["--ct"] * (outside < 0 and seed == 4))
        errors_mm.append(error_mm(found, moved))
    check(f"{draw.__name__}: the worst mean error of five (mm)", max(errors_mm), "<", most_mm)


def test_a_t2w_lies_where_the_pipeline_puts_it(out, check):
    found = align(out, as_nifti(real_volume("bids/sub-02/anat/sub-02_T2w")), "t2", label="02")
    theirs = read_affine(out / "sub-02/anat/sub-02_from-T2w_to-T1w_mode-image_xfm.txt")
    mask = nib.load(out / "sub-02/anat/sub-02_desc-brain_mask.nii.gz")
    apart_mm = nib.affines.apply_affine((found - theirs) @ mask.affine, np.argwhere(mask.dataobj))
    check("A real T2w (mm)", np.linalg.norm(apart_mm, axis=1).mean(), "<", 0.2)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        (f"{RETEST}_T1w", np.diag([-1, 1, 1, 1]), "mirror image"),
        (f"{RETEST}_T1w", np.diag([1.07, 1.07, 1.07, 1]), "voxel size"),
        ("bids/sub-02/anat/sub-02_T1w", np.eye(4), "this animal"),
        ("bids/sub-02/anat/sub-02_T2w", np.eye(4), "this animal"),
    ],
)
def test_a_wrong_scan_is_refused(out, capsys, name, change, words):
    assert align(out, as_nifti(real_volume(name), change), "wrong") is None
    assert words in capsys.readouterr().err


def test_warp_refuses_a_scan_of_another_day_as_one_in_t1w_space(out, real_data, capsys):
    scan, flags = real_data / "bids/sub-02/anat/sub-02_T2w.nii.gz", ["--from", "T1w", "--to", "NMT"]
    for path in out.glob("sub-02/anat/aligned/*"):
        path.unlink()
    given = [str(out), str(scan), str(out / "x.nii"), "--participant-label", "02"]
    assert tools.main(["warp", *given, *flags]) == 2 and not (out / "x.nii").exists()
    assert "Run `macaqueprep-tools align`" in capsys.readouterr().err
