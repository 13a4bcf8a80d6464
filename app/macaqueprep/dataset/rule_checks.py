"""What the rules on behaviour would do to a whole call, told before any image is read."""

from collections.abc import Iterator, Mapping, Sequence

from macaqueprep.dataset.behaviour import BehaviourRules, frames_meeting, why_rejected
from macaqueprep.dataset.checks import LACKING_COLUMN, CheckedParticipant
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.errors import UsageError
from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings


def check_rules(
    participants: Sequence[CheckedParticipant], sites: Mapping[str | None, Settings]
) -> Iterator[str]:
    """Raises `UsageError` if no run would be left. Yields a remark for an animal that has none."""
    outcomes = [outcome for checked in participants for outcome in checked.runs.values()]
    lacking = [o for o in outcomes if isinstance(o, Finding) and o.check == LACKING_COLUMN]
    if lacking and not any(isinstance(outcome, RunInputs) for outcome in outcomes):
        raise UsageError(lacking[0].message)
    reasons = {}
    for checked in participants:
        rules = BehaviourRules.of(sites[checked.participant.site])
        runs = [run for run in checked.runs.values() if isinstance(run, RunInputs)]
        if runs:
            own = [why_lost(run, rules) for run in runs]
            reasons[checked.participant.name] = all(own) and f"In {runs[0].run.stem}, {own[0]}."
    if reasons and all(reasons.values()):
        raise UsageError(
            "--reject-run-when and --censor-when would leave no run. "
            f"{next(iter(reasons.values()))} A rule names what is left out."
        )
    yield from (f"The rules leave no run of {name}. {why}" for name, why in reasons.items() if why)


def why_lost(run: RunInputs, rules: BehaviourRules) -> str | None:
    """As far as its recordings tell."""
    columns = run.behaviour.columns
    if frames_meeting(columns, rules.censor, run.header.n_frames).all():
        censored = f"every frame meets {' or '.join(map(str, rules.censor))}"
        return why_rejected(columns, rules.reject) or censored
    return why_rejected(columns, rules.reject)
