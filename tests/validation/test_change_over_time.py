"""Change between two sessions: none in a real retest, and what is planted in drawn heads."""

import numpy as np
import pytest
from scipy import fft, ndimage

from macaqueprep.dataset import raw_writer
from macaqueprep.templates.loading import load_template, locate_template
from tests.support import cortex, drawn_brains
from tests.support.datasets import NMT_DIR, anatomy_file, real_volume
from tests.support.measures import table

pytestmark = pytest.mark.validation

LOSS = 0.05
SHRUNK = {"M1/PM_L": ("CHARM", 3), "Str_R": ("SARM", 3), "HF_L": ("SARM", 3)}
THINNED = {"M1/PM_L": "pial", "area_7_in_IPL_R": "white"}  # the surface that gives way


def region_mask(nmt, region, atlas="CHARM", scale=3):
    level = nmt.parcellation(atlas, scale)
    (index,) = (own.index for own in level.regions if own.name == region[:-2])
    return (level.labels == index) & (nmt.is_left == region.endswith("L"))


def shrunk(head, mask):
    """By the curl-free flow that takes the loss from the mask alone."""
    soft = ndimage.gaussian_filter(mask.astype(np.float32), 1)
    source = fft.fftn(soft / soft[mask].mean() * (1 / (1 - LOSS) - 1))
    waves = np.array(np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in mask.shape), indexing="ij"))
    flow = fft.ifftn(-1j * waves * source / np.maximum(np.sum(waves**2, 0), 1e-9), axes=(1, 2, 3))
    return head.with_data(ndimage.map_coordinates(head.data, np.indices(mask.shape) + flow.real))


def thinned(surfaces, nmt):
    changed = {}
    for region, name in THINNED.items():
        own = surfaces[region[-1]]
        white_mm, pial_mm = own["white"].vertices_mm, own["pial"].vertices_mm
        is_inside = region_mask(nmt, region)[nmt.grid.nearest_voxels((white_mm + pial_mm) / 2)]
        by_mm = LOSS * np.linalg.norm(pial_mm - white_mm, axis=1) * is_inside
        other = own["white" if name == "pial" else "pial"]
        changed[region[-1]] = {**own, name: cortex.moved_towards(own[name], other, by_mm)}
    return changed


@pytest.fixture(scope="module")
def output(run_macaqueprep, tmp_path_factory):
    root, nmt = tmp_path_factory.mktemp("change"), load_template(locate_template(NMT_DIR, True))
    real = [real_volume(n) for n in ("bids/sub-01/anat/sub-01_T1w", "scans/sub-01_retest_T1w")]
    studio, surfaces = drawn_brains.Studio(nmt), drawn_brains.own_surfaces(0.05)
    shapes = (surfaces, thinned(surfaces, nmt))
    mask = np.any([region_mask(nmt, name, *level) for name, level in SHRUNK.items()], axis=0)
    random = np.random.default_rng(0)
    slope = np.exp(real[0].grid.points_mm() @ [0.015, 0, 0.02]).reshape(real[0].data.shape)
    animals = {
        "coil": [real[0], real[0].with_data(real[0].data * slope)],
        "real": real,
        "exchanged": real[::-1],
        "thinned": [studio.draw(own).scan(0.5, seed) for seed, own in enumerate(shapes)],
        "shrunk": [
            own.with_data(np.abs(own.data + random.normal(0, 25, own.data.shape)))
            for own in (nmt.head, shrunk(nmt.head, mask))
        ],
    }
    for label, scans in animals.items():
        raw_writer.write_dataset_description(root / label, "Change")
        for session, scan in zip("ab", scans, strict=True):
            raw_writer.write_t1w(root / label, label, scan, session)
        flags = ("--subject-anatomical-reference", "sessionwise")
        assert run_macaqueprep(root / label, root / "out" / label, *flags) == 0
    return root / "out"


def change(output, label, atlas="CHARM", scale=3):
    path = anatomy_file(output / label, label, f"atlas-{atlas}_scale-{scale}_desc-change_morph.tsv")
    return (
        table(path).query("session_id == 'ses-b'").set_index("region")["gm_volume_change_percent"]
    )


@pytest.mark.parametrize("scale", [3, 5])
def test_a_retest_shows_little_change_and_its_order_only_sets_the_sign(output, check, scale):
    real, exchanged = (change(output, label, scale=scale) for label in ("real", "exchanged"))
    check(f"Retest, CHARM {scale}: median change of grey (%)", real.abs().median(), "<", 2.5)
    check(
        "With the days exchanged: largest sum of the two", (real + exchanged).abs().max(), "<", 0.01
    )


@pytest.mark.parametrize(
    ("label", "region"), [*(("shrunk", n) for n in SHRUNK), *(("thinned", n) for n in THINNED)]
)
def test_a_loss_of_five_percent_is_found(output, check, label, region):
    changes = change(output, label, *SHRUNK.get(region, ("CHARM", 3)))
    share = changes[region] / (100 * np.log(1 - LOSS))
    check(f"{region}, {label} by 5%: share that is found", share, ">=", 0.8, floor=0.65)
    check("The median change of the level's regions (%)", changes.abs().median(), "<", 1)


def test_a_coil_that_lies_elsewhere_is_no_change(output, check):
    """Its gain differs about threefold across the brain."""
    largest = change(output, "coil", scale=5).abs().max()
    check("Another coil: the largest change of grey matter at CHARM 5 (%)", largest, "<", 3)
