"""Draws the manual's pictures from the phantom. `make pictures` runs it, and it needs Chromium."""

import argparse
import io
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from nilearn import plotting
from PIL import Image, ImageDraw, ImageFont

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import RunDesign, simulate_run, simulate_t1w
from macaqueprep.templates.export import save_template
from tests.support import awake
from tests.support.browser import launched, opened
from tests.support.datasets import call, save
from tests.support.manual import follow_tutorial

DOCS = Path(__file__).parent
_WIDTH_PIXELS = 1100
_LABEL_PIXELS = 30
_SPHINX = Placement("sphinx", (8, 2, -3))
# The figure in a report, the share of its height that is shown, and the good and the bad example.
_GALLERY = {
    "mask": ("brain-mask", 0.39, ("good", "anatomy"), ("mask", "anatomy")),
    "registration": ("registration", 0.685, ("good", "anatomy"), ("implant", "anatomy")),
    "coregistration": ("coregistration", 0.39, ("good", "run-4"), ("good", "run-2")),
    "distortion": ("distortion", 0.39, ("good", "run-3"), ("good", "run-5")),
    "motion": ("censoring", 1, ("good", "run-4"), ("good", "run-1")),
    "surfaces": ("surfaces", 0.39, ("good", "anatomy"), ("coarse", "anatomy")),
}


def keep(name, picture):
    if isinstance(picture, Figure):
        picture.savefig(buffer := io.BytesIO(), dpi=100)
        picture = Image.open(buffer)
    picture = picture.convert("RGB")
    picture.thumbnail((_WIDTH_PIXELS, 10_000), Image.Resampling.LANCZOS)
    picture.save(DOCS / f"pictures/{name}.webp", quality=75)


def shot(browser, report, selector=None):
    """Of one element, or else of the first screen."""
    with opened(browser, report) as page:
        if selector:
            page.add_style_tag(content="nav { position: static !important }")
        part = page.locator(selector).first if selector else page
        return Image.open(io.BytesIO(part.screenshot()))


def view(anchor):
    return f"#{anchor} .view:visible svg"


def draw_awake(browser, folder):
    folder = folder / "awake"
    stem = folder / "bids/sub-01/func/sub-01_task-faces_ce-mion_run"
    figure = Figure((11, 2.3), facecolor="black")
    scans = {
        "T1w": nib.load(folder / "bids/sub-01/anat/sub-01_T1w.nii.gz"),
        "Run 1": nib.load(f"{stem}-1_bold.nii.gz").slicer[..., 5],
    }
    for place, (title, scan) in enumerate(scans.items()):
        axes = figure.add_axes((place / 2, 0, 0.48, 1))
        plotting.plot_anat(
            scan, (8, 0, 0), axes=axes, title=title, draw_cross=False, colorbar=False
        )
    keep("awake-raw", figure)

    figure = Figure((11, 2.6), layout="constrained")
    for axes, number in zip(figure.subplots(1, 2, sharey=True), (1, 5), strict=True):
        gaze = pd.read_csv(f"{stem}-{number}_recording-eye_physio.tsv.gz", sep="\t", header=None)
        axes.plot(gaze.index / 120, gaze[0], linewidth=0.5)
        axes.axhspan(-1, 1, color="orange", alpha=0.3)
        axes.set(title=f"Run {number}", xlabel="Time (s)", ylabel="Gaze (degrees)")
    keep("awake-gaze", figure)

    report = folder / "out/sub-01.html"
    keep("awake-report", shot(browser, report))
    keep("awake-coregistration", shot(browser, report, view("run-1-coregistration")))
    keep("awake-map", shot(browser, report, "figure:has(h3:text-matches('^faceArea'))"))
    keep("awake-track", Image.open(folder / "plan_track.png"))
    keep("awake-peak", Image.open(folder / "faceArea.png"))


def draw_rest(browser, folder):
    folder = folder / "rest"
    head, lobes = (
        next(folder.glob(f"out/tpl-*/anat/*{end}.nii.gz"))
        for end in ("_T1w", "PhantomCortex_scale-1_dseg")
    )
    figure = Figure((9, 2.8), facecolor="black")
    options = {"cmap": "tab10", "vmin": 0, "vmax": 10, "draw_cross": False, "colorbar": False}
    plotting.plot_roi(lobes, head, (15, 8, 20), axes=figure.add_axes((0, 0, 1, 1)), **options)
    keep("rest-networks", figure)
    keep("rest-carpet", shot(browser, folder / "out/sub-01.html", view("run-1-censoring")))
    keep("rest-seed", shot(browser, folder / "out/group.html", "[id*='-seed-'] .view"))
    keep("rest-matrix", Image.open(folder / "matrix.png"))


def write_faulty_anatomies(bids, masks, animal):
    template = animal.template
    t1w = simulate_t1w(animal, _SPHINX, 0.6)
    head = t1w.volume
    raw_writer.write_t1w(bids, "good", head)

    t1w = simulate_t1w(Animal(template, 2), _SPHINX, 0.6)
    raw_writer.write_t1w(bids, "mask", t1w.volume)
    shifted = np.roll(t1w.true_labels(template.brain_mask.data), (8, 0, 4), (0, 1, 2))
    save(masks / "sub-mask_mask.nii.gz", shifted, t1w.volume.affine)

    t1w = simulate_t1w(Animal(template, 3), _SPHINX, 0.6)
    distances_mm = np.linalg.norm(t1w.template_mm.T - (20, 14, 28), axis=1)
    kept = np.clip((distances_mm - 11) / 3, 0.03, 1).reshape(t1w.volume.data.shape)
    raw_writer.write_t1w(bids, "implant", t1w.volume.with_data(t1w.volume.data * kept))

    coarse = simulate_t1w(Animal(template, 4), _SPHINX, 1.8).volume
    noise = np.random.default_rng(0).normal(0, 70, coarse.data.shape)
    raw_writer.write_t1w(bids, "coarse", coarse.with_data(np.abs(coarse.data + noise)))


def write_faulty_runs(bids, animal):
    """Their tasks' names put them in the order that `_GALLERY` expects."""
    jolts = np.random.default_rng(0).choice(np.arange(5, 100), 22, replace=False).tolist()
    for task, jolt_frames, scale in (("jolts", jolts, 1), ("large", [], 1.07), ("sound", [], 1)):
        design = RunDesign(
            100, wander_mm=0.01, jolt_frames=jolt_frames, seed=len(jolt_frames) + ord(task[0])
        )
        run = simulate_run(animal, _SPHINX, design)
        affine = np.diag([scale] * 3 + [1]) @ run.series.affine
        awake.write(
            bids, f"sub-good_task-{task}_bold", np.moveaxis(run.series.frames, 0, 3), affine
        )
    session = awake.make_session(animal, _SPHINX)
    awake.write_field_map(bids, "sub-good", "direct", session, B0FieldIdentifier="map")
    for task, sign in (("right", 1), ("wrong", -1)):
        sidecar = {**session.encoding(sign), "B0FieldSource": "map"}
        awake.write(
            bids, f"sub-good_task-{task}_bold", session.seen(1, 40), session.affine, **sidecar
        )


def process_gallery(folder):
    phantom = draw_phantom(0, 0.6)
    save_template(folder / "template", phantom.template, phantom.meshes)
    bids, animal = folder / "bids", Animal(phantom.template, 1)
    raw_writer.write_dataset_description(bids, "Gallery")
    write_faulty_anatomies(bids, folder / "masks", animal)
    write_faulty_runs(bids, animal)
    common = [bids, folder / "out", "participant", "--template-dir", folder / "template"]
    for labels, flags in (
        (["good", "coarse"], ["--surfaces"]),
        (["mask", "implant"], ["--brain-mask", folder / "masks", "--ignore", "lesions"]),
    ):
        shown = call("macaqueprep", *common, "--participant-label", *labels, *flags).stdout
        print(shown.rpartition("\n\n")[2])


def draw_gallery(browser, folder):
    for name, (check, share, *examples) in _GALLERY.items():
        parts = [
            shot(browser, folder / f"out/sub-{label}.html", view(f"{section}-{check}"))
            for label, section in examples
        ]
        height = _LABEL_PIXELS + round(share * max(part.height for part in parts))
        pair = Image.new("RGB", (parts[0].width, 2 * height), "white")
        for row, (word, colour) in enumerate((("Good", "#1a7f37"), ("Bad", "#cf222e"))):
            pair.paste(parts[row], (0, row * height + _LABEL_PIXELS))
            pen = ImageDraw.Draw(pair)
            pen.rectangle((0, row * height, pair.width, row * height + _LABEL_PIXELS), colour)
            pen.text((8, row * height + 3), word, "white", ImageFont.load_default(20))
        keep(f"gallery-{name}", pair)


def main():
    drawers = {"awake": draw_awake, "rest": draw_rest, "gallery": draw_gallery}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=drawers, default=list(drawers))
    parser.add_argument("--keep", type=Path, help="a folder to keep the results in, and to reuse")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, launched() as browser:
        for name in arguments.only:
            folder = (arguments.keep or Path(scratch)).absolute() / name
            if not folder.exists():
                folder.mkdir(parents=True)
                if name == "gallery":
                    process_gallery(folder)
                else:
                    for _, printed in follow_tutorial(DOCS / f"tutorial-{name}.md", folder):
                        print(printed)
            drawers[name](browser, folder)


if __name__ == "__main__":
    main()
