"""`--glm`: the events, contrasts and any `--hrf` file, read and checked before any processing."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from macaqueprep.analysis.task.contrasts import (
    OMNIBUS,
    Contrast,
    FContrast,
    parse_contrast,
    parse_f_contrast,
)
from macaqueprep.analysis.task.model_options import DEFAULT_MODEL, ModelOptions
from macaqueprep.analysis.task.responses import Event, Shape
from macaqueprep.dataset.events import (
    implied_baseline,
    modulator_events,
    named_conditions,
    read_events,
)
from macaqueprep.dataset.scans import Run, Scan, grouped
from macaqueprep.dataset.sidecars import as_number, read_metadata
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import read_text
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.records.names import as_label, distinct_labels
from macaqueprep.settings.expressions import column_name
from macaqueprep.settings.flags import Settings

_DISCARDED_KEYS = ("NumberOfVolumesDiscardedByUser", "NumberOfVolumesDiscardedByScanner")

_SHORTEST_HRF_S, _LONGEST_HRF_S = 2.0, 120.0
_HRF_FORM = "Give two columns of plain numbers: the seconds since an impulse, and the response."


@dataclass(frozen=True)
class RunEvents:
    events: tuple[Event, ...]  # none if the run is left out; a finding then says why
    findings: tuple[Finding, ...]
    is_unreadable: bool = False
    nuisance: tuple[Event, ...] = ()
    discarded: tuple[tuple[str, int], ...] = ()  # frames that are not in the file, by sidecar key
    implied_baseline: str = ""  # the trial type that was taken for rest without a flag

    @property
    def conditions(self) -> set[str]:
        return {event.condition for event in self.events}


@dataclass(frozen=True)
class TaskModel:
    """What the flags ask of the events."""

    contrasts: tuple[Contrast, ...]  # the user's
    labels: dict[str, str]  # for each condition
    f_contrasts: tuple[FContrast, ...] = ()
    model: ModelOptions = DEFAULT_MODEL
    is_kernel_negative: bool = False  # as the lab's file gave it
    baseline: tuple[str, ...] = ()
    nuisance_events: tuple[str, ...] = ()
    modulators: tuple[str, ...] = ()
    conjunctions: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the labels of each

    def contrasts_for(self, conditions: Sequence[str]) -> tuple[list[Contrast], list[Finding]]:
        """The user's contrasts that these conditions allow, then each against baseline."""
        chosen, findings = [], []
        for contrast in self.contrasts:
            missing = [name for name in contrast.weights if name not in conditions]
            if not missing:
                chosen.append(contrast)
            elif len(missing) < len(contrast.weights):  # otherwise it is another task's
                findings.append(_no_map(contrast.label, missing))
        taken = {contrast.label.lower() for contrast in chosen}
        plain = [Contrast(self.labels[name], {name: 1.0}) for name in conditions]
        return chosen + [c for c in plain if c.label.lower() not in taken], findings

    def model_facts(self, confounds: tuple[str, ...]) -> dict[str, str]:
        """By topic, and only what departs from the default."""
        model = self.model
        facts = {
            "Response model": "" if model.shape.name == "auto" else model.shape.name,
            "Derivative": "fitted" if model.has_derivative else "",
            "Lags": f"{model.fir_length_s:g} s" if model.fir_length_s else "",
            "Baseline": ", ".join(self.baseline),
            "Nuisance events": ", ".join(self.nuisance_events),
            "Modulators": ", ".join(self.modulators),
            "Further confounds": ", ".join(confounds),
        }
        return {topic: words for topic, words in facts.items() if words}

    def f_contrasts_for(self, conditions: Sequence[str]) -> tuple[list[FContrast], list[Finding]]:
        chosen, findings = [], []
        for contrast in self.f_contrasts:
            missing = contrast.conditions - set(conditions)
            if not missing:
                chosen.append(contrast)
            elif missing != contrast.conditions:
                findings.append(_no_map(contrast.label, sorted(missing)))
        return chosen, findings


@dataclass(frozen=True, kw_only=True)
class TaskPlan(TaskModel):
    runs: dict[Run, RunEvents]

    def events_of(self, run: Run) -> RunEvents:
        return self.runs[run]

    def only(self, runs: Iterable[Run]) -> "TaskPlan":
        """So that one participant's plan does not change with who else is in the call."""
        own = {run: self.runs[run] for run in runs}
        conditions = {name for given in own.values() for name in given.conditions}
        return replace(self, runs=own, labels={n: self.labels[n] for n in sorted(conditions)})


def plan_task_maps(runs: Mapping[Run, float | None], settings: Settings) -> TaskPlan | None:
    """`runs` gives the length of each in seconds, or None if it cannot be read."""
    if not settings.glm:
        return None
    has_task = any(run.echoes[0].events for run in runs)
    modulators = tuple(dict.fromkeys(map(column_name, settings.modulator)))
    by_run = _with_one_spelling({run: _read(run, has_task, modulators) for run in runs})
    listed = sorted({name for run in by_run.values() for name in run.conditions})
    baseline = named_conditions("--baseline", settings.baseline, listed)
    nuisance = named_conditions("--nuisance-events", settings.nuisance_events, listed)
    if baseline & nuisance or (listed and baseline | nuisance == set(listed)):
        raise UsageError(
            "--baseline and --nuisance-events must name different trial types, and leave at least "
            "one to be mapped."
        )
    by_run = {r: _with_roles(r, given, baseline, nuisance) for r, given in by_run.items()}
    if not baseline:
        by_run = _with_implied_baselines(by_run, runs)
    by_run = _with_modulators(by_run, modulators)
    conditions = sorted({name for run in by_run.values() for name in run.conditions})
    labels = distinct_labels(conditions, reserved=[OMNIBUS])
    rest = sorted(set(listed) - set(conditions) - nuisance)
    contrasts = [
        parse_contrast(text, [*conditions, *rest]).against(rest) for text in settings.contrast
    ]
    f_contrasts = [
        parse_f_contrast(text, [*conditions, *rest]).against(rest) for text in settings.f_contrast
    ]
    maps = {**labels, **{contrast.label: contrast.label for contrast in contrasts}}
    conjunctions = [_conjunction(text, maps) for text in settings.conjunction]
    others = [*(own.label for own in f_contrasts), *(label for label, _ in conjunctions)]
    _check_names([*contrasts, *(Contrast(label, {}) for label in others)], labels)
    _check_tasks(by_run, {c.label: set(c.weights) for c in contrasts}, "--contrast")
    _check_tasks(by_run, {f.label: f.conditions for f in f_contrasts}, "--f-contrast")
    hrf = settings.hrf
    shape, is_negative = read_shape(hrf) if isinstance(hrf, Path) else (Shape(hrf), False)
    return TaskPlan(
        tuple(contrasts),
        labels,
        tuple(f_contrasts),
        ModelOptions(shape, settings.hrf_derivative, settings.fir_length, settings.single_trial),
        is_negative,
        tuple(sorted(baseline)),
        tuple(sorted(nuisance)),
        modulators,
        dict(conjunctions),
        runs=by_run,
    )


def _conjunction(text: str, maps: Mapping[str, str]) -> tuple[str, tuple[str, ...]]:
    """Its label, and those of its parts. `maps` has the label for each name."""
    name, _, parts = text.rpartition("=")
    known = {as_label(own).lower(): label for key, label in maps.items() for own in (key, label)}
    chosen = [known.get(as_label(part).lower(), "") for part in parts.split("&")]
    if not (name.strip() and all(chosen) and len(set(chosen)) > 1):
        raise UsageError(
            f"--conjunction {text!r} is not understood. Give a name, =, and two or more of these "
            f"with & between them: {', '.join(dict.fromkeys(maps.values()))}."
        )
    return as_label(name), tuple(dict.fromkeys(chosen))


def _no_map(label: str, missing: Sequence[str]) -> Finding:
    names = ", ".join(map(repr, missing))
    return Finding(
        "warn", "events", f"There is no map of {label}: no run that was used has {names}."
    )


def _check_tasks(runs: dict[Run, RunEvents], compared: dict[str, set[str]], flag: str) -> None:
    by_task: dict[str | None, set[str]] = {}
    for run, given in runs.items():
        by_task.setdefault(run.task, set()).update(given.conditions)
    for label, conditions in compared.items():
        if not any(known >= conditions for known in by_task.values()):
            tasks = "; ".join(f"{t} has {', '.join(sorted(c))}" for t, c in by_task.items() if c)
            raise UsageError(f"{flag} {label} mixes the conditions of tasks: {tasks}.")


def _with_roles(run: Run, given: RunEvents, baseline: set[str], nuisance: set[str]) -> RunEvents:
    mapped = tuple(e for e in given.events if e.condition not in baseline | nuisance)
    findings = given.findings
    if given.events and not mapped:
        findings += (left_out(run.stem, "It has only rest and nuisance events."),)
    own = tuple(event for event in given.events if event.condition in nuisance)
    return replace(given, events=mapped, findings=findings, nuisance=own)


def _with_implied_baselines(
    runs: dict[Run, RunEvents], lengths_s: Mapping[Run, float | None]
) -> dict[Run, RunEvents]:
    """An animal's runs of one task are judged together, so that they share their baseline."""
    judged = (run for run, given in runs.items() if given.events and lengths_s[run])
    tasks = grouped(judged, lambda r: (r.echoes[0].path.parents[2 if r.session else 1], r.task))
    changed = dict(runs)
    for own in tasks.values():
        if name := implied_baseline([(runs[run].events, lengths_s[run] or 0) for run in own]):
            message = (
                f"The events fill the run, so {name!r} is taken as the baseline, and has no map. "
                "To choose another, give --baseline."
            )
            note = Finding("note", "events", message)
            for run in own:
                given = _with_roles(run, runs[run], {name}, set())
                findings = (*given.findings, note)
                changed[run] = replace(
                    given, findings=findings, nuisance=runs[run].nuisance, implied_baseline=name
                )
    return changed


def _with_modulators(runs: dict[Run, RunEvents], columns: Sequence[str]) -> dict[Run, RunEvents]:
    listed = {name for given in runs.values() for name in given.conditions}
    changed = dict(runs)
    for column in columns:
        slopes = {run: tuple(modulator_events(given.events, column)) for run, given in runs.items()}
        if not any(slopes.values()):
            faults = (
                f.message for given in runs.values() if given.is_unreadable for f in given.findings
            )
            raise UsageError(
                f"--modulator {column!r} is no column of numbers that varies within a condition of "
                f"any events.tsv. {next(faults, 'Check its spelling.')}"
            )
        if taken := listed & {event.condition for own in slopes.values() for event in own}:
            raise UsageError(f"--modulator needs the name {min(taken)!r}. Rename that trial_type.")
        having = {run.task for run, own in slopes.items() if own}
        for run, given in changed.items():
            findings = given.findings
            if given.events and not slopes[run] and run.task in having:
                message = (
                    f"{run.stem} does not contribute to the modulator {column}, because that "
                    "column is missing or constant in its events."
                )
                findings += (Finding("warn", "events", message),)
            changed[run] = replace(given, events=given.events + slopes[run], findings=findings)
    return changed


def left_out(stem: str, reason: str, severity: Severity = "warn") -> Finding:
    return Finding(severity, "events", f"{stem} is left out of the task statistics. {reason}")


def _read(run: Run, dataset_has_task: bool, modulators: Sequence[str]) -> RunEvents:
    scan = run.echoes[0]
    is_rest = dataset_has_task and scan.is_of_rest
    severity: Severity = "note" if is_rest else "warn"
    if scan.events is None:
        return RunEvents((), (left_out(run.stem, "It has no events.tsv.", severity),))
    try:
        events, findings = read_events(scan.events, modulators)
    except InputError as error:
        return RunEvents((), (left_out(run.stem, str(error), severity),), not is_rest)
    if not events:
        findings.append(left_out(run.stem, f"{scan.events.name} lists no event.", severity))
    return RunEvents(tuple(events), tuple(findings), discarded=_discarded_frames(scan))


def _discarded_frames(scan: Scan) -> tuple[tuple[str, int], ...]:
    """They move no onset, since BIDS counts from the first frame that is kept."""
    try:
        metadata = read_metadata(scan)
    except InputError:  # which fails the run itself, with its cause
        return ()
    counts = {key: as_number(metadata.get(key)) or 0 for key in _DISCARDED_KEYS}
    return tuple((key, round(count)) for key, count in counts.items() if count >= 1)


def _with_one_spelling(runs: dict[Run, RunEvents]) -> dict[Run, RunEvents]:
    """`Faces` in one file and `faces` in another are one condition, unless some file has both."""
    listed = sorted({name for run in runs.values() for name in run.conditions}, reverse=True)
    spellings = grouped(listed, str.casefold)
    for names in (names for names in spellings.values() if len(names) > 1):
        are_distinct = any(len(run.conditions & set(names)) > 1 for run in runs.values())
        reading = "different conditions, as one file has both" if are_distinct else "one condition"
        message = f"{' and '.join(map(repr, names))} are read as {reading}."
        finding = Finding("warn" if are_distinct else "note", "events", message)
        for run, given in runs.items():
            if given.conditions & set(names):
                events = given.events if are_distinct else _renamed(given.events, names)
                runs[run] = replace(given, events=events, findings=(*given.findings, finding))
    return runs


def _renamed(events: Iterable[Event], names: Sequence[str]) -> tuple[Event, ...]:
    return tuple(replace(e, condition=names[0]) if e.condition in names else e for e in events)


def _check_names(contrasts: Sequence[Contrast], labels: dict[str, str]) -> None:
    meanings = {label.lower(): {name: 1.0} for name, label in labels.items()}
    meanings[OMNIBUS] = {OMNIBUS: 0}
    for number, contrast in enumerate(contrasts):
        label = contrast.label.lower()
        is_repeated = label in (other.label.lower() for other in contrasts[:number])
        if is_repeated or meanings.get(label, contrast.weights) != contrast.weights:
            raise UsageError(
                f"The contrast {contrast.label} has the name of a condition, of another contrast "
                "or of the F test. Give it one of its own."
            )


def read_shape(path: Path) -> tuple[Shape, bool]:
    """The lab's own response, with its largest swing upwards; and whether it was turned over."""
    try:
        lines = [line.strip() for line in read_text(path).splitlines()]
    except InputError as error:
        raise UsageError(f"--hrf: {error}") from error
    rows = [_numbers(line) for line in lines if line.strip(",;") and not line.startswith("# ")]
    has_header = bool(rows) and all(cell is None for cell in rows[0])
    rows = rows[has_header:]
    if len(rows) < 3 or any(len(row) != 2 or None in row for row in rows):
        raise UsageError(f"--hrf {path.name} is no table of at least three rows. {_HRF_FORM}")
    lags_s, values = np.array(rows, float).T
    if (
        lags_s[0] < 0
        or np.any(np.diff(lags_s) <= 0)
        or not _SHORTEST_HRF_S <= lags_s[-1] <= _LONGEST_HRF_S
    ):
        raise UsageError(
            f"The times in --hrf {path.name} must rise from 0 or later, and end between "
            f"{_SHORTEST_HRF_S:g} and {_LONGEST_HRF_S:g} s. {_HRF_FORM}"
        )
    peak = values[np.abs(values).argmax()]
    areas = np.cumsum(np.diff(lags_s) * (values[1:] + values[:-1]))
    if not np.abs(areas).max() > 0:
        raise UsageError(f"--hrf {path.name} holds no response. {_HRF_FORM}")
    # By area, since MION's kernel starts with a brief swing the other way.
    sign = np.sign(areas[np.abs(areas).argmax()])
    scaled = sign * values / abs(peak)
    return Shape(path.name, tuple(lags_s.tolist()), tuple(scaled.tolist())), bool(sign < 0)


def _numbers(line: str) -> list[float | None]:
    """Where a tab or a semicolon parts the values, a comma is a decimal one."""
    plain = line.replace('"', "").replace("\N{MINUS SIGN}", "-").strip(",;")
    if re.search(r"[\t;]", plain):
        plain = plain.replace(",", ".")
    return [as_number(cell) for cell in re.split(r"[\s,;]+", plain)]
