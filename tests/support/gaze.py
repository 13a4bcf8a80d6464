"""An eye that fixates, blinks and looks away at known times, as a tracker would record it."""

import gzip
import json

import numpy as np


def behaviour(random, length_s, share_away, n_blinks):
    """Sorted (start, end) spans of looking away or sleeping, and of blinks amid fixation."""
    lapses, time_s = [], 0.0
    while share_away and time_s < length_s:
        away_s = random.uniform(0.7, 4)
        time_s += random.uniform(0.5, 1.5) * away_s * (1 - share_away) / share_away
        lapses.append((time_s, time_s + away_s))
        time_s += away_s
    starts_s = random.uniform(0, length_s, n_blinks)
    blinks = []
    for start_s in np.sort(starts_s):
        if all(start_s < a - 0.6 or start_s > b + 0.3 for a, b in (*lapses, *blinks)):
            blinks.append((start_s, start_s + random.uniform(0.08, 0.35)))
    return lapses, blinks


def true_fixation(lapses, n_frames, tr_s):
    starts_s = tr_s * np.arange(n_frames)
    away_s = sum(
        np.clip(np.minimum(b, starts_s + tr_s) - np.maximum(a, starts_s), 0, None)
        for a, b in lapses
    )
    return 1 - away_s / tr_s + np.zeros(n_frames)


def track(random, lapses, blinks, times_s):
    """(sample, 3): x and y in degrees, and the pupil. In every third lapse the eyes are shut."""
    samples = np.column_stack(
        [random.normal(0, 0.15, (len(times_s), 2)), np.full(len(times_s), 900.0)]
    )
    for number, (start_s, end_s) in enumerate(lapses):
        during = (times_s >= start_s) & (times_s < end_s)
        angle = random.uniform(0, 2 * np.pi)
        samples[during, :2] += random.uniform(3, 9) * np.array([np.cos(angle), np.sin(angle)])
        if number % 3 == 2:
            samples[during] = [np.nan, np.nan, 0]
    for start_s, end_s in blinks:
        samples[(times_s >= start_s - 0.03) & (times_s < end_s + 0.04), 1] -= 6  # the lid
        samples[(times_s >= start_s) & (times_s < end_s)] = [np.nan, np.nan, 0]
    return samples


def write_recording(path, samples, columns, rate_hz, start_s, **sidecar):
    """`path` has no extension."""
    rows = ("\t".join(f"{value:.10g}" for value in row) for row in np.round(samples, 3).tolist())
    text = "\n".join(rows).replace("nan", "n/a") + "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_name(f"{path.name}.tsv.gz").write_bytes(gzip.compress(text.encode(), 1))
    sidecar |= {"Columns": columns, "SamplingFrequency": rate_hz, "StartTime": start_s}
    path.with_name(f"{path.name}.json").write_text(json.dumps(sidecar))


def write_gaze(stem_path, random, n_frames, tr_s, share_away, rate_hz=500, start_s=-3.217):
    """As BIDS has eye tracking. Returns the true share of each frame."""
    lapses, blinks = behaviour(random, n_frames * tr_s, share_away, n_frames // 3)
    times_s = np.arange(start_s, n_frames * tr_s + 2, 1 / rate_hz)
    samples = np.column_stack(
        [7e6 + 1000 * (times_s - start_s), track(random, lapses, blinks, times_s)]
    )
    write_recording(
        stem_path.with_name(f"{stem_path.name}_recording-eye1_physio"),
        samples,
        ["timestamp", "x_coordinate", "y_coordinate", "pupil_size"],
        rate_hz,
        start_s,
        PhysioType="eyetrack",
        timestamp={"Units": "ms"},
        x_coordinate={"Units": "deg"},
    )
    return true_fixation(lapses, n_frames, tr_s)
