"""Planted receptive fields, the checks of a map's sense, and the field sign."""

import igl
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, stats

from macaqueprep.analysis.retinotopy import plausibility
from macaqueprep.analysis.retinotopy.onsets import shift_gains, why_shifted
from macaqueprep.analysis.retinotopy.tuning import Axis, Tuning, mean_preference, tuning_test
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.spatial.images import Volume
from macaqueprep.surface.field_sign import field_sign
from macaqueprep.templates.model import Mesh
from tests.support import tasks
from tests.support.retinotopy import COLUMNS, errors, fit_signals, harmonic_design, responses, sweep

TIMES_S = 2 * np.arange(140) + 1.0
RANDOM = np.random.default_rng(0)
FIELDS = np.exp(RANDOM.uniform(0, 2.2, 100) + 1j * RANDOM.uniform(0, 2 * np.pi, 100))
LIMITS = {"polarAngle": 5, "eccentricity": 0.06}


def tuning(measure, runs, has_mion=False, lag_s=2, fields=FIELDS):
    fits = []
    for seed, events in enumerate(runs):
        noise = tasks.coloured_noise(np.random.default_rng(seed), (140, len(fields)), 0.5)
        percent = 4 * responses(events, fields, TIMES_S, has_mion, lag_s) + noise
        fits.append(fit_signals(events, measure, percent, 2.0, has_mion))
    return Tuning(measure, *zip(*fits, strict=True))


@pytest.mark.parametrize(("measure", "has_mion"), [("polarAngle", True), ("eccentricity", False)])
def test_opposite_directions_cancel_a_lag_however_unlike_their_runs(measure, has_mion):
    column = COLUMNS[measure]
    runs = [sweep(column), sweep(column), sweep(column, -1, 40, 8, 5, pause_s=10)]
    found = tuning(measure, runs, has_mion)
    assert np.median(errors(measure, found.preference().position_deg, FIELDS)) < LIMITS[measure]
    assert found.lag_bias() < LIMITS[measure] / 2
    assert 1 <= found.usual_lag_s(np.arange(100)) <= 3


def test_one_direction_states_what_a_lag_does():
    """Two seconds are a sixteenth of a turn."""
    found = tuning("polarAngle", [sweep("polar_angle")], has_mion=True)
    preference = found.preference()
    off_deg = np.median(errors("polarAngle", preference.position_deg, FIELDS))
    assert [found.lag_bias(), off_deg, np.median(preference.error_deg)] == pytest.approx(
        [22.5] * 3, abs=3
    )


def test_wedges_in_random_order_within_one_half_of_the_field():
    events = sweep("polar_angle", n_steps=8)
    events["polar_angle"] = RANDOM.choice(np.arange(-90, 91, 22.5), len(events)) % 360
    fields = FIELDS[FIELDS.real > 0]
    found_deg = tuning("polarAngle", [events], fields=fields).preference().position_deg
    assert np.median(errors("polarAngle", found_deg, fields)) < 6


@given(st.floats(0, 359), st.floats(70, 350), st.integers(3, 30))
def test_an_axis_gives_back_each_angle(first_deg, span_deg, count):
    angles_deg = (first_deg + np.linspace(0, span_deg, count)) % 360
    axis = Axis.of("polarAngle", angles_deg)
    back_deg = axis.degrees(axis.shares(angles_deg))
    assert np.exp(1j * np.radians(back_deg - angles_deg)) == pytest.approx(1)
    assert back_deg.min() > 0 and axis.shares(angles_deg).max() <= 1


def test_the_mean_of_animals_goes_around_the_circle():
    angles_deg = np.array([[350, 90], [20, np.nan]])
    mean = mean_preference("polarAngle", angles_deg, 0 * angles_deg + 2)
    assert mean.position_deg == pytest.approx([5, 90]) and mean.error_deg == pytest.approx([15, 2])


def phases(change, seed, t=6):
    """A slab whose middle slice is tuned to the other side."""
    affine = np.eye(4)
    affine[0, 3] = -9.5
    x, y, z = np.indices((20, 20, 10)).reshape(3, -1)
    true = np.exp(1j * (y - 9.5) / 6.5) * np.where(x < 10, 1, -1)
    noise = np.random.default_rng(seed).normal(size=(len(x), 2)) @ [1, 1j]
    mask = Volume(np.ones((20, 20, 10), bool), affine)
    return plausibility.Phases(Axis(0, 360), mask, t * (z == 5) * change(true) + noise)


def test_a_mirror_a_turn_and_a_reversed_run_are_known():
    sound, late = phases(lambda z: z, 0), phases(lambda z: z * np.exp(0.6j), 1)
    for own in (sound, late, phases(lambda z: z, 2, t=0)):
        assert not (plausibility.why_mirrored(own) or plausibility.why_turned(own))
    assert plausibility.why_mirrored(phases(lambda z: -z.conj(), 3))
    assert "90 degrees" in plausibility.why_turned(phases(lambda z: 1j * z.conj(), 4, t=60))
    weak = [phases(np.negative, seed, t=2) for seed in range(6)]
    assert not plausibility.why_mirrored(weak[0])
    assert plausibility.why_mirrored(plausibility.pooled(weak))
    runs = {"a": sound, "b": late, "c": phases(np.conj, 5), "d": phases(lambda z: z, 6)}
    assert list(dict(plausibility.conflicts(runs))) == ["c"]
    assert list(dict(plausibility.conflicts({name: runs[name] for name in "abc"}))) == ["c"]
    assert list(dict(plausibility.conflicts({name: runs[name] for name in "ac"}))) == ["a", "c"]


def said_of_onsets(random, early_s, noises, size):
    """Of two runs with a lapse each, whose events are `early_s` too early."""
    measure, has_mion = random.choice(list(COLUMNS)), random.random() < 0.5
    period_s, first_s, runs = random.choice([24, 32, 48]), early_s + random.choice([0, 12]), []
    n_cycles, lag_s = (260 - first_s) // period_s + random.integers(2), random.uniform(-2, 2)
    for direction, noise in zip((1, -1), noises, strict=True):
        events = sweep(COLUMNS[measure], direction, period_s, 8, n_cycles, first_s)
        lapse_s = random.uniform(0, 270) + np.array([[0, 10]])
        planted = size * responses(events, FIELDS, TIMES_S, has_mion, lag_s, lapse_s)
        stated = events.assign(onset=events["onset"] - early_s)
        given = harmonic_design(stated, measure, 140, 2.0, has_mion)
        runs.append(
            shift_gains(*given, 100 + noise + np.pad(planted, ((0, 0), (0, 100))), np.arange(100))
        )
    return why_shifted(runs)


def test_onsets_that_skip_the_dummy_frames_are_known():
    noises = [tasks.coloured_noise(RANDOM, (140, 200), 0.5) for _ in "ab"]
    assert said_of_onsets(np.random.default_rng(0), 0, noises, 4) is None
    assert "s later" in said_of_onsets(np.random.default_rng(0), 10, noises, 8)


@pytest.mark.validation
def test_the_check_of_onsets_in_real_resting_noise(real_data, check, figure):
    """Each signal has a real region's noise, and as much of its own."""
    animals = io.loadmat(real_data / "timeseries/rest_19_macaques.mat")["BOLDs"][:, 0]

    def share_held(early_s, size, count):
        held = []
        for number in range(count):
            random, series = np.random.default_rng(number), animals[number % 19]
            real = (np.tile(series[n : n + 140] / series.std(), 5) for n in (0, 300))
            noises = [0.7 * (own + random.normal(size=own.shape)) for own in real]
            held.append(bool(said_of_onsets(random, early_s, noises, size)))
        return np.mean(held)

    for size in (2, 6, 20):
        check(f"Sound sweeps of {size} SD: held", share_held(0, size, 60), "<=", 0.02)
        figure(f"Sweeps of {size} SD whose onsets are 8 s early: held", share_held(8, size, 40))


def test_the_field_sign_alternates_over_three_areas():
    """Seen from outside, eccentricity rises to the right. The angle crosses 360 in each area."""
    points, triangles = igl.triangulated_grid(61, 61)
    x_mm, y_mm = 30 * points.T
    mesh = Mesh(np.column_stack([x_mm, y_mm, 2 * np.sin(x_mm / 4)]), triangles)
    assert igl.per_vertex_normals(mesh.vertices_mm, triangles)[:, 2].min() > 0
    angles_deg = np.interp(y_mm, [0, 10, 20, 30], [90, -90, 90, -90]) + RANDOM.normal(0, 8, 3721)
    signs = field_sign(mesh, angles_deg % 360, np.exp(x_mm / 12 + RANDOM.normal(0, 0.05, 3721)))
    for middle_mm, sign in ((5, -1), (15, 1), (25, -1)):
        assert np.mean(sign * signs[np.abs(y_mm - middle_mm) < 4] > 0) > 0.97


@pytest.mark.validation
@pytest.mark.parametrize("has_mion", [False, True])
def test_made_up_wedges_in_real_resting_noise(real_data, check, figure, has_mion):
    animals = io.loadmat(real_data / "timeseries/rest_19_macaques.mat")["BOLDs"][:, 0]
    random, alike, z = np.random.default_rng(1), Neighbourhoods.of_zones(np.zeros(40)), ([], [])
    for series in [*animals] * 10:
        period_s, first, fits = random.choice([24, 32, 40, 48, 64]), random.integers(160), []
        for direction, start in ((1, first), (-1, first + 160)):
            given = (period_s, random.choice([8, 16]), 256 // period_s, random.uniform(0, 10))
            noise = series[start : start + 160] / series.std()
            events = sweep("polar_angle", direction, *given)
            fits.append(fit_signals(events, "polarAngle", noise, 1.6, has_mion)[0])
        z[0].extend(tuning_test([fit], alike).z for fit in fits)
        z[1].append(tuning_test(fits, alike).z)
    for count, own in enumerate(z, start=1):
        name, p = f"Wedges in real noise, MION {has_mion}, {count} run(s)", stats.norm.sf(own)
        check(f"{name}: at p < 0.05", np.mean(p < 0.05), "<=", 0.065)
        check(f"{name}: the same", np.mean(p < 0.05), ">=", 0.035)
        figure(f"{name}: at p < 0.001", np.mean(p < 0.001))
