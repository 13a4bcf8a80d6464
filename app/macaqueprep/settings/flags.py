"""Everything a user can choose. Flags that fMRIPrep has keep its spelling and meaning."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, get_args

from macaqueprep.errors import UsageError
from macaqueprep.settings.declaration import Flag, Range, at_least, declared_flags
from macaqueprep.settings.expressions import parse_localiser, parse_rules, parse_terms
from macaqueprep.settings.output_spaces import parse_space
from macaqueprep.settings.resources import usable_cpus

RegistrationEngine = Literal["greedy", "ants"]
DynamicDistortionMode = Literal["auto", "on", "off"]
ContrastAgent = Literal["auto", "none", "MION"]
DenoiseStrategy = Literal["afni", "24p", "acompcor", "gsr"]
MotionRegressors = Literal["auto", "all", "none"]
RoiHemispheres = Literal["separate", "joined"]
Correction = Literal["fdr", "bonferroni", "none", "cluster"]
AnatomicalReference = Literal["first-lex", "sessionwise"]
CorrectionKind = Literal[
    "brain-mask", "lesion-mask", "tissue-edits", "landmarks", "anat-init", "coreg-init"
]
BatchSystem = Literal["slurm", "pbs", "sge", "lsf"]


DEFAULT_CENSOR_MOTION = 0.2  # AFNI's for macaques
DEFAULT_CENSOR_OUTLIERS = 0.02  # AFNI's for macaques
DEFAULT_RANDOM_SEED = 1
DEFAULT_JOBS = 20  # as a courtesy to a shared cluster
_OWN_IGNORABLES = ("fieldmaps", "slicetiming", "despike", "physio", "lesions")
_FMRIPREP_IGNORABLES = ("sbref", "t2w", "flair", "fmap-jacobian")  # see `fmriprep_notes.py`
RESPONSE_MODELS = ("auto", "mion", "block", "spm", "glover", "fir")
_STARTS = ("search", "header")
_FWHM = Range(lambda fwhm_mm: 0 <= fwhm_mm <= 20, "0 to 20 mm")  # a third of the brain
_RATE = Range(lambda rate: 0 < rate <= 0.5, "a rate over 0, up to 0.5")
_BAND = Range(
    lambda band: len(band) == 2 and 0 <= band[0] < band[1] < math.inf,
    "LOW HIGH in hertz, such as 0.01 0.1",
)

# The sections of `--help` and of the manual's table.
SCANS = "choosing scans"
TEMPLATE = "template"
ANATOMIES = "anatomy"
PROCESSING = "processing"
RUNS = "functional runs"
DENOISING = "denoising and connectivity"
BEHAVIOUR = "behaviour"
TASKS = "task statistics"
RETINOTOPY = "retinotopy"
OWN_REGIONS = "each animal's own regions"
INFERENCE = "inference"
CLUSTERS = "clusters"
RESOURCES = "resources and messages"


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
    config: Annotated[
        Path | None,
        Flag(
            SCANS,
            "Read flags from a TOML settings file, which can also give each site its own.",
            "FILE",
            see="usage.md#the-settings-file",
            must_exist=True,
            changes_results=False,
        ),
    ] = None
    site_label: Annotated[
        Sequence[str],
        Flag(
            SCANS,
            "Process only these site-* folders of a multi-site dataset such as PRIME-DE.",
            "LABEL",
            prefix="site-",
            is_call_wide=True,
            changes_results=False,
        ),
    ] = ()
    participant_label: Annotated[
        Sequence[str],
        Flag(
            SCANS,
            "Process only these animals. The prefix sub- is optional.",
            "LABEL",
            prefix="sub-",
            changes_results=False,
        ),
    ] = ()
    session_label: Annotated[
        Sequence[str],
        Flag(
            SCANS,
            "Process only the functional runs of these sessions. The anatomical scan may "
            "still come from any session.",
            "LABEL",
            prefix="ses-",
        ),
    ] = ()
    task_id: Annotated[
        Sequence[str],
        Flag(
            SCANS,
            "Process only the functional runs of these tasks.",
            "LABEL",
            aliases=("-t",),
            prefix="task-",
        ),
    ] = ()
    bids_filter_file: Annotated[
        Path | None,
        Flag(
            SCANS,
            'Choose scans with a JSON file as in fMRIPrep, such as {"t1w": {"run": [1, 2]}}.',
            "FILE",
        ),
    ] = None
    anat_only: Annotated[
        bool, Flag(SCANS, "Process only the anatomical scans, and no functional run.")
    ] = False
    reports_only: Annotated[
        bool,
        Flag(
            SCANS,
            "Process nothing, and rebuild the HTML reports from the output folder.",
            see="quality.md#the-reports",
            is_call_wide=True,
        ),
    ] = False
    template_dir: Annotated[
        Path | None,
        Flag(
            TEMPLATE,
            "Use the template in this folder: either AFNI's unpacked NMT v2, or a template in "
            "TemplateFlow's naming. Default: $MACAQUEPREP_TEMPLATE_DIR, or else NMT from "
            "TemplateFlow.",
            "DIR",
            see="templates.md",
            is_call_wide=True,
            changes_results=False,
        ),
    ] = field(default_factory=template_dir_from_environment)
    offline: Annotated[
        bool,
        Flag(
            TEMPLATE,
            "Never download anything. Setting MACAQUEPREP_OFFLINE=1 does the same.",
            is_call_wide=True,
            changes_results=False,
        ),
    ] = field(default_factory=offline_from_environment)
    atlas: Annotated[
        Sequence[str | Path],
        Flag(
            TEMPLATE,
            "Add an atlas of your own, as a label image in template space. A .tsv file beside "
            "it names its regions.",
            "[NAME=]IMAGE",
            see="templates.md#your-own-atlases",
            is_repeated=True,
            is_call_wide=True,
        ),
    ] = ()
    other_template: Annotated[
        Sequence[str | Path],
        Flag(
            TEMPLATE,
            "Add another standard space, such as D99 or Yerkes19, from its T1w image or its "
            "folder. It is registered to NMT once, and you can then use its name as an output "
            "space.",
            "[NAME=]PATH",
            see="templates.md#other-standard-spaces",
            is_repeated=True,
            is_call_wide=True,
        ),
    ] = ()
    subject_anatomical_reference: Annotated[
        AnatomicalReference,
        Flag(
            ANATOMIES,
            "Choose first-lex to make one anatomical reference from all sessions, or "
            "sessionwise to make one for each session of a growing animal.",
        ),
    ] = "first-lex"
    denoise_anat: Annotated[
        bool,
        Flag(
            ANATOMIES,
            "Denoise the anatomical scan by non-local means before it is registered. This is slow.",
        ),
    ] = False
    brain_mask: Annotated[
        Path | None,
        Flag(
            ANATOMIES,
            "Use your own brain mask, drawn on the raw anatomical scan. Give one file, or a "
            "folder with a file for each animal.",
            "PATH",
            see="anatomy.md#your-own-masks-and-orientation",
            must_exist=True,
        ),
    ] = None
    lesion_mask: Annotated[
        Path | None,
        Flag(
            ANATOMIES,
            "Use your own outline of a lesion or an implant. Give a mask drawn on the "
            "raw anatomical scan, or a folder of masks.",
            "PATH",
            must_exist=True,
        ),
    ] = None
    tissue_edits: Annotated[
        Path | None,
        Flag(
            ANATOMIES,
            "Correct the tissue segmentation and the surfaces with a label image that you "
            "painted (1 white matter, 2 grey matter, 3 neither). Give one file, or a folder "
            "of them.",
            "PATH",
            see="anatomy.md#edit-and-rerun",
            must_exist=True,
        ),
    ] = None
    landmarks: Annotated[
        Path | None,
        Flag(
            ANATOMIES,
            "Set the stereotaxic frame by a table of the ear canals and the orbits, or of "
            "markers. Give one file, or a folder of them.",
            "PATH",
            see="targeting.md#the-animals-own-frame",
            must_exist=True,
        ),
    ] = None
    anat_init: Annotated[
        str | Path,
        Flag(
            ANATOMIES,
            "Choose how the registration to the template starts. search finds the head's "
            "orientation from the image, and header trusts the file's header. You can also "
            "give an ITK transform from the scan to the template, or a folder of them.",
            "START",
            keywords=_STARTS,
            must_exist=True,
        ),
    ] = "search"
    forget: Annotated[
        Sequence[str],
        Flag(
            ANATOMIES,
            "Drop what earlier calls gave for the chosen scans: brain-mask, lesion-mask, "
            "tissue-edits, landmarks, anat-init, coreg-init or all. Until then, each is "
            "remembered.",
            "FLAG",
            see="usage.md#your-corrections-are-remembered",
            choices=(*get_args(CorrectionKind), "all"),
            parse=lambda text: text.replace("_", "-"),
        ),
    ] = ()
    roi_surfaces: Annotated[
        bool,
        Flag(
            ANATOMIES,
            "Write a surface mesh of each atlas region, and an STL file of the brain for 3D "
            "printing.",
        ),
    ] = False
    volume_thickness: Annotated[
        bool,
        Flag(
            ANATOMIES, "Measure cortical thickness in the volume with ANTs' DiReCT. This is slow."
        ),
    ] = False
    surfaces: Annotated[
        bool,
        Flag(
            ANATOMIES,
            "Reconstruct the white and pial surfaces, measure cortical thickness, and sample "
            "each run onto the surface.",
            see="surfaces.md",
            is_call_wide=True,
        ),
    ] = False
    surface_fwhm: Annotated[
        float,
        Flag(
            ANATOMIES,
            "Smooth the maps of thickness, area and volume along the surface with this FWHM.",
            "MM",
            allowed=_FWHM,
        ),
    ] = 8.0  # CIVET's for macaques
    cifti_output: Annotated[
        bool,
        Flag(
            ANATOMIES,
            "Also write each run as CIFTI, on the template's mesh. This implies --surfaces. "
            "fMRIPrep's values 91k and 170k are accepted, and change nothing.",
            see="migrating.md#from-fmriprep",
            keywords=("91k", "170k"),
            is_call_wide=True,
        ),
    ] = False
    freesurfer_output: Annotated[
        bool,
        Flag(
            ANATOMIES,
            "Also write a subject folder in FreeSurfer's formats. This implies --surfaces.",
            see="surfaces.md#other-tools",
            is_call_wide=True,
        ),
    ] = False
    registration_engine: Annotated[
        RegistrationEngine,
        Flag(
            PROCESSING,
            "Choose the program that warps the anatomy to the template. ants runs SyN, which "
            "gives a smoother warp and is much slower.",
        ),
    ] = "greedy"
    voxel_scale: Annotated[
        Sequence[str | float],
        Flag(
            PROCESSING,
            "Multiply the voxel size in the headers by this factor, if it was enlarged to "
            "suit human software. Outputs in native space then have the true size.",
            "[anat=|func=]FACTOR",
        ),
    ] = ()
    dummy_scans: Annotated[
        int | None,
        Flag(
            PROCESSING,
            "Censor this many frames at the start of each run, because they are not yet in "
            "the steady state. Default: they are detected.",
            "N",
            allowed=at_least(0),
        ),
    ] = None
    ignore: Annotated[
        Sequence[str],
        Flag(
            PROCESSING,
            "Skip these steps: fieldmaps, slicetiming, despike, physio (heartbeat and breathing), "
            "or the search for lesions. fMRIPrep's other values are accepted, and have no effect.",
            "STEP",
            choices=(*_OWN_IGNORABLES, *_FMRIPREP_IGNORABLES),
        ),
    ] = ()
    random_seed: Annotated[
        int,
        Flag(
            PROCESSING,
            "Seed the random sampling of the registrations with this number.",
            "N",
            allowed=Range(lambda seed: 0 <= seed < 2**31 - 1, f"0 to {2**31 - 2}"),
        ),
    ] = DEFAULT_RANDOM_SEED
    output_spaces: Annotated[
        Sequence[str],
        Flag(
            RUNS,
            "Write the preprocessed runs in these spaces: NMT31Sym (the default), "
            "NMT31Sym:res-1.5mm for voxels of 1.5 mm, T1w, func, or the name of an "
            "--other-template. Confounds and regions come from the first NMT space.",
            "SPACE",
        ),
    ] = ()
    dynamic_distortion: Annotated[
        DynamicDistortionMode,
        Flag(
            RUNS,
            "Correct the distortion that changes from frame to frame when an awake animal "
            "moves its body. auto corrects only the runs that show it.",
        ),
    ] = "auto"
    use_syn_sdc: Annotated[
        bool,
        Flag(
            RUNS,
            "Correct susceptibility distortion without a field map, by a stiff warp to the "
            "anatomy. It applies to runs that have no usable field map. fMRIPrep's values "
            "warn and error are accepted, and change nothing.",
            keywords=("warn", "error"),
        ),
    ] = False
    contrast_agent: Annotated[
        ContrastAgent,
        Flag(
            RUNS,
            "Say whether the runs were acquired with MION, which sets the shape and the sign "
            "of the task response. auto reads that from the sidecars and the file names.",
            see="inputs.md#the-sign-of-the-response",
            parse=lambda text: "MION" if text.upper() == "MION" else text,
        ),
    ] = "auto"
    censor_motion: Annotated[
        float,
        Flag(
            RUNS,
            "Censor the frames before and after a head movement that is larger than this. The "
            "measure is AFNI's enorm, in mm and degrees.",
            "ENORM",
            see="analysis.md#censoring",
            allowed=Range(lambda enorm: 0 < enorm < math.inf, "a number over 0"),
        ),
    ] = DEFAULT_CENSOR_MOTION
    censor_outliers: Annotated[
        float,
        Flag(
            RUNS,
            "Censor each frame in which more than this share of the brain's voxels are "
            "outliers. A value of 1 turns that off.",
            "SHARE",
            allowed=Range(lambda share: 0 < share <= 1, "a share over 0, up to 1"),
        ),
    ] = DEFAULT_CENSOR_OUTLIERS
    coreg_init: Annotated[
        str | Path,
        Flag(
            RUNS,
            "Choose how the coregistration of a run to the anatomy starts. search finds the "
            "head's orientation from the image, and header trusts the files' headers. You can "
            "also give an ITK transform from the boldref to the T1w, or a folder of them.",
            "START",
            see="troubleshooting.md#coregistration",
            keywords=_STARTS,
            must_exist=True,
        ),
    ] = "search"
    denoise_strategy: Annotated[
        DenoiseStrategy,
        Flag(
            DENOISING,
            "Choose the nuisance regressors for connectivity. afni has drift, the motion "
            "parameters and their derivatives. 24p adds their squares, acompcor adds "
            "components of white matter and CSF, and gsr adds the global signal.",
            see="analysis.md#denoising",
        ),
    ] = "afni"
    motion_regressors: Annotated[
        MotionRegressors,
        Flag(
            DENOISING,
            "Choose how motion is regressed in denoising and in task models. auto lets motion "
            "remove only as much signal as a movement of its size can cause. all regresses "
            "it in full, as AFNI does, and none leaves it out.",
            see="analysis.md#motion-regressors",
        ),
    ] = "auto"
    band_pass: Annotated[
        tuple[float, ...] | None,
        Flag(
            DENOISING,
            "Band-pass filter the data for connectivity and for the denoised series, with "
            "limits in hertz. This costs many degrees of freedom.",
            ("LOW", "HIGH"),
            allowed=_BAND,
        ),
    ] = None
    resting_maps: Annotated[
        bool,
        Flag(
            DENOISING,
            "Also map ALFF, fALFF, ReHo and voxel-mirrored homotopic connectivity.",
            see="analysis.md#resting-maps",
        ),
    ] = False
    write_denoised: Annotated[
        bool,
        Flag(
            DENOISING,
            "Also write each run smoothed and denoised: as a 4D image, on the mesh with "
            "--surfaces, and as CIFTI with --cifti-output.",
        ),
    ] = False
    smoothing_fwhm: Annotated[
        float,
        Flag(
            DENOISING,
            "Smooth seed maps, task maps and the denoised series with this FWHM, or not at "
            "all if it is 0. Region time series are never smoothed.",
            "MM",
            allowed=_FWHM,
        ),
    ] = 2.0  # AFNI's for macaques
    roi_hemispheres: Annotated[
        RoiHemispheres,
        Flag(
            DENOISING,
            "Keep the two sides of each region separate, as V1_L and V1_R, or join them as V1.",
        ),
    ] = "separate"
    joint_matrix: Annotated[
        Sequence[str],
        Flag(
            DENOISING,
            "The levels that one further matrix joins, or none. By default, CHARM:3 and SARM:2.",
            "ATLAS[:LEVEL]",
            see="analysis.md#cortex-with-subcortex",
        ),
    ] = ()
    seed: Annotated[
        Sequence[str],
        Flag(
            DENOISING,
            "Add a seed-based connectivity map, from an atlas region (V1_L, V1, D99:V4_R) or "
            "from the point X,Y,Z in template mm.",
            "[NAME=]SEED",
            see="analysis.md#connectivity",
            is_repeated=True,
            is_call_wide=True,
        ),
    ] = ()
    confound: Annotated[
        Sequence[str],
        Flag(
            BEHAVIOUR,
            "Also regress out these columns in task models and in denoising. They come from a "
            "recording beside the run, or from the confounds table.",
            "COLUMN",
            see="behaviour.md",
        ),
    ] = ()
    censor_when: Annotated[
        Sequence[str],
        Flag(BEHAVIOUR, "Censor the frames that meet a rule, such as 'fixation<0.5'.", "RULE"),
    ] = ()
    reject_run_when: Annotated[
        Sequence[str],
        Flag(
            BEHAVIOUR,
            "Leave out the runs whose mean meets a rule, such as 'fixation<0.85'.",
            "RULE",
        ),
    ] = ()
    fixation_window: Annotated[
        float,
        Flag(
            BEHAVIOUR,
            "Count gaze as fixation within a square whose side is this many degrees.",
            "DEGREES",
            see="behaviour.md#fixation",
            allowed=Range(lambda side: 0 < side < math.inf, "a size over 0"),
        ),
    ] = 2.0  # as Tasserie et al. (2020)
    fixation_centre: Annotated[
        tuple[float, ...] | None,
        Flag(
            BEHAVIOUR,
            "Centre the fixation window here, in degrees from the middle of the screen. "
            "Default: 0 0.",
            ("X", "Y"),
            allowed=Range(
                lambda place: len(place) == 2 and all(map(math.isfinite, place)),
                "X Y, such as 0 -3",
            ),
        ),
    ] = None
    glm: Annotated[
        bool,
        Flag(
            TASKS,
            "Fit a general linear model to each run. Each trial_type of events.tsv gets a map "
            "against baseline, and all of them together get an F test.",
            see="tasks.md",
            is_call_wide=True,
        ),
    ] = False
    contrast: Annotated[
        Sequence[str],
        Flag(
            TASKS,
            "Add a contrast between conditions, such as 'faceArea=faces - objects'. This "
            "implies --glm.",
            "NAME=SUM",
            is_repeated=True,
            is_call_wide=True,
        ),
    ] = ()
    f_contrast: Annotated[
        Sequence[str],
        Flag(
            TASKS,
            "Add an F test of several contrasts, such as 'kind=faces - objects; faces - "
            "places'. This implies --glm, as do all the flags below it in this group.",
            "NAME=SUMS",
            is_repeated=True,
            is_call_wide=True,
        ),
    ] = ()
    conjunction: Annotated[
        Sequence[str],
        Flag(
            TASKS,
            "Add a map of where several are all positive, such as 'selective=overObjects & "
            "overPlaces'. Each is the name of a --contrast or a condition.",
            "NAME=MAPS",
            is_repeated=True,
            is_call_wide=True,
            see="tasks.md#conjunctions",
        ),
    ] = ()
    baseline: Annotated[
        Sequence[str],
        Flag(
            TASKS,
            "Treat these trial types as rest, so that they get no regressor.",
            "NAME",
            is_call_wide=True,
        ),
    ] = ()
    nuisance_events: Annotated[
        Sequence[str],
        Flag(
            TASKS,
            "Model these trial types, such as reward, but make no map of them.",
            "NAME",
            see="tasks.md#rest-and-reward",
            is_call_wide=True,
        ),
    ] = ()
    hrf: Annotated[
        str | Path,
        Flag(
            TASKS,
            "Choose the haemodynamic response function: auto, mion, block, spm, glover, fir, "
            "or a table of your own.",
            "MODEL",
            see="tasks.md#response-models",
            keywords=RESPONSE_MODELS,
            must_exist=True,
            is_call_wide=True,
        ),
    ] = "auto"
    hrf_derivative: Annotated[
        bool, Flag(TASKS, "Also fit the temporal derivative of each response.", is_call_wide=True)
    ] = False
    fir_length: Annotated[
        float | None,
        Flag(
            TASKS,
            "Set how long after each onset the response is followed with --hrf fir. Default: "
            "the events' duration plus 20 s, or plus 40 s with MION.",
            "SECONDS",
            allowed=Range(lambda length_s: 0 < length_s <= 300, "up to 300 s"),
            is_call_wide=True,
        ),
    ] = None
    modulator: Annotated[
        Sequence[str],
        Flag(
            TASKS,
            "Use these columns of events.tsv as parametric modulators, and map the slope of "
            "the response on each.",
            "COLUMN",
            see="tasks.md#modulators",
            is_call_wide=True,
        ),
    ] = ()
    single_trial: Annotated[
        bool,
        Flag(
            TASKS,
            "Also estimate the response to each single event, as a map and as a row of region "
            "values.",
            see="tasks.md#single-trials",
            is_call_wide=True,
        ),
    ] = False
    retinotopy: Annotated[
        bool,
        Flag(
            RETINOTOPY,
            "Map polar angle and eccentricity, from the columns polar_angle and eccentricity of "
            "the events. With --surfaces, map the field sign too.",
            see="retinotopy.md",
        ),
    ] = False
    regions: Annotated[
        Path | None,
        Flag(
            OWN_REGIONS,
            "Measure these regions too, and use them as seeds. Give a folder of label images or "
            "masks, named like sub-01_space-T1w_label-ML_mask.nii.gz.",
            "PATH",
            see="studies.md#each-animals-own-regions",
            must_exist=True,
        ),
    ] = None
    localiser: Annotated[
        Sequence[str],
        Flag(
            OWN_REGIONS,
            "Make each animal's regions from the clusters of one task's map, as in "
            "faces:faceArea. Within that task, they are cross-validated.",
            "TASK:MAP",
            see="studies.md#regions-from-a-localiser",
            aliases=("--localizer",),
            is_repeated=True,
            is_call_wide=True,
        ),
    ] = ()
    localiser_radius: Annotated[
        float | None,
        Flag(
            OWN_REGIONS,
            "Use spheres of this radius at the localiser's peaks, in place of its clusters.",
            "MM",
            aliases=("--localizer-radius",),
            allowed=Range(lambda radius_mm: 0.5 <= radius_mm <= 15, "0.5 to 15 mm"),
            is_call_wide=True,
        ),
    ] = None
    correction: Annotated[
        Correction,
        Flag(
            INFERENCE,
            "Choose the correction for multiple comparisons. fdr controls the false discovery "
            "rate, none thresholds at --voxel-p, and cluster tests clusters by permuting "
            "runs or animals.",
            see="tasks.md#thresholds",
        ),
    ] = "fdr"
    alpha: Annotated[
        float,
        Flag(INFERENCE, "Set the error rate that the correction controls.", "RATE", allowed=_RATE),
    ] = 0.05
    voxel_p: Annotated[
        float,
        Flag(
            INFERENCE,
            "Set the uncorrected p that a voxel must pass with --correction none, or that "
            "forms the clusters with --correction cluster.",
            "P",
            allowed=_RATE,
        ),
    ] = 0.001
    whole_fov: Annotated[
        bool,
        Flag(
            INFERENCE,
            "Keep the field of view around the brain in the series and the maps, so that "
            "artefacts outside the brain can be seen.",
            see="tasks.md#the-whole-field-of-view",
        ),
    ] = False
    min_cluster_voxels: Annotated[
        int,
        Flag(
            INFERENCE,
            "List no cluster of fewer voxels, unless one of them passes Bonferroni's correction.",
            "N",
            allowed=at_least(1),
            see="tasks.md#clusters-and-peaks",
        ),
    ] = 5
    session_model: Annotated[
        str | None,
        Flag(
            INFERENCE,
            "Within each animal, test these columns of sessions.tsv and scans.tsv, as in "
            "'drug + week'.",
            "TERMS",
            see="studies.md#comparing-days",
        ),
    ] = None
    gain_region: Annotated[
        str | None,
        Flag(
            INFERENCE,
            "For --session-model, divide each day's task effects by its gain in this region. Name "
            "it as a --seed, or give brain.",
            "REGION",
            see="studies.md#the-gain-of-each-day",
        ),
    ] = None
    gain_contrast: Annotated[
        str | None,
        Flag(
            INFERENCE,
            "Measure that gain by this contrast, and not by the mean of the conditions.",
            "NAME",
            see="studies.md#the-gain-of-each-day",
        ),
    ] = None
    group_model: Annotated[
        str | None,
        Flag(
            INFERENCE,
            "At the group level, test these columns of participants.tsv and sessions.tsv, as in "
            "'age + group * time'.",
            "TERMS",
            see="studies.md#group-models",
            changes_results=False,
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        Flag(
            CLUSTERS,
            "Send the animals to a Dask cluster that is already running. Give its address or "
            "its scheduler file.",
            "ADDRESS",
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None
    cluster: Annotated[
        BatchSystem | None,
        Flag(
            CLUSTERS,
            "Process the animals in jobs of this batch system.",
            see="clusters.md#a-batch-system",
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None
    jobs: Annotated[
        int | None,
        Flag(
            CLUSTERS,
            f"Run at most this many cluster jobs at once. Default: {DEFAULT_JOBS}.",
            "N",
            allowed=at_least(1),
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None
    worker_image: Annotated[
        Path | None,
        Flag(
            CLUSTERS,
            "Run the cluster's jobs in this Singularity image.",
            "SIF",
            must_exist=True,
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None
    nprocs: Annotated[
        int | None,
        Flag(
            RESOURCES,
            "Use at most this many cores in total. Default: every core that the call may use.",
            "N",
            aliases=("--nthreads", "--n-cpus"),
            allowed=at_least(1),
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None
    omp_nthreads: Annotated[
        int | None,
        Flag(
            RESOURCES,
            "Use at most this many cores for one animal. Default: its share of --nprocs, or 2 "
            "with --cluster, or 1 with --scheduler.",
            "N",
            see="clusters.md#one-machine",
            allowed=at_least(1),
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None
    mem: Annotated[
        float | str | None,
        Flag(
            RESOURCES,
            "Use at most this much memory, in megabytes or written like 16G. Default: all that "
            "the call may use. With --cluster, it is the memory of each job, and the default "
            "follows from the largest animal.",
            "SIZE",
            aliases=("--mem-mb",),
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None
    work_dir: Annotated[
        Path | None,
        Flag(
            RESOURCES,
            "Keep temporary files here, and the intermediate results that a second call "
            "reuses. Default: OUTPUT_DIR/logs/resume.",
            "DIR",
            see="usage.md#a-second-call",
            aliases=("-w",),
            is_call_wide=True,
            changes_results=False,
        ),
    ] = None

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        store("bids_dir", Path(self.bids_dir).expanduser().absolute())
        store("output_dir", Path(self.output_dir).expanduser().absolute())
        for name, flag in FLAGS.items():
            store(name, flag.normalised(getattr(self, name)))
            flag.check(getattr(self, name))
        of_tasks = (flag for flag in FLAGS.values() if flag.section == TASKS)
        store("glm", any(getattr(self, flag.name) not in (None, flag.default) for flag in of_tasks))
        store("surfaces", bool(self.surfaces or self.cifti_output or self.freesurfer_output))
        if self.mem is not None:
            store("mem", _megabytes(self.mem))
        voxel_scale_of(self, "anat")
        for space in self.output_spaces:
            parse_space(space)
        parse_rules("--censor-when", self.censor_when)
        parse_rules("--reject-run-when", self.reject_run_when)
        if self.group_model is not None:
            parse_terms(self.group_model)
        if self.session_model is not None:
            parse_terms(self.session_model, "--session-model")
        labels = [parse_localiser(text)[1].lower() for text in self.localiser]
        if len(set(labels)) < len(labels):
            raise UsageError("Two --localiser maps have one name, which their regions would share.")
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.scheduler and self.cluster:
            raise UsageError("Give --scheduler for a cluster that runs, or --cluster to start one.")
        if (self.gain_region or self.gain_contrast) and not (self.session_model and self.glm):
            raise UsageError("--gain-region and --gain-contrast need --session-model and --glm.")
        if self.localiser_radius and not self.localiser:
            raise UsageError("--localiser-radius needs --localiser.")
        if (self.regions or self.localiser) and self.anat_only:
            raise UsageError("--regions and --localiser need the runs that --anat-only leaves out.")
        if (
            self.session_model
            and self.anat_only
            and self.subject_anatomical_reference != "sessionwise"
        ):
            raise UsageError(
                "--session-model needs runs, or --subject-anatomical-reference sessionwise."
            )
        if self.glm and self.anat_only:
            raise UsageError("--glm and --contrast need the runs that --anat-only leaves out.")
        if self.retinotopy and self.anat_only:
            raise UsageError("--retinotopy needs the runs that --anat-only leaves out.")
        if self.hrf == "fir" and (self.hrf_derivative or self.single_trial):
            raise UsageError(
                "--hrf fir assumes no shape, which --hrf-derivative and --single-trial need."
            )
        if self.cifti_output and self.anat_only:
            raise UsageError("--cifti-output needs the runs that --anat-only leaves out.")

    @property
    def n_threads(self) -> int:
        """The threads that a participant may use if it runs alone."""
        total = self.nprocs or usable_cpus()
        return min(self.omp_nthreads or total, total)


FLAGS = declared_flags(Settings)


def _megabytes(size: float | str) -> float:
    match = re.fullmatch(r"([0-9]*\.?[0-9]+) ?([MGT]?)(?:I?B)?", str(size).upper())
    size_mb = float(match[1]) * 1024 ** "MGT".index(match[2] or "M") if match else 0
    if size_mb < 256:
        raise UsageError(f"--mem is {size}. Give megabytes, or a size such as 16G.")
    return size_mb


# These are no methods, since every name of `Settings` is public.


def describe_correction(settings: Settings) -> str:
    return {
        "fdr": f"a false discovery rate of {settings.alpha:g}",
        "bonferroni": f"Bonferroni correction at {settings.alpha:g}",
        "none": f"an uncorrected p < {settings.voxel_p:g}",
        "cluster": f"clusters formed at p < {settings.voxel_p:g}, corrected by permutation at "
        f"{settings.alpha:g}",
    }[settings.correction]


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
