"""What the user is told of a field map that the run does not bear out as it is stated."""

from macaqueprep.dataset.field_sources import FieldSource
from macaqueprep.func.distortion.shift_match import ChosenFactor
from macaqueprep.spatial.phase_encoding import PhaseEncoding

_SIZES = {0.25: "a quarter of", 1 / 3: "a third of", 0.5: "half", 2.0: "twice"}


def describe_factor(factor: float) -> str:
    """Such as "with its sign reversed and at half its stated size"."""
    changes = ["with its sign reversed"] if factor < 0 else []
    if abs(factor) != 1:
        changes.append(f"at {_SIZES[abs(factor)]} its stated size")
    return " and ".join(changes)


def explain_mending(source: FieldSource, encoding: PhaseEncoding, chosen: ChosenFactor) -> str:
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


def explain_rejection(source: FieldSource) -> str:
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
