"""A scan's metrics and details as labelled, readable values."""

import math
from collections.abc import Iterator, Mapping

from macaqueprep.records.details import (
    CHANGE,
    GROUP_MODEL,
    TASK_MAPS,
    ConnectivityDetails,
    ResultDetails,
    RunDetails,
    ScanDetails,
    TaskDetails,
)
from macaqueprep.records.quality import ScanRecord

_METRICS = {
    "brain_volume_ml": ("Brain volume", "{:.1f} ml"),
    "brain_tissue_volume_ml": ("Brain without CSF", "{:.1f} ml"),
    "gm_volume_ml": ("Grey matter", "{:.1f} ml"),
    "wm_volume_ml": ("White matter", "{:.1f} ml"),
    "csf_volume_ml": ("CSF", "{:.1f} ml"),
    "cerebellum_volume_ml": ("Cerebellum", "{:.1f} ml"),
    "ventricles_volume_ml": ("Ventricles", "{:.2f} ml"),
    "edited_mm3": ("Volume of your corrections", "{:.0f} mm³"),
    "snr": ("SNR", "{:.0f}"),
    "cnr": ("Grey-white CNR", "{:.1f}"),
    "thickness_median_mm": ("Median thickness", "{:.2f} mm"),
    "thickness_mean_mm": ("Mean thickness", "{:.2f} mm"),
    "gyrification_index": ("Gyrification index", "{:.2f}"),
    "self_intersecting_faces": ("Self-intersecting faces", "{:.0f}"),
    "white_pial_crossings": ("White-pial crossings", "{:.0f}"),
    "cortex_in_view": ("Cortex in the field of view", "{:.0%}"),
    "n_frames": ("Frames", "{:.0f}"),
    "n_non_steady": ("Non-steady-state frames", "{:.0f}"),
    "censored_fraction": ("Censored frames", "{:.0%}"),
    "mean_fixation": ("Fixation", "{:.2f}"),
    "degrees_of_freedom": ("Degrees of freedom", "{:.0f}"),
    "mean_fd_mm": ("Mean FD", "{:.3f} mm"),
    "dynamic_distortion_mm": ("Mean per-frame distortion", "{:.2f} mm"),
    "static_distortion_mm": ("Susceptibility distortion (SD)", "{:.2f} mm"),
    "match_before_correction": ("Match to the anatomy before distortion correction", "{:.2f}"),
    "match_after_correction": ("Match to the anatomy after distortion correction", "{:.2f}"),
    "tsnr_median": ("Median tSNR", "{:.0f}"),
    "coverage": ("Brain covered", "{:.0%}"),
    "pose_score": ("Orientation match", "{:.2f}"),
    "pose_margin": ("Its margin over the next best orientation", "{:.2f}"),
    "anatomy_match": ("Correlation with the anatomy", "{:.2f}"),
    "local_correlation": ("Correlation with the template", "{:.2f}"),
    "jacobian_min": ("Smallest Jacobian of the warp", "{:.2f}"),
}


def metric_label(name: str) -> str:
    return _METRICS[name][0]


def metric(values: Mapping[str, float | None], name: str) -> str:
    value = values.get(name)
    return "n/a" if value is None or math.isnan(value) else _METRICS[name][1].format(value)


def scope(details: ResultDetails) -> str:
    """Such as `ses-1 task-faces`."""
    return " ".join(f"{key}-{value}" for key, value in details.entities.items())


def facts(scan: ScanRecord) -> list[tuple[str, str]]:
    details = scan.details
    rows = []
    if isinstance(details, ScanDetails) and details.voxel_size_mm:
        sizes = (f"{size_mm:.3g}" for size_mm in details.voxel_size_mm)
        rows.append(("Voxel size", " \N{MULTIPLICATION SIGN} ".join(sizes) + " mm"))
    if isinstance(details, RunDetails) and details.repetition_time_s:
        rows.append(("TR", f"{details.repetition_time_s:g} s"))
    if isinstance(details, RunDetails) and details.frames_spent:
        spent = ", ".join(f"{use} {count}" for use, count in details.frames_spent.items())
        rows.append(("Degrees of freedom lost", spent))
    if isinstance(details, ResultDetails) and scan.files:
        rows += _result_facts(details)
    known = (name for name in _METRICS if name in scan.metrics)
    return rows + [(_METRICS[name][0], metric(scan.metrics, name)) for name in known]


def _result_facts(details: ResultDetails) -> Iterator[tuple[str, str]]:
    if details.runs:
        yield "Sessions" if details.kind == CHANGE else "Runs", str(len(details.runs))
    else:
        yield "Animals", ", ".join(details.subjects)
    if details.agent:
        yield "Response" if details.kind == TASK_MAPS else "Contrast", details.agent
    fwhm_mm = details.smoothing_fwhm_mm
    if details.kind not in (GROUP_MODEL, CHANGE):
        yield "Smoothing of maps", f"{fwhm_mm:g} mm" if fwhm_mm else "None"
    if isinstance(details, TaskDetails):
        yield from details.task_model.items()
    if details.whole_fov:
        yield "Field of view", "Includes the surroundings of the brain"
    if model := details.session_model:
        yield "Session model", model.formula
    if details.gains:
        yield "Gain of each session", ", ".join(f"{n}: {g:.2f}" for n, g in details.gains.items())
    if details.group_model:
        yield "Group model", details.group_model
    if isinstance(details, ConnectivityDetails):
        yield "Regressed out", details.denoising
