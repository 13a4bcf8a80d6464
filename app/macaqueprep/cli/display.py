"""Showing progress: a live line on a terminal, plain lines anywhere else."""

import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from macaqueprep.progress import Progress

if TYPE_CHECKING:
    from macaqueprep.pipeline.job import ParticipantResult
    from macaqueprep.pipeline.report import GroupResult

_VERDICT_STYLES = {"pass": "bold green", "warn": "bold yellow", "fail": "bold red"}


class PlainDisplay(Progress):
    """One line when a step starts and one when it ends, for log files and cluster jobs."""

    def show(self, text: Text) -> None:
        print(text.plain, flush=True)

    def started(self, label: str) -> None:
        self.show(Text(f"{label} ..."))

    def ended(self, label: str, elapsed_s: float, succeeded: bool) -> None:
        self.show(Text(f"{label}: {'done in' if succeeded else 'stopped after'} {elapsed_s:.1f} s"))

    def say(self, message: str) -> None:
        super().say(message)
        self.show(Text(message))

    def summarise(self, results: Sequence["ParticipantResult"], elapsed_s: float) -> None:
        verdicts: list[str] = [result.verdict for result in results]
        counts = ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in _VERDICT_STYLES)
        self.show(
            Text(
                f"\nProcessed {len(results)} participant(s) in {elapsed_s:.0f} s: {counts}.", "bold"
            )
        )
        for result in results:
            site = f"{result.site}/" if result.site else ""
            self._show_verdict(f"{site}sub-{result.label}", result)

    def summarise_group(self, result: "GroupResult") -> None:
        counts = f"{len(result.included)} participant(s); left out {len(result.left_out)}"
        self.show(Text(f"\nCombined {counts}.", "bold"))
        self._show_verdict("group", result)

    def _show_verdict(self, name: str, result: "ParticipantResult | GroupResult") -> None:
        verdict = (result.verdict, _VERDICT_STYLES[result.verdict])
        report = f"Report: {result.report_path}" if result.report_path else "No report"
        self.show(Text.assemble(f"{name}  ", verdict, f"  {report}"))
        for reason in result.reasons:
            self.show(Text(f"    {reason}"))


class TerminalDisplay(PlainDisplay):
    def __init__(self) -> None:
        super().__init__()
        # A descriptor of its own keeps drawing while native output is turned away from stdout.
        stream = os.fdopen(
            os.dup(sys.stdout.fileno()), "w", encoding=sys.stdout.encoding, errors="replace"
        )
        self._console = Console(file=stream)
        self._live = bars.Progress(
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(20),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._lines: dict[str, bars.TaskID] = {}

    def show(self, text: Text) -> None:
        self._console.print(text, soft_wrap=True)

    def started(self, label: str) -> None:
        if label not in self._lines:
            self._lines[label] = self._live.add_task(label, total=None)
        self._live.start()

    def advanced(self, label: str, done: int, total: int) -> None:
        if label in self._lines:
            self._live.update(self._lines[label], completed=done, total=total)

    def ended(self, label: str, elapsed_s: float, succeeded: bool) -> None:
        if label in self._lines:
            self._live.remove_task(self._lines.pop(label))
            if not self._lines:
                self._live.stop()
        mark = ("✓ ", "green") if succeeded else ("✗ ", "red")
        self.show(Text.assemble(mark, label, (f"  {elapsed_s:.1f} s", "dim")))


def make_display(verbose: bool = False) -> PlainDisplay:
    is_live = sys.stdout.isatty() and os.environ.get("TERM") != "dumb" and not verbose
    return TerminalDisplay() if is_live else PlainDisplay()
