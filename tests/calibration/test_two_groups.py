"""Twelve simulated animals with cortices of their own, through both levels."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.templates.loading import load_meshes, locate_template
from tests.support import cortex
from tests.support.datasets import NMT_DIR, call
from tests.support.group_models import fitter
from tests.support.measures import table

pytestmark = pytest.mark.validation
THINNING_MM, PATCH_MM, MM_PER_YEAR = 0.3, 9.0, -0.03
LABELS = [f"{n:02}" for n in range(12)]


@pytest.fixture(scope="module")
def herd(tmp_path_factory, nmt):
    """One group is thinner in the right parietal lobe. Age thins the left frontal lobe."""
    root, random = tmp_path_factory.mktemp("herd") / "bids", np.random.default_rng(0)
    raw_writer.write_dataset_description(root, "Two groups")
    ages, is_lesion = random.uniform(4, 18, 12).round(1), np.arange(12) % 2 == 1
    pairs = load_meshes(locate_template(NMT_DIR, True, needs_meshes=True), nmt)
    distances_mm = {}
    for side, centre_mm in (("R", [18, 2, 26]), ("L", [-13, 33, 26])):
        middle_mm = pairs[side].middle.vertices_mm
        distances_mm[side] = np.linalg.norm(middle_mm - centre_mm, axis=1)
    painter = cortex.Painter(nmt)
    for number, label in enumerate(LABELS):
        change_mm = {"R": -THINNING_MM * is_lesion[number], "L": MM_PER_YEAR * (ages[number] - 4)}
        own_mm, whites = random.normal(0, 0.03), []
        for side, pair in pairs.items():
            is_thick = np.clip(
                np.linalg.norm(pair.pial.vertices_mm - pair.white.vertices_mm, axis=1) - 0.8, 0, 1
            )
            by_mm = own_mm + cortex.waves(pair.white.vertices_mm, number, 0.06, (10, 30))[:, 0]
            by_mm -= change_mm[side] * np.clip((PATCH_MM + 2 - distances_mm[side]) / 2, 0, 1)
            whites.append(cortex.moved_towards(pair.white, pair.pial, by_mm * is_thick))
        fine = painter.paint(whites, [pair.pial for pair in pairs.values()])
        scan = cortex.Bend(number, 0.7).image(
            cortex.scanned(fine, 0.6, 0.1, painter.white / 25, number)
        )
        raw_writer.write_t1w(root, label, scan)
    columns = {
        "age": ages,
        "sex": list("MMFF" * 3),
        "group": np.where(is_lesion, "lesion", "control"),
    }
    rows = pd.DataFrame({"participant_id": [f"sub-{label}" for label in LABELS], **columns})
    rows.to_csv(root / "participants.tsv", sep="\t", index=False)
    output = root.parent / "out"
    result = call(
        "macaqueprep", root, output, "participant", "--template-dir", NMT_DIR, "--surfaces"
    )
    assert result.returncode == 0, result.stdout
    return SimpleNamespace(root=root, output=output, distances_mm=distances_mm)


@pytest.mark.parametrize("correction", ["fdr", "cluster"])
def test_the_patch_and_the_effect_of_age_are_found_in_their_places(herd, correction, check, figure):
    flags = ("--group-model", "age + sex + group", "--correction", correction)
    result = call("macaqueprep", herd.root, herd.output, "group", *flags)
    assert result.returncode == 0, result.stdout + result.stderr

    def read(side, term, statistic):
        name = f"hemi-{side}_space-NMT31Sym_contrast-thickness_term-{term}_stat-{statistic}_statmap"
        return nib.load(herd.output / f"group/group_{name}.func.gii").agg_data()

    regions = table(herd.output / "group/group_desc-thicknessModel_morph.tsv")
    for term, words, side, planted, lobe in (
        ("groupLesionVsControl", "group lesion - control", "R", -THINNING_MM, "Parietal_R"),
        ("age", "age", "L", MM_PER_YEAR, "Frontal_L"),
    ):
        is_core, is_near = (herd.distances_mm[side] < mm for mm in (PATCH_MM - 3, PATCH_MM + 6))
        passing = {s: read(s, term, "significant") > 0 for s in "LR"}
        check(
            f"{words}, {correction}: share of the patch's core found",
            passing[side][is_core].mean(),
            ">",
            0.8,
            floor=0.7,
        )
        share = passing[side][is_near].sum() / (passing["L"].sum() + passing["R"].sum())
        # A false discovery rate holds on average over studies, and this is one.
        aim, floor = (0.85, 0.75) if correction == "fdr" else (0.95, None)
        check(
            f"{words}, {correction}: share of what is found near the patch",
            share,
            ">",
            aim,
            floor=floor,
        )
        check(
            f"{words}: least family-wise p", np.nanmin(read(side, term, "pFWE")[is_core]), "<", 0.05
        )
        figure(
            f"{words}: share of the planted size",
            np.nanmean(read(side, term, "effect")[is_core]) / planted,
        )
        own = regions[(regions["term"] == words) & (regions["atlas"] == "CHARM")]
        assert own.query("scale == 1").sort_values("t")["region"].iloc[0] == lobe
        best = own.sort_values("p").iloc[0]
        assert best["region"].endswith(side) and best["effect"] < 0 and best["p_corrected"] < 0.05
    assert not any((read(side, "sexMaleVsFemale", "significant") > 0).any() for side in "LR")


def test_made_up_columns_hold_their_error_rate_on_the_animals_own_measures(herd, check):
    """Each draw tests a made-up group beside the true age and group, whose effects are there."""
    paths = [f"sub-{n}/anat/sub-{n}_hemi-{{}}_desc-smoothed_thickness.shape.gii" for n in LABELS]
    thickness = np.array(
        [np.hstack([nib.load(herd.output / p.format(s)).agg_data() for s in "LR"]) for p in paths]
    )
    name = "sub-{0}/anat/sub-{0}_atlas-CHARM_scale-4_desc-volume_morph.tsv"
    volumes = np.array([table(herd.output / name.format(n))["volume_mm3"] for n in LABELS])
    known = table(herd.root / "participants.tsv")
    random, errors = np.random.default_rng(1), {}
    while len(errors.get("volumes, FDR", ())) < 200:
        made_up = random.permutation(list("xy" * 6))
        if len(set(zip(made_up, known["group"], strict=True))) == 2:
            continue
        tests = fitter("made_up + age + group", made_up=made_up, **known[["age", "group"]])
        for kind, measures in (("vertices", thickness[:, ::20]), ("volumes", volumes)):
            test = next(tests(measures))[1]
            for method, p in (("largest t", test.corrected_p()), ("FDR", test.fdr_p())):
                errors.setdefault(f"{kind}, {method}", []).append(np.nanmin(p) <= 0.05)
    for kind, own in errors.items():
        check(f"Group model on {kind}: family-wise error", np.mean(own), "<=", 0.08)
        check(f"Group model on {kind}: family-wise error", np.mean(own), ">=", 0.02)
