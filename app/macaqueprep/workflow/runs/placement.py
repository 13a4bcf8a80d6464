"""Where a run lies on the anatomy, once its static distortion is taken out."""

from dataclasses import asdict, dataclass

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.errors import InputError, MacaqueprepError
from macaqueprep.func import quality
from macaqueprep.func.anatomy_match import match_anatomy
from macaqueprep.func.contrast_agent import white_to_grey_ratio
from macaqueprep.func.coregistration import (
    AnatomicalTarget,
    Coregistration,
    coregister,
    find_epi_pose,
    follow_other_run,
)
from macaqueprep.func.distortion.from_anatomy import shift_from_anatomy
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from macaqueprep.spatial.pose import Pose
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.runs.static_distortion import FieldLibrary

_HARMFUL_DROP = 0.02  # in the match with the anatomy; smaller changes come from resampling alone


@dataclass(frozen=True, eq=False)
class Placement:
    coregistration: Coregistration
    static: StaticShift | None


@dataclass(frozen=True, eq=False)
class Guide:
    """A placed run that later ones of its session may follow."""

    name: str
    kind: tuple[str, PhaseEncoding | None]  # they must look alike, and be distorted alike
    coregistration: Coregistration


class Placer:
    """Places the runs of one participant."""

    def __init__(self, target: AnatomicalTarget, context: Context) -> None:
        self._target, self._context, self._effort = target, context, context.options
        self._fields = FieldLibrary(target, context.options)

    def place(
        self,
        reference: Volume,
        pose: Pose,
        inputs: RunInputs,
        guides: list[Guide],
        record: ScanRecord,
    ) -> tuple[Placement, Guide | None]:
        """Also returns the run as a guide, if it is sound and followed none."""
        target, step = self._target, self._context.progress.step
        with step("coregistration"):
            placed = coregister(reference, pose.target_to_scan, target, self._effort)
        shift_mm = quality.coregistration_shift_mm(pose, placed, target)
        record.metrics["coregistration_shift_mm"] = shift_mm
        record.findings += quality.judge_coregistration(shift_mm)

        record.details["static_distortion"] = {"applied": False, "why": "no field map"}
        if any((f.severity, f.check) == ("warn", "distortion") for f in inputs.findings):
            record.details["static_distortion"]["why"] = "its field map is unusable"
        if "fieldmaps" in self._context.settings.ignore:
            record.details["static_distortion"]["why"] = "field maps were ignored"
        placement = Placement(placed, None)
        if inputs.field_source or self._context.settings.use_syn_sdc:
            with step("static distortion"):
                placement = (
                    self._by_field_map(reference, placed, inputs, record)
                    or self._by_anatomy(reference, placed, inputs, record)
                    or placement
                )
        kind = pose.weighting, None if placement.static else inputs.acquisition.phase_encoding
        if not _is_harmed(record):
            placement = self._follow([g for g in guides if g.kind == kind], placement, record)
        with step("match and sides"):
            match = match_anatomy(placement.coregistration, target)
        record.metrics |= asdict(match) if target.is_own else {"anatomy_match": match.anatomy_match}
        record.findings += quality.judge_match(match, target.is_own)
        record.details["are_sides_judged"] = quality.can_tell_sides(match, target.is_own)
        record.metrics["white_to_grey_ratio"] = white_to_grey_ratio(
            placement.coregistration, target
        )
        is_doubted = _is_harmed(record) or any(f.check == "coregistration" for f in record.findings)
        can_guide = not (is_doubted or "aligned_to" in record.details)
        return placement, Guide(record.name, kind, placement.coregistration) if can_guide else None

    def _by_field_map(
        self, reference: Volume, placed: Coregistration, inputs: RunInputs, record: ScanRecord
    ) -> Placement | None:
        source, encoding = inputs.field_source, inputs.acquisition.phase_encoding
        if source is None:
            return None
        try:
            field = self._fields.field(source, reference, placed.upright_to_epi, encoding)
        except MacaqueprepError as error:
            if isinstance(error, InputError) and error.may_pass:
                raise
            message = f"The {source.describe()} is not used: {str(error).rstrip('.')}."
            record.findings.append(Finding("warn", "distortion", message))
            record.details["static_distortion"]["why"] = "its field map is unusable"
            return None
        record.findings += [Finding("warn", "distortion", doubt) for doubt in field.doubts]
        # The shift depends on where the run lies, and that on the shift. Two rounds settle both.
        corrected = placed
        for _ in range(1 if field.upright_to_field is None else 2):
            static = field.shift(reference.grid, corrected.upright_to_epi, encoding)
            corrected = self._coregister_again(static.correct(reference), corrected)
        self._describe(source.describe(), Placement(corrected, static), placed, record)
        if _is_harmed(record):
            message = (
                "The field map makes the run match its anatomy less well. Check the sign of "
                "PhaseEncodingDirection and the readout time, or give --ignore fieldmaps."
            )
            record.findings.append(Finding("warn", "distortion", message))
        return Placement(corrected, static)

    def _by_anatomy(
        self, reference: Volume, placed: Coregistration, inputs: RunInputs, record: ScanRecord
    ) -> Placement | None:
        if not self._context.settings.use_syn_sdc:
            return None
        axis = inputs.acquisition.phase_encoding.axis
        if axis is None and (letter := record.details["dynamic_distortion"].get("axis")):
            axis = "ijk".index(letter)
        if axis is None or not self._target.is_own:
            needs = "PhaseEncodingDirection" if axis is None else "the animal's own T1w"
            record.findings.append(
                Finding("warn", "distortion", f"--use-syn-sdc had no effect: it needs {needs}.")
            )
            return None
        corrected = placed
        for _ in range(2):
            static = shift_from_anatomy(
                Coregistration(corrected.upright_to_epi, placed.flat_reference), self._target, axis
            )
            corrected = self._coregister_again(static.correct(reference), corrected)
        self._describe("warp to the anatomy", Placement(corrected, static), placed, record)
        if _is_harmed(record):
            message = "--use-syn-sdc makes the run match its anatomy less well. Leave it out."
            record.findings.append(Finding("warn", "distortion", message))
        return Placement(corrected, static)

    def _coregister_again(self, image: Volume, earlier: Coregistration) -> Coregistration:
        return coregister(image, earlier.upright_to_epi, self._target, self._effort)

    def _describe(
        self, method: str, placement: Placement, before: Coregistration, record: ScanRecord
    ) -> None:
        after, static = placement.coregistration, placement.static
        assert static is not None
        for moment, placed in (("before", before), ("after", after)):
            start = self._target.anat_to_epi(placed.upright_to_epi)
            pose = find_epi_pose(placed.flat_reference, self._target, self._effort, start)
            record.metrics[f"match_{moment}_correction"] = pose.score
        voxels = static.voxels.data[after.brain_mask(self._target).data]
        size_mm = voxels.std() * static.voxels.grid.voxel_size_mm[static.axis]
        record.metrics["static_distortion_mm"] = float(size_mm)
        record.details["static_distortion"] = {"applied": True, "method": method}

    def _follow(self, guides: list[Guide], placement: Placement, record: ScanRecord) -> Placement:
        own = placement.coregistration
        for guide in guides:
            if followed := follow_other_run(own, guide.coregistration, self._target):
                record.details["aligned_to"] = guide.name
                return Placement(followed, placement.static)
        return placement


def _is_harmed(record: ScanRecord) -> bool:
    before, after = (
        record.metrics.get(f"match_{when}_correction", 0) for when in ("before", "after")
    )
    return after < before - _HARMFUL_DROP
