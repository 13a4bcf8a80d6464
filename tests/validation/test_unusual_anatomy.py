"""Wrap-around, MP2RAGE and ex vivo scans through the whole command, each beside its sound twin."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests.support.artefacts import folded, mp2rage
from tests.support.datasets import SPHINX, call, real_volume, save
from tests.support.measures import dice, filled_mask, quality, voxels

pytestmark = pytest.mark.validation

TILT = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, -0.1, 0.3), [5, -20, 8])
SHIFTS = {"back": (0, -18, 0), "half": (44, 0, 0), "two": (0, 32, 15), "masked": (0, -18, 0)}
RUN_SHIFTS = {"clean": (0, 0, 0), "wrapped": (0, -14, 0), "half": (30, 0, 0)}
AXES = (0, 1, 2)


def anat(output, label, name):
    return output / f"sub-{label}/anat/sub-{label}_{name}.nii.gz"


def func(output, task, name):
    return output / f"sub-clean/func/sub-clean_task-{task}_{name}.nii.gz"


def mask_of(output, label):
    return voxels(anat(output, label, "desc-brain_mask")) > 0


def messages(record):
    return " ".join(finding["message"] for finding in record["findings"])


def doubts(record):
    """But for those that come from the study's design: its runs are short, and are one series."""
    findings = (f for f in record["findings"] if f["severity"] != "note")
    own = (f["message"] for f in findings if f["check"] != "duplicate")
    return [message for message in own if not message.startswith("Denoising leaves")]


@pytest.fixture(scope="module")
def output(real_data, run_macaqueprep, tmp_path_factory):
    root = tmp_path_factory.mktemp("unusual") / "bids"
    random = np.random.default_rng(0)
    t1w = real_volume("scans/sub-01_retest_T1w")
    brain = filled_mask(real_data / "scans/sub-01_retest_T1w_mask.nii.gz")

    def add(label, name, data, affine=t1w.affine):
        """With a trace of noise in one corner, or it would be held as another animal's copy."""
        own = np.array(data, np.float32)
        own[:, 0, 0] += 0.05 * own.std() * random.uniform(size=len(own))
        save(root / f"sub-{label}/anat/sub-{label}_{name}.nii.gz", own, affine)

    add("clean", "T1w", t1w.data)
    for label, shift in SHIFTS.items():
        header = TILT @ SPHINX if label in ("half", "two") else np.eye(4)
        add(label, "T1w", np.roll(t1w.data, shift, AXES), header @ t1w.affine)
    add("masked", "run-2_T1w", np.roll(t1w.data, 20, 0))
    drawn = np.roll(brain, SHIFTS["masked"], AXES)
    save(root.parent / "masks/sub-masked_mask.nii.gz", drawn, t1w.affine)
    add("folded", "T1w", folded(t1w.data, 1, 18))
    add("cropped", "T1w", t1w.data[:, 18:])
    uniform, second = mp2rage(t1w.data, np.percentile(t1w.data[brain], 90))
    add("unit", "UNIT1", uniform)
    add("unit", "inv-2_MP2RAGE", second)
    add("uni", "T1w", uniform / 4095 - 0.5)
    exvivo = real_volume("scans/exvivo_anat")
    add("exvivo", "T2w", exvivo.data, exvivo.affine)
    add("misnamed", "T1w", exvivo.data, exvivo.affine)

    run = real_volume("bids/sub-01/func/sub-01_task-rest_bold")
    frames = run.data[..., :20]
    series = {task: np.roll(frames, shift, AXES) for task, shift in RUN_SHIFTS.items()}
    series |= {"folded": folded(frames, 1, 14), "slices": np.roll(frames, 12, 2)}
    for task, data in series.items():
        save(root / f"sub-clean/func/sub-clean_task-{task}_bold.nii.gz", data, run.affine)
    save(root / "sub-unit/func/sub-unit_task-clean_bold.nii.gz", frames, run.affine)
    timing = {"RepetitionTime": 2, "SliceTiming": list(np.arange(40) / 20)}
    (root / "bold.json").write_text(json.dumps(timing))
    flags = ["--brain-mask", root.parent / "masks", "--output-spaces", "NMT31Sym", "func"]
    run_macaqueprep(root, root.parent / "out", *flags)
    return root.parent / "out"


@pytest.mark.parametrize("label", ["back", "half", "two"])
def test_a_wrapped_t1w_gives_the_sound_result_on_the_raw_grid(output, check, label):
    (record,) = quality(output, label)["anatomies"]
    check(f"T1w wrapped ({label}): verdict", record["verdict"], "==", "pass")
    expected = np.roll(mask_of(output, "clean"), SHIFTS[label], AXES)
    check(
        "Its mask's Dice with the sound scan's", dice(mask_of(output, label), expected), ">=", 0.99
    )
    name = "space-NMT31Sym_desc-preproc_T1w"
    brain = voxels(anat(output, "clean", "space-NMT31Sym_desc-brain_mask")) > 0
    pair = [voxels(anat(output, n, name))[brain] for n in (label, "clean")]
    check("Its r with the sound scan, in NMT", np.corrcoef(pair)[0, 1], ">=", 0.98)
    raw = nib.load(anat(output.parent / "bids", label, "T1w"))
    for name in ("desc-preproc_T1w", "dseg", "atlas-CHARM_scale-1_dseg"):
        native = nib.load(anat(output, label, name))
        np.testing.assert_allclose(native.affine, raw.affine, atol=1e-3)
        assert expected[native.get_fdata() > 0].mean() > 0.97 or name.endswith("T1w")


def test_the_warp_tool_carries_the_wrapped_part_both_ways(output, tmp_path, check):
    native, standard = (
        anat(output, "back", f"{s}desc-brain_mask") for s in ("", "space-NMT31Sym_")
    )
    for source, truth, spaces in (
        (native, standard, ("T1w", "NMT")),
        (standard, native, ("NMT", "T1w")),
    ):
        flags = ["--from", spaces[0], "--to", spaces[1], "--participant-label", "back"]
        call(
            "macaqueprep-tools",
            "warp",
            output,
            source,
            tmp_path / "mask.nii.gz",
            *flags,
            check=True,
        )
        found = dice(voxels(tmp_path / "mask.nii.gz") > 0, voxels(truth) > 0)
        check(f"A wrapped mask, warped to {spaces[1]}: Dice", found, ">=", 0.985)


def test_a_mask_drawn_on_a_wrapped_scan_and_a_wrapped_repeat_are_used(output, check):
    (record,) = quality(output, "masked")["anatomies"]
    check("Wrapped repeats with a drawn mask: verdict", record["verdict"], "==", "pass")
    assert len(record["details"]["sources"]) == 2
    drawn = voxels(output.parent / "masks/sub-masked_mask.nii.gz") > 0
    assert (mask_of(output, "masked") == drawn).all()


@pytest.mark.parametrize("label", ["folded", "cropped"])
def test_a_t1w_that_lacks_a_part_warns_with_its_true_coverage(output, check, label):
    (record,) = quality(output, label)["anatomies"]
    whole = mask_of(output, "clean")
    error = abs(record["metrics"]["coverage"] - whole[:, 18:].sum() / whole.sum())
    check(f"T1w {label} by 18 mm: verdict", record["verdict"], "==", "warn")
    check("The error of its coverage", error, "<=", 0.025)
    assert ("wrap-around" in messages(record)) == (label == "folded")


@pytest.mark.parametrize("task", ["wrapped", "half"])
def test_a_wrapped_run_gives_the_sound_series(output, check, task):
    (record,) = (r for r in quality(output, "clean")["runs"] if r["name"].endswith(task))
    check(f"Run wrapped ({task}): warnings", len(doubts(record)), "==", 0)
    expected = np.roll(voxels(func(output, "clean", "desc-brain_mask")) > 0, RUN_SHIFTS[task], AXES)
    found = voxels(func(output, task, "desc-brain_mask")) > 0
    check("Its mask's Dice with the sound run's", dice(found, expected), ">=", 0.99)
    for space, shift in (("space-NMT31Sym_", (0, 0, 0)), ("", RUN_SHIFTS[task])):
        own, sound = (voxels(func(output, n, f"{space}desc-preproc_bold")) for n in (task, "clean"))
        likeness = np.corrcoef(own.ravel(), np.roll(sound, shift, AXES).ravel())[0, 1]
        check(
            f"Its series' r with the sound run's, {space[:-1] or 'raw grid'}", likeness, ">=", 0.99
        )


@pytest.mark.parametrize(("task", "words"), [("folded", "other tissue"), ("slices", "their times")])
def test_a_run_that_cannot_be_rolled_says_what_is_lost(output, check, task, words):
    (record,) = (r for r in quality(output, "clean")["runs"] if r["name"].endswith(task))
    told = [message for message in doubts(record) if "wrap-around" in message and words in message]
    check(f"Run wrapped ({task}): warnings that name it", len(told), "==", 1)


@pytest.mark.parametrize("label", ["unit", "uni"])
def test_a_uniform_image_gives_the_mask_of_the_t1w(output, check, label):
    (record,) = quality(output, label)["anatomies"]
    check(f"MP2RAGE ({label}): verdict", record["verdict"], "==", "pass")
    agreement = dice(mask_of(output, label), mask_of(output, "clean"))
    check("Its mask's Dice with the T1w's", agreement, ">=", 0.98)
    for run in quality(output, label)["runs"]:
        assert doubts(run) == []
        assert run["details"]["anatomy_fingerprint"] == record["details"]["fingerprint"]


def test_an_ex_vivo_brain_works_as_t2w_and_is_told_so(output, real_data, check):
    (record,) = quality(output, "exvivo")["anatomies"]
    # This fixed brain gapes between its hemispheres, which the warp has to close.
    assert not any(finding.get("holds") for finding in record["findings"])
    others = [message for message in doubts(record) if "squeezes or stretches" not in message]
    check("Ex vivo brain as _T2w: warnings, but for that of the warp", len(others), "==", 0)
    assert record["verdict"] != "fail"
    reference = filled_mask(real_data / "scans/exvivo_anat_mask.nii.gz")
    check("Its mask's Dice", dice(mask_of(output, "exvivo"), reference), ">=", 0.93)
    assert "ex vivo scan works if it is named _T2w" in " ".join(
        quality(output, "misnamed")["reasons"]
    )
