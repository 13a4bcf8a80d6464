"""Testing a field's stated sign and size against the run, by trying rival factors on its shift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from macaqueprep.func.distortion.shift_match import ShiftMatch

STATED, NONE = 1.0, 0.0
# Each round's best factor must clearly beat the winner so far, so the likelier fault is believed.
# A readout time that ignores acceleration is two, three or four times too long.
Rounds = Sequence[Sequence[float]]
ANY_SIGN: Rounds = ((-1.0, 0.5, NONE, 2.0), (-0.5, -2.0), (1 / 3, -1 / 3, 0.25, -0.25))
OWN_SIGN: Rounds = ((0.5, NONE),)  # for a shift whose sign no sidecar has a say in
CLEAR_LEAD_Z = 2.0
_LEAST_CHANGE = 0.003  # in r; interpolation and the search for the pose alone make this much


@dataclass(frozen=True)
class ChosenFactor:
    """`factor` multiplies the stated shift. At 0, the run is best left uncorrected."""

    factor: float
    match: float  # the correlation with that factor
    stated_match: float


def choose_factor(
    match_at: Callable[[float], ShiftMatch], rounds: Rounds, needs_proof: bool = False
) -> ChosenFactor:
    """The stated factor, unless a rival is clearly better or the run matches better uncorrected.

    A shift that `needs_proof` must also clearly beat no correction.
    """
    match_at = cache(match_at)
    winner = STATED
    for rivals in rounds:
        best = max(rivals, key=lambda factor: match_at(factor).correlation)
        if match_at(best).lead_over(match_at(winner)) > CLEAR_LEAD_Z:
            winner = best
    gain = match_at(winner).correlation - match_at(NONE).correlation
    if needs_proof:
        is_sound = match_at(winner).lead_over(match_at(NONE)) > CLEAR_LEAD_Z
    else:
        is_sound = gain > (-_LEAST_CHANGE if winner == STATED else _LEAST_CHANGE)
    factor = winner if is_sound else NONE
    return ChosenFactor(factor, match_at(factor).correlation, match_at(STATED).correlation)
