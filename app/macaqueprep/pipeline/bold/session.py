"""What a run takes from its session's references, so that all its runs land on one another.

A run tries the references in their order. If none fits, it is coregistered by itself, and can then
become a reference too.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.func.coregistration import AnatomicalTarget
from macaqueprep.pipeline.bold.coregistration import (
    CoregisteredRun,
    ReferenceImage,
    align_to_reference,
    follow_reference,
)
from macaqueprep.pipeline.bold.frames import KnownPose, PoseInputs, RunPose, reuse_pose
from macaqueprep.pipeline.bold.motion import MeanImage
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Steps
from macaqueprep.spatial.phase_encoding import PhaseEncoding

Part = TypeVar("Part")
Look = tuple[str, PhaseEncoding | None]  # a run's weighting, and any distortion that is left in it


class NoReferenceFits(BaseException):
    """The run is put off, since an earlier one may yet become its reference. It is no fault."""


@dataclass(frozen=True, eq=False)
class SessionReference:
    pose: KnownPose | None
    image: ReferenceImage | None
    look: Look


@dataclass(frozen=True, eq=False)
class Session:
    references: Sequence[SessionReference]
    may_get_more: bool  # from earlier runs that are not yet done
    run: RunInputs
    target: Deferred[AnatomicalTarget]
    step: Steps[RunDetails]

    def known_pose(self, given: PoseInputs) -> RunPose | None:
        """That of a reference, refined, if the head still lies there."""
        if self.run.start is not None:
            return None
        for step, known in self._in_turn(own.pose for own in self.references):
            is_alike = known.grid.matches(self.run.header.grid)
            if is_alike and (pose := step(reuse_pose, known, given, self.target)):
                return pose
        return None

    def follow(self, mean: MeanImage, pose: RunPose) -> CoregisteredRun | None:
        """In place of a fit to the anatomy, for a run that gets no static correction."""
        for step, other in self._in_turn(self._images(self._look(pose.pose.weighting, False))):
            if placed := step(follow_reference, other, mean, pose, self.target):
                return placed
        return None

    def align(self, run: CoregisteredRun) -> CoregisteredRun:
        if run.follows_another:
            return run
        look = self._look(run.weighting, run.static is not None)
        for step, other in self._in_turn(self._images(look)):
            if aligned := step(align_to_reference, other, run, self.target):
                return aligned
        return run

    def as_reference(
        self, pose: RunPose, run: CoregisteredRun, matches_anatomy: bool
    ) -> SessionReference | None:
        """What later runs can take from this one: only what it found itself, and beyond doubt."""
        name = self.run.run.stem
        known = KnownPose(name, self.run.header.grid, pose.pose) if pose.is_reusable else None
        is_sound = matches_anatomy and not (pose.is_doubted or run.is_doubted)
        is_own = not run.follows_another
        image = ReferenceImage(name, run.coregistration) if is_sound and is_own else None
        look = self._look(run.weighting, run.static is not None)
        return SessionReference(known, image, look) if known or image else None

    def _look(self, weighting: str, is_corrected: bool) -> Look:
        return weighting, None if is_corrected else self.run.acquisition.phase_encoding

    def _images(self, look: Look) -> Iterator[ReferenceImage | None]:
        return (own.image for own in self.references if own.look == look)

    def _in_turn(self, parts: Iterable[Part | None]) -> Iterator[tuple[Steps[RunDetails], Part]]:
        for rank, part in enumerate(filter(None, parts)):
            yield self.step.within(f"{rank}_"), part
        if self.may_get_more:
            raise NoReferenceFits
