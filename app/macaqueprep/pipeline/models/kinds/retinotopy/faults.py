"""Which runs of an animal's retinotopy are held: the shifted, the mirrored and the reversed."""

from collections.abc import Container, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from macaqueprep.analysis.retinotopy import plausibility
from macaqueprep.analysis.retinotopy.onsets import why_shifted
from macaqueprep.analysis.retinotopy.plausibility import Phases
from macaqueprep.analysis.retinotopy.tuning import (
    Axis,
)
from macaqueprep.dataset.response_sign import GIVE_THE_SIGN
from macaqueprep.dataset.scans import entities_of
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.func.contrast_agent import contradicts, describe_contrast
from macaqueprep.pipeline.models.kind import by_session
from macaqueprep.pipeline.models.kinds.retinotopy.one_run import EVIDENCE
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord
from macaqueprep.resume import archive
from macaqueprep.settings.output_spaces import is_nmt


def judge_runs(root: Path, runs: Sequence[RunRecord]) -> Iterator[tuple[str, Finding]]:
    records = {run.name: run for run in runs if (root / run.files.get(EVIDENCE, "")).is_file()}
    alike: dict[Axis, dict[str, Phases]] = {}
    shifts: dict[str, list[np.ndarray]] = {}
    for name, run in records.items():
        of_measures, shifts[name] = archive.read(StoredFiles(root, run.files), EVIDENCE)
        for own in filter(None, of_measures.values()):
            alike.setdefault(own.axis, {})[name] = own
    faults: dict[str, str] = {}
    for day in by_session(records):
        if why := why_shifted([own for name in day for own in shifts[name]]):
            faults |= dict.fromkeys(day, why)
    wedges: dict[str, bool] = {}  # whether each one's day shows the other side clearly
    for axis, phases in alike.items():
        if axis.offset_deg is None:
            space = entities_of(records[next(iter(phases))].details.analysis_space)["space"]
            wedges |= _judge_wedges(phases, is_nmt(space), faults)
        if len(sound := {n: own for n, own in phases.items() if n not in faults}) > 1:
            faults |= dict(plausibility.conflicts(sound))
    for day in by_session(records):
        of_day = [name for name in day if name in wedges]
        for name in day if not any(map(wedges.get, of_day)) else ():
            if name not in faults and (why := _why_unconfirmed(records[name], of_day, faults)):
                faults[name] = why
    yield from ((n, Finding("warn", "retinotopy", why, holds=True)) for n, why in faults.items())


def _judge_wedges(
    phases: Mapping[str, Phases], is_in_nmt: bool, faults: dict[str, str]
) -> dict[str, bool]:
    """Adds to the `faults`: of each run, of each day's runs together, and then of all days'."""
    for name, own in phases.items():
        if why := plausibility.why_mirrored(own):
            faults.setdefault(name, why)
    is_confirmed = dict.fromkeys(phases, False)
    for members in (*by_session(phases), list(phases)):
        if members := [name for name in members if name not in faults]:
            together = plausibility.pooled([phases[name] for name in members])
            why = plausibility.why_mirrored(together) or plausibility.why_turned(together)
            if why := why or (plausibility.why_upside_down(together) if is_in_nmt else None):
                faults |= dict.fromkeys(members, why)
            if together.side() > 0 and len(by_session(members)) == 1:
                is_confirmed |= dict.fromkeys(members, True)
    return is_confirmed


def _why_unconfirmed(run: RunRecord, wedges: Sequence[str], faults: Container[str]) -> str | None:
    """For a day whose `wedges` do not bear out its images' sides and sign."""
    if wedges and all(name in faults for name in wedges):
        return "All wedges of its day are held, and the cause may be in its image too."
    ratio, is_mion = run.metrics["white_to_grey_ratio"], run.details.contrast_agent == "MION"
    if contradicts(ratio, is_mion) and not run.details.is_sign_given:
        return f"{describe_contrast(ratio, is_mion)} No wedge tells its sign. {GIVE_THE_SIGN}"
    return None
