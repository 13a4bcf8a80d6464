"""Task runs with a known response. The responses are built another way than the product's."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import signal

from macaqueprep.simulate.animal import Placement, voxel_positions
from macaqueprep.simulate.scans import RunDesign, simulate_run
from macaqueprep.spatial.images import Series
from macaqueprep.spatial.nifti import write_series

STEP_S = 0.02
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


def response(onsets_s, duration_s, percent, has_mion, peak_duration_s=None):
    """The percent change at any time. MION's goes down.

    One lone event peaks at `percent`, or would if it lasted `peak_duration_s`.
    """
    clock_s = np.arange(-100, max(onsets_s) + 400, STEP_S)

    def filtered(onsets_s, duration_s):
        drive = sum(1.0 * ((clock_s >= t) & (clock_s < t + duration_s)) for t in onsets_s)
        if has_mion:  # three leaky compartments (Leite et al., 2002), which never end
            leaks = {
                np.exp(-STEP_S / tau): w for w, tau in ((-0.184, 1.5), (0.33, 4.5), (0.67, 13.5))
            }
            return sum(signal.lfilter([w * (1 - a)], [1, -a], drive) for a, w in leaks.items())
        lags_s = np.arange(0, 20, STEP_S)  # Cohen's gamma variate, which has no undershoot
        return signal.fftconvolve(drive, lags_s**8.6 * np.exp(-lags_s / 0.547))[: len(drive)]

    peak = filtered([0], peak_duration_s or duration_s).max()
    course = filtered(onsets_s, duration_s) / peak * (-percent if has_mion else percent)
    return lambda times_s: np.interp(times_s, clock_s, course)


def coloured_noise(random, shape, decay, white_share=0.0):
    """Unit variance; frames k apart correlate by `(1 - white_share) * decay ** k`."""
    drive = random.standard_normal((shape[0] + 100, *shape[1:]), np.float32)
    slow = signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], drive, axis=0)[100:]
    return np.sqrt(1 - white_share) * slow + np.sqrt(white_share) * random.standard_normal(shape)


def confounds(random, n_frames, censored_share=0.0):
    table = pd.DataFrame(np.cumsum(random.normal(0, 0.02, (n_frames, 6)), axis=0), columns=MOTION)
    table[MOTION[3:]] /= 20  # radians that move the brain about as far as the shifts do
    return table.assign(censored=1 * (random.uniform(size=n_frames) < censored_share))


def task_run(animal, planted, placement=None, slow_noise_percent=0.5, **design):
    """`planted` pairs masks on the template with responses.

    Each goes, whole, into the raw voxels whose centres lie in its mask, at their slices' times.
    """
    design = RunDesign(**{"wander_mm": 0.005, **design})
    run = simulate_run(
        animal, placement or Placement("sphinx", (6, -3, 2), (0, 9, 4), "LAS"), design
    )
    frames, affine = run.series.frames, run.series.affine
    head_mm = voxel_positions(frames.shape[1:], np.linalg.inv(run.head_to_scanner[0]) @ affine)
    template_mm = animal.template_points(head_mm)
    times_s = (
        np.arange(len(frames))[:, None] * design.repetition_time_s + run.metadata["SliceTiming"]
    )
    random = np.random.default_rng([animal.seed, design.seed])
    percent = slow_noise_percent * coloured_noise(random, frames.shape, 0.6)
    for mask, course in planted:
        inside = animal.sample(mask.astype(np.uint8), template_mm, 0).reshape(frames.shape[1:])
        percent += inside * course(times_s)[:, None, None, :]
    return replace(run, series=Series((frames * (1 + percent / 100)).astype(np.float32), affine))


def write_run(root, stem, run, events=None, **metadata):
    """`events` are rows of onset, duration and trial type."""
    folder = root.joinpath(*(p for p in stem.split("_") if p[:4] in ("sub-", "ses-")), "func")
    metadata = {**run.metadata, "TaskName": stem.split("task-")[1].split("_")[0], **metadata}
    write_series(folder / f"{stem}_bold.nii.gz", run.series, metadata["RepetitionTime"])
    (folder / f"{stem}_bold.json").write_text(json.dumps(metadata))
    if events is not None:
        write_events(folder / f"{stem}_events.tsv", events)


def write_events(path, rows):
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
