"""The demo: a simulated awake monkey in sphinx position, as a raw BIDS dataset."""

from pathlib import Path

from macaqueprep.dataset import raw_writer
from macaqueprep.errors import UsageError
from macaqueprep.files.writing import write_text
from macaqueprep.progress import Progress
from macaqueprep.settings.flags import Settings
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import RunDesign, resting_networks, simulate_run, simulate_t1w
from macaqueprep.templates.export import save_template
from macaqueprep.templates.loading import load_template, locate_template
from macaqueprep.templates.model import Template

T1W_PLACEMENT = Placement("sphinx", tilt_deg=(12, 3, -4))
RUN_PLACEMENT = Placement("sphinx", (-8, 2, 5), (3, -6, 4), "LAS")
_MARKER = ".macaqueprep-demo"


def prepare_demo(
    folder: Path, template_dir: Path | None, offline: bool, progress: Progress
) -> Settings:
    """Write the dataset, and return the settings that process it."""
    claim_folder(folder)
    template, template_dir = _get_template(folder, template_dir, offline, progress)
    # One folder for each template, so that a later demo with NMT never mixes with the phantom's.
    bids_dir = folder / template.space / "bids"
    with progress.step("simulate an animal"):
        animal = Animal(template, seed=1)
        raw_writer.write_dataset_description(bids_dir, f"An animal simulated from {template.space}")
        t1w = simulate_t1w(animal, T1W_PLACEMENT, voxel_size_mm=0.6)
        raw_writer.write_t1w(bids_dir, "demo", t1w.volume)
        design = RunDesign(
            n_frames=120, jolt_frames=(47, 90), signals=resting_networks(template, seed=1)
        )
        run = simulate_run(animal, RUN_PLACEMENT, design)
        raw_writer.write_bold(bids_dir, "demo", run.series, run.metadata)
    return Settings(
        bids_dir, bids_dir.parent / "derivatives", template_dir=template_dir, offline=offline
    )


def claim_folder(folder: Path) -> None:
    is_ours = (folder / _MARKER).exists()
    if (
        folder.exists()
        and not is_ours
        and (folder.is_file() or any(p.name != "logs" for p in folder.iterdir()))
    ):
        raise UsageError(f"{folder} already holds other files. Give the demo a new folder.")
    write_text(folder / _MARKER, "macaqueprep-tools demo may overwrite this folder.\n")


def _get_template(
    folder: Path, template_dir: Path | None, offline: bool, progress: Progress
) -> tuple[Template, Path | None]:
    with progress.step("look for NMT"):
        try:
            files = locate_template(template_dir, offline)
        except UsageError:
            if template_dir is not None:  # a folder that the user named must not be passed over
                raise
            files = None
    if files is not None:
        progress.say(f"The demo's animal is simulated from {files.space}.")
        return load_template(files), template_dir
    progress.say(
        "NMT is not available, so the demo's animal is simulated from the built-in phantom. "
        "`macaqueprep-tools fetch` downloads NMT."
    )
    with progress.step("draw the phantom"):
        phantom = draw_phantom(seed=0)
        template_dir = folder / phantom.template.space / "template"
        save_template(template_dir, phantom.template, phantom.meshes)
    return phantom.template, template_dir
