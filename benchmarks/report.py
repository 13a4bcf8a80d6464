"""An animal's page with 3 runs and with 16: its size, and how soon Chromium has it ready."""

import json
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import msgspec
import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.harness import Row, timed
from macaqueprep.records.quality import SubjectRecord
from macaqueprep_reports import render_subject_report
from tests.support.browser import CHROMIUM, launched, opened

_DRAWN = (
    "boldref.nii.gz",
    "boldmap.nii.gz",
    "carpet_timeseries.tsv",
    "scale-3_stat-pearsoncorrelation_relmat.tsv",
)


def measure_pages(output: Path) -> Iterator[Row]:
    record = json.loads(next(output.glob("sub-*/*_desc-qc_metrics.json")).read_bytes())
    runs = [_varied(output, record["runs"][0], number) for number in range(16)]
    for count in (3, 16):
        typed = msgspec.convert({**record, "runs": runs[:count]}, SubjectRecord)
        page, took_s = timed(lambda record=typed: render_subject_report(output, record, {}))
        assert not page.lacking
        (path := output / f"{count}.html").write_text(page.html, "utf-8")
        yield Row(
            f"Report of {count} runs: size (MB)",
            path.stat().st_size / 1e6,
            at_most=15 if count == 3 else 25,
        )
        yield Row(f"Report of {count} runs: making it (s)", took_s)
        yield from time_page(path, count)


def time_page(path: Path, n_runs: int) -> Iterator[Row]:
    if CHROMIUM:
        with launched() as browser, opened(browser, path) as shown:
            shown.locator(".explorer .readout:not(:empty)").wait_for()
            ready_s = shown.evaluate("performance.now()") / 1000
        yield Row(f"Report of {n_runs} runs: ready in Chromium (s)", ready_s, at_most=3)


def _varied(output: Path, run: dict[str, Any], number: int) -> dict[str, Any]:
    """With noise of its own, since a page holds equal pictures only once."""
    run, random = deepcopy(run), np.random.default_rng(number)
    run["name"] += f"_run-{number}"
    for name, path in run["files"].items():
        if name.endswith(_DRAWN):
            run["files"][name] = copy = f"{number}_{name}"
            if name.endswith(".tsv"):
                table = pd.read_csv(output / path, sep="\t")
                numbers = table.select_dtypes("number")
                table[numbers.columns] = numbers * random.normal(1, 0.02, numbers.shape)
                table.to_csv(
                    output / copy, sep="\t", index=False, na_rep="n/a", float_format="%.5g"
                )
            else:
                image = nib.load(output / path)
                data = image.get_fdata() * random.normal(1, 0.02, image.shape)
                nib.Nifti1Image(data.astype(np.float32), image.affine).to_filename(output / copy)
    return run
