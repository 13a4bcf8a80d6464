"""The `macaqueprep-tools` command."""

import argparse
import shlex
import sys
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from macaqueprep.cli.exit_status import PROCESSED, SOME_FAILED, exit_status_of
from macaqueprep.cli.main import ensure_scratch, process
from macaqueprep.cli.tools_parser import build_tools_parser
from macaqueprep.errors import UsageError
from macaqueprep.progress import Progress, Work
from macaqueprep.settings.flags import (
    Settings,
    TemplateOptions,
    offline_from_environment,
    template_dir_from_environment,
)
from macaqueprep.settings.resources import usable_cpus

if TYPE_CHECKING:
    from macaqueprep.derivatives.animal_spaces import AnimalSpaces
    from macaqueprep.records.quality import TemplateCopy


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_tools_parser().parse_args(argv)
    if "template_dir" in arguments:
        arguments.template_dir = arguments.template_dir or template_dir_from_environment()
        arguments.offline = arguments.offline or offline_from_environment()
    commands = {
        "demo": _demo,
        "fetch": _fetch,
        "warp": _warp,
        "whereami": _whereami,
        "align": _align,
        "target": _target,
        "plot": _plot,
        "resample": _resample,
        "template": _template,
    }
    return exit_status_of(lambda: commands[arguments.command](arguments))


def _demo(arguments: argparse.Namespace) -> int:
    from macaqueprep.cli.display import make_display
    from macaqueprep.derivatives.provenance import equivalent_command
    from macaqueprep.pipeline.tools.demo import prepare_demo
    from macaqueprep.pipeline.tools.tutorials import write_tutorial

    display = make_display()
    ensure_scratch(arguments.folder)
    if arguments.tutorial:
        write_tutorial(arguments.tutorial, arguments.folder, display)
        return PROCESSED
    settings = prepare_demo(arguments.folder, arguments.template_dir, arguments.offline, display)
    command = equivalent_command(settings, "participant")
    display.say(f"Running: {command}")
    return process(settings, display, command)


def _fetch(arguments: argparse.Namespace) -> int:
    from macaqueprep.cli.display import make_display
    from macaqueprep.templates.loading import load_template, locate_with_any_meshes

    display = make_display()
    with display.step("fetch NMT"):
        files = locate_with_any_meshes(None, offline_from_environment())
    for remark in files.remarks:
        display.say(f"warn: {remark}")
    with display.step("check its files"):
        template = load_template(files)
    size_mm = template.grid.voxel_size_mm.min()
    display.say(f"{template.space} at {size_mm:g} mm is ready in {files.head.parent}.")
    return PROCESSED


def _warp(arguments: argparse.Namespace) -> int:
    from macaqueprep.pipeline.tools.warp import warp_file

    if arguments.voxel_size is not None and not 0.1 <= arguments.voxel_size <= 10:
        raise UsageError(f"--voxel-size is {arguments.voxel_size:g}. Give 0.1 to 10 mm.")
    spaces = (arguments.start, arguments.end)
    given = (arguments.input, arguments.output, _animal(arguments, spaces), spaces)
    return _printed(warp_file(*given, arguments.interpolation, arguments.voxel_size))


def _align(arguments: argparse.Namespace) -> int:
    from macaqueprep.pipeline.tools.align import align_scan

    if not 0.001 <= arguments.voxel_scale <= 1000:
        raise UsageError(f"--voxel-scale is {arguments.voxel_scale:g}. Give a factor such as 0.5.")
    choices = (arguments.name, arguments.ct, arguments.voxel_scale, arguments.replace)
    animal = _animal(arguments, ["T1w"])
    return _printed(align_scan(animal, arguments.scan, *choices, min(usable_cpus(), 4)))


def _target(arguments: argparse.Namespace) -> int:
    from macaqueprep.dataset.chamber_file import read_chamber_file
    from macaqueprep.pipeline.tools.target import Planner, write_plan
    from macaqueprep.pipeline.tools.track_figure import draw_track

    chamber, prefix = arguments.chamber, arguments.output
    if bool(arguments.point) != bool(arguments.space):
        raise UsageError("--point and --space go together.")
    if arguments.holes and not chamber:
        raise UsageError("--holes needs --chamber.")
    if arguments.map and not prefix:
        raise UsageError("--map needs --output, for the figure.")
    of_chamber = read_chamber_file(chamber).space if chamber else "T1w"
    animal = _animal(arguments, ["T1w", of_chamber, arguments.space or "T1w"])
    planner = Planner(animal)
    mounted, written = chamber and planner.mounted(chamber), []
    if arguments.holes:
        plan = planner.sites(arguments.holes, mounted)
    else:
        if arguments.point:
            target = planner.at_point(arguments.point, arguments.space, arguments.coordinates)
        elif arguments.peak:
            target = planner.at_peak(arguments.peak, arguments.row)
        else:
            target = planner.at_region(arguments.region)
        mounted = mounted or planner.entry_for(target, arguments.angle or (0, 0))
        target = planner.within_reach(target, mounted)
        plan = planner.plan(target, mounted)
        if prefix:
            written.append(Path(f"{prefix}_track.{arguments.format}"))
            shown = replace(target, map_path=arguments.map or target.map_path)
            draw_track(animal, shown, mounted, plan, written[0])
    written += write_plan(plan, prefix, arguments.holes) if prefix else ()
    return _printed([*plan.lines(), *(f"Wrote {path}." for path in written)])


def _plot(arguments: argparse.Namespace) -> int:
    from macaqueprep.pipeline.tools.plot import PlotOptions, plot_file

    options = PlotOptions(**{own.name: getattr(arguments, own.name) for own in fields(PlotOptions)})
    return _printed(plot_file(arguments.input, arguments.output, options))


def _printed(lines: Iterable[str | Path]) -> int:
    for line in lines:
        print(line)
    return PROCESSED


def _animal(arguments: argparse.Namespace, spaces: Sequence[str]) -> "AnimalSpaces":
    from macaqueprep.derivatives.animal_spaces import AnimalSpaces

    chosen = (arguments.participant_label, arguments.session_label, arguments.run)
    animal = AnimalSpaces(arguments.derivatives, *chosen, spaces)
    _link_templates(arguments, animal.record.template)
    return animal


def _link_templates(arguments: argparse.Namespace, copy: "TemplateCopy") -> None:
    if not arguments.other_template:
        return
    from macaqueprep.execution.locks import locked
    from macaqueprep.pipeline.other_templates import link_for_tools

    progress = _ToStandardError()
    with locked(arguments.derivatives, "dataset", progress):
        link_for_tools(arguments.derivatives, copy, arguments.other_template, progress)


class _ToStandardError(Progress):
    """Standard output may be JSON that a program reads."""

    def say(self, message: str) -> None:
        print(message, file=sys.stderr)


def _whereami(arguments: argparse.Namespace) -> int:
    from macaqueprep.pipeline.tools.whereami import Locator
    from macaqueprep.templates.loading import locate_template

    root, atlases = arguments.derivatives, arguments.atlas or ()
    if bool(arguments.point) == bool(arguments.mask):
        raise UsageError("Give either a point, as X Y Z, or --mask.")
    if root and not arguments.space:
        raise UsageError("With --derivatives, say which --space the point or mask is in.")
    if root:
        animal = _animal(arguments, [arguments.space])
        if arguments.mask:
            animal.require_in(arguments.mask, animal.space(arguments.space))
        locator = Locator.in_animal(animal, arguments.space, atlases)
    else:
        files = locate_template(arguments.template_dir, arguments.offline)
        names = ["template", files.space.lower(), *["nmt"] * files.space.startswith("NMT")]
        needs_folder = arguments.participant_label or arguments.other_template
        if needs_folder or (arguments.space or "template").lower() not in names:
            raise UsageError(f"The template is {files.space}. Other spaces need --derivatives.")
        locator = Locator.in_template(files, atlases)
    answer = (
        locator.mask(arguments.mask)
        if arguments.mask
        else locator.point(arguments.point, arguments.radius)
    )
    print(answer.as_json() if arguments.json else answer.as_table())
    for remark in locator.remarks:
        print(remark, file=sys.stderr)
    if answer.table.empty:
        print(
            "No region is there. Coordinates are RAS; AFNI shows x and y negated.", file=sys.stderr
        )
    return PROCESSED


def _resample(arguments: argparse.Namespace) -> int:
    from macaqueprep.pipeline.tools.yerkes import resample_files

    return _printed(resample_files(arguments.files, arguments.spheres, arguments.output_dir))


def _template(arguments: argparse.Namespace) -> int:
    from macaqueprep.cli.display import make_display
    from macaqueprep.execution.worker import Worker

    names = ("participant_label", "voxel_scale", "nprocs", "template_dir", "offline")
    settings = Settings(
        arguments.bids_dir, arguments.output_dir, **{n: getattr(arguments, n) for n in names}
    )
    ensure_scratch(settings.output_dir.parent)
    display = make_display()
    function = "macaqueprep.pipeline.tools.study_template:make_study_template"
    with Worker(None) as worker:
        left_out = worker.call(
            function,
            settings,
            TemplateOptions(arguments.name, arguments.iterations, arguments.symmetric),
            work=Work(display, settings.n_threads),
        )
    display.say(
        "\n".join(
            [*left_out, f"Use it with: --template-dir {shlex.quote(str(settings.output_dir))}"]
        )
    )
    return SOME_FAILED if left_out else PROCESSED
