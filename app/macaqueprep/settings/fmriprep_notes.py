"""What a call is told where a flag of fMRIPrep's means something else here."""

from collections.abc import Iterator

from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import index_like_resolutions

_IGNORED = {
    "sbref": "A run's reference always comes from its own frames. An sbref is read only where the "
    "sidecars make it a field map, which --ignore fieldmaps prevents.",
    "t2w": "T2w scans are still used. To leave them out, give --bids-filter-file a file with "
    '{"t2w": {"suffix": null}}.',
    "flair": "FLAIR scans are never used.",
    "fmap-jacobian": "Distortion correction is the same with it and without it.",
}
_CIFTI = (
    "--cifti-output uses the template's own mesh and subcortex. fMRIPrep's 91k and 170k are human "
    "grids, and change nothing here."
)
_SYN = (
    "--use-syn-sdc corrects runs that have no field map. Where it cannot, the run goes on with a "
    "warning, as with fMRIPrep's `warn`, and never stops with an `error`."
)


def flag_notes(settings: Settings) -> list[str]:
    """Lines for the terminal, for the call's flags and for those of each site in `--config`."""
    config = read_config(settings.config)
    sites = (config.for_site(settings, s) for s in config.sites if s not in config.skipped_sites)
    notes = (note for own in (settings, *sites) for note in _notes(own))
    return [f"note: {note}" for note in dict.fromkeys(notes)]


def _notes(settings: Settings) -> Iterator[str]:
    for space in settings.output_spaces:
        for size_mm in index_like_resolutions(space):
            yield (
                f"res-{size_mm} in --output-spaces means voxels of {size_mm} mm. In fMRIPrep it is "
                "an index, and NMT's res-1 and res-2 are 0.25 and 0.5 mm. Write "
                f"res-{size_mm}mm, or a size such as res-0.5mm, to be plain."
            )
    if settings.cifti_output:
        yield _CIFTI
    if settings.use_syn_sdc:
        yield _SYN
    for name in settings.ignore:
        if name in _IGNORED:
            yield f"--ignore {name} has no effect. {_IGNORED[name]}"
