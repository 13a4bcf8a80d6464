"""Whether a real run is told from another animal's, also where it is distorted, noisy or a slab."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.anat.tissues import tissues_of_template
from macaqueprep.derivatives.anatomy import read_anatomy
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.func.anatomy_match import AverageBrain, match_anatomy
from macaqueprep.func.coregistration import coregister, find_epi_pose, make_target
from macaqueprep.func.quality import judge_match, judge_other_animal, may_be_another_animals
from macaqueprep.records.names import record_path
from macaqueprep.records.quality import SubjectRecord, read_record
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from tests.support.datasets import real_volume
from tests.support.distortion import distort, random_field
from tests.support.measures import filled_mask

pytestmark = pytest.mark.validation

OWN = ("sub-01_epi", "sub-01_biased_epi")
STRANGERS = ("03", "Yerkes19", "ONPRC18")
OPTIONS = RegistrationOptions(1)


@pytest.fixture(scope="module")
def anatomy_of(real_animals, nmt):
    """`anatomy_of(label)` gives that animal's target and its warp."""

    @cache
    def read(label):
        (record,) = read_record(record_path(real_animals, label), SubjectRecord).anatomies
        files = StoredFiles(real_animals, record.files)
        anatomy = read_anatomy(files, nmt.space, record.details)
        tissues = {name: files.volume(f"label-{name}_probseg") for name in ("GM", "WM", "CSF")}
        head, upright = anatomy.native.head, anatomy.upright_to_native
        return make_target(head, tissues, upright, nmt.brain_mask, True), anatomy.warp

    return read


@pytest.fixture(scope="module")
def match(anatomy_of, nmt):
    """`match(label)` gives a function that places an EPI on that animal, and compares the two."""
    usual = make_target(
        nmt.head, tissues_of_template(nmt).named(), np.eye(4), nmt.brain_mask, False
    )

    def on_animal(label):
        target, warp = anatomy_of(label)

        def of_epi(epi):
            start = find_epi_pose(epi, target, OPTIONS).target_to_scan
            placed = coregister(epi, start, target, OPTIONS)
            return match_anatomy(placed, target, AverageBrain(usual, warp))

        return of_epi

    return on_animal


def is_kept_out(found):
    return any(f.holds or f.severity == "fail" for f in judge_match(found, is_own=True))


def fits_another(found, anatomy_of, labels):
    """What the comparison with these animals says."""
    return judge_other_animal({label: found.folds.lead_z(anatomy_of(label)[0]) for label in labels})


def spoilt(real_data, name, seed):
    """Distorted by up to 2, 4 or 6 mm. Some are also blurred and noisy, and some cut to a half."""
    random, epi = np.random.default_rng(seed), real_volume(f"scans/{name}")
    brain, size_mm = filled_mask(real_data / f"scans/{name}_mask.nii.gz"), epi.grid.voxel_size_mm[1]
    field = random_field(brain, size_mm, 15, random) * 2 * (1 + seed % 3) / size_mm
    data = distort(epi.data, field, 1)
    if seed % 2:
        data = ndimage.gaussian_filter(data, 0.7 / size_mm)
        data = np.abs(data + random.normal(0, 0.04 * data[brain].mean(), data.shape))
    if seed % 4 == 2:
        data = data[:, :, : round(ndimage.center_of_mass(brain)[2]) + 2]
    return epi.with_data(data.astype("f4"))


def test_an_animals_own_run_is_not_taken_for_a_strangers(
    real_data, match, anatomy_of, check, figure
):
    on_own = match("01")
    sound = [on_own(real_volume(f"scans/{name}")) for name in OWN]
    assert not any(map(is_kept_out, sound))
    figure("Real EPI on its own anatomy: highest template_z", max(m.template_z for m in sound))
    hard = [on_own(spoilt(real_data, name, seed)) for name in OWN for seed in range(12)]
    figure("24 spoilt ones: lowest anatomy_match", min(m.anatomy_match for m in hard))
    figure("24 spoilt ones: held for any cause", sum(map(is_kept_out, hard)))
    check("24 spoilt ones: highest template_z", max(m.template_z for m in hard), "<", 2)
    figure("24 spoilt ones: in doubt", sum(map(may_be_another_animals, hard)))
    held = [m for m in (*sound, *hard) if fits_another(m, anatomy_of, ("02", *STRANGERS))]
    check("All 26, each tried on four other brains: held", len(held), "==", 0)


def test_another_animals_run_is_kept_out(match, check):
    found = []
    for label in ("01", "02", "03"):
        names = ["mion_epi", "mion_sphinx_epi", *(OWN if label != "01" else ())]
        found += map(match(label), (real_volume(f"scans/{name}") for name in names))
    check(
        "Real EPI on another animal: held or failed, of 10", sum(map(is_kept_out, found)), "==", 10
    )


def test_a_misfiled_run_is_traced_to_its_animal(real_data, match, anatomy_of, check, figure):
    """sub-02 is so like sub-01 in size and shape that the other checks let some through."""
    on_other = match("02")
    found = [on_other(spoilt(real_data, name, seed)) for name in OWN for seed in range(12, 24)]
    named = [
        may_be_another_animals(m) and fits_another(m, anatomy_of, ("01", *STRANGERS)) for m in found
    ]
    figure("24 spoilt runs under sub-02: kept out without sub-01", sum(map(is_kept_out, found)))
    n_right = sum("sub-01 " in own[0].message for own in named if own)
    figure("24 spoilt runs under sub-02: sub-01 is named", n_right)
    figure("24 spoilt runs under sub-02: a third is named", sum(map(bool, named)) - n_right)
    n_held = sum(bool(own) or is_kept_out(m) for own, m in zip(named, found, strict=True))
    check("24 spoilt runs under sub-02: kept out", n_held, ">=", 22, floor=19)
