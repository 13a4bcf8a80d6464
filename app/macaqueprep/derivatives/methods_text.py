"""A methods section, from the sentences that the steps have left in the quality records."""

from collections.abc import Sequence

from macaqueprep.derivatives.citation import NMT_ATLASES
from macaqueprep.records.quality import ResultRecord, RunRecord, ScanRecord, SubjectRecord
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.version import __version__

_HELD = "which were left out of all statistics"


def methods_paragraphs(space: str, records: Sequence[SubjectRecord]) -> list[str]:
    entries = [entry for record in records for entry in record.entries]
    if not any(entry.files and entry.verdict != "fail" for entry in entries):
        return []
    anatomies = [scan for record in records for scan in record.anatomies]
    runs = [run for record in records for run in record.runs if run.details.censor_limits]
    results = [result for record in records for result in record.results if result.files]
    template = f"the {space} template"
    if is_nmt(space):
        template = f"NMT v2 ({space}; Seidlitz et al., 2018; Jung et al., 2021)"
    opening = f"Data were processed with macaqueprep {__version__}, in the space of {template}."
    regions = f"{_atlases(space, entries)} gave the regions."
    paragraphs = [" ".join([opening, *_merged(anatomies), regions])]
    paragraphs.append(" ".join(_with_share(sentence, runs) for sentence in _merged(runs)))
    paragraphs += dict.fromkeys(" ".join(result.methods) for result in results)
    if n_old := sum(not entry.methods for entry in (*runs, *results)):
        paragraphs.append(
            f"{n_old} run(s) or result(s) were kept from an earlier version, whose methods differ."
        )
    used = {name for result in results for name in result.details.runs}
    if rules := dict.fromkeys(rule for run in runs for rule in run.details.reject_rules):
        n_by_rule = sum(bool(run.details.rejected_by_rule) for run in runs)
        paragraphs.append(
            f"Runs were left out where the run's mean had {' or '.join(rules)}, which was so in "
            f"{n_by_rule} of {len(runs)}."
        )
    reviewed = [run for run in runs if run.is_rejected and not run.details.rejected_by_rule]
    if n_left_out := sum(run.name not in used for run in reviewed):
        paragraphs.append(f"On review, {n_left_out} of {len(runs)} runs were left out.")
    if n_held := sum(run.is_held and run.name not in used for run in runs):
        paragraphs.append(f"Quality checks found a fault in {n_held} of {len(runs)} runs, {_HELD}.")
    return [paragraph for paragraph in paragraphs if paragraph]


def group_paragraphs(
    n_animals: int, n_rejected: int, n_held: int, results: Sequence[ResultRecord]
) -> list[str]:
    """They follow the animals' own."""
    sentences = [
        f"The results of {n_animals} animal(s) were combined with macaqueprep {__version__}."
    ]
    if n_rejected:
        sentences.append(f"On review, {n_rejected} scan(s) were left out.")
    if n_held:
        sentences.append(f"Quality checks found a fault in {n_held} scan(s), {_HELD}.")
    sentences += [sentence for result in results if result.files for sentence in result.methods]
    return [" ".join(dict.fromkeys(sentences))]


def _merged(scans: Sequence[ScanRecord]) -> list[str]:
    """Each sentence once, after the one that it follows in the first scan that has it."""
    merged: list[str] = []
    for scan in scans:
        place = 0
        for sentence in scan.methods:
            if sentence not in merged:
                merged.insert(place, sentence)
            place = merged.index(sentence) + 1
    return merged


def _with_share(sentence: str, runs: Sequence[RunRecord]) -> str:
    count = sum(sentence in run.methods for run in runs)
    if count == len(runs):
        return sentence
    return f"{sentence.removesuffix('.')} ({count} of {len(runs)} runs)."


def _atlases(space: str, entries: Sequence[ScanRecord]) -> str:
    present = {name.partition("_")[0] for entry in entries for name in entry.files}
    cited = [
        f"{name} ({source})"
        for name, (_, source) in NMT_ATLASES.items()
        if is_nmt(space) and f"atlas-{name}" in present
    ]
    if len(cited) > 1:
        return f"{', '.join(cited[:-1])} and {cited[-1]}"
    return cited[0] if cited else "The template's atlases"
