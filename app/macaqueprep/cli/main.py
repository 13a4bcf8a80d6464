"""The `macaqueprep` command. Scientific libraries load only once the arguments are sound."""

import argparse
import atexit
import logging
import os
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from macaqueprep.cli.exit_status import PROCESSED, SOME_FAILED, exit_status_of
from macaqueprep.cli.parser import build_parser, settings_from
from macaqueprep.errors import UsageError
from macaqueprep.settings.flags import Settings

if TYPE_CHECKING:
    from macaqueprep.cli.display import PlainDisplay

_DRY_RUN = "This was a dry run: nothing was written."


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    command = shlex.join(["macaqueprep", *(sys.argv[1:] if argv is None else argv)])
    return exit_status_of(lambda: _run(arguments, command))


def _run(arguments: argparse.Namespace, command: str) -> int:
    from macaqueprep.cli.display import make_display
    from macaqueprep.settings.config_file import read_config

    settings = settings_from(arguments)
    given = {
        name for name, value in vars(arguments).items() if value is not None and value is not False
    }
    settings = read_config(settings.config).applied_to(settings, given)
    # Typed out, the default says to drop a start that is remembered.
    searches = [n for n in ("anat_init", "coreg_init") if n in given]
    dropped = [n.replace("_", "-") for n in searches if getattr(settings, n) == "search"]
    settings = replace(settings, forget=(*settings.forget, *dropped))
    is_group = arguments.analysis_level == "group"
    if arguments.dry_run and settings.reports_only:
        raise UsageError("Give --dry-run or --reports-only, not both.")
    if arguments.dry_run:
        return _show_group_plan(settings) if is_group else _show_plan(settings)
    ensure_scratch(settings.output_dir)
    if arguments.verbose:
        handler = logging.StreamHandler()
        handler.setLevel(logging.DEBUG if arguments.verbose > 1 else logging.INFO)
        logging.getLogger("macaqueprep").addHandler(handler)
    level = _process_group if is_group else process
    return level(settings, make_display(verbose=arguments.verbose > 0), command)


def process(settings: Settings, display: "PlainDisplay", command: str) -> int:
    start_s = time.perf_counter()
    from macaqueprep.execution.worker import RUN_RECIPE, Worker

    with Worker(settings.work_dir) as worker:
        if _can_start_early(settings):
            worker.preload(RUN_RECIPE)
        from macaqueprep.execution.participant_level import run_with_progress

        results = run_with_progress(settings, display, command, worker)
    display.summarise(results, time.perf_counter() - start_s)
    return SOME_FAILED if any(result.verdict == "fail" for result in results) else PROCESSED


def _can_start_early(settings: Settings) -> bool:
    """On a spare core, the worker loads its libraries while the dataset is checked."""
    works_here = not (settings.reports_only or settings.cluster or settings.scheduler)
    folder = settings.work_dir
    has_folder = folder is None or (folder.is_dir() and os.access(folder, os.W_OK))
    return works_here and has_folder and settings.n_threads > 1


def _process_group(settings: Settings, display: "PlainDisplay", command: str) -> int:
    with display.step("load libraries"):
        from macaqueprep.execution.group_level import run_with_progress
    result = run_with_progress(settings, display, command)
    display.summarise_group(result)
    return SOME_FAILED if result.verdict == "fail" else PROCESSED


def _show_plan(settings: Settings) -> int:
    from macaqueprep.pipeline.dry_run import make_plan
    from macaqueprep.settings.fmriprep_notes import flag_notes

    plan = make_plan(settings)
    print(*flag_notes(settings), *plan.lines, "", _DRY_RUN, sep="\n", flush=True)
    if plan.template_problem:
        raise UsageError(plan.template_problem)
    return PROCESSED


def _show_group_plan(settings: Settings) -> int:
    from macaqueprep.execution.group_level import plan_group

    lines = plan_group(settings)
    print(*lines, "", _DRY_RUN, sep="\n")
    return PROCESSED


def ensure_scratch(output_dir: Path) -> None:
    """Somewhere for the libraries' temporary files and caches, in a read-only container too."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        tempfile.tempdir = os.environ["TMPDIR"] = _temporary_folder(output_dir / "logs")
    # matplotlib would find the same way out, but with a warning.
    if "MPLCONFIGDIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        os.environ["MPLCONFIGDIR"] = _temporary_folder(Path(tempfile.gettempdir()))


def _temporary_folder(parent: Path) -> str:
    parent.mkdir(parents=True, exist_ok=True)
    folder = tempfile.mkdtemp(prefix=".macaqueprep-", dir=parent)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
