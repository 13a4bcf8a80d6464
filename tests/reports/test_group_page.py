"""A page of 400 animals at 8 sites. Their metrics are drawn at random."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from macaqueprep.records.quality import GroupRecord, ResultRecord
from macaqueprep_reports import render_group_report
from tests.support.browser import opened

HOSTILE = "</td><script>alert(1)</script>"


@pytest.fixture(scope="module")
def scans():
    random, number = np.random.default_rng(0), np.arange(1200)
    is_run, names = number % 3 > 0, [f"sub-{n // 3 % 50}" for n in number]
    table = pd.DataFrame(
        {
            "site": [f"site-s{n // 150}" for n in number],
            "participant_id": names,
            "scan": [f"{name}_run-{n % 3}" if n % 3 else "anatomy" for n, name in enumerate(names)],
            "verdict": random.choice(["pass", "warn", "fail"], 1200, p=[0.8, 0.15, 0.05]),
            "outliers": np.where(number % 97 == 1, "tsnr_median", None),
            "review": None,
            "review_note": np.where(number == 4, HOSTILE, None),
            "brain_volume_ml": np.where(is_run, np.nan, random.normal(92, 9, 1200)),
            "tsnr_median": np.where(
                is_run, random.uniform(8, 40, 1200) + number // 150 * 9, np.nan
            ),
            "reasons": None,
        }
    )
    table.loc[:2, "participant_id"] = "sub-good"
    return table.assign(included=table["verdict"] != "fail")


@pytest.fixture(scope="module")
def path(scans, study, tmp_path_factory):
    root = tmp_path_factory.mktemp("many")
    (root / "site-s0").symlink_to(study.output)
    counts = dict.fromkeys(("n_animals", "n_pass", "n_warn", "n_fail", "n_unfinished"), 0)
    sites = pd.DataFrame({"site": scans["site"].unique(), **counts})
    files = {"desc-qc_metrics.tsv": scans, "desc-sites_metrics.tsv": sites}
    for name, table in files.items():
        table.to_csv(root / name, sep="\t", index=False, na_rep="n/a")
    record = GroupRecord(results=[ResultRecord(name="group", files={n: n for n in files})])
    (root / "group.html").write_text(render_group_report(root, record).html, "utf-8")
    return root / "group.html"


def column(page, number):
    rows = page.locator("#scans tbody tr:not([hidden])")
    return rows.evaluate_all(
        "(rows, n) => rows.map((row) => row.cells[n].textContent.trim())", number
    )


def test_columns_sort_by_value_with_empty_cells_last(browser, path, scans):
    with opened(browser, path) as page:
        heading = page.get_by_role("button", name="Median tSNR")
        expected = [f"{value:.0f}" for value in sorted(scans["tsnr_median"].dropna())]
        heading.click()
        assert column(page, 5) == expected + [""] * 400
        heading.press("Enter")
        assert column(page, 5) == expected[::-1] + [""] * 400
        page.get_by_role("button", name="Verdict").click()
        assert list(dict.fromkeys(column(page, 3))) == ["fail", "warn", "pass"]


def test_filters_combine_and_the_plots_follow(browser, path, scans):
    with opened(browser, path) as page:
        for name, value in (("site", "site-s3"), ("kind", "run"), ("verdict", "warn")):
            page.locator(f"#filters [name={name}]").select_option(value)
        count = len(scans.query("site == 'site-s3' and scan != 'anatomy' and verdict == 'warn'"))
        assert len(column(page, 0)) == page.locator("circle:not(.dimmed)").count() == count > 5
        for name in ("site", "kind", "verdict"):
            page.locator(f"#filters [name={name}]").select_option("")
        page.locator("#filters [name=state]").select_option("marked")
        assert len(column(page, 0)) == len(scans.dropna(subset="outliers").query("included"))
        page.locator("#filters [name=state]").select_option("")
        page.get_by_label("Find").fill("ALERT")
        expect(page.locator("#filters")).to_contain_text("1 of 1200 scans")
        assert HOSTILE in column(page, 2)[0]


def test_a_dot_lies_at_its_value_and_leads_to_its_row(browser, path, scans):
    with opened(browser, path) as page:
        dots = page.get_by_role("img", name="Median tSNR").locator("circle")
        rows, places = np.array(
            dots.evaluate_all("(dots) => dots.map((d) => [+d.dataset.row, d.cx.baseVal.value])")
        ).T
        assert np.corrcoef(places, scans["tsnr_median"][rows])[0, 1] > 0.9999
        dots.last.click()
        expect(page.locator("#scan-1199")).to_be_in_viewport()
        page.locator("#filters [name=kind]").select_option("run")
        assert page.locator("#scan-1 img").evaluate("(image) => image.naturalWidth") > 0
        page.set_viewport_size({"width": 360, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
