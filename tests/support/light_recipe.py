"""The command with a recipe that takes no time, and that waits wherever a test holds it.

python -m tests.support.light_recipe BIDS_DIR OUTPUT_DIR participant ...
"""

import sys
import time

import numpy as np
import pandas as pd

from macaqueprep.cli.main import main
from macaqueprep.derivatives.writer import Writer
from macaqueprep.execution import participant_level, supervision
from macaqueprep.files.writing import atomic_path
from macaqueprep.pipeline.tasks import Task
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.quality import AnatomyRecord, TemplateCopy

HERE = "tests.support.light_recipe"
STEPS = ("first", "second", "third")


def check_template(source, sites, work):
    pass


def copy_template(source, settings, work):
    return TemplateCopy(source.files.space)


def write_numbers(out, name):
    with out.progress.step(name):
        table = pd.DataFrame({"number": np.arange(50_000)})
        with atomic_path(out.writer.path(name, ".tsv", {})) as partial:
            partial.write_text(table[:10].to_csv())
            while (out.writer.root.parent / f"hold-{name}").exists():
                time.sleep(0.02)
            partial.write_text(table.to_csv())


def write_three_tables(job, scans, work):
    store = job.store(work, job.name)
    details = AnatomyDetails(inputs=job.inputs[scans.name])
    record = AnatomyRecord(name=scans.name, details=details)
    with store.attempt(record, details, Writer(store.root, f"{job.owner}/anat", job.owner)) as step:
        for name in STEPS:
            step.within(name)(write_numbers, name)
    return record


def process_animal(job, progress):
    (scans,) = job.participant.anatomies
    anatomies = yield [Task(f"{HERE}:write_three_tables", (job, scans), scans.name)]
    conclusion = (job, job.record(anatomies, []), [scans.name])
    (result,) = yield [Task("macaqueprep.pipeline.report:conclude", conclusion)]
    return result


if __name__ == "__main__":
    supervision.process_animal = process_animal
    participant_level._TEMPLATE = HERE
    sys.exit(main())
