"""Everything a user can choose, in one frozen record that is passed down."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Literal, get_args

from macaqueprep.allowance import usable_cpus
from macaqueprep.errors import UsageError
from macaqueprep.output_spaces import parse_space

RegistrationEngine = Literal["greedy", "ants"]
DynamicDistortionMode = Literal["auto", "on", "off"]
ContrastAgent = Literal["auto", "none", "MION"]
DenoiseStrategy = Literal["afni", "24p", "acompcor", "gsr"]
MotionRegressors = Literal["auto", "all", "none"]
RoiHemispheres = Literal["separate", "joined"]
Correction = Literal["fdr", "bonferroni"]
AnatomicalReference = Literal["first-lex", "sessionwise"]
BatchSystem = Literal["slurm", "pbs", "sge", "lsf"]
IGNORABLE_STEPS = ("fieldmaps", "slicetiming", "despike")
# What fMRIPrep's calls may hold besides. `workflow/flag_notes.py` says what we do instead.
FMRIPREP_IGNORABLES = ("sbref", "t2w", "flair", "fmap-jacobian")
FMRIPREP_SWITCH_VALUES = {"cifti_output": ("91k", "170k"), "use_syn_sdc": ("warn", "error")}
DEFAULT_CENSOR_MOTION, DEFAULT_CENSOR_OUTLIERS = 0.2, 0.02  # AFNI's for macaques
DEFAULT_SMOOTHING_FWHM_MM = 2.0  # AFNI's for macaques
DEFAULT_SURFACE_FWHM_MM = 8.0  # CIVET's for macaques
DEFAULT_ALPHA = 0.05
DEFAULT_RANDOM_SEED = 1
DEFAULT_JOBS = 20  # as a courtesy to a shared cluster
_WIDEST_FWHM_MM = 20.0  # a third of the brain
_PATHS = ("bids_dir", "output_dir", "template_dir", "work_dir", "bids_filter_file")
_FILES = ("config", "worker_image")
_MASKS, _STARTS = ("brain_mask", "lesion_mask"), ("coreg_init", "anat_init")
_LISTS = ("ignore", "output_spaces", "seed", "contrast", "voxel_scale", "atlas")


def template_dir_from_environment() -> Path | None:
    folder = os.environ.get("MACAQUEPREP_TEMPLATE_DIR")
    return Path(folder) if folder else None


def offline_from_environment() -> bool:
    value = os.environ.get("MACAQUEPREP_OFFLINE", "")
    return value.strip().lower() not in ("", "0", "false", "no", "off")


@dataclass(frozen=True)
class Settings:
    """The options of one call. Each field is the command-line flag of the same name.

    Paths may be given as text, and a list of labels as one label. `cifti_output` and `use_syn_sdc`
    also take fMRIPrep's values, such as "91k" and "warn", each of which means True.
    """

    bids_dir: Path
    output_dir: Path
    _: KW_ONLY
    config: Path | None = None
    site_label: Sequence[str] = ()
    participant_label: Sequence[str] = ()
    session_label: Sequence[str] = ()
    task_id: Sequence[str] = ()
    bids_filter_file: Path | None = None
    voxel_scale: Sequence[str | float] = ()
    template_dir: Path | None = field(default_factory=template_dir_from_environment)
    offline: bool = field(default_factory=offline_from_environment)
    atlas: Sequence[str | Path] = ()
    anat_only: bool = False
    reports_only: bool = False
    subject_anatomical_reference: AnatomicalReference = "first-lex"
    denoise_anat: bool = False
    brain_mask: Path | None = None
    lesion_mask: Path | None = None
    anat_init: str | Path = "search"
    roi_surfaces: bool = False
    volume_thickness: bool = False
    surfaces: bool = False
    surface_fwhm: float = DEFAULT_SURFACE_FWHM_MM
    cifti_output: bool = False
    ignore: Sequence[str] = ()
    dummy_scans: int | None = None
    registration_engine: RegistrationEngine = "greedy"
    output_spaces: Sequence[str] = ()
    dynamic_distortion: DynamicDistortionMode = "auto"
    use_syn_sdc: bool = False
    contrast_agent: ContrastAgent = "auto"
    censor_motion: float = DEFAULT_CENSOR_MOTION
    censor_outliers: float = DEFAULT_CENSOR_OUTLIERS
    coreg_init: str | Path = "search"
    denoise_strategy: DenoiseStrategy = "afni"
    motion_regressors: MotionRegressors = "auto"
    band_pass: tuple[float, ...] | None = None
    write_denoised: bool = False
    smoothing_fwhm: float = DEFAULT_SMOOTHING_FWHM_MM
    roi_hemispheres: RoiHemispheres = "separate"
    seed: Sequence[str] = ()
    glm: bool = False
    contrast: Sequence[str] = ()
    correction: Correction = "fdr"
    alpha: float = DEFAULT_ALPHA
    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem: float | str | None = None
    scheduler: str | None = None
    cluster: BatchSystem | None = None
    jobs: int | None = None
    worker_image: Path | None = None
    work_dir: Path | None = None
    random_seed: int = DEFAULT_RANDOM_SEED

    def __post_init__(self) -> None:
        for name in (*_PATHS, *_FILES, *_MASKS):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, Path(path).expanduser().absolute())
        prefixes = {
            "site_label": "site-",
            "participant_label": "sub-",
            "session_label": "ses-",
            "task_id": "task-",
        }
        for name in (*prefixes, *_LISTS):
            given = getattr(self, name)
            labels = [given] if isinstance(given, str | int | float | Path) else given
            bare = (str(label).removeprefix(prefixes.get(name, "")) for label in labels)
            object.__setattr__(self, name, tuple(dict.fromkeys(bare)))
        for name in _STARTS:
            if (start := getattr(self, name)) not in ("search", "header"):
                object.__setattr__(self, name, Path(start).expanduser().absolute())
        if self.band_pass is not None:
            object.__setattr__(self, "band_pass", tuple(self.band_pass))
        for name in FMRIPREP_SWITCH_VALUES:
            object.__setattr__(self, name, _as_switch(name, getattr(self, name)))
        object.__setattr__(self, "glm", bool(self.glm or self.contrast))
        object.__setattr__(self, "surfaces", bool(self.surfaces or self.cifti_output))
        if self.mem is not None:
            object.__setattr__(self, "mem", _megabytes(self.mem))
        self._check()
        self._check_cluster()
        self._check_analysis()

    def _check(self) -> None:
        for name, least in (("dummy_scans", 0), ("nprocs", 1), ("omp_nthreads", 1), ("jobs", 1)):
            if (value := getattr(self, name)) is not None and value < least:
                raise UsageError(f"--{name.replace('_', '-')} is {value}. Give {least} or more.")
        if not 0 <= self.random_seed < 2**31 - 1:
            raise UsageError(f"--random-seed is {self.random_seed}. Give 0 to {2**31 - 2}.")
        if not 0 < self.censor_motion < math.inf:
            raise UsageError(f"--censor-motion is {self.censor_motion}. Give a number over 0.")
        if not 0 < self.censor_outliers <= 1:
            raise UsageError(
                f"--censor-outliers is {self.censor_outliers}. Give a share over 0, up to 1."
            )
        for name in (*_STARTS, *_MASKS, *_FILES):
            if isinstance(path := getattr(self, name), Path) and not path.exists():
                raise UsageError(
                    f"--{name.replace('_', '-')} {path} does not exist. Give a file or a folder."
                )
        voxel_scale_of(self, "anat")
        for space in self.output_spaces:
            parse_space(space)
        for flag, values, known in (
            ("--ignore", self.ignore, (*IGNORABLE_STEPS, *FMRIPREP_IGNORABLES)),
            ("--registration-engine", [self.registration_engine], get_args(RegistrationEngine)),
            ("--dynamic-distortion", [self.dynamic_distortion], get_args(DynamicDistortionMode)),
            ("--contrast-agent", [self.contrast_agent], get_args(ContrastAgent)),
            ("--denoise-strategy", [self.denoise_strategy], get_args(DenoiseStrategy)),
            ("--motion-regressors", [self.motion_regressors], get_args(MotionRegressors)),
            ("--roi-hemispheres", [self.roi_hemispheres], get_args(RoiHemispheres)),
            (
                "--subject-anatomical-reference",
                [self.subject_anatomical_reference],
                get_args(AnatomicalReference),
            ),
            ("--cluster", filter(None, [self.cluster]), get_args(BatchSystem)),
            ("--correction", [self.correction], get_args(Correction)),
        ):
            if unknown := [value for value in values if value not in known]:
                raise UsageError(f"{flag} does not know {unknown[0]!r}. Give {' or '.join(known)}.")

    def _check_cluster(self) -> None:
        if self.scheduler and self.cluster:
            raise UsageError("Give --scheduler for a cluster that runs, or --cluster to start one.")

    def _check_analysis(self) -> None:
        band = self.band_pass
        if band is not None and not (len(band) == 2 and 0 <= band[0] < band[1] < math.inf):
            raise UsageError(f"--band-pass is {band}. Give LOW HIGH in hertz, such as 0.01 0.1.")
        for flag, fwhm_mm in (("smoothing", self.smoothing_fwhm), ("surface", self.surface_fwhm)):
            if not 0 <= fwhm_mm <= _WIDEST_FWHM_MM:
                raise UsageError(f"--{flag}-fwhm is {fwhm_mm}. Give 0 to {_WIDEST_FWHM_MM:g} mm.")
        if not 0 < self.alpha <= 0.5:
            raise UsageError(f"--alpha is {self.alpha}. Give a rate over 0, up to 0.5.")
        if self.glm and self.anat_only:
            raise UsageError("--glm and --contrast need the runs that --anat-only leaves out.")
        if self.cifti_output and self.anat_only:
            raise UsageError("--cifti-output needs the runs that --anat-only leaves out.")

    @property
    def n_threads(self) -> int:
        """The threads that a participant may use if it runs alone."""
        total = self.nprocs or usable_cpus()
        return min(self.omp_nthreads or total, total)


def _as_switch(name: str, value: object) -> bool:
    known = FMRIPREP_SWITCH_VALUES[name]
    if isinstance(value, str) and value not in ("", *known):
        raise UsageError(
            f"--{name.replace('_', '-')} does not know {value!r}. Give {' or '.join(known)}."
        )
    return bool(value)


def _megabytes(size: float | str) -> float:
    match = re.fullmatch(r"([0-9]*\.?[0-9]+) ?([MGT]?)(?:I?B)?", str(size).upper())
    size_mb = float(match[1]) * 1024 ** "MGT".index(match[2] or "M") if match else 0
    if size_mb < 256:
        raise UsageError(f"--mem is {size}. Give megabytes, or a size such as 16G.")
    return size_mb


# These are no methods, since every name of `Settings` is public.


def has_slow_ants_step(settings: Settings) -> bool:
    """It changes how N4 rounds, so only options in the registration's key may count."""
    return settings.registration_engine == "ants" or settings.denoise_anat


def chooses_run(settings: Settings, entities: Mapping[str, str | None]) -> bool:
    filters = (("task", settings.task_id), ("ses", settings.session_label))
    return not settings.anat_only and all(not a or entities.get(key) in a for key, a in filters)


def voxel_scale_of(settings: Settings, kind: str) -> float:
    """The factor on the voxel size of `anat` or `func` scans."""
    factors = {}
    for text in map(str, settings.voxel_scale):
        named, _, number = text.rpartition("=")
        factors[named] = float(number) if re.fullmatch(r"[0-9]*\.?[0-9]+", number) else 0
        if named not in ("", "anat", "func") or not 0 < factors[named] <= 1000:
            raise UsageError(f"--voxel-scale is {text!r}. Give 0.5, anat=0.5 or func=0.5.")
    return factors.get(kind, factors.get("", 1.0))


@dataclass(frozen=True)
class TemplateOptions:
    """Those of `macaqueprep-tools template`."""

    name: str
    n_iterations: int
    is_symmetric: bool
