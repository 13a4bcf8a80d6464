"""One recording as a value for each frame. Its samples are let go before the next one is read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.gaze import FixationWindow, eyes_among, follow_eye
from macaqueprep.dataset.recording_clock import Frames
from macaqueprep.dataset.recording_tables import RecordingTable
from macaqueprep.dataset.recordings import read_recording
from macaqueprep.func.physiology import Rhythm, find_rhythm
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import CARDIAC, RESPIRATORY

_RHYTHM_OF_COLUMN = {
    **dict.fromkeys((CARDIAC, "ppg", "ecg", "ekg", "pleth", "pulse", "puls", "heartbeat"), CARDIAC),
    **dict.fromkeys(
        (RESPIRATORY, "respiration", "resp", "breathing", "breath", "belt"), RESPIRATORY
    ),
}


@dataclass(frozen=True, eq=False)
class EyeFixation:
    column: str  # of its horizontal gaze
    shares: np.ndarray  # of each frame
    centre_deg: tuple[float, float] | None  # of its gaze. None if the eye is never seen.


@dataclass(frozen=True, eq=False)
class RecordedFrames:
    name: str  # of its file
    columns: dict[str, np.ndarray]
    of_eyes: frozenset[str]  # the columns that are NaN while the eye is lost
    fixations: list[EyeFixation]
    gaze_faults: list[str]  # why an eye has no fixation
    span_s: tuple[float, float]
    is_spanned: np.ndarray  # for each frame: between the first sample and the last
    is_covered: np.ndarray  # and not in a pause
    clock_doubt: str | None
    rhythms: list[Rhythm]


def read_frames(
    table: RecordingTable,
    sidecar: Mapping[str, object],
    run_frames: tuple[int, float],
    window: FixationWindow,
    read_screen: Callable[[], Mapping[str, object]],
    findings: list[Finding],
) -> RecordedFrames:
    """The clock, eyes, heart and breath are held in memory. The rest is averaged as it passes."""
    name = table.file.path.name
    kept = [t for eye in eyes_among(table.titles, name, sidecar) for t in (*eye.axes, *eye.pupils)]
    traces = [title for title in _RHYTHM_OF_COLUMN if title in table.titles]
    traces = traces if table.file.suffix == "physio" else []
    recording = read_recording(table, sidecar, [*kept, *traces], run_frames, findings)
    times_s, run_s = recording.clock.times_s, run_frames[0] * run_frames[1]
    rhythms = [
        find_rhythm(_RHYTHM_OF_COLUMN[title], name, times_s, recording.samples[title], run_s)
        for title in traces
        if title in recording.samples
    ]
    frames = Frames(recording.clock, *run_frames)
    means: dict[str, np.ndarray] = {}
    fixations = []
    faults = []
    for columns in eyes_among(list(recording.samples), name, sidecar):
        eye = follow_eye(recording, columns, window, read_screen)
        for title, is_unseen in eye.is_unseen.items():
            means[title] = frames.mean_of(recording.samples[title], is_unseen)
        if eye.gaze:
            shares = frames.mean_of(eye.gaze.is_fixating)
            fixations.append(EyeFixation(columns.axes[0], shares, eye.gaze.centre_deg))
        if eye.fault:
            faults.append(eye.fault)
    of_eyes = frozenset(means)
    if others := [title for title in recording.titles if title not in means]:
        means |= frames.means(table.blocks(others))
    return RecordedFrames(
        name=name,
        columns={title: means[title] for title in recording.titles},
        of_eyes=of_eyes,
        fixations=fixations,
        gaze_faults=faults,
        span_s=(float(recording.clock.times_s[0]), recording.clock.end_s),
        is_spanned=frames.is_spanned,
        is_covered=frames.is_covered,
        clock_doubt=recording.doubt,
        rhythms=rhythms,
    )
