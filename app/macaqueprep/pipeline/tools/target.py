"""`macaqueprep-tools target`: from a place in the brain to a hole and a depth, and back.

All geometry is done in the animal's stereotaxic space.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage, spatial

from macaqueprep.anat.chamber import Chamber, axis_of_tilt, fit_chamber, grid_holes, grid_turn
from macaqueprep.dataset.chamber_file import read_chamber_file
from macaqueprep.dataset.landmarks import (
    IN_TEMPLATE,
    SAME_MM,
    as_true_ras,
    filled,
    read_points,
    stated_coordinates,
)
from macaqueprep.dataset.scans import entities_of
from macaqueprep.dataset.tables import read_table
from macaqueprep.derivatives.animal_spaces import AnimalSpaces, Space
from macaqueprep.derivatives.own_brain import FLUID, HAZARDS, OUTSIDE, VESSEL, OwnBrain
from macaqueprep.derivatives.writer import write_table
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.writing import write_json
from macaqueprep.records.details import describe_frame
from macaqueprep.records.names import STEREOTAXIC
from macaqueprep.records.quality import digest_of
from macaqueprep.spatial.images import Volume, mask_bounds, mask_centre_mm, mask_points_mm

# docs/validation.md has the first two. The third is the manual's estimate.
_WARP_ERROR_MM, _PEAK_ERROR_MM, _ESTIMATED_FRAME_ERROR_MM = 0.7, 1.0, 2.0
_STEP_MM, _BEYOND_MM = 0.1, 3.0
_N_HOLES = 5
_FURTHEST_CHAMBER_MM = 60.0  # from the brain
_CLEARANCE_MM = 0.5  # a guide tube's radius, within which a vessel counts as crossed
_HOLE = ["hole_x", "hole_y"]
_LIMITS = "It leaves out the shift of the brain, a bending electrode and the scanner's distortion."


@dataclass(frozen=True, eq=False)
class Target:
    what: str
    point_mm: np.ndarray
    errors_mm: dict[str, float]  # by their cause
    region: Volume | None = None
    map_path: Path | None = None


@dataclass(frozen=True, eq=False)
class Mounted:
    """A chamber on the animal."""

    chamber: Chamber
    errors_mm: dict[str, float]
    reach_mm: float = math.inf
    space: str = STEREOTAXIC  # in which it was given
    has_grid: bool = True  # or else it stands for one free track


@dataclass(frozen=True, eq=False)
class Plan:
    """The first of its tables is its answer."""

    facts: dict[str, object]
    tables: dict[str, pd.DataFrame]
    remarks: list[str]
    best: tuple[np.ndarray, float] | None = None  # the hole and the depth that reach a target

    def lines(self) -> Iterator[str]:
        yield from self.remarks
        for name, table in self.tables.items():
            if name == "tracks" and _HOLE[0] in table:  # only the best hole's
                table = table[(table[_HOLE] == table[_HOLE].iloc[0]).all(axis=1)]
            yield "\n" + table.to_string(index=False, na_rep="n/a")


class Planner:
    def __init__(self, animal: AnimalSpaces) -> None:
        self._animal, self._anatomy = animal, animal.trusted_anatomy
        self._frame, self._brain = animal.space(STEREOTAXIC), OwnBrain(animal)
        self._brain_mm = spatial.KDTree(mask_points_mm(self._brain.mask)[::3])
        own = self._anatomy.details.frame
        self._frame_error_mm = {"the frame": own.error_mm if own else _ESTIMATED_FRAME_ERROR_MM}

    def at_point(self, point_mm: Sequence[float], space: str, coordinates: str | None) -> Target:
        own = self._animal.space(space)
        given = (own.header.grid, coordinates, "Give --coordinates")
        (found_mm,) = own.map_to(self._frame)(as_true_ras(np.array([point_mm], float), *given))
        what = f"{as_numbers(point_mm)} in {space}"
        return self._inside(Target(what, found_mm.astype(float), self._errors_of(own)))

    def at_region(self, text: str) -> Target:
        name, mask = self._brain.region(text)
        return Target(name, _core_mm(mask), {"the warp": _WARP_ERROR_MM}, mask)

    def at_peak(self, path: Path, row: int) -> Target:
        """A row of a table of clusters or peaks, whose name tells its space."""
        entities, label = entities_of(path.name), self._animal.record.label
        if entities.get("sub", label) != label:
            raise UsageError(f"{path.name} is of sub-{entities['sub']}, and not of sub-{label}.")
        if "space" not in entities:
            raise UsageError(f"The name {path.name} tells no space. Give --point and --space.")
        table, columns = read_points(path)
        if not 1 <= row <= len(table.lines):
            raise UsageError(f"{path.name} has {len(table.lines)} peaks, so it has no row {row}.")
        space = entities["space"]
        point = self.at_point(filled(table, columns)[row - 1], space, "RAS")
        if space == STEREOTAXIC and set(IN_TEMPLATE) <= set(table.columns):
            apart_mm = self._animal.off_template_mm(table, np.array([row - 1]), point.point_mm)
            point = self.at_point(filled(table, IN_TEMPLATE)[row - 1], "template", "RAS")
            if apart_mm > SAME_MM and not self._animal.why_elsewhere(path, self._frame):
                raise UsageError(
                    f"Row {row} of {path.name} has a peak that is {apart_mm:.1f} mm from its place "
                    "in the template. It was edited, or is in an earlier frame. Give --point."
                )
        else:
            self._animal.require_in(path, self._animal.space(space))
        errors_mm = {"the peak": _PEAK_ERROR_MM} | ({} if "sub" in entities else point.errors_mm)
        start = path.name.rpartition("_")[0].replace(
            STEREOTAXIC, f"{self._animal.record.template.space}*"
        )
        maps = (path.parent.glob(f"{start}_stat-{own}_statmap.nii.gz") for own in ("effect", "z"))
        own_map = next(chain(*maps), None)
        what = f"row {row} of {path.name}"
        for column in (name for name in ("peak_zscore", "peak_r") if name in table.columns):
            value = table.numbers(column)[row - 1] or 0
            what += (
                f", a {'negative' if value < 0 else 'positive'} peak ({column[5]} = {value:.2g})"
            )
        return Target(what, point.point_mm, errors_mm, None, own_map)

    def _inside(self, target: Target) -> Target:
        if not (gap_mm := self._gap_mm(target.point_mm)) <= 1.5:
            raise UsageError(
                f"The target, {target.what}, lies {gap_mm:.0f} mm outside the brain. Check its "
                "space. Coordinates are RAS, and AFNI and 3D Slicer's files have x and y negated."
            )
        return target

    def _gap_mm(self, point_mm: np.ndarray) -> float:
        return float(self._brain_mm.query(point_mm)[0]) if np.isfinite(point_mm).all() else math.inf

    def _errors_of(self, space: Space) -> dict[str, float]:
        if space.via_template:
            return {"the warp": _WARP_ERROR_MM}
        if aligned := self._animal.aligned.get(space.name.lower()):
            return {f"the alignment of {space.name}": aligned.facts.error_mm}
        return {"the run's place": _PEAK_ERROR_MM} if space.name == "func" else {}

    def mounted(self, path: Path) -> Mounted:
        given = read_chamber_file(path)
        space = self._animal.space(given.space)
        if space.via_template:
            raise InputError(f"{path.name} is in a template, where no track is straight.")
        if is_in_frame := space.name == STEREOTAXIC or given.tilt_deg:
            self._require_frame(given.frame, path.name)
        brain_mm, how = mask_centre_mm(self._brain.mask), f"In {path.name}, set coordinates to"

        def to_frame(points_mm: np.ndarray, stated: str | None = None) -> np.ndarray:
            true_mm = as_true_ras(points_mm, space.header.grid, given.coordinates or stated, how)
            return space.map_to(self._frame)(true_mm).astype(float)

        size = (given.size,) * 2 if isinstance(given.size, int) else given.size
        holes = grid_holes(size, given.pitch_mm, given.diameter_mm)
        if not len(holes):
            raise InputError(f"No hole of {path.name} lies within its diameter_mm.")
        if given.points:
            table, columns = read_points(path.parent / given.points)
            has_depths = "depth_mm" in table.columns
            depths_mm = table.numbers("depth_mm") if has_depths else [None] * len(table.lines)
            blank = Chamber(brain_mm, grid_turn(axis_of_tilt(0, 0), 0), given.pitch_mm, holes)
            points_mm = to_frame(filled(table, columns), stated_coordinates(table))
            clicked = (filled(table, _HOLE), points_mm)
            _require_holes(blank, clicked[0], table.name, table.lines)
            chamber = fit_chamber(blank, *clicked, np.array(depths_mm, float), brain_mm)
        else:
            step_mm = np.array(given.axis or (0, 0, 1))
            ends_mm = given.centre_mm + np.outer([0, 10], step_mm / np.linalg.norm(step_mm))
            centre_mm, end_mm = to_frame(ends_mm)
            axis = (end_mm - centre_mm) * np.sign((end_mm - centre_mm) @ (brain_mm - centre_mm))
            axis = axis_of_tilt(*given.tilt_deg) if given.tilt_deg else axis / np.linalg.norm(axis)
            turn = grid_turn(axis, given.rotation_deg or 0)
            chamber = Chamber(centre_mm, turn, given.pitch_mm, holes)
        self._require_on_head(chamber, path.name)
        errors_mm = self._errors_of(space) | (self._frame_error_mm if is_in_frame else {})
        return Mounted(chamber, errors_mm, given.reach_mm, space.name)

    def _require_frame(self, stated: str | None, name: str) -> None:
        """Landmarks move stereotaxic space, and would move a chamber that was given before them."""
        own = self._anatomy.details.frame
        if stated != (mark := own and digest_of(own)[:6]):
            remedy = f'set frame = "{mark}" in it' if mark else "remove its frame"
            raise InputError(
                f"{name} does not say that it is for the stereotaxic frame that is now in use. If "
                f"it is, {remedy}. If you read its numbers off an earlier image, read them again."
            )

    def _require_on_head(self, chamber: Chamber, name: str) -> None:
        depths_mm = np.arange(0, 2 * _FURTHEST_CHAMBER_MM, 1.0)
        is_outside = self._brain.tissues(chamber.points_mm(np.zeros(2), depths_mm)) == OUTSIDE
        if not is_outside[0] or is_outside[: int(_FURTHEST_CHAMBER_MM)].all():
            fault = "points past the brain" if is_outside[0] else "lies inside the brain"
            raise InputError(
                f"The chamber of {name} {fault}. Check its space, and that it is in RAS "
                "millimetres: AFNI and 3D Slicer's files have x and y negated."
            )

    def entry_for(self, target: Target, tilt_deg: Sequence[float]) -> Mounted:
        """One hole, whose top is where the track meets the brain."""
        if not all(abs(angle_deg) < 90 for angle_deg in tilt_deg):
            raise UsageError("--angle takes two angles from the vertical, each under 90 degrees.")
        axis = axis_of_tilt(*tilt_deg)
        above_mm = target.point_mm - np.outer(np.arange(0, 120, _STEP_MM / 2), axis)
        inside = np.flatnonzero(self._brain.tissues(above_mm) != OUTSIDE)
        entry_mm = above_mm[inside.max(initial=0)]
        chamber = Chamber(entry_mm, grid_turn(axis, 0), 1.0, np.zeros((1, 2)))
        return Mounted(chamber, self._frame_error_mm, has_grid=False)

    def within_reach(self, target: Target, mounted: Mounted) -> Target:
        """Of a region, the core of the part that lies under the grid."""
        chamber = mounted.chamber

        def is_reached(points_mm: np.ndarray) -> np.ndarray:
            places, depths_mm = chamber.places(points_mm)
            misses_mm = spatial.KDTree(chamber.holes).query(places)[0] * chamber.pitch_mm
            is_under = misses_mm <= chamber.widest_miss_mm + 1e-6
            return is_under & (depths_mm >= 0) & (depths_mm <= mounted.reach_mm)

        if is_reached(target.point_mm)[0]:
            return target
        if (region := target.region) and (reached := is_reached(mask_points_mm(region))).any():
            part = np.zeros_like(region.data)
            part[region.data] = reached
            what = f"the {reached.mean():.0%} of {target.what} that the grid reaches"
            return Target(what, _core_mm(region.with_data(part)), target.errors_mm)
        misses_mm = chamber.misses_mm(target.point_mm)
        raise UsageError(
            f"The target, {target.what}, is out of the grid's reach. The nearest hole, "
            f"{as_numbers(chamber.holes[misses_mm.argmin()])}, misses it by {misses_mm.min():.1f} "
            f"mm, at a depth of {chamber.places(target.point_mm)[1][0]:.1f} mm."
        )

    def plan(self, target: Target, mounted: Mounted) -> Plan:
        chamber = mounted.chamber
        misses_mm = chamber.misses_mm(target.point_mm)
        nearest = np.argsort(misses_mm.round(6), kind="stable")[:_N_HOLES]
        depths_mm = chamber.places(target.point_mm)[1].repeat(len(nearest))
        holes = pd.DataFrame(chamber.holes[nearest], columns=_HOLE)
        tracks = [self._track(chamber, hole, depths_mm[0]) for hole in holes.to_numpy()]
        tips_mm = chamber.points_mm(holes.to_numpy(), depths_mm)
        errors_mm = self._all_errors(mounted, target.point_mm) | target.errors_mm
        holes = holes.assign(
            depth_mm=depths_mm.round(2),
            miss_mm=misses_mm[nearest].round(2),
            uncertainty_mm=_combined(errors_mm),
            **_columns(STEREOTAXIC, tips_mm),
            **self._brain.describe(tips_mm),
            crosses=[_hazards(track, depths_mm[0]) for track in tracks],
        )
        tables = {"holes": holes, "tracks": pd.concat(tracks)}
        places = {n: own[0].tolist() for n, own in self._everywhere(target.point_mm[None]).items()}
        remarks = [f"Target: {target.what}, at {as_numbers(places[STEREOTAXIC])} in {STEREOTAXIC}."]
        if not mounted.has_grid:
            entry = {f"entry_{name}": own for name, own in _columns("", chamber.centre_mm).items()}
            tables = {name: own.drop(columns=_HOLE) for name, own in tables.items()}
            tables = {
                "entry": tables.pop("holes").drop(columns="miss_mm").assign(**entry),
                **tables,
            }
            remarks.append(
                f"The track enters the brain at {as_numbers(chamber.centre_mm)}, at depth 0."
            )
        facts = {"Target": target.what, "TargetMm": places, **self._facts(mounted, errors_mm)}
        remarks += self._remarks(mounted, errors_mm)
        return Plan(facts, tables, remarks, (chamber.holes[nearest[0]], float(depths_mm[0])))

    def sites(self, path: Path, mounted: Mounted) -> Plan:
        """Where each row of a table of holes and depths lies. Its other columns are kept."""
        chamber, table = mounted.chamber, read_table(path, _HOLE[0])
        holes, (depths_mm,) = filled(table, _HOLE), filled(table, ["depth_mm"]).T
        _require_holes(chamber, holes, path.name, table.lines)
        for row in np.flatnonzero((depths_mm < 0) | (depths_mm > 2 * _FURTHEST_CHAMBER_MM)):
            raise InputError(
                f"Line {table.lines[row]} of {path.name} has a depth of {depths_mm[row]:g}. Give "
                "millimetres below the grid's top face."
            )
        points_mm = chamber.points_mm(holes, depths_mm)
        errors_mm = [self._all_errors(mounted, point_mm) for point_mm in points_mm]
        found = pd.DataFrame(dict(zip(table.titles, table.columns.values(), strict=True)))
        for space, own_mm in self._everywhere(points_mm).items():
            found = found.assign(**_columns(space, own_mm))
        found = found.assign(
            uncertainty_mm=list(map(_combined, errors_mm)),
            template_uncertainty_mm=[_combined({**e, "warp": _WARP_ERROR_MM}) for e in errors_mm],
            **self._brain.describe(points_mm),
        )
        deepest = errors_mm[int(depths_mm.argmax())]
        remarks = [f"warn: {finding.message}" for finding in table.findings]
        if n_outside := int((found["tissue"] == OUTSIDE).sum()):
            remarks.append(
                f"warn: {n_outside} site(s) lie outside the brain. Depths count from the grid."
            )
        remarks += self._remarks(mounted, deepest)
        return Plan(self._facts(mounted, deepest), {"sites": found}, remarks)

    def _track(self, chamber: Chamber, hole: np.ndarray, depth_mm: float) -> pd.DataFrame:
        """A row for each stretch of one tissue and region, to a little past that depth."""
        starts_mm = np.arange(0, depth_mm + _BEYOND_MM, _STEP_MM)
        points_mm = chamber.points_mm(hole, starts_mm + _STEP_MM / 2)
        steps = self._brain.describe(points_mm)
        for aside in chamber.turn.apply([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]):
            is_near = self._brain.tissues(points_mm + _CLEARANCE_MM * aside) == VESSEL
            steps.loc[is_near, "tissue"] = VESSEL
        filled_in = steps.fillna("")
        firsts = np.flatnonzero((filled_in != filled_in.shift()).any(axis=1))
        ends_mm = np.append(starts_mm[firsts[1:]], starts_mm[-1] + _STEP_MM)
        heads = pd.DataFrame({"from_mm": starts_mm[firsts], "to_mm": ends_mm}, firsts).round(1)
        return pd.DataFrame(dict(zip(_HOLE, hole, strict=True)), firsts).join(heads).join(steps)

    def _everywhere(self, points_mm: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: self._frame.map_to(self._animal.space(name))(points_mm).astype(float).round(2)
            for name in self._animal.space_names
        }

    def _all_errors(self, mounted: Mounted, point_mm: np.ndarray) -> dict[str, float]:
        errors_mm = {"the voxels": float(self._brain.mask.grid.voxel_size_mm.max()) / 2}
        if mounted.chamber.covariance is not None:
            errors_mm["the chamber's fit"] = mounted.chamber.error_mm(point_mm)
        return errors_mm | mounted.errors_mm

    def _facts(self, mounted: Mounted, errors_mm: dict[str, float]) -> dict[str, object]:
        chamber = mounted.chamber
        return {
            "Participant": f"sub-{self._animal.record.label}",
            "Anatomy": self._anatomy.source,
            "Frame": describe_frame(self._anatomy.details.frame),
            "Chamber": {
                "space": STEREOTAXIC,
                "centre_mm": chamber.centre_mm.round(3).tolist(),
                "axis": chamber.axis.round(5).tolist(),
                "rotation_deg": round(chamber.rotation_deg, 2),
                "residual_mm": chamber.residual_mm and round(chamber.residual_mm, 2),
            },
            "UncertaintyMm": {cause: round(own, 2) for cause, own in errors_mm.items()},
        }

    def _remarks(self, mounted: Mounted, errors_mm: dict[str, float]) -> Iterator[str]:
        chamber = mounted.chamber
        yield f"{STEREOTAXIC} is {describe_frame(self._anatomy.details.frame)}"
        for remark in self._animal.space("T1w").remarks():
            yield from [remark] * remark.startswith("warn")
        if mounted.has_grid:
            fit = "" if chamber.residual_mm is None else f", residual {chamber.residual_mm:.2f} mm"
            is_left = chamber.centre_mm[0] < mask_centre_mm(self._brain.mask)[0]
            yield (
                f"Chamber: on the {'left' if is_left else 'right'}, with centre "
                f"{as_numbers(chamber.centre_mm)}, axis {as_numbers(chamber.axis)} and rotation "
                f"{chamber.rotation_deg:.1f} degrees in {STEREOTAXIC}{fit}."
            )
        parts = ", ".join(f"{own:.1f} from {cause}" for cause, own in errors_mm.items())
        yield f"Uncertainty: about {_combined(errors_mm):g} mm ({parts}). {_LIMITS}"


def write_plan(plan: Plan, prefix: Path, source: Path | None) -> Iterator[Path]:
    for name, table in plan.tables.items():
        path = Path(f"{prefix}_{name}.tsv")
        if source and path.resolve() == source.resolve():
            raise UsageError(f"The output would overwrite {source.name}. Give another --output.")
        write_table(path, table)
        yield path
    write_json(path := Path(f"{prefix}.json"), plan.facts)
    yield path


def _core_mm(mask: Volume) -> np.ndarray:
    """Of the voxels that lie well inside, the nearest to the centre, which may lie outside."""
    first, last = mask_bounds(mask)
    box = np.pad(mask.data[tuple(map(slice, first, last + 1))], 1)
    inside_mm = ndimage.distance_transform_edt(box, mask.grid.voxel_size_mm)[box]
    core_mm = mask_points_mm(mask)[inside_mm >= 0.7 * inside_mm.max()].astype(float)
    return core_mm[np.linalg.norm(core_mm - mask_centre_mm(mask), axis=1).argmin()]


def _require_holes(chamber: Chamber, holes: np.ndarray, name: str, lines: Sequence[int]) -> None:
    for row in np.flatnonzero(spatial.KDTree(chamber.holes).query(holes)[0] > 1e-6):
        raise InputError(
            f"Line {lines[row]} of {name} has the hole {as_numbers(holes[row])}, which the grid "
            f"lacks. Holes count from its centre, up to {as_numbers(chamber.holes.max(axis=0))}."
        )


def _hazards(track: pd.DataFrame, depth_mm: float) -> str:
    """From 1 mm within the tissue to that depth. Every track crosses the fluid over the brain."""
    track = track[track["from_mm"] < depth_mm]
    above = track["tissue"]
    is_within = (
        (track["to_mm"] - track["from_mm"]) * ~above.isin([OUTSIDE, *HAZARDS])
    ).cumsum() >= 1
    crossed = above[is_within | above.isin([VESSEL, "lesion"])].replace(OUTSIDE, FLUID)
    regions = track.drop(columns=[*_HOLE, "from_mm", "to_mm", "tissue"])
    sides = {str(name)[-1] for name in regions.stack().dropna()}
    found = [name for name in HAZARDS if name in set(crossed)] + ["midline"] * (len(sides) > 1)
    return ", ".join(found) or "none"


def _combined(errors_mm: dict[str, float]) -> float:
    return round(math.hypot(*errors_mm.values()), 1)


def _columns(space: str, points_mm: np.ndarray) -> dict[str, np.ndarray]:
    start = f"{space}_" * bool(space)
    return {f"{start}{axis}_mm": own.round(2) for axis, own in zip("xyz", points_mm.T, strict=True)}


def as_numbers(values: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{round(float(own), 2) + 0:g}' for own in values)})"
