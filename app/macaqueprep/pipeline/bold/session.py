"""What a run takes from the earlier runs of its session, so that they all land on one another.

The first run is placed by itself, and becomes a reference. Each later one tries the references in
their order. If none fits, as after the head was placed anew, it becomes a reference too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.func.coregistration import AnatomicalTarget
from macaqueprep.pipeline.bold.coregistration import (
    PlacedRun,
    SessionReference,
    align_to_reference,
    follow_reference,
)
from macaqueprep.pipeline.bold.frames import KnownPose, PoseInputs, RunPose, reuse_pose
from macaqueprep.pipeline.bold.motion import MeanImage
from macaqueprep.pipeline.team import Board
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Steps
from macaqueprep.spatial.phase_encoding import PhaseEncoding

_POSE, _PLACE = "pose", "place"


@dataclass(frozen=True, eq=False)
class Session:
    board: Board
    earlier: Sequence[int]  # the tasks of those runs
    run: RunInputs
    target: Deferred[AnatomicalTarget]
    step: Steps[RunDetails]

    def known_pose(self, given: PoseInputs) -> RunPose | None:
        """That of an earlier run, refined, if the head still lies there."""
        references = self._references(_POSE, None) if self.run.start is None else ()
        for step, known in references:
            is_alike = known.grid.matches(self.run.header.grid)
            if is_alike and (pose := step(reuse_pose, known, given, self.target)):
                return pose
        return None

    def offer_pose(self, pose: RunPose) -> None:
        known = KnownPose(self.run.run.stem, self.run.header.grid, pose.pose)
        self.board.post(_POSE, (None, known) if pose.may_lead else None)

    def follow(self, mean: MeanImage, pose: RunPose) -> PlacedRun | None:
        """In place of a fit to the anatomy, for a run that gets no static correction."""
        for step, other in self._references(_PLACE, self._kind(pose.pose.weighting, False)):
            if placed := step(follow_reference, other, mean, pose, self.target):
                return placed
        return None

    def align(self, placed: PlacedRun) -> PlacedRun:
        if not placed.follows_another:
            kind = self._kind(placed.weighting, placed.static is not None)
            for step, other in self._references(_PLACE, kind):
                if aligned := step(align_to_reference, other, placed, self.target):
                    placed = aligned
                    break
        if placed.follows_another:
            self.board.post(_PLACE, None)
        return placed

    def offer_place(self, placed: PlacedRun) -> None:
        """Lets later runs follow this one, unless a check doubts its coregistration."""
        if not placed.follows_another:
            is_doubted = any(f.check == "coregistration" for f in self.step.record.findings)
            kind = self._kind(placed.weighting, placed.static is not None)
            reference = SessionReference(self.run.run.stem, placed.coregistration)
            self.board.post(_PLACE, None if is_doubted else (kind, reference))

    def _kind(self, weighting: str, is_corrected: bool) -> tuple[str, PhaseEncoding | None]:
        """A run and its reference must look alike, and be distorted alike."""
        return weighting, None if is_corrected else self.run.acquisition.phase_encoding

    def _references(self, topic: str, kind: object) -> Iterator[tuple[Steps[RunDetails], Any]]:
        """One by one, so that a run neither waits for one that it does not need nor rests on it."""
        notices = filter(None, (self.board.read(number, topic) for number in self.earlier))
        for rank, reference in enumerate(value for own, value in notices if own == kind):
            yield self.step.within(f"{rank}_"), reference
