"""The step that decides which traces of heartbeat and breathing are used, and shows their peaks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from macaqueprep.dataset.timing import FrameTiming
from macaqueprep.derivatives.writer import Writer
from macaqueprep.func.physiology import Rhythm
from macaqueprep.func.realignment import HeadFrame, Realignment
from macaqueprep.func.retroicor import find_clock, remove_rhythms
from macaqueprep.pipeline.bold.frames import Echoes
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Series

_LEAST_FRAMES = 50  # that are kept. Ten regressors would take too much of fewer.
_FALSE_DISCOVERY_RATE = 0.05


@dataclass(frozen=True, eq=False)
class Physiology:
    """The rhythms that are taken out of a run."""

    rhythms: tuple[Rhythm, ...]
    timing: FrameTiming

    def regressors(self, n_frames: int) -> dict[str, np.ndarray]:
        """At the moment that each frame stands for."""
        times_s = self.timing.middle_time_s + self.timing.repetition_time_s * np.arange(n_frames)
        return {n: own for r in self.rhythms for n, own in r.regressors(times_s).items()}

    def offsets_s(self, raw: Series) -> np.ndarray:
        """How far into a frame each voxel was taken."""
        timing = self.timing
        along_axis = [-1 if axis == timing.slice_axis else 1 for axis in range(3)]
        slices_s = np.reshape(timing.slice_times_s or timing.middle_time_s, along_axis)
        return np.broadcast_to(slices_s, raw.grid.shape).ravel()

    def remove_from(self, raw: Series, motion: Realignment, n_threads: int) -> None:
        """In place."""
        given = (self.rhythms, self.timing.repetition_time_s, motion.best_available, n_threads)
        remove_rhythms(raw.frames.reshape(len(raw), -1), self.offsets_s(raw), *given)


def choose_rhythms(
    out: Output[RunDetails],
    recorded: Physiology,
    echoes: Deferred[Echoes],
    head: HeadFrame,
    motion: Realignment,
) -> Physiology | None:
    """A trace is used if it is regular, and if some voxel of the brain follows it."""
    raw, brain, used = echoes.load().first, np.flatnonzero(head.brain_mask), []
    offsets_s = recorded.offsets_s(raw)[brain]
    frames = (recorded.timing.repetition_time_s, motion.kept)
    clocks: dict[str, tuple[float, float]] = {}  # by recording. The heart is first, and tells best.
    for rhythm in recorded.rhythms:
        why, advice = rhythm.why_unused, "Check the sensor, StartTime and SamplingFrequency."
        trace = f"The {rhythm.name} trace of {rhythm.source}"
        if not why and motion.kept.sum() < _LEAST_FRAMES:
            why, advice = f"the run keeps under {_LEAST_FRAMES} frames", ""
        if not why:
            with out.progress.step(f"{rhythm.name} phases"):
                signals = large_arrays.take_columns(raw.frames.reshape(len(raw), -1), brain)
                if rhythm.source in clocks:
                    rhythm = rhythm.retimed(*clocks[rhythm.source])
                elif clock := find_clock(signals, offsets_s, rhythm, *frames):
                    rhythm, clocks[rhythm.source] = rhythm.retimed(*clock), clock
                    message = (
                        f"{trace} fits the images far better if it begins {clock[0]:+.1f} s from "
                        f"its StartTime and lasts {clock[1] - 1:+.3%} longer, so its traces "
                        "are used that way. Its means in the confounds are not moved: check its "
                        "sidecar."
                    )
                    out.findings.append(Finding("warn", "physiology", message))
                (p,) = remove_rhythms(signals, offsets_s, [rhythm], *frames, out.n_threads)
            if stats.false_discovery_control(np.nan_to_num(p, nan=1)).min() > _FALSE_DISCOVERY_RATE:
                why = "no voxel of the brain follows it"
                advice = "Check its StartTime and the run's SliceTiming, and that it is this run's."
        _write_peaks(out.writer, rhythm)
        if why:
            message = f"{trace} is not used, since {why}. {advice}".strip()
            out.findings.append(Finding("warn", "physiology", message))
        else:
            used.append(rhythm)
            out.metrics[f"{rhythm.name}_rate_per_min"] = rhythm.rate_per_min
    out.details.rhythms = [rhythm.name for rhythm in used]
    if not used:
        return None
    if not recorded.timing.slice_times_s:
        message = "Without the slices' times, most of a pulse or a breath stays in a 2D scan."
        out.findings.append(Finding("note", "physiology", message))
    out.methods.append(
        f"The {' and '.join(out.details.rhythms)} phases were regressed out of each raw slice "
        "(Glover et al., 2000), and entered all models as regressors."
    )
    return replace(recorded, rhythms=tuple(used))


def _write_peaks(writer: Writer, rhythm: Rhythm) -> None:
    if not len(rhythm.peaks_s):
        return
    time = {"time_s": {"Description": "From the start of the first frame", "Units": "s"}}
    rates = np.where(rhythm.rates_per_min > 0, rhythm.rates_per_min, np.nan)
    peaks = {"time_s": rhythm.peaks_s, "rate_per_min": rates, "trusted": 1 * rhythm.is_trusted}
    words = {"Description": f"The peaks in {rhythm.source}, each with the cycle that it begins."}
    writer.table(names.rhythm_peaks(rhythm.name), pd.DataFrame(peaks).round(3), words | time)
    parts = [
        pd.DataFrame({"excerpt": name, "time_s": times_s.round(3), "value": values})
        for name, (times_s, values) in zip(("middle", "worst"), rhythm.excerpts, strict=True)
    ]
    words = {"Description": "Two stretches of the filtered trace, for the report."}
    writer.table(names.rhythm_excerpts(rhythm.name), pd.concat(parts), words | time)
