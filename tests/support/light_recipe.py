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
from macaqueprep.pipeline.report import conclude
from macaqueprep.records.quality import AnatomyRecord, SubjectRecord, TemplateCopy
from macaqueprep.resume.receipts import resume_folder
from macaqueprep.resume.steps import Store

HERE = "tests.support.light_recipe"
STEPS = ("first", "second", "third")


def check_template(source, sites, progress):
    pass


def copy_template(source, settings, progress):
    return TemplateCopy(source.files.space)


def write_numbers(out, name):
    with out.progress.step(name):
        table = pd.DataFrame({"number": np.arange(50_000)})
        with atomic_path(out.writer.path(name, ".tsv", {})) as partial:
            partial.write_text(table[:10].to_csv())
            while (out.writer.root.parent / f"hold-{name}").exists():
                time.sleep(0.02)
            partial.write_text(table.to_csv())


def process_participant(job, team, progress):
    root, label = job.settings.output_dir, job.participant.label
    store = Store(root, resume_folder(job.settings, job.owner), progress, 1, job.crashes)
    record = AnatomyRecord(name="anatomy")
    progress.scope = job.name
    with store.attempt(
        record, record.details, Writer(root, f"sub-{label}/anat", job.owner)
    ) as step:
        for name in STEPS:
            step.within(name)(write_numbers, name)
    subject = SubjectRecord(label=label, anatomies=[record], template=job.template_copy)
    return conclude(job, subject, store.stamps, progress)


if __name__ == "__main__":
    supervision.RECIPE = f"{HERE}:process_participant"
    participant_level._TEMPLATE = HERE
    sys.exit(main())
