"""Wedges and rings, and what receptive fields in the plane of the screen make of them."""

import numpy as np
import pandas as pd
from scipy import signal

from macaqueprep.analysis.retinotopy.tuning import Axis, Imprints, Shown, with_untuned_responses
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.func.drift import legendre_drift
from tests.support import tasks

COLUMNS = {"polarAngle": "polar_angle", "eccentricity": "eccentricity"}
STEP_S = 0.25
_RADII, _ANGLES = np.meshgrid(np.geomspace(0.1, 12, 48), np.arange(2.5, 360, 5))
_SCREEN = (_RADII * np.exp(1j * np.radians(_ANGLES))).ravel()


def sweep(column, direction=1, period_s=32, n_steps=16, n_cycles=8, first_s=8, pause_s=0):
    """A table of events."""
    steps = np.arange(n_steps * n_cycles)
    places = (direction * steps) % n_steps
    angles, rings = (90 + 360 * places / n_steps) % 360, np.geomspace(0.5, 11, n_steps)[places]
    onsets_s = first_s + steps * period_s / n_steps + steps // n_steps * pause_s
    position = angles if column == "polar_angle" else rings.round(3)
    return pd.DataFrame({"onset": onsets_s, "duration": period_s / n_steps, column: position})


def responses(events, fields_deg, times_s, has_mion=False, lag_s=0, lapses_s=()):
    """(time, field), which peak at about 1. Centres are complex, and a lapse moves the gaze."""
    sizes = 0.15 + 0.15 * np.abs(fields_deg)
    weights = np.abs(_SCREEN)[:, None] ** 2 * np.exp(
        -0.5 * np.abs((_SCREEN[:, None] - fields_deg) / sizes) ** 2
    )
    clock_s = np.arange(-10, times_s.max() + 10, STEP_S)
    gazes = np.zeros(len(clock_s), complex)
    for number, (start_s, end_s) in enumerate(lapses_s):
        gazes[(clock_s >= start_s) & (clock_s < end_s)] = 6 * np.exp(2.4j * number)
    drive = np.zeros((len(clock_s), len(fields_deg)), np.float32)
    for event in events.to_dict("records"):
        is_on = (clock_s >= event["onset"]) & (clock_s < event["onset"] + event["duration"])
        for gaze in set(gazes[is_on]):
            seen, lit = _SCREEN + gaze, np.zeros(len(_SCREEN), bool)
            if (angle := event.get("polar_angle", np.nan)) == angle:
                lit |= np.abs(np.angle(seen * np.exp(-1j * np.radians(angle)), True)) < 22.5
            if (radius := event.get("eccentricity", np.nan)) == radius:
                lit |= np.abs(np.log(np.abs(seen) / radius)) < 0.25
            drive[is_on & (gazes == gaze)] += lit @ weights
    lags_s = np.arange(0, 80, STEP_S)
    kernel = tasks.response([0], STEP_S, 1, has_mion)(lags_s + STEP_S / 2 - lag_s)
    courses = signal.fftconvolve(drive, kernel[:, None], axes=0)[: len(drive)]
    courses /= np.abs(courses).max(axis=0) + 1e-30
    return courses[np.rint((times_s - clock_s[0] - STEP_S / 2) / STEP_S).astype(int)]


def harmonic_design(events, measure, n_frames, tr_s, has_mion):
    shown = Shown(*events[["onset", "duration", COLUMNS[measure]]].to_numpy().T)
    confounds = tasks.confounds(np.random.default_rng(0), n_frames)
    given = (RunTiming(n_frames, tr_s, tr_s / 2), has_mion, confounds)
    harmonics = shown.harmonics(Axis.of(measure, shown.positions_deg))
    return build_design(harmonics, *given, legendre_drift(n_frames, tr_s)), shown


def fit_signals(events, measure, percent, tr_s, has_mion=False):
    """The fit of (frame, signal) changes in percent, and its imprints."""
    design, shown = harmonic_design(events, measure, len(percent), tr_s, has_mion)
    design = with_untuned_responses(design, {measure: shown}, measure)
    fit = fit_run((100 + percent).astype(np.float32), design)[0]
    return fit, Imprints.of(design, shown)


@np.errstate(invalid="ignore")
def errors(measure, found_deg, fields_deg):
    """In degrees of angle, or as a share of the eccentricity."""
    if measure == "polarAngle":
        return np.abs(np.angle(np.exp(1j * np.radians(found_deg)) / fields_deg, True))
    return np.abs(found_deg / np.abs(fields_deg) - 1)
