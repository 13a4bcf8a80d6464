"""Static distortion: a known field through whole calls, and the real pair."""

from dataclasses import replace

import numpy as np
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.func.distortion.measured_field import shift_from_pair
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support.awake import make_session, placement_error_mm, write, write_field_map
from tests.support.datasets import T1W_PLACEMENT, real_volume

pytestmark = pytest.mark.validation

KINDS = ("phasediff", "phases", "direct", "pair")
PLACEMENTS = {
    "ras": Placement("upright", (6, -2, 3)),
    "las": Placement("upright", (-8, 3, 0), (10, 20, -5), "LAS"),
    "sphinx": Placement("sphinx", (5, 0, -4), (0, -15, 8), "LIP"),
}
VOXEL_MM = 1.5


@pytest.fixture(scope="module")
def errors_voxels(nmt, run_macaqueprep, tmp_path_factory):
    """From the anatomy to the raw run, so errors of coregistration count too."""
    root, animal = tmp_path_factory.mktemp("fields") / "bids", Animal(nmt, seed=7)
    raw_writer.write_t1w(root, "1", simulate_t1w(animal, T1W_PLACEMENT).volume)
    runs = {}
    for seed, (label, placement) in enumerate(PLACEMENTS.items()):
        session = make_session(animal, placement, seed)
        for kind in KINDS:
            write_field_map(
                root, f"sub-1_ses-{label}_acq-{kind}", kind, session, B0FieldIdentifier=kind
            )
        cases = [(kind, sign, sign) for kind in KINDS for sign in (1, -1)]
        for number, (kind, sign, said) in enumerate(cases + [("phasediff", 1, -1)] * (seed == 2)):
            name = f"sub-1_ses-{label}_task-{kind}_run-{number}"
            write(
                root,
                f"{name}_bold",
                session.seen(sign, 20),
                session.affine,
                B0FieldSource=kind,
                **session.encoding(said),
            )
            runs[f"sub-1/ses-{label}/func/{name}"] = (
                kind if sign == said else "wrong",
                session,
                sign,
            )
    # The scanner was shimmed after this run, and before the map that is nearest to it.
    reshimmed = replace(session, field_hz=make_session(animal, placement, 9).field_hz)
    for number, (own, time) in enumerate([(session, "10:00:00"), (reshimmed, "10:46:00")]):
        link = {"B0FieldIdentifier": "day", "AcquisitionTime": time}
        write_field_map(root, f"sub-1_ses-shim_run-{number}", "direct", own, **link)
    link = {"B0FieldSource": "day", "AcquisitionTime": "10:40:00", **session.encoding(1)}
    write(root, "sub-1_ses-shim_task-x_bold", session.seen(1, 20), session.affine, **link)
    runs["sub-1/ses-shim/func/sub-1_ses-shim_task-x"] = ("reshimmed", session, 1)
    assert run_macaqueprep(root, root.parent / "out", "--dynamic-distortion", "off") == 0
    errors = {}
    for name, (kind, session, sign) in runs.items():
        error_mm = placement_error_mm(root.parent / "out" / name, session, T1W_PLACEMENT, sign)
        errors.setdefault(kind, []).append(error_mm / VOXEL_MM)
    return errors


@pytest.mark.parametrize("kind", KINDS)
def test_known_field(errors_voxels, check, kind):
    assert len(errors_voxels[kind]) == 6
    check(
        f"Known field by {kind}: mean error, worst of 6 (voxels)",
        max(errors_voxels[kind]),
        "<",
        0.3,
    )


def test_a_wrong_sign_is_mended(errors_voxels, check):
    check(
        "Known field with the wrong sign: mean error (voxels)", errors_voxels["wrong"][0], "<", 0.3
    )


def test_a_farther_map_serves_a_run_that_its_nearest_does_not_fit(errors_voxels, check):
    (error,) = errors_voxels["reshimmed"]
    check("Nearest map of another shim: mean error (voxels)", error, "<", 0.3)


def test_real_pair(real_data, check):
    first, second = (real_volume(f"human/dir-{name}_epi") for name in ("j", "jneg"))
    shift, _ = shift_from_pair(
        *(v.with_data(v.data[..., 0].copy()) for v in (first, second)), axis=1
    )
    # Scored on the second frame of each file, which the fit has not seen.
    first, second = (v.with_data(v.data[..., 1].copy()) for v in (first, second))
    opposite = StaticShift(first.with_data(-shift.voxels.data), 1)
    after = np.mean((shift.correct(first).data - opposite.correct(second).data) ** 2)
    fall = 100 * (1 - after / np.mean((first.data - second.data) ** 2))
    check("Real human pair: fall of the mean squared difference (%)", fall, ">=", 60)
