"""The stated timing and sign of each task, tested against the responses in an animal's runs."""

from collections.abc import Iterator, Mapping, Sequence

from macaqueprep.analysis.task.timing_verdicts import TimingEvidence, compare, judge_timing
from macaqueprep.dataset.response_sign import GIVE_THE_SIGN
from macaqueprep.dataset.scans import entities_of
from macaqueprep.func.contrast_agent import confirms, contradicts, describe_contrast
from macaqueprep.pipeline.bold.analysis import AnalysedRun
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord


def judge_responses(
    runs: Sequence[AnalysedRun], records: Mapping[str, RunRecord]
) -> Iterator[tuple[str, Finding]]:
    """Each finding holds the run whose name it comes with."""
    tasks: dict[tuple[str | None, bool], dict[str, TimingEvidence]] = {}
    for run in runs:
        if run.task and run.task.timing:
            task = entities_of(run.source.stem).get("task")
            tasks.setdefault((task, run.is_mion), {})[run.source.stem] = run.task.timing
    for evidence in tasks.values():
        sessions = _by_session(evidence)
        mistimed = judge_timing(evidence, sessions if len(sessions) > 1 else ())
        yield from mistimed.items()
        for names in sessions:  # a dose is given for a day
            timely = {name: evidence[name] for name in names if name not in mistimed}
            yield from judge_signs(timely, records)


def _by_session(evidence: Mapping[str, TimingEvidence]) -> list[list[str]]:
    sessions: dict[str | None, list[str]] = {}
    for name in evidence:
        sessions.setdefault(entities_of(name).get("ses"), []).append(name)
    return list(sessions.values())


def judge_signs(
    evidence: Mapping[str, TimingEvidence], records: Mapping[str, RunRecord]
) -> Iterator[tuple[str, Finding]]:
    """Where a run's image does not bear out its contrast agent, its responses decide."""
    ratios = {name: records[name].metrics["white_to_grey_ratio"] for name in evidence}
    doubted = {n: run for n, run in evidence.items() if not confirms(ratios[n], run.is_mion)}

    def sign_of(runs: Sequence[TimingEvidence]) -> int:
        scored = [run for run in runs if run.scores]
        return compare(scored).response_sign() if scored else 0

    for name, run in doubted.items():
        is_contradicted = contradicts(ratios[name], run.is_mion)
        alike = [
            other
            for n, other in doubted.items()
            if contradicts(ratios[n], other.is_mion) == is_contradicted
        ]
        sign = sign_of([run]) or sign_of(alike)
        is_given = records[name].details.is_sign_given
        if sign < 0 and (is_contradicted or not is_given):
            cause = f"It responds as {'BOLD' if run.is_mion else 'MION'} does, with the other sign."
        elif sign == 0 and is_contradicted and not is_given:
            cause = "No clear response tells its sign."
        else:
            continue
        message = f"{describe_contrast(ratios[name], run.is_mion)} {cause} {GIVE_THE_SIGN}"
        yield name, Finding("warn", "contrast-agent", message, holds=True)
