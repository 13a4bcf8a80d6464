"""Peaks in made-up traces, and a planted pulse that is taken out of slices."""

import numpy as np
import pytest
from scipy import signal

from macaqueprep.func.physiology import find_rhythm
from macaqueprep.func.retroicor import find_clock, remove_rhythms
from tests.support import tasks
from tests.support.physiology import breath, cycles, ecg, pulse

TIMES_S = np.arange(-5, 305, 0.005)
NOISE = np.random.default_rng(0).normal(size=len(TIMES_S))
HEART, LUNGS = cycles(1, 100, 220), cycles(2, 20, 50, 0.15)


def found(name, values, times_s=TIMES_S):
    return find_rhythm(name, "trace", times_s, values, 300)


@pytest.mark.parametrize(
    ("name", "count", "wave"),
    [
        ("cardiac", HEART, pulse),
        ("cardiac", HEART, lambda count: -ecg(count)),
        ("cardiac", cycles(3, 100, 120), ecg),
        ("respiratory", LUNGS, breath),
    ],
)
def test_the_phase_follows_a_wandering_rate_and_gain(name, count, wave):
    gain = 1.2 + np.sin(TIMES_S / 20)
    rhythm = found(name, 2000 + 300 * (gain * wave(count(TIMES_S)) + 0.02 * NOISE + TIMES_S / 50))
    times_s = np.arange(0, 300, 0.37)
    cosine, sine, *_ = rhythm.regressors(times_s).values()
    assert not rhythm.why_unused
    assert abs(np.mean((cosine + 1j * sine) * np.exp(-2j * np.pi * count(times_s)))) > 0.9


@pytest.mark.parametrize("name", ["cardiac", "respiratory"])
@pytest.mark.parametrize("memory", [0, 0.9, 0.99, 1])
def test_noise_is_not_trusted(name, memory):
    assert (
        "regular cycles in only" in found(name, signal.lfilter([1], [1, -memory], NOISE)).why_unused
    )


def test_each_fault_of_a_trace_is_named():
    sound = pulse(HEART(TIMES_S))
    for cause, rhythm in {
        "flat": found("cardiac", 0 * sound),
        "missing": found("cardiac", sound, TIMES_S + 1000),
        "10 samples a second": found("cardiac", sound[::20], TIMES_S[::20]),
        "where a macaque has": found("cardiac", sound, 2.5 * TIMES_S),
        "has 10 to 90": found("respiratory", sound),
        "covers only 40%": found("cardiac", sound[TIMES_S < 120], TIMES_S[TIMES_S < 120]),
        "in only 50%": found("cardiac", np.where(TIMES_S < 150, sound, 0.3 * NOISE)),
    }.items():
        assert cause in rhythm.why_unused


def test_a_loose_sensor_gives_no_phase_while_it_is_off():
    is_off = np.abs(TIMES_S - 100) < 15
    for filler in (np.nan, 0, NOISE):
        rhythm = found("cardiac", np.where(is_off, filler, pulse(HEART(TIMES_S))))
        assert not rhythm.why_unused
        assert not np.any(list(rhythm.regressors(np.arange(88, 112, 0.1)).values()))


def test_each_slice_loses_its_pulse_and_keeps_its_response():
    random, offsets_s = np.random.default_rng(1), np.repeat(np.linspace(0, 1.9, 20), 30)
    times_s = 2 * np.arange(150)[:, None] + offsets_s
    response = tasks.response(np.arange(10, 280, 19), 1, 2, False)(times_s)
    clean = 100 + response + 0.5 * tasks.coloured_noise(random, times_s.shape, 0.5, 0.5)
    pulses = np.arange(600) % 2 == 0
    artefact = pulses * (3 * pulse(HEART(times_s) - 0.2) + 2 * np.sin(2 * np.pi * LUNGS(times_s)))
    artefact -= artefact.mean(axis=0)
    signals, kept = (clean + artefact).astype(np.float32), random.random(150) > 0.1
    signals[~kept] += 50
    traces = found("cardiac", pulse(HEART(TIMES_S))), found("respiratory", breath(LUNGS(TIMES_S)))
    p = remove_rhythms(signals, offsets_s, traces, 2.0, kept)
    left = (signals - clean)[kept]
    assert left[:, pulses].var(axis=0).mean() < 0.1 * artefact[:, pulses].var()
    response = response[kept] - response[kept].mean(axis=0)
    assert abs(np.sum(left * response) / np.sum(response**2)) < 0.03
    assert p[:, pulses].max() < 0.001 and np.mean(p[:, ~pulses] < 0.05) < 0.1


@pytest.mark.parametrize(
    ("name", "count", "wave"), [("cardiac", HEART, pulse), ("respiratory", LUNGS, breath)]
)
def test_a_wrong_clock_is_found_and_a_right_or_foreign_one_is_left(name, count, wave):
    offsets_s, kept = np.repeat(np.linspace(0, 1.9, 4), 200), np.ones(150, bool)
    times_s = 2 * np.arange(150)[:, None] + offsets_s
    noise = tasks.coloured_noise(np.random.default_rng(2), times_s.shape, 0.5, 0.5)
    artefact = (np.arange(800) % 10 == 0) * 3 * wave(count(times_s))
    signals = (100 + noise + artefact + np.sin(times_s / 2)).astype(np.float32)
    sound, foreign = (found(name, wave(count(TIMES_S + later_s))) for later_s in (0, 400))
    for rhythm in (sound, foreign):
        assert find_clock(signals, offsets_s, rhythm, 2.0, kept) is None
    late = found(name, wave(count(6 + 1.002 * TIMES_S)))
    mended = late.retimed(*find_clock(signals, offsets_s, late, 2.0, kept))
    own_s = times_s[10:140, 0]
    assert abs(np.mean(mended.phases(own_s) * sound.phases(own_s).conj())) > 0.9
