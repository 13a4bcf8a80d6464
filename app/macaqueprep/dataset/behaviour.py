"""What was recorded beside a run, as a value for each frame, and what the flags ask of it."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.dataset.gaze import FixationWindow
from macaqueprep.dataset.recorded_frames import RecordedFrames, read_frames
from macaqueprep.dataset.recording_tables import open_table
from macaqueprep.dataset.scans import RecordingFile, Scan
from macaqueprep.dataset.sidecars import read_sidecars
from macaqueprep.errors import InputError
from macaqueprep.func.physiology import Rhythm
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import PHASE_COLUMN
from macaqueprep.settings.expressions import Rule, column_name, parse_rules
from macaqueprep.settings.flags import Settings

FIXATION = "fixation"
_LEAST_PLAUSIBLE = 0.05  # of the run. With less fixation, the window is probably misplaced.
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
_PHASE = re.compile(rf"{PHASE_COLUMN}(cardiac|respiratory)_(cos|sin)\d")
_MOST_UNKNOWN = 0.1  # of the frames. With more, the flag is not applied to the run in earnest.


class LackingColumn(InputError):
    """A flag names a column that the run does not have in full."""


class LackingMemory(InputError):
    """A recording could not be read for want of memory, which another call may have."""

    @property
    def may_pass(self) -> bool:
        return True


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
    unmeasured: dict[str, np.ndarray]  # for each column: the frames in a pause, or with a lost eye
    window: FixationWindow | None  # if fixation was derived from gaze
    gaze_files: tuple[str, ...]  # the names of the recordings that it was derived from
    findings: tuple[Finding, ...]
    rhythms: tuple[Rhythm, ...] = ()  # of the heart and of the breath

    def censored_by(self, rules: Sequence[Rule], n_frames: int) -> np.ndarray:
        """The frames that meet a rule on a recorded column, or in which it was not measured."""
        unmeasured = [self.unmeasured[r.column] for r in rules if r.column in self.unmeasured]
        return np.any([frames_meeting(self.columns, rules, n_frames), *unmeasured], axis=0)


def is_own_column(name: str) -> bool:
    return name in _OWN_COLUMNS or bool(_NUMBERED.fullmatch(name) or _PHASE.fullmatch(name))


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
    rules = BehaviourRules.of(settings)
    n_dummy_scans = settings.dummy_scans or 0
    reader = _Reader(scan, n_frames, tr_s, n_dummy_scans, window)
    for file in scan.recordings:
        reader.add(file)
    gaze_files = () if FIXATION in reader.columns else reader.derive_fixation()
    for column, flag in rules.named():
        reader.require(column, flag)
    behaviour = Behaviour(
        columns=reader.columns,
        descriptions=reader.descriptions,
        unmeasured=reader.unmeasured,
        window=window if gaze_files else None,
        gaze_files=gaze_files,
        findings=(),
        rhythms=() if "physio" in settings.ignore else reader.rhythms(),
    )
    # A run that a rule leaves out has no result to doubt.
    is_kept = not why_rejected(reader.columns, rules.reject)
    named = {column for column, _ in rules.named()}
    doubts = [
        Finding("warn", "behaviour", message, holds=is_kept and bool(named & columns))
        for message, columns in reader.doubts(named)
    ]
    if is_kept:
        doubts += _doubts_of_unknown_frames(behaviour, rules, n_frames, n_dummy_scans)
    doubts += _doubts_of_percentages(reader.columns, rules)
    doubts += [Finding("note", "behaviour", gap) for gap in reader.gaps.values()]
    return replace(behaviour, findings=tuple(dict.fromkeys([*reader.findings, *doubts])))


def _doubts_of_unknown_frames(
    behaviour: Behaviour, rules: BehaviourRules, n_frames: int, n_dummy_scans: int
) -> Iterator[Finding]:
    steady = slice(n_dummy_scans, None)
    is_kept = ~behaviour.censored_by(rules.censor, n_frames)[steady]
    for column, values in behaviour.columns.items():
        is_unknown = np.isnan(values[steady])
        is_open = is_unknown & is_kept
        if column in rules.confounds:
            yield from doubts_of_regressing(column, is_open)
        for rule in (rule for rule in rules.censor if rule.column == column):
            yield from doubts_of_censoring(rule, behaviour.unmeasured[column][steady], is_open)
        for rule in (rule for rule in rules.reject if rule.column == column):
            least, most = np.nanmin(values), np.nanmax(values)
            extremes = (0, max(most, 1)) if column == FIXATION else (least, most)
            yield from doubts_of_rejecting(rule, values, is_unknown, extremes)


def _doubts_of_percentages(
    columns: dict[str, np.ndarray], rules: BehaviourRules
) -> Iterator[Finding]:
    for rule in (*rules.censor, *rules.reject):
        if rule.column == FIXATION and 0 < rule.limit < 1 and np.nanmax(columns[FIXATION]) > 2:
            message = (
                f"The recorded fixation reaches {np.nanmax(columns[FIXATION]):g}, so it is no "
                f"share of a frame, as the rule {rule} takes it to be. Give both on one scale."
            )
            yield Finding("warn", "behaviour", message, holds=True)


class _Reader:
    def __init__(
        self, scan: Scan, n_frames: int, tr_s: float, n_dummy_scans: int, window: FixationWindow
    ) -> None:
        self._scan = scan
        self._frames = (n_frames, tr_s)
        self._steady = slice(n_dummy_scans, None)
        self._window = window
        self._recordings: list[RecordedFrames] = []
        self._faults: dict[str, set[str] | None] = {}  # each with its file's columns, if known
        self._doubts: list[tuple[str, set[str]]] = []
        self.columns: dict[str, np.ndarray] = {}
        self.descriptions: dict[str, str] = {}
        self.unmeasured: dict[str, np.ndarray] = {}
        self.gaps: dict[str, str] = {}  # by column: how its recording falls short of the run
        self.findings: list[Finding] = []

    def add(self, file: RecordingFile) -> None:
        if not (recording := self._read(file)):
            return
        self._recordings.append(recording)
        gap = self._gap([recording])
        if n_paused := int((recording.is_spanned & ~recording.is_covered)[self._steady].sum()):
            message = f"{recording.name} pauses, so its columns are n/a in {n_paused} frame(s)."
            self.findings.append(Finding("note", "behaviour", message))
        earlier = set(self.columns)
        for column, values in recording.columns.items():
            name = column
            while name in self.columns or is_own_column(name):
                name = f"{column_name(file.label or file.suffix)}_{name}"
            self.columns[name] = values
            self.descriptions[name] = f"Each frame's mean of {column} in {recording.name}"
            self.unmeasured[name] = ~recording.is_covered
            if column in recording.of_eyes:
                self.descriptions[name] += ", while the eye is seen"
                self.unmeasured[name] = np.isnan(values)
            if gap:
                self.gaps[name] = gap
        if recording.clock_doubt:
            derived = {FIXATION} if recording.fixations else set()
            self._doubts.append((recording.clock_doubt, set(self.columns) - earlier | derived))

    def derive_fixation(self) -> tuple[str, ...]:
        """Adds its column, and returns the names of the recordings with gaze.

        With two eyes, each frame has the larger share, since a tracker may lose one of them.
        """
        for recording in self._recordings:
            self._faults |= {fault: set() for fault in recording.gaze_faults}
        eyes = [(recording, eye) for recording in self._recordings for eye in recording.fixations]
        if not eyes:
            return ()
        used = [(recording, eye) for recording, eye in eyes if eye.centre_deg] or eyes
        self.columns[FIXATION] = np.fmax.reduce([eye.shares for _, eye in used])
        self.unmeasured[FIXATION] = np.isnan(self.columns[FIXATION])
        self.descriptions[FIXATION] = (
            f"The share of the frame with gaze in a square of {self._window.side_deg:g} degrees"
        )
        if gap := self._gap([recording for recording, _ in used]):
            self.gaps[FIXATION] = gap
        concerned = {FIXATION} if _is_implausible(self.columns[FIXATION]) else set()
        for recording, eye in eyes:
            if not eye.centre_deg:
                message = (
                    f"The eye of {eye.column} in {recording.name} is never seen: its gaze is "
                    "constant or missing throughout. It counts as no fixation. Check the tracker."
                )
                if concerned:
                    self._doubts.append((message, concerned))
                else:
                    self.findings.append(Finding("note", "behaviour", message))
            elif _is_implausible(eye.shares):
                x, y = eye.centre_deg
                message = (
                    f"Gaze in {recording.name} is hardly ever in the fixation window. It centres "
                    f"on ({x:.1f}, {y:.1f}) degrees. Check its Units, and --fixation-centre."
                )
                self._doubts.append((message, concerned))
        return tuple(recording.name for recording, _ in eyes)

    def rhythms(self) -> tuple[Rhythm, ...]:
        """Of several traces of one, the most regular."""
        found = [rhythm for recording in self._recordings for rhythm in recording.rhythms]
        found.sort(key=lambda own: (own.name, not own.why_unused, own.is_trusted.sum()))
        return tuple({rhythm.name: rhythm for rhythm in found}.values())

    def require(self, column: str, flag: str) -> None:
        needs = f"{flag} needs the column {column!r}"
        if column in self.gaps:
            raise LackingColumn(f"{needs}, but {self.gaps[column]} Check its StartTime.")
        if column in self.columns and np.isnan(self.columns[column]).all():
            raise LackingColumn(f"{needs}, which is n/a throughout {self._scan.stem}.")
        if column not in self.columns and not is_own_column(column):
            advice = list(self._faults) or _advice(column, list(self.columns))
            raise LackingColumn(f"{needs}, which {self._scan.stem} lacks. {' '.join(advice)}")

    def doubts(self, named: set[str]) -> Iterator[tuple[str, set[str]]]:
        """Each message, with the columns that it puts in doubt."""
        recorded = named & set(self.columns)
        for fault, titles in self._faults.items():
            concerned = recorded if titles is None else recorded & titles
            rivals = f" It may hold the {' and '.join(sorted(concerned))} that you mean."
            yield f"{fault} It is not used.{rivals if concerned else ''}", concerned
        yield from self._doubts

    def _read(self, file: RecordingFile) -> RecordedFrames | None:
        titles = None
        try:
            sidecar = read_sidecars(file.sidecars, self.findings)
            listed = sidecar["Columns"] if isinstance(sidecar.get("Columns"), list) else None
            titles = {column_name(str(title)) for title in listed} if listed else None
            table = open_table(file, listed, self.findings)
            titles = set(table.titles)
            return read_frames(
                table, sidecar, self._frames, self._window, self._screen, self.findings
            )
        except InputError as error:
            self._faults[str(error)] = titles
            return None
        except MemoryError as error:
            raise LackingMemory(
                f"Memory ran out while {file.path.name} was read. That is no fault of the file. "
                "Give the job more memory, and run the same call again."
            ) from error

    def _gap(self, recordings: Sequence[RecordedFrames]) -> str | None:
        n_frames, tr_s = self._frames
        is_spanned = np.any([recording.is_spanned for recording in recordings], axis=0)
        if not (n_missed := int((~is_spanned[self._steady]).sum())):
            return None
        start_s, end_s = recordings[0].span_s
        return (
            f"{recordings[0].name} is shorter than its run: it spans {start_s:.1f} to "
            f"{end_s:.1f} s of {n_frames * tr_s:g} s, and misses {n_missed} frame(s)."
        )

    def _screen(self) -> dict[str, object]:
        screen = read_sidecars(self._scan.events_sidecars).get("StimulusPresentation")
        return screen if isinstance(screen, dict) else {}


def _is_implausible(fixation: np.ndarray) -> bool:
    known = fixation[np.isfinite(fixation)]
    return bool(len(known)) and known.mean() < _LEAST_PLAUSIBLE


def _advice(column: str, recorded: list[str]) -> list[str]:
    near = difflib.get_close_matches(column, [*recorded, *_OWN_COLUMNS], 1)
    hint = [f"Did you mean {near[0]}?"] if near else []
    if recorded:
        return [*hint, f"Its recordings have: {', '.join(recorded[:30])}."]
    return [*hint, "It has no recording. Add one, or leave the run out with --task-id."]


def doubts_of_censoring(
    rule: Rule, is_unmeasured: np.ndarray, is_open: np.ndarray
) -> Iterator[Finding]:
    """`is_open` marks the frames that have no value, and that no rule censors."""
    if is_unmeasured.any():
        message = (
            f"{rule.column} was not measured in {is_unmeasured.sum()} frame(s), since the "
            f"recording pauses or the eye is lost. They are censored, like those with {rule}."
        )
        yield Finding("note", "behaviour", message)
    if is_open.any():
        effect = f"--censor-when cannot tell whether they have {rule}, and keeps them"
        yield _doubt(rule.column, is_open, effect, "Give a number for each frame.")


def doubts_of_regressing(column: str, is_open: np.ndarray) -> Iterator[Finding]:
    """`is_open` marks the frames that have no value, and that no rule censors."""
    if is_open.any():
        effect = "--confound gives them the run's mean, which removes nothing from them"
        remedy = "Give a number for each frame, or leave those frames out with --censor-when."
        yield _doubt(column, is_open, effect, remedy)


def doubts_of_rejecting(
    rule: Rule, values: np.ndarray, is_unknown: np.ndarray, extremes: tuple[float, float]
) -> Iterator[Finding]:
    """For a run that is kept. The unknown frames could have any value between the `extremes`."""
    if not is_unknown.any():
        return
    known = values[np.isfinite(values)]
    n_unknown = is_unknown.sum()
    means = [(known.sum() + n_unknown * value) / (len(known) + n_unknown) for value in extremes]
    if any(map(rule.is_met, means)):
        effect = f"The other frames keep the run, but with these its mean might have {rule}"
        remedy = "Complete the recording, or judge the run yourself in a review."
        yield _doubt(rule.column, is_unknown, effect, remedy)


def _doubt(column: str, is_unknown: np.ndarray, effect: str, remedy: str) -> Finding:
    message = (
        f"{column} is n/a in {is_unknown.sum()} of {len(is_unknown)} frames. {effect}. {remedy}"
    )
    return Finding("warn", "behaviour", message, holds=bool(is_unknown.mean() > _MOST_UNKNOWN))
