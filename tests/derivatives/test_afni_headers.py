"""What the headers say to programs that read no sidecar, and what AFNI makes of them."""

import io

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.regions import Atlases
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.thresholds import Inference
from macaqueprep.derivatives.statistics import write_statistic_map
from macaqueprep.derivatives.writer import Writer
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.afni import to_cardinal
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import write_volume
from macaqueprep.templates.model import Region
from tests.support.histories import coarse_phantom
from tests.support.outside_tools import afni

SPACE = "space-NMT31Sym_"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    root, template = tmp_path_factory.mktemp("afni"), coarse_phantom().template
    writer, mask = Writer(root, "sub-1/func", "sub-1"), template.brain_mask
    regions = Atlases(template, "separate").sided(mask.grid)
    maker = MapMaker(mask, regions, regions, Inference.of(Settings(root, root)))
    values = [
        np.random.default_rng(0).normal(size=n) for n in (mask.data.sum(), len(regions.table))
    ]
    for label, result in {
        "alike": maker.contrast(*(Estimate(v, 0 * v + 1, 0 * v + 87) for v in values)),
        "unlike": maker.contrast(*(Estimate(v, 0 * v + 1, 9 + v) for v in values)),
        "any": maker.f_test(*(FTest(v**2, 0 * v + 3, 0 * v + 87) for v in values)),
    }.items():
        write_statistic_map(writer, label, f"{SPACE}contrast-{label}_", result, {"Contrast": ""})
    labels = mask.with_data(mask.data * np.int16(7))
    names = [Region(7, "area 8a/b <'FEF'> & \"co\"", "")]
    writer.segmentation("space-Stereotaxic_dseg", labels, names, 2, {})
    writer.volume("space-Yerkes19_T1w", template.head, 5, {})
    frames = ([template.head.data] * 3, (3, mask.grid), 2.0)
    writer.frames(f"{SPACE}bold", *frames, 5, {"StartTime": 0.9})
    return lambda name: root / writer.written[f"{name}.nii.gz"]


@pytest.mark.parametrize(
    ("name", "intent", "words"),
    [
        ("alike_stat-t", ("t test", (87,)), "statcode = fitt;  statpar = 87"),
        ("any_stat-F", ("f test", (3, 87)), "statcode = fift;  statpar = 3 87"),
        ("unlike_stat-z", ("z score", ()), "statcode = fizt"),
        ("unlike_stat-t", ("none", ()), None),
    ],
)
def test_a_statistic_is_named_where_one_number_of_degrees_serves(written, name, intent, words):
    path = written(f"{SPACE}contrast-{name}_statmap")
    assert nib.load(path).header.get_intent()[:2] == intent
    told = afni("3dinfo", path)
    assert words in told if words else "statcode" not in told
    assert afni("3dinfo", "-space", path).split() == ["NMT2"]


def test_a_series_starts_at_its_start_time(written):
    assert nib.load(written(f"{SPACE}bold")).header["toffset"] == pytest.approx(0.9)
    assert "Time step = 2.00000s  Origin = 0.90000s" in afni("3dinfo", written(f"{SPACE}bold"))


def test_afni_knows_other_spaces_and_the_names_of_labels(written):
    labels = written("space-Stereotaxic_dseg")
    told = afni("3dinfo", "-space", "-av_space", written("space-Yerkes19_T1w"), labels)
    assert told.split() == ["Yerkes19", "+tlrc", "ORIG", "+orig"]
    told = afni("3dROIstats", "-mask", labels, labels)
    assert "area 8a/b <'FEF'> & \"co\"" in told


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (0, 2, 1)])
def test_points_go_where_afni_shows_an_oblique_image(tmp_path, axes):
    turn = Rotation.from_rotvec([12, -7, 20], degrees=True).as_matrix()[:, axes] * [-0.5, 0.6, 0.8]
    image = Volume(np.ones((3, 4, 5), "f4"), nib.affines.from_matvec(turn, [30, -41, 12]))
    write_volume(tmp_path / "a.nii", image)
    rows = np.loadtxt(io.StringIO(afni("3dmaskdump", "-xyz", tmp_path / "a.nii")))
    shown_mm = nib.affines.apply_affine(to_cardinal(image.grid) @ image.affine, rows[:, :3])
    np.testing.assert_allclose(shown_mm, rows[:, 3:6] * [-1, -1, 1], atol=1e-3)
