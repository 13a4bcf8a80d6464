"""`--regions`: the user's label images, carried from their own spaces to the template."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from macaqueprep.analysis.regions import RegionLabels
from macaqueprep.dataset.region_images import RegionImage, read_labels, region_images
from macaqueprep.derivatives.animal_spaces import AnimalSpaces, Space
from macaqueprep.derivatives.journal import state_folder
from macaqueprep.errors import InputError, MacaqueprepError, UsageError
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.stored_animals import labels_in
from macaqueprep.records import names
from macaqueprep.records.details import DrawnRegions
from macaqueprep.records.quality import SubjectRecord
from macaqueprep.resume import archive
from macaqueprep.spatial.images import Grid, Volume, array_digest, mask_points_mm
from macaqueprep.spatial.nifti import read_header, read_volume
from macaqueprep.spatial.resampling import Resampler, points_inside, sample_at
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.spatial.wrap_around import NO_ROLL

_TEMPLATE, _RUN = "template", "func"
_OF_A_RUN = ("task", "acq", "ce", "rec", "dir", "run")
_LARGEST_VOXEL_MM = 0.5
_MARGIN_MM = 4.0  # around the sampled voxels of an image's regions
_MOST_SAMPLES = 5000


def drawn_regions(job: Job, record: SubjectRecord) -> Iterator[DrawnRegions]:
    """Each image is kept in the output folder, so that any later call can make its results."""
    root = job.settings.output_dir
    for image in region_images(job.settings.regions, job.label, job.site):
        try:
            spaces, space = _space_of(image, job, record)
            labels = _in_template(image, space, spaces.space(_TEMPLATE))
        except MacaqueprepError as error:
            yield DrawnRegions(image.path.name, fault=str(error))
            continue
        digest = array_digest(labels.labels.data, labels.labels.affine, np.array(labels.names))
        archive.save(stored_path(root, job.label, digest), labels, is_compressed=True)
        drawn_on = space.scan.name if space.scan and space.name == _RUN else ""
        task = "" if drawn_on else image.entities.get("task", "")  # which only names that run
        tasks = [task if own.task is None else own.task for own in read_labels(image)]
        yield DrawnRegions(image.path.name, digest, tasks, drawn_on)


def stored_path(root: Path, label: str, digest: str) -> Path:
    return state_folder(root, f"sub-{label}") / "regions" / f"{digest}.npz"


def _space_of(image: RegionImage, job: Job, record: SubjectRecord) -> tuple[AnimalSpaces, Space]:
    """By its name, which its grid must not contradict, or else by its grid alone."""
    root, named = job.settings.output_dir, image.entities
    run = "_".join(f"{key}-{named[key]}" for key in _OF_A_RUN if key in named)

    def find(text: str) -> tuple[AnimalSpaces, Space]:
        given = (named.get("ses"), run if text.lower() in (_RUN, "boldref") else None, [text])
        spaces = AnimalSpaces(root, job.label, *given, record)
        return spaces, spaces.space(text)

    grid = read_header(image.path).grid
    fitting = [_TEMPLATE] if any(map(grid.has_voxels_of, _template_grids(root, record))) else []
    for text in ("T1w", names.STEREOTAXIC, *[_RUN] * ("task" in named)):
        with suppress(MacaqueprepError):
            space = find(text)[1]
            grids = [space.header.grid, *_map_grids(root, record, text)]
            if any(map(space.read_header(image.path).grid.has_voxels_of, grids)):
                fitting.append(text)
    if "space" not in named and len(fitting) != 1:
        raise InputError(
            "Its voxels do not tell its space. Name that, as in space-T1w or "
            f"space-{record.template.space}, and name the session of a T1w too."
        )
    try:
        spaces, space = find(named.get("space") or fitting[0])
    except UsageError as error:
        message = str(error).replace("Give --session-label", "Its ses- must be")
        raise InputError(message.replace("Give --run", "It must be named after")) from error
    if fitting and space.name not in fitting:
        raise InputError(f"It has the voxels of {' or '.join(fitting)} space, and names another.")
    if not (space.via_template or "sub" in named or len(labels_in(job.settings.bids_dir)) == 1):
        raise InputError(f"It is in one animal's space. Name that, as in sub-{job.label}.")
    return spaces, space


def _template_grids(root: Path, record: SubjectRecord) -> Iterator[Grid]:
    """The template's own, and those of the runs' maps."""
    ending = f"{names.BRAIN_MASK}.nii.gz"
    yield read_header(root / record.template.files[ending]).grid
    for run in record.runs:
        if path := run.files.get(f"{run.details.analysis_space}{ending}"):
            yield read_header(root / path).grid


def _map_grids(root: Path, record: SubjectRecord, space: str) -> Iterator[Grid]:
    """Of the results' maps in one of the animal's spaces. Each result has one."""
    for result in record.results:
        maps = (own for own in result.files.values() if f"space-{space}_" in own and ".nii" in own)
        if (path := next(maps, None)) and (root / path).exists():
            yield read_header(root / path).grid


def _in_template(image: RegionImage, space: Space, template: Space) -> RegionLabels:
    """On a fine grid that is just large enough."""
    volume, listed = read_volume(space.read_header(image.path)), read_labels(image)
    indices = np.array([0, *(own.index for own in listed)])
    volume = volume.with_data(np.searchsorted(indices, np.rint(volume.data)).astype(np.int16))
    points_mm = mask_points_mm(volume)
    points_mm = points_mm[:: len(points_mm) // _MOST_SAMPLES + 1]
    brain = space.brain_mask
    if np.mean(points_inside(brain.grid, points_mm) & (sample_at(brain, points_mm) > 0)) < 0.5:
        raise InputError(f"Most of it lies outside the brain of {space.name} space.")
    grid = template.header.grid
    voxels = apply_affine(grid.world_to_voxel, space.map_to(template)(points_mm))
    margin = (_MARGIN_MM + volume.grid.voxel_size_mm.max()) / grid.voxel_size_mm
    first, last = np.floor(voxels.min(axis=0) - margin), np.ceil(voxels.max(axis=0) + margin)
    parts = np.ceil(grid.voxel_size_mm / _LARGEST_VOXEL_MM - 1e-3)
    box = grid.subgrid(first - 0.5 + 0.5 / parts, (last - first + 1) * parts, 1 / parts)
    roll = space.roll if volume.grid.matches(brain.grid) else NO_ROLL
    resampler = Resampler(roll.unwrapped_grid(volume.grid), box, template.map_to(space))
    labels = resampler.labels(roll.unwrap(volume).data)
    return RegionLabels(Volume(labels.data.astype(np.int16), box.affine), [n.name for n in listed])
