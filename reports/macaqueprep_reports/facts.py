"""A scan's metrics and details as labelled, readable values."""

from macaqueprep_reports.reading import Record

_METRICS = {
    "brain_volume_ml": ("Brain volume", "{:.1f} ml"),
    "gm_volume_ml": ("Grey matter", "{:.1f} ml"),
    "wm_volume_ml": ("White matter", "{:.1f} ml"),
    "csf_volume_ml": ("CSF", "{:.1f} ml"),
    "snr": ("SNR", "{:.0f}"),
    "cnr": ("Grey-white CNR", "{:.1f}"),
    "thickness_median_mm": ("Median thickness", "{:.2f} mm"),
    "thickness_mean_mm": ("Mean thickness", "{:.2f} mm"),
    "gyrification_index": ("Gyrification index", "{:.2f}"),
    "self_intersecting_faces": ("Self-intersecting faces", "{:.0f}"),
    "white_pial_crossings": ("White-pial crossings", "{:.0f}"),
    "cortex_in_view": ("Cortex in view", "{:.0%}"),
    "n_frames": ("Frames", "{:.0f}"),
    "n_non_steady": ("Not in steady state", "{:.0f}"),
    "censored_fraction": ("Censored", "{:.0%}"),
    "degrees_of_freedom": ("Degrees of freedom", "{:.0f}"),
    "mean_fd_mm": ("Mean FD", "{:.3f} mm"),
    "dynamic_distortion_mm": ("Mean per-frame warp", "{:.2f} mm"),
    "static_distortion_mm": ("Static shift (SD)", "{:.2f} mm"),
    "match_before_correction": ("Match before", "{:.2f}"),
    "match_after_correction": ("Match after", "{:.2f}"),
    "tsnr_median": ("Median tSNR", "{:.0f}"),
    "coverage": ("Brain covered", "{:.0%}"),
    "pose_score": ("Pose score", "{:.2f}"),
    "pose_margin": ("Lead over next pose", "{:.2f}"),
    "anatomy_match": ("Match to anatomy", "{:.2f}"),
    "local_correlation": ("Local correlation", "{:.2f}"),
    "jacobian_min": ("Smallest Jacobian", "{:.2f}"),
}


def metric_label(name: str) -> str:
    return _METRICS[name][0]


def metric(scan: Record, name: str) -> str:
    value = scan["metrics"].get(name)
    return "n/a" if value is None else _METRICS[name][1].format(value)


def facts(scan: Record) -> list[tuple[str, str]]:
    details, rows = scan["details"], []
    if sizes_mm := details.get("voxel_size_mm"):
        rows.append(
            ("Voxel", " \N{MULTIPLICATION SIGN} ".join(f"{size:.3g}" for size in sizes_mm) + " mm")
        )
    if "repetition_time_s" in details:
        rows.append(("TR", f"{details['repetition_time_s']:g} s"))
    if "kind" in details and scan["files"]:
        rows += _result_facts(details)
    if spent := details.get("frames_spent"):
        rows.append(("Frames spent in denoising", ", ".join(f"{k} {n}" for k, n in spent.items())))
    known = (name for name in _METRICS if name in scan["metrics"])
    return rows + [(_METRICS[name][0], metric(scan, name)) for name in known]


def _result_facts(details: Record) -> list[tuple[str, str]]:
    fwhm_mm = details["smoothing_fwhm_mm"]
    rows = [
        ("Runs", str(len(details["runs"])))
        if "runs" in details
        else ("Animals", ", ".join(details["subjects"])),
        ("Smoothing of maps", f"{fwhm_mm:g} mm" if fwhm_mm else "None"),
    ]
    if "agent" in details:
        rows.insert(1, ("Response" if "maps" in details else "Contrast", details["agent"]))
    return rows + ([("Regressed out", details["denoising"])] if "denoising" in details else [])
