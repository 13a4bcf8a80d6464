"""What was recorded beside a run, as a value for each frame, and what the flags ask of it."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.gaze import FixationWindow, fixates, gaze_columns
from macaqueprep.dataset.recordings import Recording, read_recording
from macaqueprep.dataset.scans import RecordingFile, Scan
from macaqueprep.dataset.sidecars import read_sidecars
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.rules import Rule, column_name, parse_rules

FIXATION = "fixation"
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
# The columns of the confounds table, which is made long after a call is checked.
_OWN_COLUMNS = (
    *(
        name + ending
        for name in ("global_signal", "csf", "white_matter", *_MOTION)
        for ending in ("", "_derivative1", "_power2", "_derivative1_power2")
    ),
    *("dvars", "std_dvars", "framewise_displacement", "enorm", "outlier_fraction"),
    *("dynamic_distortion", "censored"),
)
_NUMBERED = re.compile(
    r"(distortion_mode_|cosine|[acw]_comp_cor_|(motion|non_steady_state)_outlier)\d\d+"
)


class LackingColumn(InputError):
    """A flag names a column that the run does not have in full."""


@dataclass(frozen=True)
class BehaviourRules:
    confounds: tuple[str, ...] = ()
    censor: tuple[Rule, ...] = ()
    reject: tuple[Rule, ...] = ()

    @classmethod
    def of(cls, settings: Settings) -> "BehaviourRules":
        return cls(
            tuple(dict.fromkeys(map(column_name, settings.confound))),
            parse_rules("--censor-when", settings.censor_when),
            parse_rules("--reject-run-when", settings.reject_run_when),
        )

    def named(self) -> Iterator[tuple[str, str]]:
        """Each column, with the flag that names it."""
        yield from ((column, "--confound") for column in self.confounds)
        yield from ((rule.column, "--censor-when") for rule in self.censor)
        yield from ((rule.column, "--reject-run-when") for rule in self.reject)


@dataclass(frozen=True, eq=False)
class Behaviour:
    columns: dict[str, np.ndarray]  # a value for each frame; NaN where none was recorded
    descriptions: dict[str, str]
    window: FixationWindow | None  # if fixation was derived from gaze
    findings: tuple[Finding, ...]


def is_own_column(name: str) -> bool:
    return name in _OWN_COLUMNS or bool(_NUMBERED.fullmatch(name))


def why_rejected(columns: dict[str, np.ndarray], rules: Iterable[Rule]) -> str | None:
    """By the first rule that the mean of its column meets."""
    for rule in (rule for rule in rules if rule.column in columns):
        known = columns[rule.column][np.isfinite(columns[rule.column])]
        if len(known) and rule.is_met(mean := round(float(known.mean()), 10)):
            return f"its mean {rule.column} is {mean:.3g}, and the rule is {rule}"
    return None


def frames_meeting(
    columns: dict[str, np.ndarray], rules: Iterable[Rule], n_frames: int
) -> np.ndarray:
    met = [rule.is_met(columns[rule.column]) for rule in rules if rule.column in columns]
    return np.any([np.zeros(n_frames, bool), *met], axis=0)


def read_behaviour(scan: Scan, n_frames: int, tr_s: float, settings: Settings) -> Behaviour:
    """A faulty recording is an error only if a flag needs what it may hold."""
    window = FixationWindow(settings.fixation_window, settings.fixation_centre or (0.0, 0.0))
    reader = _Reader(scan, n_frames, tr_s, settings.dummy_scans or 0)
    for file in scan.recordings:
        try:
            reader.add(file)
        except InputError as error:
            reader.faults.append(str(error))
    is_derived = FIXATION not in reader.columns and reader.derive_fixation(window)
    for column, flag in BehaviourRules.of(settings).named():
        reader.require(column, flag)
    doubts = [Finding("warn", "behaviour", f"{fault} It is not used.") for fault in reader.faults]
    doubts += [Finding("note", "behaviour", gap) for gap in reader.gaps.values()]
    findings = tuple(dict.fromkeys([*reader.findings, *doubts]))
    return Behaviour(reader.columns, reader.descriptions, window if is_derived else None, findings)


class _Reader:
    def __init__(self, scan: Scan, n_frames: int, tr_s: float, n_dummy_scans: int) -> None:
        self._scan = scan
        self._frames = (n_frames, tr_s)
        self._n_dummy_scans = n_dummy_scans
        self._recordings: list[Recording] = []
        self.columns: dict[str, np.ndarray] = {}
        self.descriptions: dict[str, str] = {}
        self.gaps: dict[str, str] = {}  # by column: how its recording falls short of the run
        self.faults: list[str] = []
        self.findings: list[Finding] = []

    def add(self, file: RecordingFile) -> None:
        recording = read_recording(file, *self._frames, self.findings)
        self._recordings.append(recording)
        gap = self._gap([recording])
        for column, values in recording.columns.items():
            name = column
            while name in self.columns or is_own_column(name):
                name = f"{column_name(file.label or file.suffix)}_{name}"
            self.columns[name] = recording.frame_means(values, *self._frames)
            self.descriptions[name] = f"Each frame's mean of {column} in {recording.name}"
            if gap:
                self.gaps[name] = gap

    def derive_fixation(self, window: FixationWindow) -> bool:
        """With two eyes, each frame has the larger share, since a tracker may lose one of them."""
        shares = []
        used = []
        for recording in self._recordings:
            for axes in gaze_columns(recording):
                try:
                    is_inside = fixates(recording, axes, window, self._screen(), self.findings)
                except InputError as error:
                    self.faults.append(str(error))
                    continue
                shares.append(recording.frame_means(is_inside.astype(float), *self._frames))
                used.append(recording)
        if not shares:
            return False
        self.columns[FIXATION] = np.fmax.reduce(shares)
        self.descriptions[FIXATION] = (
            f"The share of the frame with gaze in a square of {window.side_deg:g} degrees"
        )
        if gap := self._gap(used):
            self.gaps[FIXATION] = gap
        return True

    def require(self, column: str, flag: str) -> None:
        needs = f"{flag} needs the column {column!r}"
        if column in self.gaps:
            raise LackingColumn(f"{needs}, but {self.gaps[column]} Check its StartTime.")
        if column in self.columns and np.isnan(self.columns[column]).all():
            raise LackingColumn(f"{needs}, which is n/a throughout {self._scan.stem}.")
        if column in self.columns:
            if n_unknown := int(np.isnan(self.columns[column][self._n_dummy_scans :]).sum()):
                message = (
                    f"{column} is n/a in {n_unknown} frame(s). They meet no rule, and count as "
                    "the run's mean in a regression."
                )
                self.findings.append(Finding("warn", "behaviour", message))
        elif not is_own_column(column):
            advice = self.faults or _advice(column, list(self.columns))
            raise LackingColumn(f"{needs}, which {self._scan.stem} lacks. {' '.join(advice)}")

    def _gap(self, recordings: Sequence[Recording]) -> str | None:
        n_frames, tr_s = self._frames
        uncovered = np.all([own.uncovered_frames(n_frames, tr_s) for own in recordings], axis=0)
        if not (n_uncovered := int(uncovered[self._n_dummy_scans :].sum())):
            return None
        first = recordings[0]
        return (
            f"{first.name} is shorter than its run: it spans {first.times_s[0]:.1f} to "
            f"{first.times_s[-1] + first.step_s:.1f} s of {n_frames * tr_s:g} s, and misses "
            f"{n_uncovered} frame(s)."
        )

    def _screen(self) -> dict[str, object]:
        screen = read_sidecars(self._scan.events_sidecars).get("StimulusPresentation")
        return screen if isinstance(screen, dict) else {}


def _advice(column: str, recorded: list[str]) -> list[str]:
    near = difflib.get_close_matches(column, [*recorded, *_OWN_COLUMNS], 1)
    hint = [f"Did you mean {near[0]}?"] if near else []
    if recorded:
        return [*hint, f"Its recordings have: {', '.join(recorded[:30])}."]
    return [*hint, "It has no recording. Add one, or leave the run out with --task-id."]
