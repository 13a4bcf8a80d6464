"""A series that an animal has under two names counts once."""

from collections.abc import Mapping, Sequence

from macaqueprep.analysis.duplicates import share_noise
from macaqueprep.derivatives.quality_record import DUPLICATE_OF, ScanRecord
from macaqueprep.records.findings import Finding
from macaqueprep.workflow.results.run_sets import separating_entities
from macaqueprep.workflow.runs.analysis import AnalysedRun


def without_duplicates(
    runs: Sequence[AnalysedRun], records: Mapping[str, ScanRecord]
) -> list[AnalysedRun]:
    """Leaves out a copy that would be combined with its original. Its record says so."""
    kept: list[AnalysedRun] = []
    for run in runs:
        record = records[run.source.stem]
        originals = [other for other in kept if share_noise(other.noise, run.noise)]
        rivals = [o for o in originals if separating_entities(o) == separating_entities(run)]
        if rivals:
            record.details[DUPLICATE_OF] = rivals[0].source.stem
            message = (
                f"This is the same acquisition as {rivals[0].source.stem}: the two have the same "
                "noise. Only that one counts in the combined results. Remove the copy."
            )
            record.findings.append(Finding("warn", "duplicate", message))
            continue
        kept.append(run)
        # BIDS keeps two reconstructions of one scan apart by rec-, and so do we.
        if strangers := [o for o in originals if _reconstruction(o) == _reconstruction(run)]:
            message = (
                f"This is the same acquisition as {strangers[0].source.stem}: the two have the "
                "same noise. Their results are not independent, and one name may be wrong."
            )
            record.findings.append(Finding("warn", "duplicate", message))
    return kept


def _reconstruction(run: AnalysedRun) -> str | None:
    return run.source.echoes[0].entities.get("rec")
