"""The arguments of `macaqueprep-tools`."""

from pathlib import Path
from typing import Any

from macaqueprep.cli.parser import Parser, add_flag
from macaqueprep.settings.flags import FLAGS
from macaqueprep.version import __version__

_SPACES = "func, T1w, Stereotaxic, or a template's name"


def build_tools_parser() -> Parser:
    parser = Parser(prog="macaqueprep-tools", description="Helpers around macaqueprep.")
    parser.add_argument("--version", action="version", version=f"macaqueprep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        ("demo", "simulate an animal, process it, and write its report", _demo),
        ("fetch", "download NMT and its atlases into TemplateFlow's cache", lambda _: None),
        ("warp", "carry an image or a table of points from one space to another", _warp),
        ("whereami", "name a point or a mask by every atlas", _whereami),
        ("template", "build an unbiased template from a study's T1w scans", _template),
    ):
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser


def _demo(parser: Any) -> None:
    folder = Path("macaqueprep-demo")
    parser.add_argument("folder", type=Path, nargs="?", default=folder, help=f"default: {folder}")
    _add_template_flags(parser)


def _add_template_flags(parser: Any) -> None:
    add_flag(parser, FLAGS["template_dir"])
    add_flag(parser, FLAGS["offline"])


def _add_animal_flags(parser: Any) -> None:
    parser.add_argument("--participant-label", metavar="LABEL", help="if there are several")
    parser.add_argument(
        "--session-label", metavar="LABEL", help="if that chooses the anatomy or run"
    )
    parser.add_argument("--run", metavar="ENTITIES", help="enough to tell it, as task-rest_run-2")
    add_flag(parser, FLAGS["other_template"])


def _warp(parser: Any) -> None:
    parser.add_argument("derivatives", type=Path, help="macaqueprep's output folder")
    parser.add_argument("input", type=Path, help="a NIfTI image, or a table with x, y and z in mm")
    parser.add_argument("output", type=Path, help=".nii, .nii.gz, .tsv or .csv")
    parser.add_argument("--from", dest="start", required=True, metavar="SPACE", help=_SPACES)
    parser.add_argument("--to", dest="end", required=True, metavar="SPACE", help="the same")
    _add_animal_flags(parser)
    parser.add_argument(
        "--interpolation",
        choices=["auto", "nearest", "linear", "cubic"],
        default="auto",
        help="default: nearest for a label map or a mask, and else linear",
    )
    parser.add_argument("--voxel-size", type=float, metavar="MM", help="default: the space's own")


def _whereami(parser: Any) -> None:
    parser.add_argument("point", nargs="*", metavar="X Y Z", help="mm to the right, front and top")
    parser.add_argument(
        "--mask", type=Path, metavar="IMAGE", help="name its nonzero voxels instead"
    )
    parser.add_argument(
        "--radius", type=float, default=3.0, metavar="MM", help="for nearby regions (default: 3)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, and not a table")
    parser.add_argument("--space", metavar="SPACE", help=f"{_SPACES} (the default)")
    parser.add_argument(
        "--derivatives",
        type=Path,
        metavar="DIR",
        help="macaqueprep's output folder, for an animal's own spaces",
    )
    _add_animal_flags(parser)
    _add_template_flags(parser)
    add_flag(parser, FLAGS["atlas"])


def _template(parser: Any) -> None:
    parser.add_argument("bids_dir", type=Path, help="the folder that holds sub-*/")
    parser.add_argument("output_dir", type=Path, help="a new folder for the template")
    parser.add_argument("--name", default="Study", help="its space- label (default: %(default)s)")
    parser.add_argument(
        "--iterations", type=int, default=4, metavar="N", help="default: %(default)s"
    )
    parser.add_argument("--symmetric", action="store_true", help="average with the mirror images")
    parser.add_argument(
        "--participant-label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="default: all",
    )
    parser.add_argument(
        "--voxel-scale",
        nargs="+",
        action="extend",
        default=[],
        metavar="FACTOR",
        help="as in macaqueprep",
    )
    parser.add_argument("--nprocs", type=int, metavar="N", help="threads (default: every core)")
    _add_template_flags(parser)
