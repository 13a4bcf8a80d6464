"""The arguments of `macaqueprep`. Flags that fMRIPrep has keep its spelling and meaning."""

import argparse
import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn, get_args

from macaqueprep.settings import (
    DEFAULT_ALPHA,
    DEFAULT_CENSOR_MOTION,
    DEFAULT_CENSOR_OUTLIERS,
    DEFAULT_JOBS,
    DEFAULT_RANDOM_SEED,
    DEFAULT_SMOOTHING_FWHM_MM,
    DEFAULT_SURFACE_FWHM_MM,
    FMRIPREP_IGNORABLES,
    FMRIPREP_SWITCH_VALUES,
    IGNORABLE_STEPS,
    AnatomicalReference,
    BatchSystem,
    ContrastAgent,
    Correction,
    DenoiseStrategy,
    DynamicDistortionMode,
    MotionRegressors,
    RegistrationEngine,
    RoiHemispheres,
    Settings,
)
from macaqueprep.version import __version__


class Parser(argparse.ArgumentParser):
    """Takes `--participant_label` for `--participant-label`, and so on. Takes no abbreviations,
    since a later flag could make one ambiguous."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        def with_hyphens(word: str) -> str:
            flag, equals, value = word.partition("=")
            return flag.replace("_", "-") + equals + value if word.startswith("--") else word

        def as_value(word: str) -> str:
            """argparse takes a coordinate such as -20,5,21 for a flag, unless it has a space."""
            return f" {word}" if re.match(r"-[0-9.]+,", word) else word

        words = sys.argv[1:] if args is None else args
        return super().parse_known_args([as_value(with_hyphens(word)) for word in words], namespace)


class _Misfit(Exception):
    """The words are no whole call."""


class _MainParser(Parser):
    """Also takes the value that fMRIPrep allows after some switches, as in `--cifti-output 91k`.

    With `nargs="?"`, argparse would take the BIDS folder for the value in `--cifti-output bids out
    participant`. So they stay switches, and a value is dropped where the call has no use for it.
    """

    _is_trying = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        bare = _without_switch_values(words)
        # A folder may be called `91k`.
        return super().parse_known_args(
            words if bare == words or self._fits(words) else bare, namespace
        )

    def error(self, message: str) -> NoReturn:
        if self._is_trying:
            raise _Misfit
        super().error(message)

    def _fits(self, words: list[str]) -> bool:
        self._is_trying = True
        try:
            _, unused = super().parse_known_args(words)
        except _Misfit:
            return False
        finally:
            self._is_trying = False
        return not unused


def _without_switch_values(words: list[str]) -> list[str]:
    def is_value(flag: str, value: str) -> bool:
        name = flag.removeprefix("--").replace("-", "_")
        return flag.startswith("--") and value in FMRIPREP_SWITCH_VALUES.get(name, ())

    kept = []
    for previous, word in zip(["", *words], words, strict=False):
        flag, _, value = word.partition("=")
        if not is_value(previous, word):
            kept.append(flag if is_value(flag, value) else word)
    return kept


def add_template_flags(group: Any) -> None:
    group.add_argument(
        "--template-dir",
        type=Path,
        metavar="DIR",
        help="an unpacked NMT v2 folder, or a template in TemplateFlow's naming "
        "(default: $MACAQUEPREP_TEMPLATE_DIR, else NMT from TemplateFlow)",
    )
    group.add_argument(
        "--offline",
        action="store_true",
        default=None,
        help="never download (also set by MACAQUEPREP_OFFLINE=1)",
    )


def add_atlas_flag(group: Any) -> None:
    group.add_argument(
        "--atlas",
        action="append",
        metavar="[NAME=]IMAGE",
        help="a further atlas in the template's space, named by a .tsv beside it; repeatable",
    )


def build_parser() -> Parser:
    parser = _MainParser(
        prog="macaqueprep",
        description="Take macaque MRI from a BIDS dataset to NMT v2 space, CHARM and SARM "
        "regions, and a report for each animal.",
        epilog="Exit status: 0 all processed; 1 a participant or run failed; "
        "2 the call or the dataset is unusable.",
    )
    parser.add_argument("bids_dir", type=Path, help="the folder that holds sub-*/, or site-*/")
    parser.add_argument("output_dir", type=Path, help="where derivatives and reports go")
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group"],
        help="process each animal, or sum up those already in output_dir",
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="TOML with flags, for all sites and for single ones",
    )
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}

    group = parser.add_argument_group("choosing scans")
    group.add_argument(
        "--site-label", **labels, help="in a folder of site-* folders (default: all)"
    )
    group.add_argument("--participant-label", **labels, help="with or without sub- (default: all)")
    group.add_argument(
        "--session-label", **labels, help="sessions whose runs to process; any may give the anatomy"
    )
    group.add_argument("-t", "--task-id", **labels, help="tasks whose runs to process")
    group.add_argument(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help='JSON that chooses scans by entity, such as {"t1w": {"run": [1, 2]}}',
    )
    group.add_argument("--anat-only", action="store_true", help="process no functional run")
    group.add_argument(
        "--dry-run", action="store_true", help="show what was found and what would be done"
    )
    group.add_argument(
        "--reports-only",
        action="store_true",
        help="process nothing, and rebuild this level's pages from output_dir",
    )
    add_template_flags(group := parser.add_argument_group("template"))
    add_atlas_flag(group)
    _add_anatomy_flags(parser.add_argument_group("anatomy"))

    group = parser.add_argument_group("processing")
    group.add_argument(
        "--registration-engine",
        choices=get_args(RegistrationEngine),
        help="what warps the anatomy to the template (default: greedy; ants is SyN, and slow)",
    )
    group.add_argument(
        "--voxel-scale",
        nargs="+",
        action="extend",
        metavar="[anat=|func=]FACTOR",
        help="multiply the voxel size in the headers, if it was faked",
    )
    group.add_argument(
        "--dummy-scans",
        type=int,
        metavar="N",
        help="leading frames that are not in the steady state (default: detected)",
    )
    group.add_argument(
        "--ignore",
        nargs="+",
        action="extend",
        choices=(*IGNORABLE_STEPS, *FMRIPREP_IGNORABLES),
        help=f"steps to skip; fMRIPrep's {', '.join(FMRIPREP_IGNORABLES)} have no effect",
    )
    group.add_argument(
        "--random-seed",
        type=int,
        metavar="N",
        help=f"for registration (default: {DEFAULT_RANDOM_SEED})",
    )

    _add_run_flags(parser.add_argument_group("functional runs"))
    _add_connectivity_flags(parser.add_argument_group("denoising and connectivity"))
    _add_task_flags(parser.add_argument_group("task statistics"))

    _add_cluster_flags(parser.add_argument_group("clusters"))

    group = parser.add_argument_group("resources and messages")
    group.add_argument(
        "--nprocs",
        "--nthreads",
        "--n-cpus",
        type=int,
        metavar="N",
        help="threads in all (default: every usable core)",
    )
    group.add_argument(
        "--omp-nthreads",
        type=int,
        metavar="N",
        help="threads for one participant (default: --nprocs, shared among participants)",
    )
    group.add_argument(
        "--mem",
        "--mem-mb",
        metavar="SIZE",
        help="memory in all, in megabytes or as 16G; with --cluster, for each job "
        "(default: what is allowed)",
    )
    group.add_argument(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="for temporary files, and the estimates that a second call reuses "
        "(default: OUTPUT_DIR/logs/resume)",
    )
    group.add_argument(
        "--skip-bids-validation",
        action="store_true",
        help="accepted for scripts written for other BIDS Apps; no validator is run on the input",
    )
    group.add_argument(
        "-v", "--verbose", action="count", default=0, help="show the log as it is written"
    )
    group.add_argument("--version", action="version", version=f"macaqueprep {__version__}")
    return parser


def _add_cluster_flags(group: Any) -> None:
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="a running Dask scheduler, or its scheduler file"
    )
    group.add_argument(
        "--cluster",
        choices=get_args(BatchSystem),
        help="start workers as jobs of this batch system",
    )
    group.add_argument(
        "--jobs", type=int, metavar="N", help=f"the most jobs at once (default: {DEFAULT_JOBS})"
    )
    group.add_argument(
        "--worker-image",
        type=Path,
        metavar="SIF",
        help="the Singularity image that those workers run in",
    )


def _add_anatomy_flags(group: Any) -> None:
    group.add_argument(
        "--subject-anatomical-reference",
        choices=get_args(AnatomicalReference),
        help="first-lex (the default) averages all scans; sessionwise is for growing animals",
    )
    group.add_argument("--denoise-anat", action="store_true", help="by non-local means; slow")
    for flag, meaning in (
        ("--brain-mask", "your own mask on the raw scan, or a folder of them"),
        ("--lesion-mask", "a lesion or implant that registration ignores, or a folder of them"),
    ):
        group.add_argument(flag, type=Path, metavar="PATH", help=meaning)
    group.add_argument(
        "--anat-init",
        metavar="START",
        help="where registration starts: search (the default), header, an ITK transform from the "
        "scan to the template, or a folder of them",
    )
    group.add_argument(
        "--roi-surfaces",
        action="store_true",
        help="write a mesh of each region, and an STL of the brain for printing",
    )
    group.add_argument("--volume-thickness", action="store_true", help="by DiReCT; slow")
    group.add_argument(
        "--surfaces",
        action="store_true",
        help="fit white and pial surfaces, measure thickness, and put each run on the mesh",
    )
    group.add_argument(
        "--surface-fwhm",
        type=float,
        metavar="MM",
        help=f"for the smoothed thickness maps (default: {DEFAULT_SURFACE_FWHM_MM:g})",
    )
    group.add_argument(
        "--cifti-output",
        action="store_true",
        help="also write each run's cortex and subcortex as CIFTI, on the template's mesh; implies "
        "--surfaces; fMRIPrep's 91k or 170k may follow, and changes nothing",
    )


def _add_run_flags(group: Any) -> None:
    group.add_argument(
        "--output-spaces",
        nargs="+",
        action="extend",
        metavar="SPACE",
        help="NMT31Sym (the default), NMT31Sym:res-1.5mm, T1w, func",
    )
    group.add_argument(
        "--dynamic-distortion",
        choices=get_args(DynamicDistortionMode),
        help="warp each frame along the phase-encode axis (default: auto, where the data show it)",
    )
    group.add_argument(
        "--use-syn-sdc",
        action="store_true",
        help="with no field map, correct static distortion by warping to the anatomy, and warn "
        "where that cannot be done; fMRIPrep's warn or error may follow, and changes nothing",
    )
    group.add_argument(
        "--contrast-agent",
        type=lambda text: "MION" if text.upper() == "MION" else text,
        choices=get_args(ContrastAgent),
        help="default: auto, from file names and sidecars",
    )
    group.add_argument(
        "--censor-motion",
        type=float,
        metavar="ENORM",
        help=f"censor both sides of a larger movement (default: {DEFAULT_CENSOR_MOTION})",
    )
    group.add_argument(
        "--censor-outliers",
        type=float,
        metavar="SHARE",
        help=f"censor a frame with more outliers (default: {DEFAULT_CENSOR_OUTLIERS})",
    )
    group.add_argument(
        "--coreg-init",
        metavar="START",
        help="where coregistration starts: search (the default), header, an ITK "
        "transform from boldref to T1w, or a folder of them",
    )


def _add_connectivity_flags(group: Any) -> None:
    group.add_argument(
        "--denoise-strategy",
        choices=get_args(DenoiseStrategy),
        help="afni (the default) is drift, motion and its derivatives; 24p adds their squares, "
        "acompcor components of white matter and CSF, gsr the global signal",
    )
    group.add_argument(
        "--motion-regressors",
        choices=get_args(MotionRegressors),
        help="in denoising and task models: auto (the default) lets motion take only as much "
        "signal as a movement of its size can cause; all regresses it in full; none leaves it out",
    )
    group.add_argument(
        "--band-pass",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="in hertz; costs many degrees of freedom (default: none)",
    )
    group.add_argument(
        "--write-denoised", action="store_true", help="write the smoothed, denoised series"
    )
    group.add_argument(
        "--smoothing-fwhm",
        type=float,
        metavar="MM",
        help=f"for voxel-wise results; 0 is none (default: {DEFAULT_SMOOTHING_FWHM_MM:g})",
    )
    group.add_argument(
        "--roi-hemispheres",
        choices=get_args(RoiHemispheres),
        help="a region's two sides (default: separate)",
    )
    group.add_argument(
        "--seed",
        action="append",
        metavar="[NAME=]SEED",
        help="a further seed map, from a region (V1_L, V1, D99:V4_R) or from X,Y,Z in template "
        "mm; repeatable",
    )


def _add_task_flags(group: Any) -> None:
    group.add_argument(
        "--glm",
        action="store_true",
        help="map each trial_type of events.tsv against baseline, and all of them by an F test",
    )
    group.add_argument(
        "--contrast",
        action="append",
        metavar="NAME=SUM",
        help="a further map, such as 'faceArea=faces - objects'; repeatable; implies --glm",
    )
    group.add_argument(
        "--correction",
        choices=get_args(Correction),
        help="for the number of voxels or regions tested (default: fdr)",
    )
    group.add_argument(
        "--alpha",
        type=float,
        metavar="RATE",
        help=f"the corrected error rate (default: {DEFAULT_ALPHA})",
    )


def settings_from(arguments: argparse.Namespace) -> Settings:
    given = {field.name: getattr(arguments, field.name) for field in fields(Settings)}
    return Settings(**{name: value for name, value in given.items() if value is not None})
