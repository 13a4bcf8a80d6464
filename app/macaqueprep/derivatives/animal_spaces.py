"""The spaces of one processed animal, and the way between any two, from its quality record."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import TypeVar

import numpy as np

from macaqueprep.dataset.choosing import check_filter, subject_labels
from macaqueprep.dataset.landmarks import IN_TEMPLATE, afni_error_mm, filled
from macaqueprep.dataset.scans import entities_of
from macaqueprep.dataset.tables import Table
from macaqueprep.derivatives.aligned_scans import SCAN, AlignedScan, aligned_scans, placement_digest
from macaqueprep.derivatives.anatomy import read_warp
from macaqueprep.derivatives.dataset_files import json_value
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.template_links import TemplateLink, links_in
from macaqueprep.errors import UsageError
from macaqueprep.records import names
from macaqueprep.records.details import frame_fields
from macaqueprep.records.names import STEREOTAXIC
from macaqueprep.records.quality import (
    AnatomyRecord,
    ResultRecord,
    RunRecord,
    ScanRecord,
    SubjectRecord,
)
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.itk_transforms import read_affine
from macaqueprep.spatial.nifti import Header, read_header
from macaqueprep.spatial.transforms import PointMap, apply_affine
from macaqueprep.spatial.wrap_around import NO_ROLL, Roll

Scanned = TypeVar("Scanned", bound=ScanRecord)
_ALIASES = {
    **dict.fromkeys(("t1w", "anat", "native"), "T1w"),
    **dict.fromkeys(("func", "run", "boldref"), "func"),
    **dict.fromkeys(("template", "nmt"), "template"),
    STEREOTAXIC.lower(): STEREOTAXIC,
}


@dataclass(frozen=True, eq=False)
class Space:
    name: str
    files: StoredFiles
    mask_name: str
    to_anatomy: PointMap
    from_anatomy: PointMap
    scan: AnatomyRecord | RunRecord | None = None  # the raw scan that a native space is that of
    via_template: tuple[PointMap, PointMap] | None = None  # of a standard space: to it, and back
    later_scans: Sequence[AlignedScan] = ()  # of T1w space, for which theirs is easily mistaken

    @property
    def roll(self) -> Roll:
        """What undoes the wrap-around of images on this space's own grid."""
        return Roll.from_details(self.scan.details) if self.scan else NO_ROLL

    @property
    def header(self) -> Header:
        """Of the grid that this space's outputs have."""
        return read_header(self.files.path(f"{self.mask_name}.nii.gz"))

    @property
    def brain_mask(self) -> Volume:
        return self.files.volume(self.mask_name)

    def volume(self, name: str) -> Volume:
        """One of its files, without wrap-around."""
        return self.roll.unwrap(self.files.volume(name))

    def remarks(self) -> Iterator[str]:
        if self.scan:
            yield f"{self.name} space is that of {self.scan.source}."
            if (scale := self.scan.details.voxel_scale) != 1:
                yield f"warn: Its coordinates are those of the raw header times {scale:g}."

    def doubt_on(self, points_mm: np.ndarray) -> Iterator[str]:
        """For points of which the user has not said in which viewer they were read."""
        if error_mm := afni_error_mm(points_mm, self.header.grid):
            yield (
                f"warn: The scan of {self.name} space is oblique. Coordinates that AFNI shows are "
                f"up to {error_mm:.1f} mm off there, also with x and y negated."
            )

    def read_header(self, path: Path) -> Header:
        """An image drawn on the raw scan has its faked voxel size too."""
        scaled = read_header(path, self.scan.details.voxel_scale if self.scan else 1.0)
        if scaled.grid.matches(self.header.grid):
            return scaled
        header = read_header(path)
        for scan in self.later_scans:
            if read_header(scan.files.path(f"{SCAN}.nii.gz")).grid.has_voxels_of(header.grid):
                raise UsageError(f"{path.name} has the voxels of {scan.name}. Give that space.")
        return header

    def map_to(self, other: "Space") -> PointMap:
        if other.name == self.name:
            return lambda points_mm: points_mm
        if self.via_template and other.via_template:
            inward, outward = self.via_template[0], other.via_template[1]
            return lambda points_mm: outward(inward(points_mm))
        unwrap = partial(self.roll.unwrap_points, raw=self.header.grid)
        return lambda points_mm: other.from_anatomy(self.to_anatomy(unwrap(points_mm)))


class AnimalSpaces:
    """`label`, `session` and `run` may each be left out where there is only one."""

    def __init__(
        self,
        root: Path,
        label: str | None,
        session: str | None,
        run: str | None,
        spaces: Sequence[str],
        record: SubjectRecord | None = None,  # of a call that has not yet written it
    ) -> None:
        self.root = root
        self._session = session
        self._run_words = run
        self._needs_run = any(_ALIASES.get(text.lower()) == "func" for text in spaces)
        labels = subject_labels(root)
        check_filter("participant", [label.removeprefix("sub-")] if label else [], labels)
        own = [
            *_ALIASES.keys() - {"template", "nmt"},
            *(n for s in labels for n in aligned_scans(root, s)),
        ]
        self._needs_animal = any(text.lower() in own for text in spaces)
        if label:
            label = label.removeprefix("sub-")
        else:  # between standard spaces, any animal's record serves
            label = _only(labels if self._needs_animal else labels[:1], "--participant-label")
        if (record := record or read_subject_record(root, label)) is None:
            raise UsageError(f"sub-{label} is not processed. Run the participant level on it.")
        self.record = record
        self.aligned = aligned_scans(root, label)
        self._later = [
            self.aligned[text.lower()] for text in spaces if text.lower() in self.aligned
        ]

    def as_for(self, path: str) -> "AnimalSpaces":
        """With the anatomy and the run that one of its files was made from."""
        own, record = copy.copy(self), self.record
        for entry in (entry for entry in record.entries if path in entry.files.values()):
            name = entry.name
            if isinstance(entry, RunRecord):
                own._run_words = name
            elif isinstance(entry, ResultRecord):
                name = entry.details.stereotaxic_anatomy or ""
                own._run_words = (
                    None
                    if name
                    else next(
                        (r.name for r in record.runs[::-1] if r.name in entry.details.runs), None
                    )
                )
                name = name or record.anatomies[0].name * (own._run_words is None)
            for anatomy in (anatomy for anatomy in record.anatomies if anatomy.name == name):
                own.anatomy = _sound(anatomy)
        return own

    def why_elsewhere(self, path: Path, space: Space) -> str:
        """Why one of our files that is said to be in this space is not, if its sidecar tells.

        Each session's anatomy has its own T1w and stereotaxic space, and landmarks move the latter.
        """
        if space.name not in ("T1w", STEREOTAXIC):
            return ""
        sidecar = json_value(path.with_name(f"{path.name.partition('.')[0]}.json"))
        sidecar = sidecar if isinstance(sidecar, dict) else {}
        reference = PurePosixPath(str(sidecar.get("SpatialReference", ""))).name
        for other in (own for own in self.record.anatomies if own.name != self.anatomy.name):
            if {path.name, reference} & {PurePosixPath(own).name for own in other.files.values()}:
                return f"it belongs to the {other.name}, and not to the {self.anatomy.name}"
        in_use = frame_fields(self.anatomy.details.frame)["FrameToT1w"]
        if space.name == STEREOTAXIC and "Frame" in sidecar and sidecar.get("FrameToT1w") != in_use:
            return "it was made with other landmarks"
        return ""

    def require_in(self, path: Path, space: Space) -> None:
        if why := self.why_elsewhere(path, space):
            raise UsageError(
                f"{path.name} is not in this {space.name} space: {why}. Use its twin in the "
                "template's space, which holds for every session and frame."
            )

    def off_template_mm(self, table: Table, rows: np.ndarray, points_mm: np.ndarray) -> float:
        """How far these rows' stereotaxic points lie from the template's places beside them.

        It is 0 for a table without those. They always hold, whereas a frame may have changed.
        """
        if not set(IN_TEMPLATE) <= set(table.columns):
            return 0.0
        to_frame = self.space("template").map_to(self.space(STEREOTAXIC))
        apart_mm = to_frame(filled(table, IN_TEMPLATE)[rows]) - points_mm
        return float(np.linalg.norm(apart_mm, axis=1).max(initial=0))

    def is_named(self, text: str) -> bool:
        """Whether that is the name of a space other than an aligned scan's."""
        standard = (self.record.template.space, *(link.space for link in self.links()))
        return text.lower() in (*_ALIASES, *map(str.lower, standard))

    @property
    def space_names(self) -> list[str]:
        """Those that its anatomy leads to."""
        later = [own.name for own in self.aligned.values() if self._holds(own, self.anatomy)]
        standard = [self.record.template.space, *(link.space for link in self.links())]
        return [STEREOTAXIC, "T1w", *later, *standard]

    @property
    def trusted_anatomy(self) -> AnatomyRecord:
        """For what an electrode is aimed by."""
        anatomy = self.anatomy
        if anatomy.is_left_out:
            why = anatomy.why_held or anatomy.details.why_outdated or "It was rejected."
            raise UsageError(f"The {anatomy.name} of sub-{self.record.label} does not count. {why}")
        return anatomy

    @property
    def stereotaxic_to_native(self) -> np.ndarray:
        files = self.space("T1w").files
        return read_affine(files.path(f"{names.transform('T1w', STEREOTAXIC)}.txt"))

    def _holds(self, scan: AlignedScan, anatomy: AnatomyRecord) -> bool:
        return scan.facts.anatomy_digest == placement_digest(anatomy)

    def _of_aligned(self, scan: AlignedScan) -> Space:
        if not self._holds(scan, self.anatomy):
            raise UsageError(
                f"{scan.name} was aligned to another scan than {self.anatomy.source}. Choose that "
                "session, or run `macaqueprep-tools align` on it again."
            )
        return _linear(scan.name, scan.files, names.BRAIN_MASK, scan.from_anatomy)

    def links(self) -> list[TemplateLink]:
        return links_in(self.root, self.record.template.space)

    def space(self, text: str) -> Space:
        template = self.record.template.space
        if text.lower() in self.aligned:
            return self._of_aligned(self.aligned[text.lower()])
        for link in self.links():
            if text.lower() == link.space.lower() or (
                text.lower() == "nmt" and is_nmt(link.space) and not is_nmt(template)
            ):
                return self._linked(link)
        name = "template" if text.lower() == template.lower() else _ALIASES.get(text.lower())
        if name is None or (text.lower() == "nmt" and not template.startswith("NMT")):
            known = ", ".join([STEREOTAXIC, *(link.space for link in self.links())])
            known += "".join(f", {scan.name}" for scan in self.aligned.values())
            raise UsageError(f"There is no space {text!r}. Give func, T1w, {known} or {template}.")
        if name == "template":
            return self._template()
        own = StoredFiles(self.root, self.anatomy.files)
        same = np.eye(4)
        if name == "func":
            files = StoredFiles(self.root, self._run.files)
            target = "T1w" if own.files else template
            matrix = read_affine(
                files.path(f"from-boldref_to-{target}_mode-image_desc-coreg_xfm.txt")
            )
            return replace(_linear(name, files, names.BRAIN_MASK, matrix), scan=self._run)
        if not own.files:
            raise UsageError(
                f"sub-{self.record.label} has no anatomical scan, and so no {name} space."
            )
        if name == "T1w":
            space = _linear(name, own, names.BRAIN_MASK, same)
            return replace(space, scan=self.anatomy, later_scans=list(self.aligned.values()))
        matrix = read_affine(own.path(f"{names.transform(STEREOTAXIC, 'T1w')}.txt"))
        return _linear(name, own, names.in_space(STEREOTAXIC, names.BRAIN_MASK), matrix)

    def _template(self) -> Space:
        stored = self.record.template
        same = _linear(
            "template", StoredFiles(self.root, stored.files), names.BRAIN_MASK, np.eye(4)
        )
        space = replace(same, via_template=(same.to_anatomy, same.from_anatomy))
        if not (self._needs_animal and self.anatomy.files):  # or the template stood in for it
            return space
        warp = read_warp(StoredFiles(self.root, self.anatomy.files), stored.space)
        return replace(space, to_anatomy=warp.fixed_to_moving, from_anatomy=warp.exactly_to_fixed)

    def _linked(self, link: TemplateLink) -> Space:
        template = self._template()
        inward, outward = link.point_maps()
        return Space(
            link.space,
            link.files,
            names.BRAIN_MASK,
            lambda points_mm: template.to_anatomy(inward(points_mm)),
            lambda points_mm: outward(template.from_anatomy(points_mm)),
            via_template=(inward, outward),
        )

    @cached_property
    def _run(self) -> RunRecord:
        words = set((self._run_words or "").removesuffix("_bold").split("_")) - {""}
        words |= {f"ses-{self._session.removeprefix('ses-')}"} if self._session else set()
        runs = {run.name: run for run in self.record.runs}
        chosen = [name for name in runs if words <= set(name.split("_"))]
        return _sound(
            runs[self._run_words if self._run_words in runs else _only(chosen, "--run", [*runs])]
        )

    @cached_property
    def anatomy(self) -> AnatomyRecord:
        """A run's own, or else the session's."""
        anatomies = self.record.anatomies
        if self._needs_run or self._run_words:
            fingerprint = self._run.details.anatomy_fingerprint
            if own := [a for a in anatomies if a.details.fingerprint == fingerprint]:
                return _sound(own[0])
            raise UsageError(
                f"{self._run.name} was aligned to an earlier anatomy. Process it again."
            )
        of_later = [a for a in anatomies for own in self._later if self._holds(own, a)]
        if of_later and not self._session:
            return _sound(of_later[0])
        # T1w space is that of one scan, so it holds for that scan's session alone.
        by_session = {
            entities_of(Path(str(a.source)).name).get("ses", "none"): a for a in anatomies
        }
        asked = (self._session or "").removeprefix("ses-")
        matches = [name for name in by_session if asked in ("", name)]
        return _sound(by_session[_only(matches, "--session-label", [*by_session])])


def _linear(name: str, files: StoredFiles, mask_name: str, from_anatomy: np.ndarray) -> Space:
    there, back = (partial(apply_affine, m) for m in (np.linalg.inv(from_anatomy), from_anatomy))
    return Space(name, files, mask_name, there, back)


def _only(matches: Sequence[str], flag: str, choices: Sequence[str] = ()) -> str:
    if not (matches or choices):
        raise UsageError(f"The folder has nothing for {flag} to choose. Run `participant` first.")
    if len(matches) != 1:
        raise UsageError(f"Give {flag} one of: {', '.join(matches or choices)}.")
    return matches[0]


def _sound(scan: Scanned) -> Scanned:
    if scan.verdict == "fail":
        raise UsageError(f"{scan.name} failed its checks, so its transforms are not to be trusted.")
    return scan
