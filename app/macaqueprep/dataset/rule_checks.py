"""What the rules on behaviour would do to a whole call, told before any image is read."""

from collections.abc import Iterator, Mapping, Sequence

from macaqueprep.dataset.behaviour import FIXATION, BehaviourRules, why_rejected
from macaqueprep.dataset.checks import CheckedParticipant
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.scans import RecordingFile
from macaqueprep.errors import UsageError
from macaqueprep.settings.flags import Settings


def check_rules(
    participants: Sequence[CheckedParticipant], sites: Mapping[str | None, Settings]
) -> Iterator[str]:
    """Raises `UsageError` if no run would be left. Yields a remark for an animal that has none."""
    outcomes = [outcome for checked in participants for outcome in checked.runs.values()]
    lacking = [reason for checked in participants for reason in checked.lacking_columns]
    if lacking and not any(isinstance(outcome, RunInputs) for outcome in outcomes):
        raise UsageError(lacking[0])
    reasons = {}
    for checked in participants:
        rules = BehaviourRules.of(sites[checked.participant.site])
        runs = [run for run in checked.runs.values() if isinstance(run, RunInputs)]
        if FIXATION in dict(rules.named()):
            _refuse_shared_gaze(runs)
        if runs:
            own = [why_lost(run, rules) for run in runs]
            reasons[checked.participant.name] = all(own) and f"In {runs[0].run.stem}, {own[0]}."
    if reasons and all(reasons.values()):
        raise UsageError(
            "--reject-run-when and --censor-when would leave no run. "
            f"{next(iter(reasons.values()))} A rule names what is left out."
        )
    yield from (f"The rules leave no run of {name}. {why}" for name, why in reasons.items() if why)


def _refuse_shared_gaze(runs: Sequence[RunInputs]) -> None:
    """BIDS lets a file serve several runs, which suits a stimulus. Gaze is one run's own."""
    first_users: dict[tuple[RecordingFile, ...], str] = {}
    for run in runs:
        names = run.behaviour.gaze_files
        files = tuple(file for file in run.run.echoes[0].recordings if file.path.name in names)
        if files and (first := first_users.setdefault(files, run.run.stem)) != run.run.stem:
            raise UsageError(
                f"{files[0].path.name} would give both {first} and {run.run.stem} their fixation, "
                "from the same StartTime. Name it like the run that it belongs to, or give each "
                "run a sidecar with its own StartTime."
            )


def why_lost(run: RunInputs, rules: BehaviourRules) -> str | None:
    """As far as its recordings tell."""
    columns = run.behaviour.columns
    if run.behaviour.censored_by(rules.censor, run.header.n_frames).all():
        censored = f"every frame meets {' or '.join(map(str, rules.censor))}"
        return why_rejected(columns, rules.reject) or censored
    return why_rejected(columns, rules.reject)
