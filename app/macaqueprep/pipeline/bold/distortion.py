"""The step that corrects a run's static distortion, by a field map or else by the anatomy."""

from dataclasses import asdict, dataclass, replace
from functools import cache

from macaqueprep.dataset.field_images import read_field_images
from macaqueprep.dataset.field_sources import FieldSource
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.errors import InputError, MacaqueprepError
from macaqueprep.func.coregistration import AnatomicalTarget
from macaqueprep.func.distortion.measured_field import (
    MeasuredField,
    ReversePair,
    field_from_map,
    field_from_pair,
)
from macaqueprep.func.distortion.shift_match import NONE, STATED, ChosenFactor
from macaqueprep.func.distortion.static import (
    DistortedRun,
    Undistorted,
    choose_field_factor,
    undistort_by_anatomy,
    undistort_by_field,
)
from macaqueprep.func.realignment import Realignment
from macaqueprep.pipeline.bold.coregistration import CoregisteredRun
from macaqueprep.pipeline.bold.motion import MeanImage
from macaqueprep.records.details import DistortionOutcome, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from macaqueprep.spatial.registration_inputs import RegistrationOptions

# A worker measures each field map once for all the runs that share it. No result depends on that.
_measured: dict[object, MeasuredField] = {}
_MOST_REMEMBERED = 4
_UNUSABLE = "its field map is unusable"

_SIZES = {0.25: "a quarter of", 1 / 3: "a third of", 0.5: "half", 2.0: "twice"}


@dataclass(frozen=True, eq=False)
class StaticInputs:
    source: FieldSource | None
    why_no_source: str
    encoding: PhaseEncoding
    use_syn_sdc: bool
    axis: int | None  # the sidecar's, or else the one along which the frames are warped
    key: str  # of the source, and of the anatomy that it is measured against

    @property
    def is_wanted(self) -> bool:
        return bool(self.source or self.use_syn_sdc)

    @classmethod
    def of(
        cls, run: RunInputs, motion: Realignment, settings: Settings, key: str
    ) -> "StaticInputs":
        why = "no field map"
        if "fieldmaps" in settings.ignore:
            why = "field maps were ignored"
        elif run.has_unusable_field_map:
            why = _UNUSABLE
        encoding = run.acquisition.phase_encoding
        axis = encoding.axis
        if axis is None and motion.warps and motion.phase_encode_column is not None:
            axis = motion.warps.axis
        return cls(run.field_source, why, encoding, settings.use_syn_sdc, axis, key)


def correct_static_distortion(
    out: Output[RunDetails],
    mean: MeanImage,
    run: CoregisteredRun,
    given: StaticInputs,
    anatomy: Deferred[AnatomicalTarget],
    options: RegistrationOptions,
) -> CoregisteredRun:
    out.details.static_distortion = DistortionOutcome(False, given.why_no_source)
    corrected = None
    if given.is_wanted:
        distorted = DistortedRun(mean.reference, run.coregistration, anatomy.load(), options)
        with out.progress.step("static distortion"):
            corrected = _by_field_map(out, given, distorted) or _by_anatomy(out, given, distorted)
    if corrected is None:
        out.methods.append("Static distortion was not corrected.")
        return run
    out.metrics |= asdict(corrected.metrics)
    return replace(run, coregistration=corrected.coregistration, static=corrected.shift)


def _by_field_map(
    out: Output[RunDetails], given: StaticInputs, run: DistortedRun
) -> Undistorted | None:
    source = given.source
    if source is None:
        return None
    encoding, placed, target = given.encoding, run.placed, run.target

    @cache
    def measure(own: FieldSource) -> MeasuredField | None:
        return _measure_field(out, replace(own, rivals=()), given, run)

    def is_proven(own: FieldSource) -> bool:
        field = measure(own)
        return bool(
            field and choose_field_factor(field, encoding, placed, target, True).factor == STATED
        )

    if source.rivals:  # the scanner may have been shimmed between the run and its nearest map
        better = next(filter(is_proven, (source, *source.rivals)), source)
        if better is not source:
            message = (
                f"The {better.describe()} fits the run, unlike the nearer {source.describe()}."
            )
            out.findings.append(Finding("note", "distortion", message))
        source = better
    field = measure(source)
    if field is None:
        return None
    chosen = choose_field_factor(field, encoding, placed, target, source.may_be_of_another_shim)
    corrected = None
    if chosen.factor != NONE:
        corrected = undistort_by_field(field, encoding, chosen.factor, run)
    if corrected is None or corrected.metrics.is_harmful:
        _warn(out, _explain_rejection(source))
        out.details.static_distortion = DistortionOutcome(False, "its field map does not fit it")
        out.metrics["field_map_factor"] = NONE
        return None
    for doubt in field.doubts:
        _warn(out, doubt)
    how = ""
    if chosen.factor != STATED:
        _warn(out, _explain_mending(source, encoding, chosen))
        how = f", {describe_factor(chosen.factor)}"
    out.details.static_distortion = DistortionOutcome(True, method=source.describe() + how)
    out.metrics["field_map_factor"] = chosen.factor
    out.methods.append(f"Static distortion was corrected ({source.kind}{how}).")
    return corrected


def _measure_field(
    out: Output[RunDetails], source: FieldSource, given: StaticInputs, run: DistortedRun
) -> MeasuredField | None:
    """None, with a warning, if its scans give no field."""
    # A pair's field is scaled to the run that it is for.
    scaling = (given.encoding, round(run.reference.grid.voxel_volume_mm3, 3))
    key = (given.key, source, scaling if source.encodings else None)
    placing = (run.placed.upright_to_epi, run.target, run.options)
    try:
        if key in _measured:
            field = _measured[key]
        elif isinstance(images := read_field_images(source), ReversePair):
            field = field_from_pair(images, run.reference, given.encoding, *placing)
        else:
            field = field_from_map(images, *placing)
    except MacaqueprepError as error:
        if isinstance(error, InputError) and error.may_pass:
            raise
        _warn(out, f"The {source.describe()} is not used: {str(error).rstrip('.')}.")
        out.details.static_distortion = DistortionOutcome(False, _UNUSABLE)
        return None
    if not field.rests_on_the_run:
        if len(_measured) >= _MOST_REMEMBERED:
            _measured.clear()
        _measured[key] = field
    return field


def _by_anatomy(
    out: Output[RunDetails], given: StaticInputs, run: DistortedRun
) -> Undistorted | None:
    if not given.use_syn_sdc:
        return None
    if given.axis is None or not run.target.is_own:
        needs = "PhaseEncodingDirection" if given.axis is None else "the animal's own T1w"
        _warn(out, f"--use-syn-sdc had no effect: it needs {needs}.")
        return None
    warp = undistort_by_anatomy(given.axis, run)
    if warp.better_axis is not None:
        _warn(
            out,
            f"--use-syn-sdc was not applied: the run is distorted along {'ijk'[warp.better_axis]} "
            f"rather than {'ijk'[given.axis]}. Correct PhaseEncodingDirection in its sidecar.",
        )
    elif warp.corrected.metrics.is_harmful:
        _warn(out, "--use-syn-sdc was not applied: the run would match its anatomy less well.")
    elif not warp.helps_clearly:
        message = "--use-syn-sdc was not applied: the run matches its anatomy as well without it."
        out.findings.append(Finding("note", "distortion", message))
    else:
        out.details.static_distortion = DistortionOutcome(True, method="warp to the anatomy")
        out.methods.append("Static distortion was corrected (warp to the anatomy).")
        return warp.corrected
    out.details.static_distortion = DistortionOutcome(False, "a warp to the anatomy does not help")
    return None


def _warn(out: Output[RunDetails], message: str) -> None:
    out.findings.append(Finding("warn", "distortion", message))


def describe_factor(factor: float) -> str:
    """Such as "with its sign reversed and at half its stated size"."""
    changes = ["with its sign reversed"] if factor < 0 else []
    if abs(factor) != 1:
        changes.append(f"at {_SIZES[abs(factor)]} its stated size")
    return " and ".join(changes)


def _explain_mending(source: FieldSource, encoding: PhaseEncoding, chosen: ChosenFactor) -> str:
    sentences = [
        f"The {source.describe()} was applied {describe_factor(chosen.factor)}, which fits the run "
        f"clearly better (r = {chosen.match:.2f}, against {chosen.stated_match:.2f} as stated)."
    ]
    if chosen.factor < 0:
        sentences.append(_sign_advice(source))
    if abs(chosen.factor) != 1:
        sentences.append(_size_advice(source))
        stated_s = encoding.readout_time_s or source.estimated_readout_time_s
        if stated_s and not source.encodings:
            fitting_s = stated_s * abs(chosen.factor)
            sentences.append(f"A readout of about {fitting_s:.2g} s fits, not {stated_s:.2g} s.")
    return " ".join(sentences)


def _explain_rejection(source: FieldSource) -> str:
    return (
        f"The {source.describe()} was not applied: the run matches its anatomy no better for it, "
        "or less well, and no other sign or size clearly helps. Check that it is of the run's "
        f"shim, and the axis of the phase encoding. {_sign_advice(source)} {_size_advice(source)}"
    )


def _sign_advice(source: FieldSource) -> str:
    if source.encodings:
        other = "that the labels of the pair are not swapped"
    else:
        other = "the order of the map's echo times" if source.echo_gap_s else "that of the map"
    return f"Check the sign of PhaseEncodingDirection in the run's sidecar, and {other}."


def _size_advice(source: FieldSource) -> str:
    if source.encodings:
        other = "those of the pair"
    else:
        other = "the map's echo times" if source.echo_gap_s else "the map's Units"
    return (
        "Check the run's TotalReadoutTime or EffectiveEchoSpacing, which must allow for "
        f"acceleration, and {other}."
    )
