"""Trying a run on the other animals' anatomies, where it does not clearly fit its own."""

from collections.abc import Iterator

import numpy as np

from macaqueprep.anat.tissues import TISSUE_NAMES
from macaqueprep.derivatives.anatomy import anatomy_writer
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.func.anatomy_match import RunFolds
from macaqueprep.func.coregistration import AnatomicalTarget, make_target
from macaqueprep.func.quality import judge_other_animal
from macaqueprep.pipeline.job import Animal
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord, SubjectRecord
from macaqueprep.resume import archive
from macaqueprep.resume.currency import other_anatomies, runs_in_doubt
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.wrap_around import Roll


def compare_with_other_animals(
    animal: Animal, record: SubjectRecord, work: Work
) -> Iterator[tuple[str, Finding]]:
    """The name of each run that another animal fits clearly better. All note whom they met.

    An anatomy that cannot be read, as while another call renews it, is tried again later.
    """
    runs, root = runs_in_doubt(record), animal.settings.output_dir
    if not runs:
        return
    store, leads_z = animal.store(work, animal.name), {run.name: dict[str, float]() for run in runs}
    template = StoredFiles(root, record.template.files).only(f"{names.BRAIN_MASK}.nii.gz")
    for run in runs:
        run.details.compared_with = {}
    for label, anatomy in other_anatomies(root, record.label).items():
        trial, details = RunRecord(name=f"{names.animal_name(label)} folds"), anatomy.details
        images = [names.head(details.weighting), *map(names.tissue_probability, TISSUE_NAMES)]
        files = StoredFiles(root, anatomy.files).only(*(f"{name}.nii.gz" for name in images))
        with store.attempt(trial, trial.details, anatomy_writer(root, record.label, None)) as step:
            target = step.defer(_read_target, files, details, template)
            for run in runs:
                folds = StoredFiles(root, run.files).only(f"{names.RUN_FOLDS}.npz")
                leads_z[run.name][label] = step.within(f"{run.name}_")(_lead_z, folds, target)
                run.details.compared_with[label] = details.fingerprint
    for name, of_others in leads_z.items():
        yield from ((name, finding) for finding in judge_other_animal(of_others))


def _read_target(
    work: Work, files: StoredFiles, details: AnatomyDetails, template: StoredFiles
) -> AnatomicalTarget:
    unwrap, mask = Roll.from_details(details).unwrap, template.mask(names.BRAIN_MASK)
    return make_target(
        unwrap(files.volume(names.head(details.weighting))),
        {name: unwrap(files.volume(names.tissue_probability(name))) for name in TISSUE_NAMES},
        np.array(details.upright_to_native),
        mask,
        is_own=True,
    )


def _lead_z(out: Output[RunDetails], run: StoredFiles, other: Deferred[AnatomicalTarget]) -> float:
    folds: RunFolds = archive.read(run, f"{names.RUN_FOLDS}.npz")
    with out.progress.step("compare with another animal"):
        return folds.lead_z(other.load())
