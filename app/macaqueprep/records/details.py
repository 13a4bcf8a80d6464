"""What was found in a scan, and done to it. The names are the keys of the quality record.

A field at its default is left out of the record, so most defaults stand for "not reached".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import msgspec
from msgspec import Struct

from macaqueprep.records.findings import Finding

Options = dict[str, Any]  # the choices that shaped a result, each under its flag or in words
Matrix = Sequence[Sequence[float]]  # 4 x 4, for points in RAS millimetres
CONNECTIVITY = "connectivity"
TASK_MAPS = "task maps"
RESTING_MAPS = "resting maps"
RETINOTOPY = "retinotopy"
SURFACES = "surfaces"
CHANGE = "change over time"
GROUP_MODEL = "group model"
# Runs that differ in one of these are another experiment, or the same scan a second time.
SEPARATING_ENTITIES = ("task", "acq", "ce", "rec")
SEED_OPAQUE_R = 0.3  # past it a seed map is drawn in full, as in AFNI, and its peaks are listed


class Judgement(Struct, frozen=True, omit_defaults=True):
    """The user's, on one scan."""

    decision: str  # accept, reject, or empty
    note: str
    covers: tuple[str, ...] | None = None  # the checks whose holds were accepted. None is all.

    def lifts(self, finding: Finding) -> bool:
        return self.decision == "accept" and (self.covers is None or finding.check in self.covers)

    def stated(self, finding: Finding) -> Finding:
        """As the user reads it, with what this decision means for its hold."""
        is_lifted = self.lifts(finding)
        return finding.stated(is_lifted, is_later=self.decision == "accept" and not is_lifted)


Review = Mapping[str, Judgement]  # one animal's, by the name of the scan


@dataclass(frozen=True)
class Orientation:
    position: str  # upright, sphinx or turned
    header_ras_is: str  # where the header's right, anterior and superior point in the animal
    tilt_deg: float  # what is left of the rotation after that


class SurfaceFit(Struct, frozen=True):
    fingerprint: str
    mesh: str  # a digest of the template's meshes
    used_t2w: bool


class DistortionOutcome(Struct, frozen=True, omit_defaults=True):
    """Of a run's static or per-frame distortion."""

    applied: bool
    why: str = ""
    method: str = ""
    axis: str = ""  # i, j or k


class ConditionSummary(Struct, frozen=True):
    n_events: int
    n_frames: int
    n_censored: int
    closest_regressor: str | None
    closest_correlation: float


class DesignSummary(Struct, frozen=True, omit_defaults=True):
    n_frames: int
    n_kept: int
    n_regressors: int
    degrees_of_freedom: int
    conditions: dict[str, ConditionSummary]
    regresses_all_motion: bool | None = None


class MapEntry(Struct, frozen=True, omit_defaults=True):
    """One statistical map, whose files all start with `prefix`."""

    label: str
    what: str
    prefix: str
    threshold_z: float
    correction: str
    degrees_of_freedom: float
    n_clusters: int
    is_f_test: bool = False  # or a conjunction: it has no effect. 0.1.0 did not mark its one.
    corrects_clusters: bool = False  # voxels past `threshold_z` count only in the listed clusters
    model_words: str = ""
    is_copy: bool = False  # of the map with the plain name, under the name of its model
    # Of an animal's contrast.
    variance_inflation: float | None = None
    weights: dict[str, float] = {}
    event_duration_s: float | None = None
    is_mean_of_lags: bool = False
    has_impulses: bool = False  # events with no duration
    parts: tuple[str, ...] = ()  # of a conjunction: the labels of its maps
    # Of 0.2.0's t test over an animal's runs.
    n_runs: int | None = None
    leads: bool | None = None
    # Of a group.
    model: str = ""
    n_subjects: int | None = None
    term: str = ""  # of a group model, in words
    units: str = "%"


class SurfaceMapEntry(Struct, frozen=True):
    """A map on the mesh. Its names are those after `hemi-`, without the extension."""

    title: str
    what: str
    values: str
    units: str
    passing: str | None  # 1 where the threshold is passed; None for a map with no test
    is_amount: bool = False  # it has no sign, and is coloured everywhere


class TableTestEntry(Struct, frozen=True):
    """A group model's tests of many regions or connections, in one table."""

    title: str
    file: str


class AmountEntry(Struct, frozen=True):
    """A map that is no test, such as ALFF."""

    label: str
    what: str
    units: str
    file: str
    acquisition: str = ""  # what it depends on, in words. Maps that differ in it are not compared.


class PositionEntry(Struct, frozen=True):
    """A retinotopic map, in the volume or on the mesh. Its names have no extension."""

    label: str
    values: str
    passing: str = ""  # over 0 where its test passes
    top_deg: float = 0.0  # the largest position that was shown


class SiteEffectsEntry(Struct, frozen=True):
    """How the sites differ in one table. The lists have an entry for each animal."""

    title: str
    file: str
    sites: Sequence[str]
    # On the two leading principal components, with and without the fitted effects of the sites.
    before: Sequence[Sequence[float]]
    after: Sequence[Sequence[float]]
    animals: Sequence[str] = ()


class SeedEntry(Struct, frozen=True):
    label: str
    what: str
    file: str


RunValues = dict[str, dict[str, float | str]]  # by run and column


class SessionModel(Struct, frozen=True, omit_defaults=True):
    """What `--session-model` asks of a result, and what the animal's tables said."""

    formula: str
    gain_region: str = ""  # empty if no gain is divided out
    gain_contrast: str = ""
    values: RunValues = {}
    why_unread: str = ""


class DrawnRegions(Struct, frozen=True, omit_defaults=True):
    """One image of `--regions`."""

    file: str
    digest: str = ""  # of its copy in the template
    tasks: Sequence[str] = ()  # for each region, the one whose runs defined it, if any
    drawn_on: str = ""  # the run, if it is in one's space
    fault: str = ""  # why it is not used


class Localiser(Struct, frozen=True, omit_defaults=True):
    """One `--localiser`, and what its result is made from."""

    task: str
    label: str
    radius_mm: float | None
    result: str  # its name
    runs: dict[str, str] = {}  # empty while that result is missing or outdated
    order: Sequence[str] = ()  # in which the runs are dealt to two halves
    options: Options = {}
    request: Any = None


class OwnRegions(Struct, frozen=True):
    drawn: Sequence[DrawnRegions]
    localisers: Sequence[Localiser]


class OwnRegionEntry(Struct, frozen=True):
    name: str
    what: str
    volume_mm3: float
    centre_mm: Sequence[float]


class FitEntry(Struct, frozen=True, omit_defaults=True):
    """What one kind of model made of one run. Runs are combined only if they share its options."""

    options: Options
    digest: str = ""  # of the stored fit, if there is one
    files: Sequence[str] = ()  # the names of the run's files that are this model's statistics
    findings: Sequence[Finding] = ()  # for the combined result, which is where they matter
    has_failed: bool = False  # it should have had a fit


class Details(Struct, kw_only=True, omit_defaults=True):
    ALWAYS_WRITTEN: ClassVar[tuple[str, ...]] = ()  # their defaults are true values too

    macaqueprep_version: str = ""  # of a run or a result; 0.1.0 did not write it
    review: Judgement | None = None
    is_rejected: bool = False
    is_held: bool = False  # for a fault, and the review has not decided on it
    earlier_command: str | None = None  # if it was kept from an earlier call
    inputs: dict[str, str] = {}  # a digest of each raw file of a scan, or each run of a result
    options: Options = {}
    why_outdated: str = ""  # a clause, if an input no longer holds
    lacks: Sequence[str] = ()  # the scans that belong in it, and that have come since
    analysis_key: str | None = None  # only 0.2.0 wrote it, in place of `options`


class ScanDetails(Details, kw_only=True):
    sources: Sequence[str] = ()  # the raw scans that were averaged, or the echoes
    changed_inputs: Sequence[str] = ()  # as the latest call that could check them found
    is_unchecked: bool = False  # its raw scans were absent at the latest call
    voxel_size_mm: Sequence[float] = ()
    voxel_scale: float = 1.0
    orientation: Orientation | None = None
    unwrapped_first_voxel: Sequence[int] = ()  # if wrap-around was rolled back
    fingerprint: str | None = None  # changes with its result
    image_digests: Sequence[str] = ()  # of its raw scans; a copy has the same
    surfaces: SurfaceFit | None = None


class OwnFrame(Struct, frozen=True):
    """A stereotaxic frame that was fitted to the user's landmarks."""

    landmarks: str  # what they were, in words
    to_native: Matrix
    residual_mm: float
    error_mm: float  # what their scatter leaves uncertain, on average over the brain


def describe_frame(frame: OwnFrame | None) -> str:
    if frame is None:
        return (
            "RAS, estimated from the brain: expect it to be about 2 mm from the frame of the "
            "animal's own ear bars."
        )
    return (
        f"RAS, from the animal's own {frame.landmarks}, with a residual of "
        f"{frame.residual_mm:g} mm. It is uncertain by about {frame.error_mm:g} mm in the brain."
    )


def frame_fields(frame: OwnFrame | None) -> dict[str, object]:
    """For the sidecar of a file in stereotaxic space."""
    return {"Frame": describe_frame(frame), "FrameToT1w": frame and [*map(list, frame.to_native)]}


class AnatomyDetails(ScanDetails, kw_only=True):
    ALWAYS_WRITTEN = ("session", "space_code", "voxel_scale")

    session: str | None = None  # None if it serves all sessions
    weighting: str = msgspec.field(default="", name="contrast")  # T1w or T2w
    space_code: int = 0  # NIfTI's
    background_quieted: bool = False
    denoised: bool | None = None
    manual_files: Sequence[str] = msgspec.field(default=(), name="aids")
    has_own_mask: bool | None = None
    has_found_lesion: bool = False
    tissue_edits: str = ""  # the name of the user's file
    upright_to_native: Matrix = ()
    frame: OwnFrame | None = None  # without one, the upright space is the stereotaxic one
    t1w_to_t2w: Matrix = ()
    t2w_voxel_size_mm: Sequence[float] = ()
    is_t2w_fine: bool = False  # enough to help with the mask, the tissues and the surfaces
    surface_fwhm_mm: float | None = None
    has_surface_doubts: bool = False


class RunDetails(ScanDetails, kw_only=True):
    ALWAYS_WRITTEN = ("anatomy_fingerprint", "voxel_scale", "slice_timing_why")

    anatomy: str | None = None  # the name of its record
    is_held_with_anatomy: bool = False
    anatomy_fingerprint: str | None = None  # None if the template stands in
    repetition_time_s: float | None = None
    frame_time_s: float | None = None  # after a frame's start, that its values stand for
    delay_time_s: float | None = None
    n_echoes: int = 0
    contrast_agent: str = ""  # MION or none
    contrast_agent_why: str = ""
    negative_contrast: bool | None = None
    is_sign_given: bool = False  # by --contrast-agent or NegativeContrast
    is_sign_unknown: bool = False  # so the run has no task model
    start: str = ""  # of the pose: search or given
    pose_from: str | None = None  # an earlier run of its session, whose search served for it
    coregistration_cost: str = ""  # tissues or mutual information
    dynamic_distortion: DistortionOutcome | None = None
    static_distortion: DistortionOutcome | None = None
    aligned_to: str | None = None  # an earlier run of its session
    are_sides_judged: bool | None = None
    despiked: bool | None = None
    slice_timing_corrected: bool | None = None
    slice_timing_why: str = ""
    analysis_space: str = ""  # like `space-NMT31Sym_`
    head_radius_mm: float | None = None
    censor_limits: dict[str, float] = {}  # by the column of the confounds
    denoising: str = ""
    motion_regressors: str | None = None
    frames_spent: dict[str, int] = {}
    is_denoised: bool | None = None  # None in 0.1.0, where every sound run was
    fits: dict[str, FitEntry] = {}  # by kind of model
    events_digest: str | None = None  # of the events as they were read; None if no model read them
    joint_findings: Sequence[Finding] = ()  # those of its findings that took several runs to find
    compared_with: dict[str, str | None] = {}  # other animals' anatomies: fingerprints by label
    duplicate_of: str | None = None  # the run that counts in its place
    recorded: Sequence[str] = ()  # the columns of its confounds that come from recordings
    named_columns: Sequence[str] = ()  # those that a flag names
    rhythms: Sequence[str] = ()  # cardiac and respiratory, if their phases were regressed out
    censor_rules: Sequence[str] = ()
    reject_rules: Sequence[str] = ()
    rejected_by_rule: str | None = None  # why
    n_single_trials: int | None = None


class ResultDetails(Details, kw_only=True):
    """What every kind of result has. A kind with more to tell has a class in `DETAILS_OF_KIND`."""

    ALWAYS_WRITTEN: ClassVar[tuple[str, ...]] = ("entities",)
    # Runs that differ in one of these entities go into different results.
    KEPT_APART: ClassVar[tuple[str, ...]] = SEPARATING_ENTITIES

    kind: str = ""
    entities: dict[str, str] = {}
    agent: str = ""  # MION or BOLD
    space: str = ""  # like `space-NMT31Sym_`
    smoothing_fwhm_mm: float | None = None
    roi_hemispheres: str = ""
    motion_regressors: str | None = None  # None in 0.1.0, which had no choice
    whole_fov: bool = False
    maps: Sequence[MapEntry] = ()
    surface_maps: Sequence[SurfaceMapEntry] = ()
    sessions: Sequence[str] = ()  # that were chosen for it; none stands for all
    # Of an animal.
    runs: dict[str, str] = {}  # those of its inputs that had a fit to give
    unchosen: Sequence[str] = ()  # runs of its name that its call passed over
    is_brief: bool = False  # a session's own, which no call named: it has no figures, and no group
    is_withdrawn: bool = False  # it has no files, and is made again once its runs allow
    request: Any = None  # what its kind needs to make it again, as JSON
    amounts: Sequence[AmountEntry] = ()
    stereotaxic_frame: OwnFrame | None = None  # that anatomy's, when the maps were carried
    stereotaxic_anatomy: str | None = None  # the record whose frame the maps are also in
    surface_anatomy: str | None = None  # the record whose cortex the mesh maps are drawn on
    session_model: SessionModel | None = None
    study_columns: RunValues | None = None  # as text, if it has a long table
    has_other_values: bool = False  # its tables no longer say what those two have
    gains: dict[str, float] = {}  # by session, if they were divided out
    own_regions: OwnRegions | None = None
    own_region_entries: Sequence[OwnRegionEntry] = ()  # a group's are the animals' means
    own_region_images: Sequence[str] = ()
    # Of a group.
    subjects: Sequence[str] = ()
    group_model: str = ""
    site_effects: Sequence[SiteEffectsEntry] = ()
    # Of a group model, or of a session model.
    alpha: float | None = None
    model_maps: Sequence[MapEntry] = ()
    model_tables: Sequence[TableTestEntry] = ()

    @property
    def volume_maps(self) -> list[MapEntry | SeedEntry]:
        """The tests and the seeds' maps."""
        return [*self.maps, *self.model_maps]

    @property
    def carried_maps(self) -> Sequence[MapEntry | SeedEntry | PositionEntry]:
        """Those that are also written in an animal's own space."""
        return self.volume_maps

    def has_task_of(self, run: str) -> bool:
        """A result that joins tasks has those of its inputs."""
        if "task" in self.KEPT_APART:
            return task_of(run) == self.entities.get("task")
        return task_of(run) in map(task_of, self.inputs)


def task_of(run: str) -> str | None:
    return next((part[5:] for part in run.split("_") if part.startswith("task-")), None)


class TaskDetails(ResultDetails, kw_only=True):
    ALWAYS_WRITTEN = ("entities", "maps")

    designs: dict[str, DesignSummary] = {}  # by run
    random_maps: Sequence[MapEntry] = ()
    task_model: dict[str, str] = {}  # by topic, what departs from the default model

    @property
    def volume_maps(self) -> list[MapEntry | SeedEntry]:
        return [*self.random_maps, *self.maps, *self.model_maps]


class ConnectivityDetails(ResultDetails, kw_only=True):
    denoising: str = ""
    seeds: Sequence[SeedEntry] = ()

    @property
    def volume_maps(self) -> list[MapEntry | SeedEntry]:
        return [*self.seeds, *self.model_maps]


class RetinotopyDetails(ResultDetails, kw_only=True):
    KEPT_APART = ("ce", "rec")  # wedges and rings, and their directions, often have other names

    positions: Sequence[PositionEntry] = ()
    flat_maps: Sequence[PositionEntry] = ()

    @property
    def carried_maps(self) -> Sequence[MapEntry | SeedEntry | PositionEntry]:
        return [*self.volume_maps, *self.positions]


# What a result keeps, so that it can be made again.
RESULT_CHOICES = (
    "sessions",
    "unchosen",
    "request",
    "session_model",
    "study_columns",
    "own_regions",
)
DETAILS_OF_KIND: dict[str, type[ResultDetails]] = {
    TASK_MAPS: TaskDetails,
    CONNECTIVITY: ConnectivityDetails,
    RETINOTOPY: RetinotopyDetails,
}


def result_details(kind: str, **values: Any) -> ResultDetails:
    return DETAILS_OF_KIND.get(kind, ResultDetails)(kind=kind, **values)


# Scans that differ in one of these are never pooled. Flags that state a fact about one scan, such
# as its contrast agent, its masks or its voxel size, are not among them.
ANATOMY_FLAGS = ("registration_engine", "denoise_anat")
RUN_FLAGS = (
    *("dummy_scans", "ignore", "dynamic_distortion", "use_syn_sdc", "whole_fov"),
    *("censor_motion", "censor_outliers", "censor_when", "reject_run_when", "fixation_window"),
)
_IGNORABLE_STEPS = {"fieldmaps", "slicetiming", "despike", "physio"}


def options_of(settings: Mapping[str, Any], names: Sequence[str]) -> Options:
    """These of the settings by their flags, in a form that order and spaces do not change."""
    options = {}
    for name in (name for name in names if name in settings):
        value = settings[name]
        if isinstance(value, list | tuple):
            words = {text.replace(" ", "") for text in value}
            value = sorted(words & _IGNORABLE_STEPS if name == "ignore" else words)
        options[f"--{name.replace('_', '-')}"] = value
    return options
