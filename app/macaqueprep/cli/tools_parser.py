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
        ("demo", "simulate an animal and process it, or write a tutorial's data", _demo),
        ("fetch", "download NMT and its atlases into TemplateFlow's cache", lambda _: None),
        ("warp", "carry an image or a table of points from one space to another", _warp),
        ("whereami", "name a point or a mask by every atlas", _whereami),
        ("resample", "carry surface results to the 32k mesh of Yerkes19", _resample),
        ("template", "build an unbiased template from a study's T1w scans", _template),
    ):
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser


def _demo(parser: Any) -> None:
    folder = Path("macaqueprep-demo")
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=folder,
        help=f"the folder to write into (default: {folder})",
    )
    parser.add_argument(
        "--tutorial",
        choices=["awake", "rest", "study"],
        help="only write the simulated data and the template of this tutorial",
    )
    _add_template_flags(parser)


def _add_template_flags(parser: Any) -> None:
    add_flag(parser, FLAGS["template_dir"])
    add_flag(parser, FLAGS["offline"])


def _add_animal_flags(parser: Any) -> None:
    parser.add_argument(
        "--participant-label", metavar="LABEL", help="the animal, if the folder has several"
    )
    parser.add_argument(
        "--session-label",
        metavar="LABEL",
        help="the session, if it is needed to choose the anatomy or the run",
    )
    parser.add_argument(
        "--run",
        metavar="ENTITIES",
        help="enough of a run's name to choose it, such as task-rest_run-2",
    )
    add_flag(parser, FLAGS["other_template"])


def _warp(parser: Any) -> None:
    parser.add_argument("derivatives", type=Path, help="macaqueprep's output folder")
    parser.add_argument("input", type=Path, help="a NIfTI image, or a table with x, y and z in mm")
    parser.add_argument("output", type=Path, help="the file to write: .nii, .nii.gz, .tsv or .csv")
    parser.add_argument(
        "--from", dest="start", required=True, metavar="SPACE", help=f"the input's space: {_SPACES}"
    )
    parser.add_argument(
        "--to",
        dest="end",
        required=True,
        metavar="SPACE",
        help="the output's space, named like --from",
    )
    _add_animal_flags(parser)
    parser.add_argument(
        "--interpolation",
        choices=["auto", "nearest", "linear", "cubic"],
        default="auto",
        help="how an image is resampled (default: nearest for labels and masks, otherwise linear)",
    )
    parser.add_argument(
        "--voxel-size",
        type=float,
        metavar="MM",
        help="the output's voxel size (default: that of the space)",
    )


def _whereami(parser: Any) -> None:
    parser.add_argument(
        "point",
        nargs="*",
        metavar="X Y Z",
        help="a point in RAS: mm to the right, the front and the top",
    )
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="IMAGE",
        help="list the regions that this mask overlaps, in place of a point",
    )
    parser.add_argument(
        "--radius",
        type=float,
        default=3.0,
        metavar="MM",
        help="also list the regions within this distance (default: 3)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument(
        "--space", metavar="SPACE", help=f"the space of the point or mask: {_SPACES} (the default)"
    )
    parser.add_argument(
        "--derivatives",
        type=Path,
        metavar="DIR",
        help="macaqueprep's output folder, for an animal's own spaces",
    )
    _add_animal_flags(parser)
    _add_template_flags(parser)
    add_flag(parser, FLAGS["atlas"])


def _resample(parser: Any) -> None:
    parser.add_argument("spheres", type=Path, help="a folder with the spheres of RheMAP-Surf")
    parser.add_argument("output_dir", type=Path, help="the folder to write into")
    parser.add_argument(
        "files", type=Path, nargs="+", help="GIFTI or .dtseries.nii files on NMT's mesh"
    )


def _template(parser: Any) -> None:
    parser.add_argument("bids_dir", type=Path, help="the folder that holds sub-*/")
    parser.add_argument("output_dir", type=Path, help="a new folder for the template")
    parser.add_argument(
        "--name", default="Study", help="the template's name (default: %(default)s)"
    )
    parser.add_argument(
        "--iterations",
        type=int,
        default=4,
        metavar="N",
        help="the number of times that all animals are registered (default: %(default)s)",
    )
    parser.add_argument(
        "--symmetric", action="store_true", help="make it symmetric, by adding the mirror images"
    )
    parser.add_argument(
        "--participant-label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="use only these animals (default: all)",
    )
    parser.add_argument(
        "--voxel-scale",
        nargs="+",
        action="extend",
        default=[],
        metavar="FACTOR",
        help="multiply the voxel size in the headers by this factor",
    )
    parser.add_argument(
        "--nprocs", type=int, metavar="N", help="the number of cores to use (default: all)"
    )
    _add_template_flags(parser)
