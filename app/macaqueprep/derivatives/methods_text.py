"""A methods section, made from what the quality records say was done."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from macaqueprep.derivatives.citation import NMT_ATLASES
from macaqueprep.derivatives.quality_record import CONNECTIVITY, SURFACES, ScanRecord
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.version import __version__

_ENGINES = {"greedy": "greedy (Yushkevich et al., 2016)", "ants": "ANTs' SyN (Avants et al., 2008)"}
_GROUP_MODELS = {
    "fixed": "Task effects were pooled by their precision, as fixed effects.",
    "random": "Random effects were tested by a one-sample t test, using nilearn "
    "(Abraham et al., 2014).",
}
_WARP_MODES = "the leading modes of any per-frame warps"
_WHITENED = (
    "The conditions of a contrast shared that scale. Each run was fitted by generalised least "
    "squares on its kept frames, under a noise spectrum estimated from the residuals around each "
    "voxel, together with Legendre polynomials"
)
# By --motion-regressors. None stands for a result that version 0.1.0 made.
_TASK_MODELS = {
    "auto": f"{_WHITENED}. The six motion parameters, {_WARP_MODES} and their largest products "
    "entered as random effects, whose variance was estimated around each voxel and limited to what "
    "such movement can cause. "
    "In a run whose motion followed the task, they were regressed in full.",
    "all": f"{_WHITENED}, the six motion parameters and {_WARP_MODES}.",
    "none": f"{_WHITENED}. Motion was not regressed.",
    None: "Each run was fitted by macaqueprep 0.1.0 with nilearn (Abraham et al., 2014) on its "
    "kept frames, together with Legendre polynomials and the six motion parameters, under "
    "ARMA(1,1) noise estimated around each voxel.",
}
_DENOISED_MOTION = {
    "auto": f"Motion included {_WARP_MODES}. Its components under 0.005 mm RMS were left out, and "
    "those under 0.03 mm could take at most 20% of the signal per millimetre. ",
    "all": f"Motion included {_WARP_MODES}. ",
    "none": "",
    None: "",
}
_ANATOMY_SENTENCES: tuple[tuple[Callable[[ScanRecord], object], str], ...] = (
    (
        lambda s: s.details["sources"][1:],
        "Repeated scans had first been aligned rigidly and averaged.",
    ),
    (
        lambda s: s.details.get("background_quieted"),
        "The image was the uniform image of an MP2RAGE, whose background noise was suppressed.",
    ),
    (
        lambda s: "unwrapped_first_voxel" in s.details,
        "Wrap-around had been undone by a circular shift of whole voxels.",
    ),
    (lambda s: s.details["denoised"], "The image was denoised by non-local means, using ANTs."),
    (lambda s: s.details["has_own_mask"], "A given brain mask took the place of the template's."),
    (lambda s: "desc-lesion_mask.nii.gz" in s.files, "A marked lesion was left out of every fit."),
    (
        lambda s: "stat-T1wOverT2w_anatmap.nii.gz" in s.files,
        "The T2-weighted image was aligned rigidly to it.",
    ),
    (
        lambda s: "thickness_median_mm" in s.metrics,
        "Cortical thickness was measured by DiReCT, using ANTs.",
    ),
    (
        lambda s: "surface_fwhm_mm" in s.details,
        "The template's white and pial meshes were warped to the animal and fitted to the "
        "T1-weighted image with a partial-volume model. As in CIVET-macaque (Lepage et al., 2021), "
        "thickness was measured along the field lines of Laplace's equation.",
    ),
    (
        lambda s: s.details.get("surfaces", {}).get("used_t2w"),
        "The T2-weighted image kept dura and vessels out of the pial surface.",
    ),
)


def methods_paragraphs(settings: Settings, space: str, scans: Sequence[ScanRecord]) -> list[str]:
    template, atlases = f"the {space} template", "The template's atlases"
    if is_nmt(space):
        template = f"NMT v2 ({space}; Seidlitz et al., 2018; Jung et al., 2021)"
    engine = _ENGINES[settings.registration_engine]
    opening = f"Data were processed with macaqueprep {__version__}, in the space of {template}."
    if kinds := {s.details["contrast"][:2] for s in scans if "upright_to_native" in s.details}:
        opening += (
            f" The head's pose was found from the {' or '.join(sorted(kinds))}-weighted image, "
            "which was then corrected for coil bias with N4 (Tustison et al., 2010) and registered "
            f"to the template by an affine and a diffeomorphic transform, using {engine}. The "
            "template's brain mask was carried to the animal, and tissues were classified by a "
            "Gaussian mixture with the template's segmentation as prior."
        )
        opening += "".join(
            f" {sentence}"
            for holds, sentence in _ANATOMY_SENTENCES
            if any("upright_to_native" in scan.details and holds(scan) for scan in scans)
        )
    if is_nmt(space):
        present = {name.partition("_")[0] for scan in scans for name in scan.files}
        cited = [
            f"{name} ({source})"
            for name, (_, source) in NMT_ATLASES.items()
            if f"atlas-{name}" in present
        ]
        atlases = " and ".join(filter(None, [", ".join(cited[:-1]), *cited[-1:]])) or atlases
    if not any(scan.files and scan.verdict != "fail" for scan in scans):
        return []
    paragraphs = [f"{opening} {atlases} gave the regions."]
    if runs := [scan.details for scan in scans if "censor_limits" in scan.details]:
        paragraphs.append(" ".join(filter(None, _run_sentences(runs))))
    results = [scan.details for scan in scans if "kind" in scan.details and scan.files]
    paragraphs += dict.fromkeys(map(_result_paragraph, results))
    used = {name for result in results for name in result.get("runs", ())}
    left_out = [
        s for s in scans if s.is_rejected and "censor_limits" in s.details and s.name not in used
    ]
    if left_out:
        paragraphs.append(f"On review, {len(left_out)} of {len(runs)} runs were left out.")
    return paragraphs


def group_paragraphs(n_animals: int, n_rejected: int, results: Sequence[ScanRecord]) -> list[str]:
    """They follow the animals' own."""
    sentences = [
        f"The results of {n_animals} animal(s) were combined with macaqueprep {__version__}."
    ]
    sentences += [f"On review, {n_rejected} scan(s) were left out."] * (n_rejected > 0)
    for result in (result.details for result in results if result.files):
        if result["kind"] == CONNECTIVITY:
            sentences.append(
                "Correlations were averaged as Fisher z, each animal weighing the same."
            )
        elif result["kind"] == SURFACES:
            sentences.append("Cortical thickness was averaged at corresponding vertices.")
        for entry in result.get("maps", ()):
            sentences.append(_GROUP_MODELS[entry["model"]])
            sentences.append(f"Maps were thresholded by {entry['correction'].split(',')[0]}.")
    return [" ".join(dict.fromkeys(sentences))]


def _run_sentences(runs: list[dict[str, Any]]) -> Iterator[str]:
    def where(holds: Callable[[dict[str, Any]], object], sentence: str) -> str:
        count = sum(bool(holds(run)) for run in runs)
        share = "" if count == len(runs) else f" ({count} of {len(runs)} runs)"
        return f"{sentence}{share}." if count else ""

    yield where(lambda run: run["contrast_agent"] == "MION", "Contrast was enhanced by MION")
    yield where(
        lambda run: "unwrapped_first_voxel" in run,
        "Wrap-around was undone by a circular shift of whole voxels",
    )
    yield where(
        lambda run: run["contrast_agent"] == "MION" and run.get("negative_contrast") is False,
        "The series had been inverted, so that activation raised its signal",
    )
    yield where(
        lambda run: "delay_time_s" in run,
        "Sampling was sparse, and each frame stood for the middle of its acquisition",
    )
    yield "Rigid head motion was estimated against each run's frame with the fewest outliers."
    yield where(
        lambda run: "macaqueprep_version" in run,
        "That fit allowed for local changes of brightness",
    )
    yield where(
        lambda run: run["dynamic_distortion"]["applied"],
        "As in Pypreclin (Tasserie et al., 2020), each frame was also corrected for its "
        "own distortion, by a "
        "smooth warp along the phase-encode axis that was fitted together with the motion",
    )
    yield where(lambda run: run["despiked"], "Spikes were squeezed by the rule of AFNI (Cox, 1996)")
    yield where(lambda run: run["slice_timing_corrected"], "Slice timing was corrected")
    yield where(lambda run: run["n_echoes"] > 1, "Echoes were combined with T2* weights")
    statics = [run["static_distortion"].get("method", "").split(" (")[0] for run in runs]
    for method in dict.fromkeys(statics):
        share = "" if len(set(statics)) == 1 else f" ({statics.count(method)} of {len(runs)} runs)"
        done = f"corrected ({method})" if method else "not corrected"
        yield f"Static distortion was {done}{share}."
    yield where(
        lambda run: run["anatomy_fingerprint"],
        "The mean image was registered rigidly to the anatomy by mutual information, using "
        + _ENGINES["greedy"],
    )
    yield where(
        lambda run: not run["anatomy_fingerprint"],
        "For lack of a T1-weighted image, the mean image was registered affinely to the template",
    )
    limits = (
        {f"{run['censor_limits']['enorm']:g}" for run in runs},
        {f"{run['censor_limits']['outlier_fraction']:g}" for run in runs},
    )
    enorm, outliers = (" or ".join(sorted(values)) for values in limits)
    yield (
        "All transforms were composed, and each frame was interpolated once with cubic B-splines. "
        f"Framewise displacement assumed a head radius of {runs[0]['head_radius_mm']:g} mm. "
        "Following Jung et al., 2021, frames were censored on both sides of a motion (enorm) over "
        f"{enorm}, or where the outlier fraction exceeded {outliers}; non-steady-state frames were "
        "left out too."
    )


def _result_paragraph(result: dict[str, Any]) -> str:
    fwhm_mm = result["smoothing_fwhm_mm"]
    smoothing = f"smoothed within the brain by {fwhm_mm:g} mm FWHM" if fwhm_mm else "not smoothed"
    if result["kind"] == CONNECTIVITY:
        seeds = f" For seed maps, voxels were {smoothing}." if result["seeds"] else ""
        return (
            "Unsmoothed region means were denoised by one regression on the kept frames, using "
            f"nilearn (Abraham et al., 2014). Its regressors were {result['denoising']}. "
            f"{_DENOISED_MOTION[result.get('motion_regressors')]}"
            "Pearson correlations were averaged over runs as Fisher z, weighted by degrees of "
            f"freedom.{seeds}"
        )
    response = {
        "MION": "the MION response (Jung et al., 2021), signed so that activation is positive",
        "BOLD": "the BOLD response of AFNI's BLOCK model",
    }[result["agent"]]
    corrections = dict.fromkeys(entry["correction"].split(",")[0] for entry in result["maps"])
    model = _TASK_MODELS[result.get("motion_regressors")]
    over_runs = "Runs were combined as precision-weighted fixed effects"
    if result.get("random_maps"):
        over_runs += ", and as random effects by a one-sample t test of each run's contrast"
    return (
        f"For task statistics, voxels were {smoothing}, and scaled to percent of their mean. "
        f"Events were convolved with {response}, and scaled so that a typical event peaks at 1. "
        f"{model} {over_runs}. Maps were thresholded by {' or '.join(corrections)}."
    )
