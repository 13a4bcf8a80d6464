"""Which stored runs of an animal enter its statistics, by the checks that need several runs."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from macaqueprep.analysis.duplicates import share_noise
from macaqueprep.dataset.scans import entities_of
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import InputError
from macaqueprep.pipeline.job import Animal
from macaqueprep.pipeline.models.identity import compare_with_other_animals
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.pipeline.models.run import read_model_inputs
from macaqueprep.progress import Work
from macaqueprep.records.details import SEPARATING_ENTITIES
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord, SubjectRecord
from macaqueprep.resume.currency import judged


def admitted(animal: Animal, stored: SubjectRecord, work: Work) -> SubjectRecord:
    """A copy in which those checks are made anew. A run that they hold loses its statistics."""
    record, root, review = copy.deepcopy(stored), animal.settings.output_dir, animal.review
    noise = {}
    for run in record.runs:
        with suppress(InputError):  # as for a run that failed, or one of an earlier version
            noise[run.name] = read_model_inputs(StoredFiles(root, run.files))[0].coverage.noise
            run.findings = [own for own in run.findings if own not in run.details.joint_findings]
            run.details.joint_findings = ()
            run.details.duplicate_of = None

    def counting() -> list[RunRecord]:
        usable = {run.name for run in judged(record, review).runs if run.is_usable}
        runs = (run for run in record.runs if run.name in usable and run.name in noise)
        return [run for run in runs if not run.details.duplicate_of]

    def note(name: str, finding: Finding) -> None:
        (run,) = (run for run in record.runs if run.name == name)
        run.findings.append(finding)
        run.details.joint_findings = (*run.details.joint_findings, finding)

    for name, finding in compare_with_other_animals(animal, record, work):
        note(name, finding)
    for run, finding, original in list(_duplicates(counting(), noise)):
        note(run.name, finding)
        run.details.duplicate_of = original or run.details.duplicate_of
    for kind in model_kinds().values():
        for name, finding in list(kind.judge_runs(root, counting()) if kind.judge_runs else ()):
            note(name, finding)
    held = {run.name for run in judged(record, review).runs if run.is_held}
    for run in (run for run in record.runs if run.name in held and run.details.fits):
        _withdraw_statistics(run)
    return judged(record, review)


def separating_entities(run: RunRecord) -> tuple[str | None, ...]:
    return tuple(map(entities_of(run.name).get, SEPARATING_ENTITIES))


def _duplicates(
    runs: Sequence[RunRecord], noise: dict[str, np.ndarray]
) -> Iterator[tuple[RunRecord, Finding, str | None]]:
    """A copy counts once, and comes with the name of its original.

    If it has another name or other events, one of the two is wrong.
    """
    kept: list[RunRecord] = []

    def hold_both(
        run: RunRecord, other: RunRecord, difference: str
    ) -> Iterator[tuple[RunRecord, Finding, None]]:
        for own, twin in ((run, other), (other, run)):
            message = (
                f"This is the same acquisition as {twin.name}: the two have the same noise, but "
                f"{difference}. Remove or reject the wrong one."
            )
            yield own, Finding("warn", "duplicate", message, holds=True), None

    # One whose raw data is at hand is the original, since the other may be its former name.
    for run in sorted(runs, key=lambda run: run.details.is_unchecked):
        originals = [other for other in kept if share_noise(noise[other.name], noise[run.name])]
        rivals = [o for o in originals if separating_entities(o) == separating_entities(run)]
        if rivals:
            message = (
                f"This is the same acquisition as {rivals[0].name}: the two have the same noise. "
                "Only that one counts in the combined results. Remove the copy."
            )
            yield run, Finding("warn", "duplicate", message), rivals[0].name
            events = {own.details.events_digest for own in (run, rivals[0])}
            if all(events) and len(events) > 1:
                yield from hold_both(run, rivals[0], "other events")
            continue
        kept.append(run)
        # BIDS keeps two reconstructions of one scan apart by rec-, and so do we.
        reconstruction = entities_of(run.name).get("rec")
        if strangers := [o for o in originals if entities_of(o.name).get("rec") == reconstruction]:
            yield from hold_both(run, strangers[0], "the names of different scans")


def _withdraw_statistics(run: RunRecord) -> None:
    details = run.details
    files = {name for entry in details.fits.values() for name in entry.files}
    run.files = {name: path for name, path in run.files.items() if name not in files}
    run.metrics.pop("degrees_of_freedom", None)
    details.motion_regressors = details.is_denoised = details.n_single_trials = None
    details.denoising, details.frames_spent, details.fits = "", {}, {}
