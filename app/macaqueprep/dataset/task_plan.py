"""`--glm`: every run's events and every contrast, read and checked before any processing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from macaqueprep.analysis.task.contrasts import OMNIBUS, Contrast, parse_contrast
from macaqueprep.analysis.task.responses import Event
from macaqueprep.dataset.events import read_events
from macaqueprep.dataset.scans import Run
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.records.labels import distinct_labels
from macaqueprep.settings.flags import Settings


@dataclass(frozen=True)
class RunEvents:
    events: tuple[Event, ...]  # none if the run is left out; a finding then says why
    findings: tuple[Finding, ...]
    is_unreadable: bool = False

    @property
    def conditions(self) -> set[str]:
        return {event.condition for event in self.events}


@dataclass(frozen=True)
class TaskPlan:
    runs: dict[Run, RunEvents]
    contrasts: tuple[Contrast, ...]  # the user's
    labels: dict[str, str]  # for each condition

    def events_of(self, run: Run) -> RunEvents:
        return self.runs[run]

    def only(self, runs: Iterable[Run]) -> "TaskPlan":
        """So that one participant's plan does not change with who else is in the call."""
        own = {run: self.runs[run] for run in runs}
        conditions = {name for given in own.values() for name in given.conditions}
        return TaskPlan(own, self.contrasts, {n: self.labels[n] for n in sorted(conditions)})

    def contrasts_for(self, conditions: Sequence[str]) -> tuple[list[Contrast], list[Finding]]:
        """The user's contrasts that these conditions allow, then each against baseline."""
        chosen, findings = [], []
        for contrast in self.contrasts:
            missing = [name for name in contrast.weights if name not in conditions]
            if not missing:
                chosen.append(contrast)
            elif len(missing) < len(contrast.weights):  # otherwise it is another task's
                names = ", ".join(map(repr, missing))
                message = f"There is no map of {contrast.label}: no run that was used has {names}."
                findings.append(Finding("warn", "events", message))
        taken = {contrast.label.lower() for contrast in chosen}
        plain = [Contrast(self.labels[name], {name: 1.0}) for name in conditions]
        return chosen + [c for c in plain if c.label.lower() not in taken], findings


def plan_task_maps(runs: Sequence[Run], settings: Settings) -> TaskPlan | None:
    if not settings.glm:
        return None
    has_task = any(run.echoes[0].events for run in runs)
    by_run = _with_one_spelling({run: _read(run, has_task) for run in runs})
    conditions = sorted({name for run in by_run.values() for name in run.conditions})
    labels = distinct_labels(conditions, reserved=[OMNIBUS])
    contrasts = [parse_contrast(text, conditions) for text in settings.contrast]
    _check_names(contrasts, labels)
    by_task: dict[str | None, set[str]] = {}
    for run in runs:
        task = run.echoes[0].entities.get("task")
        by_task.setdefault(task, set()).update(by_run[run].conditions)
    for contrast in contrasts:
        if not any(known >= set(contrast.weights) for known in by_task.values()):
            tasks = "; ".join(f"{t} has {', '.join(sorted(c))}" for t, c in by_task.items() if c)
            raise UsageError(f"--contrast {contrast.label} mixes the conditions of tasks: {tasks}.")
    return TaskPlan(by_run, tuple(contrasts), labels)


def left_out(stem: str, reason: str, severity: Severity = "warn") -> Finding:
    return Finding(severity, "events", f"{stem} is left out of the task statistics. {reason}")


def _read(run: Run, dataset_has_task: bool) -> RunEvents:
    scan = run.echoes[0]
    is_rest = dataset_has_task and scan.entities.get("task", "").lower().startswith("rest")
    severity: Severity = "note" if is_rest else "warn"
    if scan.events is None:
        return RunEvents((), (left_out(run.stem, "It has no events.tsv.", severity),))
    try:
        events, findings = read_events(scan.events)
    except InputError as error:
        return RunEvents((), (left_out(run.stem, str(error), severity),), not is_rest)
    if not events:
        findings.append(left_out(run.stem, f"{scan.events.name} lists no event.", severity))
    return RunEvents(tuple(events), tuple(findings))


def _with_one_spelling(runs: dict[Run, RunEvents]) -> dict[Run, RunEvents]:
    """`Faces` in one file and `faces` in another are one condition, unless some file has both."""
    spellings: dict[str, list[str]] = {}
    for name in sorted({name for run in runs.values() for name in run.conditions}, reverse=True):
        spellings.setdefault(name.casefold(), []).append(name)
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
    meanings[OMNIBUS] = {}
    for number, contrast in enumerate(contrasts):
        label = contrast.label.lower()
        is_repeated = label in (other.label.lower() for other in contrasts[:number])
        if is_repeated or meanings.get(label, contrast.weights) != contrast.weights:
            raise UsageError(
                f"--contrast {contrast.label} has the name of a condition, of another contrast or "
                "of the F test. Give it one of its own."
            )
