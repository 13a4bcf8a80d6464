"""The names of the files that one part writes and another reads, and the labels in them.

Each name is the end of a file's, after the scan's own entities and without its extension. A label
holds only letters and digits, as BIDS requires.
"""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

STEREOTAXIC = "Stereotaxic"
OWN = "own"  # the atlas of an animal's own regions
JOINT = "joint"  # the atlas of a matrix that has regions of several
FREESURFER = "freesurfer"  # a folder in anat/
# For pandas' `read_csv`. Only `n/a` is missing, since a region may be named NA.
TSV_FORMAT = {"sep": "\t", "na_values": ["n/a"], "keep_default_na": False}

# Of an anatomy. The template's copy has some of them too.
BRAIN_MASK = "desc-brain_mask"
LESION_MASK = "desc-lesion_mask"
SIDES = "desc-hemi_mask"
TISSUES = "dseg"
TISSUE_CLASSES = "desc-tissue_dseg"
MODULATED_GREY = "label-GM_desc-modulated_probseg"
TISSUE_EDITS = "desc-edits_dseg"
BIAS_FIELD = "stat-bias_anatmap"
T1W_OVER_T2W = "stat-T1wOverT2w_anatmap"
THICKNESS = "stat-thickness_anatmap"
TEMPLATE_HEAD = "T1w"
SMOOTHED_THICKNESS = "desc-smoothed_thickness"
SMOOTHED_MYELIN = "desc-smoothed_myelin"
DOUBTS = "desc-doubt_clusters"

# Of a run.
BOLDREF = "boldref"
DISTORTED_BOLDREF = "desc-distorted_boldref"
SERIES = "desc-preproc_bold"
TSNR = "stat-tsnr_boldmap"
RAW_TSNR = "stat-tsnr_desc-raw_boldmap"
POLAR_ANGLE, ECCENTRICITY, FIELD_SIGN = "polarAngle", "eccentricity", "fieldSign"
CARDIAC, RESPIRATORY = "cardiac", "respiratory"
PHASE_COLUMN = "retroicor_"  # how the confounds of their phases begin
CONFOUNDS = "desc-confounds_timeseries"
CARPET = "desc-carpet_timeseries"
RUN_FOLDS = "desc-folds_evidence"  # only of one that does not clearly fit its anatomy
EVIDENCE = "_evidence.npz"  # the end of a file that a held run keeps, since its hold rests on it

# Of a result.
COMBINED = "desc-combined_"  # an only run has the very name of its animal's runs together
SESSIONS_DIFFER = "desc-sessionsDiffer_"
AGREEMENT = "desc-agreement_"
DESIGN = "design"
SCAN_TABLE = "desc-qc_metrics"
SITE_TABLE = "desc-sites_metrics"

_LONGEST_LABEL = 40  # with the other entities, a file's name stays under 255 bytes


def from_entities(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def animal_name(label: str) -> str:
    """`01` becomes `sub-01`, and `site-amu/01` becomes `site-amu/sub-01`."""
    site, slash, own = label.rpartition("/")
    return f"{site}{slash}sub-{own}"


def record_path(root: Path, label: str) -> Path:
    return root / f"sub-{label}" / f"sub-{label}_desc-qc_metrics.json"


def run_page_path(root: Path, label: str, run: str) -> Path:
    return root / f"sub-{label}/figures/{run}_report.html"


def report_path(root: Path, label: str) -> Path:
    return root / f"sub-{label}.html"


def group_record_path(root: Path) -> Path:
    return root / "group" / "group_desc-summary_metrics.json"


def group_report_path(root: Path) -> Path:
    return root / "group.html"


def in_space(space: str, name: str) -> str:
    return f"space-{space}_{name}"


def transform(source: str, target: str) -> str:
    """Of the transform that carries images from one space to another."""
    return f"from-{source}_to-{target}_mode-image_xfm"


def head(weighting: str) -> str:
    return f"desc-preproc_{weighting}"


def rejected(suffix: str) -> str:
    return f"desc-rejected_{suffix}"


def tissue_probability(tissue: str) -> str:
    return f"label-{tissue}_probseg"


def atlas_labels(atlas: str) -> str:
    """`atlas` is like `atlas-CHARM_scale-3`, here and below."""
    return f"{atlas}_dseg"


def level_title(atlas: str, level: int | None) -> str:
    titles = {OWN: "own regions", JOINT: "several atlases"}
    return f"{atlas} level {level}" if level else titles.get(atlas, atlas)


def own_regions(space: str, kind_label: str) -> str:
    return f"{space}atlas-{OWN}_desc-{kind_label}_dseg"


def region_volumes(atlas: str) -> str:
    return f"{atlas}_desc-volume_morph"


def grey_volumes(atlas: str) -> str:
    return f"{atlas}_desc-gmVolume_morph"


def damage(atlas: str) -> str:
    return f"{atlas}_desc-damage_morph"


def myelin(atlas: str) -> str:
    return f"{atlas}_desc-myelin_morph"


def change_table(atlas: str) -> str:
    return f"{atlas}_desc-change_morph"


def change_map(tissue: str, first: str, session: str) -> str:
    """Of a tissue, or of the volume if that is empty."""
    return f"{f'label-{tissue}_' * bool(tissue)}stat-change_desc-ses{session}VsSes{first}_anatmap"


def grey_of_session(session: str) -> str:
    return f"label-GM_desc-ses{session}_probseg"


def asymmetry(measure: str) -> str:
    return f"desc-asymmetry_{measure}"


def run_fit(label: str) -> str:
    return f"desc-{label}_fit"


def run_effects(label: str) -> str:
    return f"desc-{label}_effects"


def by_site(model_table: str) -> str:
    """Of the table of site effects that goes with a group model's."""
    return model_table.replace("Model_", "BySite_").replace("desc-model_", "desc-bySite_")


def matrix(atlas: str, statistic: str = "pearsoncorrelation", desc: str = "") -> str:
    return f"{atlas}_stat-{statistic}_{desc}relmat"


def seed_map(space: str, label: str, desc: str = "") -> str:
    """`space` is like `space-NMT31Sym_`."""
    return f"{space}seed-{label}_stat-pearsoncorrelation_{desc}boldmap"


def matrix_test(atlas: str, statistic: str, desc: str = COMBINED) -> str:
    return f"{atlas}_stat-{statistic}_{desc}statmat"


def seed_test(space: str, label: str, statistic: str, desc: str = COMBINED) -> str:
    return f"{space}seed-{label}_stat-{statistic}_{desc}statmap"


def statistic_map(prefix: str, statistic: str) -> str:
    """`prefix` is that of a `MapEntry`, here and below."""
    return f"{prefix}stat-{statistic}_statmap"


def clusters(prefix: str) -> str:
    return f"{prefix}clusters"


def peaks(prefix: str) -> str:
    return f"{prefix}peaks"


def region_tests(prefix: str) -> str:
    return f"{prefix}regions"


def time_courses(prefix: str) -> str:
    return f"{prefix}timecourses"


def in_stereotaxic(name: str) -> str:
    """Of a map or table in the template, whose name starts with its space and any resolution."""
    return in_space(STEREOTAXIC, re.sub(r"^space-[^_]+_(res-[^_]+_)?", "", name))


def seed_peaks(seed_map: str) -> str:
    return re.sub(r"stat-pearsoncorrelation_(.*)boldmap$", r"\1clusters", seed_map)


def on_hemisphere(side: str, name: str) -> str:
    return f"hemi-{side}_{name}"


def over_animals(statistic: str, name: str) -> str:
    return f"stat-{statistic}_{name}"


def as_label(text: str) -> str:
    """`scrambled faces` becomes `scrambledFaces`."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    first, *others = re.findall(r"[A-Za-z0-9]+", plain) or [""]
    label = first + "".join(word[0].upper() + word[1:] for word in others)
    return label if 0 < len(label) <= _LONGEST_LABEL else _with_digest(label, text)


def distinct_labels(texts: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A label for each text. No two differ in letter case alone, which some disks ignore."""
    labels = {text: as_label(text) for text in texts}
    counts = Counter(label.lower() for label in (*labels.values(), *reserved))
    return {
        text: label if counts[label.lower()] == 1 else _with_digest(label, text)
        for text, label in labels.items()
    }


def _with_digest(label: str, text: str) -> str:
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]
    return f"{label[:_LONGEST_LABEL]}X{digest}"


def rhythm_peaks(rhythm: str) -> str:
    return f"desc-{rhythm}_peaks"


def rhythm_excerpts(rhythm: str) -> str:
    return f"desc-{rhythm}Excerpts_timeseries"


def in_words(label: str) -> str:
    """`polar angle` for `polarAngle`."""
    return re.sub("[A-Z]", lambda capital: f" {capital[0].lower()}", label)
