"""What was found in a scan, and done to it. The names are the keys of the quality record.

A field at its default is left out of the record, so most defaults stand for "not reached".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import msgspec
from msgspec import Struct

from macaqueprep.records.findings import Finding

Matrix = Sequence[Sequence[float]]  # 4 x 4, for points in RAS millimetres
CONNECTIVITY = "connectivity"
TASK_MAPS = "task maps"
SURFACES = "surfaces"
GROUP_MODEL = "group model"
SEED_OPAQUE_R = 0.3  # past it a seed map is drawn in full, as in AFNI, and its peaks are listed


class Judgement(Struct, frozen=True, omit_defaults=True):
    """The user's, on one scan."""

    decision: str  # accept, reject, or empty
    note: str
    covers: tuple[str, ...] | None = None  # the checks whose holds were accepted. None is all.

    def lifts(self, finding: Finding) -> bool:
        is_covered = self.covers is None or finding.check in self.covers
        # A copy under another animal may come to light only at the group level.
        return self.decision == "accept" and (is_covered or finding.check == "duplicate")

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
    is_f_test: bool = False  # 0.1.0 had only one, and did not mark it
    corrects_clusters: bool = False  # voxels past `threshold_z` count only in the listed clusters
    # Of an animal's contrast.
    variance_inflation: float | None = None
    weights: dict[str, float] = {}
    event_duration_s: float | None = None
    is_mean_of_lags: bool = False
    # Of random effects over an animal's runs.
    n_runs: int | None = None
    leads: bool | None = None
    # Of a group.
    model: str = ""
    model_words: str = ""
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


class TableTestEntry(Struct, frozen=True):
    """A group model's tests of many regions or connections, in one table."""

    title: str
    file: str


class SeedEntry(Struct, frozen=True):
    label: str
    what: str
    file: str


class Details(Struct, kw_only=True, omit_defaults=True):
    ALWAYS_WRITTEN: ClassVar[tuple[str, ...]] = ()  # their defaults are true values too

    macaqueprep_version: str = ""  # of a run or a result; 0.1.0 did not write it
    review: Judgement | None = None
    is_rejected: bool = False
    is_held: bool = False  # for a fault, and the review has not decided on it
    earlier_command: str | None = None  # if it was kept from an earlier call


class ScanDetails(Details, kw_only=True):
    voxel_size_mm: Sequence[float] = ()
    voxel_scale: float = 1.0
    orientation: Orientation | None = None
    unwrapped_first_voxel: Sequence[int] = ()  # if wrap-around was rolled back
    fingerprint: str | None = None  # changes with its result
    image_digests: Sequence[str] = ()  # of its raw scans; a copy has the same
    surfaces: SurfaceFit | None = None


class AnatomyDetails(ScanDetails, kw_only=True):
    ALWAYS_WRITTEN = ("session", "space_code", "voxel_scale")

    session: str | None = None  # None if it serves all sessions
    weighting: str = msgspec.field(default="", name="contrast")  # T1w or T2w
    space_code: int = 0  # NIfTI's
    sources: Sequence[str] = ()  # the scans that were averaged
    background_quieted: bool = False
    denoised: bool | None = None
    manual_files: Sequence[str] = msgspec.field(default=(), name="aids")
    has_own_mask: bool | None = None
    tissue_edits: str = ""  # the name of the user's file
    upright_to_native: Matrix = ()
    t1w_to_t2w: Matrix = ()
    t2w_voxel_size_mm: Sequence[float] = ()
    surface_fwhm_mm: float | None = None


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
    analysis_key: str | None = None  # runs' own results can be combined only if they share it
    duplicate_of: str | None = None  # the run that counts in its place
    recorded: Sequence[str] = ()  # the columns of its confounds that come from recordings
    named_columns: Sequence[str] = ()  # those that a flag names
    censor_rules: Sequence[str] = ()
    reject_rules: Sequence[str] = ()
    rejected_by_rule: str | None = None  # why
    n_single_trials: int | None = None


class ResultDetails(Details, kw_only=True):
    ALWAYS_WRITTEN = ("entities",)

    kind: str = ""  # connectivity, task maps, surfaces or group model
    entities: dict[str, str] = {}
    agent: str = ""  # MION or BOLD
    runs: dict[str, str] = {}  # of an animal: the fingerprint of each run that it draws on
    subjects: Sequence[str] = ()  # of a group
    space: str = ""  # of a group
    analysis_key: str | None = None
    motion_regressors: str | None = None  # None in 0.1.0, which had no choice
    smoothing_fwhm_mm: float | None = None
    roi_hemispheres: str = ""
    denoising: str = ""
    seeds: Sequence[SeedEntry] = ()
    designs: dict[str, DesignSummary] = {}  # by run
    maps: Sequence[MapEntry] = ()
    random_maps: Sequence[MapEntry] = ()
    task_model: dict[str, str] = {}  # by topic, what departs from the default model
    whole_fov: bool = False
    stereotaxic_anatomy: str | None = None  # the record whose frame the maps are also in
    surface_anatomy: str | None = None  # the record whose cortex the mesh maps are drawn on
    surface_maps: Sequence[SurfaceMapEntry] = ()
    group_model: str = ""
    alpha: float | None = None  # of the group model
    model_maps: Sequence[MapEntry] = ()
    model_tables: Sequence[TableTestEntry] = ()
