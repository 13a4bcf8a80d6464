"""Along which axis the frames of a run are unwarped, by its sidecar and by its data."""

from macaqueprep.records.findings import Finding


def decide_axis(
    given: int | None, seen: int | None, is_forced: bool
) -> tuple[int | None, str, list[Finding]]:
    """The axis to correct along or None, the reason, and anything that the user should know."""
    if given is not None and is_forced:
        return given, "asked for", []
    if seen is None:
        message = (
            "--dynamic-distortion on had no effect: neither the sidecar nor the data tell the "
            "axis. Add PhaseEncodingDirection."
        )
        findings = [Finding("warn", "distortion", message)] if is_forced else []
        return None, "the frames show none beyond noise", findings
    if given is None:
        message = (
            "No sidecar gives PhaseEncodingDirection. The frames are warped along "
            f"{'ijk'[seen]}, so that axis was taken."
        )
        return seen, "the frames show it", [Finding("note", "distortion", message)]
    if given != seen:
        message = (
            f"The frames are warped along {'ijk'[seen]}, but PhaseEncodingDirection says "
            f"{'ijk'[given]}, so they were not corrected. Was the image reoriented without its "
            "sidecar? Then correct PhaseEncodingDirection."
        )
        return None, "the sidecar and the data disagree", [Finding("warn", "distortion", message)]
    return seen, "the frames show it", []
