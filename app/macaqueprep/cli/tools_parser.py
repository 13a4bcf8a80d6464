"""The arguments of `macaqueprep-tools`."""

from pathlib import Path
from typing import Any

from macaqueprep.cli.parser import Parser, add_flag
from macaqueprep.settings.flags import FLAGS
from macaqueprep.version import __version__

_SPACES = "func, T1w, Stereotaxic, an aligned scan's name, or a template's name"


def build_tools_parser() -> Parser:
    parser = Parser(prog="macaqueprep-tools", description="Helpers around macaqueprep.")
    parser.add_argument("--version", action="version", version=f"macaqueprep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        ("demo", "simulate an animal and process it, or write a tutorial's data", _demo),
        ("fetch", "download NMT and its atlases into TemplateFlow's cache", lambda _: None),
        ("warp", "carry an image or a table of points from one space to another", _warp),
        ("whereami", "name a point or a mask by every atlas", _whereami),
        ("align", "put a later MRI or CT of an animal onto its anatomy", _align),
        ("target", "find the grid hole and the depth for a target, or the reverse", _target),
        ("plot", "draw a map, a matrix or a table of regions as SVG, PDF or PNG", _plot),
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


def _align(parser: Any) -> None:
    parser.add_argument("derivatives", type=Path, help="macaqueprep's output folder")
    parser.add_argument("scan", type=Path, help="a T1w, a T2w or a CT, as NIfTI")
    parser.add_argument("--name", required=True, help="the name of its space, such as grid1")
    parser.add_argument(
        "--ct", action="store_true", help="it is a CT (default: if it is in Hounsfield units)"
    )
    parser.add_argument(
        "--voxel-scale",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="multiply the voxel size in its header by this factor",
    )
    parser.add_argument("--replace", action="store_true", help="take the name from another scan")
    _add_animal_flags(parser)


def _target(parser: Any) -> None:
    add = parser.add_argument
    add("derivatives", type=Path, help="macaqueprep's output folder")
    aim = parser.add_mutually_exclusive_group(required=True).add_argument
    aim("--region", metavar="NAME", help="aim at a region of one side, such as MT_L or D99:MT_L")
    aim("--peak", type=Path, metavar="TSV", help="aim at a row of a table of clusters or peaks")
    aim("--point", type=float, nargs=3, metavar=("X", "Y", "Z"), help="aim at a point, in RAS mm")
    aim(
        "--holes",
        type=Path,
        metavar="TSV",
        help="the reverse: find the places of a table's hole_x, hole_y and depth_mm",
    )
    add("--row", type=int, default=1, metavar="N", help="the row of --peak (default: the first)")
    add("--space", metavar="SPACE", help=f"the space of --point: {_SPACES}")
    add("--coordinates", metavar="RAS|AFNI", help="how --point was read off an oblique scan")
    way = parser.add_mutually_exclusive_group().add_argument
    way("--chamber", type=Path, metavar="TOML", help="the file that describes the chamber")
    way(
        "--angle",
        type=float,
        nargs=2,
        metavar=("RIGHT", "FRONT"),
        help="without a chamber: the degrees by which the track's top leans (default: 0 0)",
    )
    add("--output", type=Path, metavar="PREFIX", help="also write the tables and a figure")
    add("--map", type=Path, metavar="IMAGE", help="a map for the figure (default: that of --peak)")
    add("--format", choices=["png", "svg", "pdf"], default="png", help="the figure's format")
    _add_animal_flags(parser)


def _plot(parser: Any) -> None:
    add = parser.add_argument
    add("input", type=Path, help="a map or a table, where it lies in the output folder")
    add("output", type=Path, help="the file to write: .svg, .pdf or .png")
    add(
        "--view",
        choices=["ortho", "axial", "coronal", "sagittal", "inflated", "flat"],
        help="how a map is shown (default: ortho for a volume, and inflated on the mesh)",
    )
    add("--space", help="draw slices in Stereotaxic space or in a template (default: the map's)")
    add(
        "--cuts",
        type=float,
        nargs="+",
        default=(),
        metavar="MM",
        help="the places of the slices (default: through the strongest parts)",
    )
    add(
        "--threshold",
        type=float,
        metavar="VALUE",
        help="show values of at least this size (default: what passed the map's own test)",
    )
    add(
        "--range",
        type=float,
        nargs=2,
        default=(),
        metavar=("LOW", "HIGH"),
        help="the ends of the colour bar",
    )
    add(
        "--borders",
        metavar="ATLAS[:LEVEL]",
        help="whose borders to draw, or none (default: CHARM:3)",
    )
    add(
        "--regions",
        nargs="+",
        default=(),
        metavar="NAME",
        help="the regions of a table to draw (default: those with the clearest effects)",
    )
    add("--title", help="the figure's title")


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
