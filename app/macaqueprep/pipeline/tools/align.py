"""`macaqueprep-tools align`: a later scan of an animal becomes a space of its own."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from macaqueprep.anat.later_scans import LaterScans, is_in_hounsfield_units
from macaqueprep.derivatives import aligned_scans
from macaqueprep.derivatives.aligned_scans import AlignedScan, AlignmentFacts, placement_digest
from macaqueprep.derivatives.animal_spaces import AnimalSpaces
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.writing import atomic_path
from macaqueprep.records import names
from macaqueprep.spatial.images import Volume, array_digest, mask_points_mm
from macaqueprep.spatial.nifti import Header, read_header, read_volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import mean_apart_mm
from macaqueprep_reports import figures
from macaqueprep_reports.reading import Image

_HEAD_MARGIN_MM = 18.0  # takes in a chamber
_CUT_SHARES = ((2, 0.45), (1, 0.3), (0, 0.3), (2, 0.75), (1, 0.62), (0, 0.7))
_MOST_APART_MM = 0.75  # from the anatomy, for a scan that is in its space
_LEAST_OUTSIDE = 0.3  # of the brain's volume, for the head around it in a scan


def align_scan(
    animal: AnimalSpaces,
    path: Path,
    name: str,
    is_ct: bool,
    voxel_scale: float,
    may_replace: bool,
    n_threads: int,
) -> Iterator[str]:
    """Yields what the user should know. A scan that cannot be aligned leaves no file."""
    header = read_header(path, voxel_scale)
    for finding in header.findings:
        if finding.holds:
            raise InputError(finding.message)
        yield f"warn: {finding.message}"
    scan = read_volume(header)
    digest = array_digest(scan.data, scan.affine.round(4))[:16]
    entry = _entry_for(animal, name, digest, may_replace)
    anatomy, own = animal.trusted_anatomy, animal.space("T1w")
    later, is_ct = _later_scans(animal, n_threads), is_ct or is_in_hounsfield_units(scan)
    try:
        found = later.align_ct(scan) if is_ct else later.align_mri(scan)
    except InputError as error:
        raise InputError(f"{path.name} is not aligned. {error}") from error
    to_scan, brain = found.anatomy_to_scan, own.volume(names.BRAIN_MASK)
    on_anatomy = own.roll.rewrap(resample(scan, brain.grid, to_scan))
    mask = resample(brain, scan.grid, np.linalg.inv(to_scan), "mask")
    images = {
        aligned_scans.SCAN: (scan, header.space_code),
        names.BRAIN_MASK: (mask, header.space_code),
        aligned_scans.IN_ANATOMY: (on_anatomy, own.header.space_code),
    }
    numbers = (round(found.error_mm, 2), round(found.match, 2), found.are_sides_checked)
    facts = AlignmentFacts(path.name, digest, anatomy.name, placement_digest(anatomy), *numbers)
    picture = entry.files.path(aligned_scans.PICTURE)
    _draw(
        animal, scan, to_scan, is_ct, f"{path.name} on the anatomy, in stereotaxic space", picture
    )
    entry.write(images, to_scan, facts)
    yield f"{path.name} is now the space {entry.name}, aligned to about {facts.error_mm:g} mm."
    if not found.are_sides_checked:
        yield "warn: A skull cannot show a mirrored scan. Check that each implant is on its side."
    yield f"Look at {picture}."


def refuse_other_scan(animal: AnimalSpaces, header: Header, image: Volume) -> None:
    """For an image that is said to be in T1w space, but shows the animal's head elsewhere."""
    own = animal.space("T1w")
    if "_space-T1w_" in header.path.name or own.header.grid.has_voxels_of(header.grid):
        return
    brain_mm = mask_points_mm(own.volume(names.BRAIN_MASK))
    bright = np.percentile(image.data, 99)
    bright_mm3 = np.count_nonzero(image.data > 0.1 * bright) * image.grid.voxel_volume_mm3
    is_ct = is_in_hounsfield_units(image)
    if not is_ct and bright_mm3 < _LEAST_OUTSIDE * len(brain_mm) * own.header.grid.voxel_volume_mm3:
        return
    apart_mm, later = 0.0, _later_scans(animal, 1)
    with suppress(InputError):  # so it is a map, and no scan of this head
        found = later.align_ct(image) if is_ct else later.align_mri(image, is_quick=True)
        apart_mm = mean_apart_mm(found.anatomy_to_scan, np.eye(4), brain_mm[::50])
    if apart_mm > _MOST_APART_MM:
        raise UsageError(
            f"{header.path.name} is not in T1w space: its brain lies {apart_mm:.1f} mm from "
            "the anatomy's. Run `macaqueprep-tools align` on it, and give that name to --from."
        )


def _entry_for(animal: AnimalSpaces, name: str, digest: str, may_replace: bool) -> AlignedScan:
    if not re.fullmatch(r"[A-Za-z0-9]{1,40}", name):
        raise UsageError(f"--name is {name!r}. Give only letters and digits, such as grid1.")
    if earlier := animal.aligned.get(name.lower()):
        if not may_replace and earlier.facts.source_digest != digest:
            raise UsageError(
                f"{name} is already the space of another scan, {earlier.facts.source}, and points "
                "that were clicked there hold only there. Give another --name, or --replace."
            )
        return earlier
    if animal.is_named(name):
        raise UsageError(f"{name} is the name of another space. Give another --name.")
    return AlignedScan(animal.root, animal.record.label, name)


def _later_scans(animal: AnimalSpaces, n_threads: int) -> LaterScans:
    own, details = animal.space("T1w"), animal.anatomy.details
    mask = own.volume(names.BRAIN_MASK)
    return LaterScans(
        own.volume(names.head(details.weighting)),
        mask.with_data(mask.data > 0),
        np.array(details.upright_to_native),
        RegistrationOptions(n_threads),
    )


def _draw(
    animal: AnimalSpaces, scan: Volume, to_scan: np.ndarray, is_ct: bool, title: str, path: Path
) -> None:
    """A CT's greys are set by all that is in view, since its brain is one grey."""
    own, to_native = animal.space("T1w"), animal.stereotaxic_to_native
    brain, white = (
        Image(image.data, image.affine).seen_through(to_native)
        for image in map(own.volume, (names.BRAIN_MASK, names.tissue_probability("WM")))
    )
    shown = Image(scan.data, scan.affine).seen_through(to_scan @ to_native)
    layers = figures.Layers(
        shown, brain, outlines=[brain] if is_ct else [brain, white], is_ct=is_ct
    )
    low_mm, high_mm = layers.brain_mm.min(axis=0), layers.brain_mm.max(axis=0)
    cuts_mm = [(axis, (low_mm + share * (high_mm - low_mm))[axis]) for axis, share in _CUT_SHARES]
    with figures.styled(), atomic_path(path) as partial:
        figures.save(figures.slices(layers, cuts_mm, title, _HEAD_MARGIN_MM), partial, "png")
