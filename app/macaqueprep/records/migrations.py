"""Reading the quality record of an earlier release as one of today's."""

from typing import Any

from macaqueprep.records.details import (
    ANATOMY_FLAGS,
    CONNECTIVITY,
    RUN_FLAGS,
    TASK_MAPS,
    options_of,
)

Json = dict[str, Any]

_RELEASES = ("0.1.0", "0.2.0")
# Those only warned of faults that now hold a run, and their records tell them by words alone.
_HOLDING_WORDS = (
    "fits the mirrored anatomy better",
    "times as long in the run as in the anatomy",
    "The frames alternate between",
    "The brightness of the whole brain jumps",
    "each is an exact copy of an earlier frame",
    "Remove them, or lower --censor-outliers",
    "and one name may be wrong",
)
_WRONG_SIGN_WORDS = "looks like MION but is not labelled so"
_TASK_TOPICS = ("Response model", "Derivative", "Baseline", "Nuisance events", "Further confounds")


def migrate(record: Json) -> Json:
    """In place, and only if it is an animal's record in the layout of an earlier release."""
    if "subject" not in record or "dataset_findings" in record:
        return record
    record["dataset_findings"] = [f for f in record["findings"] if f["about"] == "dataset"]
    settings = record.get("settings", {})
    for anatomy in record["anatomies"]:
        details = anatomy["details"]
        if not details.get("earlier_command"):
            details["options"] = options_of(settings, (*ANATOMY_FLAGS, "surfaces"))
        details["has_surface_doubts"] = any(
            (finding["severity"], finding["check"]) == ("warn", "surfaces")
            for finding in anatomy["findings"]
        )
    for run in record["runs"]:
        run["details"]["sources"] = [run["source"]] if run["source"] else []
        if run["details"].get("macaqueprep_version", "0.1.0") in _RELEASES:
            _mark_holds(run)
    kept = {run["name"] for run in record["runs"] if run["details"].get("earlier_command")}
    for details in (result["details"] for result in record["results"]):
        details["inputs"] = details.get("runs", {})
        details["sessions"] = [own for key, own in details["entities"].items() if key == "ses"]
        are_known = not kept & set(details["inputs"])  # the settings are the latest call's
        flags = options_of(settings, (*ANATOMY_FLAGS, *RUN_FLAGS)) if are_known else {}
        details["options"] = flags | _model_options(details)
    return record


def _mark_holds(run: Json) -> None:
    has_task_fit = any(name.endswith("_fit.npz") for name in run["files"])
    words = (*_HOLDING_WORDS, *[_WRONG_SIGN_WORDS] * has_task_fit)
    for finding in run["findings"] if run["details"].get("censor_limits") else ():
        if finding["severity"] == "warn" and any(own in finding["message"] for own in words):
            finding["holds"] = True


def _model_options(details: Json) -> Json:
    options = {
        "--smoothing-fwhm": details.get("smoothing_fwhm_mm"),
        "--roi-hemispheres": details.get("roi_hemispheres"),
        "--motion-regressors": details.get("motion_regressors", "auto"),
        "--whole-fov": details.get("whole_fov", False),
    }
    if details["kind"] == CONNECTIVITY:
        options["denoising"] = details.get("denoising")
    if details["kind"] == TASK_MAPS:
        model = details.get("task_model", {})
        options["task model"] = {topic: model[topic] for topic in _TASK_TOPICS if topic in model}
    return options
