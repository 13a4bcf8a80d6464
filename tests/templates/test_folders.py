import shutil

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.errors import UsageError
from macaqueprep.templates.loading import load_template, locate_template
from tests.support.datasets import NMT_DIR, SPHINX, save


def load(folder):
    return load_template(locate_template(folder, offline=True))


@pytest.fixture
def folder(template_dir, tmp_path):
    return shutil.copytree(template_dir, tmp_path / "copy")


def test_a_saved_template_loads_unchanged(template, template_dir):
    loaded = load(template_dir)
    assert (loaded.space, loaded.fingerprint()) == ("Phantom", template.fingerprint())
    assert [p.regions for p in loaded.parcellations] == [p.regions for p in template.parcellations]
    np.testing.assert_array_equal(loaded.is_left, template.is_left)


def test_left_is_told_by_position_not_by_label(template, folder):
    image = nib.load(path := folder / "tpl-Phantom_desc-hemi_mask.nii.gz")
    save(path, np.array([0, 2, 1])[np.asanyarray(image.dataobj)], image.affine)
    np.testing.assert_array_equal(load(folder).is_left, template.is_left)


def test_a_label_that_the_table_forgets_keeps_a_row(folder):
    path = folder / "tpl-Phantom_atlas-PhantomCortex_desc-level1_dseg.tsv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]), encoding="utf-16")
    assert [r.name for r in load(folder).parcellations[0].regions] == [
        "front",
        "top",
        "side",
        "label_4",
    ]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(b""), "lacks 1 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:600]), "ends early"),
        (lambda path: save(path, np.ones((5, 5, 5))), "not on the grid"),
        (lambda path: shutil.rmtree(path.parent), "does not exist"),
        (lambda path: path.with_name("tpl-Phantom_T1w.nii.gz").unlink(), "holds no template"),
    ],
)
def test_a_spoiled_template_is_refused(folder, spoil, words):
    spoil(folder / "tpl-Phantom_desc-brain_mask.nii.gz")
    with pytest.raises(UsageError, match=words):
        load(folder)


def test_nmt_has_its_documented_regions_and_sides(nmt):
    counts = {
        a: [len(nmt.parcellation(a, n).regions) for n in range(1, 7)] for a in ("CHARM", "SARM")
    }
    assert counts == {"CHARM": [4, 17, 37, 56, 92, 139], "SARM": [5, 15, 35, 70, 167, 206]}
    assert [len(np.unique(nmt.parcellation("CHARM", n).labels)) - 1 for n in (3, 6)] == [36, 134]
    assert {r.index: r.name for r in nmt.parcellation("D99", None).regions}[34] == "V1"
    np.testing.assert_array_equal(nmt.is_left.ravel(), nmt.grid.points_mm()[:, 0] < 0)


def test_an_asymmetric_v21_folder_gets_its_own_space_name(real_data, tmp_path):
    for path in NMT_DIR.rglob("*.*"):
        if path.is_file():
            link = tmp_path / str(path.relative_to(real_data)).replace("v2.0_sym", "v2.1_asym")
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path)
    for given in (
        tmp_path,
        tmp_path / "NMT_v2.1_asym",
        tmp_path / "NMT_v2.1_asym/NMT_v2.1_asym_05mm",
    ):
        assert locate_template(given, offline=True).space == "NMT31Asym"


def test_a_head_and_a_mask_are_enough_and_priors_are_used(template, tmp_path):
    brain, truth = template.brain_mask.data, np.array([0, 1, 2, 2, 4, 1])[template.tissues.data]
    flipped = nib.Nifti1Image(template.head.data, template.grid.affine).slicer[::-1]
    save(tmp_path / "Mine_T1w.nii.gz", flipped.get_fdata(), flipped.affine)
    save(tmp_path / "Mine_brainmask.nii.gz", brain[::-1], flipped.affine)
    plain = load(tmp_path)
    assert (plain.space, plain.parcellations[0].atlas) == ("Mine", "Tissue")
    assert np.mean((plain.is_left[::-1] == template.is_left)[brain]) > 0.99
    assert np.mean((plain.tissues.data[::-1] == truth)[brain]) > 0.8
    for name, label in (("CSF", 1), ("GM", 2), ("WM", 4)):
        save(tmp_path / f"Mine_label-{name}_probseg.nii.gz", (truth == label)[::-1], flipped.affine)
    np.testing.assert_array_equal(load(tmp_path).tissues.data[::-1][brain], truth[brain])


def test_a_template_that_does_not_lie_upright_is_refused(template, tmp_path):
    for name, data in (("T1w", template.head.data), ("mask", template.brain_mask.data)):
        save(tmp_path / f"Mine_{name}.nii", data, SPHINX @ template.grid.affine)
    with pytest.raises(UsageError, match="does not lie upright"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("name", "scale", "shift_mm", "words"),
    [
        ("a", 0.3, 0, "no label map"),
        ("a", 1, 40, "outside its brain"),
        ("PhantomCortex", 1, 0, "already"),
    ],
)
def test_an_unusable_atlas_is_refused(
    template, template_dir, tmp_path, name, scale, shift_mm, words
):
    affine = nib.affines.from_matvec(np.eye(3), [0, shift_mm, 0]) @ template.grid.affine
    path = save(tmp_path / "labels.nii", scale * template.parcellations[0].labels, affine)
    with pytest.raises(UsageError, match=words):
        load_template(locate_template(template_dir, True, [f"{name}={path}"]))
