"""Seeds for correlation maps: AFNI's three check seeds, named regions and coordinates."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from macaqueprep.analysis.regions import RegionMap
from macaqueprep.errors import UsageError
from macaqueprep.records.names import as_label
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.templates.model import Template

OWN_SEED = "the animal's own region"  # and then its name
_RADIUS_VOXELS = 2
_FURTHEST_FROM_BRAIN_MM = 1.0


@dataclass(frozen=True)
class SphereSeed:
    label: str
    centre_mm: tuple[float, ...]

    def describe(self) -> str:
        place = ", ".join(f"{value:g}" for value in self.centre_mm)
        return f"a sphere of radius {_RADIUS_VOXELS} voxels at ({place}) mm"

    def weights(self, brain: Volume, regions: RegionMap) -> np.ndarray:
        distances_mm = np.linalg.norm(brain.grid.points_mm() - self.centre_mm, axis=1)
        radius_mm = _RADIUS_VOXELS * brain.grid.voxel_size_mm.min() + 1e-3
        return ((distances_mm <= radius_mm) & brain.data.ravel()).astype(float)


@dataclass(frozen=True)
class RegionSeed:
    label: str
    atlas: str
    level: int | None
    name: str
    sides: str  # L, R or LR

    def describe(self) -> str:
        side = {"L": "left", "R": "right", "LR": "left and right"}[self.sides]
        return f"{side} {self.name} of {self.atlas}"

    def weights(self, brain: Volume, regions: RegionMap) -> np.ndarray:
        table = regions.table
        is_chosen = (table["atlas"] == self.atlas) & (table["name"] == self.name)
        is_chosen &= table["scale"].fillna(0) == (self.level or 0)
        is_chosen &= table["hemisphere"].isin(list(self.sides))
        return regions.overlap_mm3[np.flatnonzero(is_chosen)].sum(axis=0)


Seed = SphereSeed | RegionSeed
# In NMT v2's frame (Jung et al., 2021). Each lies in a network whose pattern is well known.
CHECK_SEEDS = (
    SphereSeed("cingulate", (-2.125, -3.25, 19.25)),
    SphereSeed("visual", (11.375, -18, 15.5)),
    SphereSeed("auditory", (-20.1, 5, 21)),
)


def resolve_seeds(texts: Sequence[str], template: Template) -> tuple[Seed, ...]:
    """Each text is `[NAME=]X,Y,Z` or `[NAME=][ATLAS:]REGION[_L|_R]`."""
    seeds: list[Seed] = [*CHECK_SEEDS] if is_nmt(template.space) else []
    for text in texts:
        name, _, target = (part.strip() for part in text.rpartition("="))
        read = _sphere if "," in target else _region
        seed = read(as_label(name) if name else None, target, template)
        if seed.label.lower() in (other.label.lower() for other in seeds):
            raise UsageError(
                f"--seed {text!r} would get the name of another seed, {seed.label}. "
                f"Give it one of its own: 'NAME={target}'."
            )
        seeds.append(seed)
    return tuple(seeds)


def seed_weights(seeds: Sequence[Seed], brain: Volume, regions: RegionMap) -> sparse.csr_array:
    """(seed, voxel). `regions` has the two sides apart."""
    rows = [seed.weights(brain, regions) for seed in seeds]
    return sparse.csr_array(np.reshape(rows, (len(seeds), brain.data.size)))


def _sphere(label: str | None, text: str, template: Template) -> Seed:
    try:
        x, y, z = (float(part) for part in text.split(","))
    except ValueError:
        raise UsageError(
            f"--seed {text!r} is no coordinate. Give X,Y,Z in mm, such as -20.1,5,21."
        ) from None
    distance_mm = np.linalg.norm(mask_points_mm(template.brain_mask) - (x, y, z), axis=1).min()
    if not distance_mm <= _FURTHEST_FROM_BRAIN_MM:
        raise UsageError(
            f"--seed {text!r} lies outside the brain of {template.space}. Give millimetres to the "
            "right, front and top (RAS); AFNI shows the first two negated."
        )
    spelt = f"x{x:g}y{y:g}z{z:g}".replace("-", "m").replace(".", "p")
    return SphereSeed(label or as_label(spelt), (x, y, z))


def _region(label: str | None, text: str, template: Template) -> Seed:
    known: dict[str, tuple[str, int | None, str, str]] = {}
    for parcellation in template.parcellations:
        for region in parcellation.regions:
            for ending, sides in (("", "LR"), ("_L", "L"), ("_R", "R")):
                for start in ("", f"{parcellation.atlas}:"):  # the first atlas has the bare name
                    known.setdefault(
                        start + region.name + ending,
                        (parcellation.atlas, parcellation.level, region.name, sides),
                    )
    if text not in known:
        spellings = {name.lower(): name for name in known}
        near = [spellings[name] for name in difflib.get_close_matches(text.lower(), spellings, 5)]
        hint = f"Did you mean {' or '.join(near)}?" if near else "Give an abbreviation, or X,Y,Z."
        raise UsageError(
            f"--seed {text!r} is no region of {template.space}'s atlases. {hint} An animal's own "
            "regions are seeds with no flag."
        )
    return RegionSeed(label or as_label(text), *known[text])
