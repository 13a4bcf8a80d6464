"""Made-up experiments whose events files are right or wrong in a known way."""

from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.responses import Event
from macaqueprep.analysis.task.run_model import weigh_timing
from macaqueprep.func.drift import legendre_drift
from tests.support import tasks

KINDS = ("regular blocks", "varied blocks", "events")


def made_up_events(random, kind, length_s, is_mion=False, digits=9):
    """One to three conditions, which begin within 25 s and go on to the end of the run."""
    names = list("abc"[: random.integers(1, 4)])
    block_s = random.uniform(20, 40) if is_mion else random.uniform(8, 30)
    block_s = round(block_s, digits)
    onset_s, events = random.uniform(8, 25), []
    while onset_s < length_s - 12:
        if len(events) % len(names) == 0 and kind != "regular blocks":
            random.shuffle(names)
        duration_s = 1.0 if kind == "events" else block_s
        events.append(Event(names[len(events) % len(names)], onset_s, duration_s))
        gaps_s = (block_s, block_s * random.uniform(0.4, 1.3), 2 + random.exponential(7))
        onset_s += duration_s + gaps_s[KINDS.index(kind)]
    return events


@dataclass(frozen=True)
class Animal:
    """Its response is not the model's: it has another shape, and comes `delay_s` later."""

    size: float  # the peak response to one event, in the noise's standard deviations
    is_mion: bool = False
    delay_s: float = 0.0
    share: float = 0.1  # of the signals respond to each condition

    def responses(self, events, times_s, n_signals):
        """(frame, signal)."""
        percent = np.zeros((len(times_s), n_signals))
        n_responding = max(round(self.share * n_signals), 1)
        for name in {event.condition for event in events}:
            own = [event for event in events if event.condition == name]
            onsets_s = [event.onset_s + self.delay_s for event in own]
            course = tasks.response(onsets_s, own[0].duration_s, self.size, self.is_mion)
            first = "abc".index(name) * n_responding // 2  # so that neighbours share half
            percent[:, first : first + n_responding] += course(times_s)[:, None]
        return percent


def frame_times_s(n_frames, repetition_time_s):
    return (np.arange(n_frames) + 0.5) * repetition_time_s


def evidence_of(
    random, percent, stated, repetition_time_s, is_mion=False, known=(), header_tr_s=None
):
    """Half of the heads move, and a third of the runs lose a fifth of their frames."""
    n_frames = len(percent)
    confounds = tasks.confounds(random, n_frames, 0.2 * (random.uniform() < 1 / 3))
    confounds[tasks.MOTION] *= random.choice([0, 0.5])
    timing = RunTiming(n_frames, repetition_time_s, repetition_time_s / 2, header_tr_s)
    drift = legendre_drift(n_frames, repetition_time_s)
    design = build_design(stated, timing, is_mion, confounds, drift)
    return weigh_timing(design, stated, 100 + percent, known)


def shifted(events, seconds):
    return [replace(event, onset_s=event.onset_s + seconds) for event in events]


def in_unit(events, unit_s):
    return [Event(e.condition, e.onset_s / unit_s, e.duration_s / unit_s) for e in events]


def resting_experiment(number, animals, sizes, miswrite=lambda events: events, spread_s=2.0):
    """The evidence of one to six runs of real resting series, with responses of one of `sizes`.

    A third have MION. In half, all runs share their events.
    """
    random = np.random.default_rng(number)
    kind, is_mion = KINDS[number % 3], number // 3 % 3 == 0
    animal = Animal(random.choice(sizes), is_mion, random.uniform(-spread_s, spread_s))
    n_frames, n_runs = random.integers(120, 300), random.choice([1, 1, 2, 3, 6])
    shares_events, events, runs = random.uniform() < 0.5, None, {}
    for source in random.choice(len(animals), n_runs, replace=False):
        if not (events and shares_events):
            events = made_up_events(random, kind, 1.6 * n_frames, is_mion, digits=0)
        series = animals[source]
        noise = series[random.integers(len(series) - n_frames + 1) :][:n_frames] / series.std()
        percent = noise + animal.responses(events, frame_times_s(n_frames, 1.6), noise.shape[1])
        runs[f"run-{source}"] = evidence_of(random, percent, miswrite(events), 1.6, is_mion)
    return runs
