"""A day of an awake MION experiment: blocks, gaze, and rewards that move the jaw."""

from types import SimpleNamespace

import numpy as np

from macaqueprep.templates.model import Tissue
from tests.calibration import experiments as ex
from tests.support import gaze, tasks

FLAGS = (
    *("--contrast", "faceArea=faces - objects"),
    *("--baseline", "rest", "--nuisance-events", "reward"),
    *("--reject-run-when", "fixation<0.85", "--censor-when", "fixation<0.5"),
    *("--confound", "fixation"),
)


def cortex_near(template, direction, radius_mm):
    """A patch around the cortex's furthest point in a direction."""
    cortex = template.tissues.data == Tissue.CORTEX
    points_mm = template.grid.points_mm()
    inside_mm = points_mm[cortex.ravel()]
    centre_mm = inside_mm[np.argmax((inside_mm - inside_mm.mean(axis=0)) @ direction)]
    return cortex & (np.linalg.norm(points_mm - centre_mm, axis=1) < radius_mm).reshape(
        cortex.shape
    )


def write_day(lab, n_runs, poor_runs, n_frames):
    """Rewards come three times as often with faces, so their artefact passes for a response."""
    random, times_s = lab.random, ex.frame_times_s(n_frames)
    patch = cortex_near(lab.template, [1, -0.6, 0.4], 7)
    jaw = cortex_near(lab.template, [-1, 0.3, -0.9], 9)
    fixation = {}
    for number in range(1, n_runs + 1):
        events, rewards_s, onset_s = [], [], 10
        while onset_s + 30 < times_s[-1]:
            for name in (*random.permutation(["faces", "objects"]), "rest"):
                events.append((onset_s, 24, name))
                count = 6 if name == "faces" else 2
                rewards_s += list(onset_s + random.uniform(0, 24, count))
                onset_s += 24
        events = [event for event in events if event[0] < times_s[-1]]
        rewards_s = [round(time_s, 2) for time_s in rewards_s if time_s < times_s[-1]]
        onsets_s = [onset for onset, _, name in events if name == "faces"]
        response = tasks.response(onsets_s, 24, ex.PERCENT, True)(times_s)
        # Each reward is followed by licking that dies away, and is never twice the same.
        since_s = times_s[:, None, None] + np.linspace(-0.9, 0.9, 10) - np.array(rewards_s)[:, None]
        licking = np.where(since_s > 0.2, np.exp(-np.abs(since_s) / 1.1), 0).mean(axis=2)
        licking = licking @ random.uniform(0.7, 1.3, len(rewards_s))
        motion = lab.wander(n_frames, 0.02)
        motion[:, 1] += 0.08 * licking
        run = lab.frames(n_frames, [(patch, response), (jaw, -12 * licking)], motion, has_mion=True)
        name = f"task-faces_run-{number:02}"
        lab.write(name, run, [*events, *((t, 0.1, "reward") for t in rewards_s)], has_mion=True)
        away = random.uniform(0.25, 0.5) if number in poor_runs else random.uniform(0.03, 0.09)
        stem = lab.root / f"sub-1/func/sub-1_{name}"
        fixation[stem.name] = gaze.write_gaze(stem, random, n_frames, ex.TR_S, away)
    return SimpleNamespace(patch=patch, jaw=jaw, fixation=fixation)
