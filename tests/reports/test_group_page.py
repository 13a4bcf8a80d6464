"""A page of 400 animals at 8 sites. Their metrics are drawn at random."""

import base64
import io
import re

import numpy as np
import pandas as pd
import PIL.Image
import pytest
from playwright.sync_api import expect

from macaqueprep.derivatives.quality_record import write_subject_record
from macaqueprep.records import names
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import (
    AnatomyRecord,
    GroupRecord,
    ResultRecord,
    SubjectRecord,
    TemplateCopy,
)
from macaqueprep_reports import plots, render_group_report
from tests.support.browser import opened, right_edge
from tests.support.pages import Page

HOSTILE = "</td><script>alert(1)</script>"


@pytest.fixture(scope="module")
def scans():
    random, number = np.random.default_rng(0), np.arange(1200)
    is_run, animals = number % 3 > 0, [f"sub-{n // 3 % 50}" for n in number]
    table = pd.DataFrame(
        {
            "site": [f"site-s{n // 150}" for n in number],
            "participant_id": animals,
            "scan": [
                f"{name}_run-{n % 3}" if n % 3 else "anatomy" for n, name in enumerate(animals)
            ],
            "verdict": random.choice(["pass", "warn", "fail"], 1200, p=[0.8, 0.15, 0.05]),
            "outliers": np.where(number % 97 == 1, "tsnr_median", None),
            "review": None,
            "review_note": np.where(number == 4, HOSTILE, None),
            "brain_volume_ml": np.where(is_run, np.nan, random.normal(92, 9, 1200)),
            "tsnr_median": np.where(
                is_run, random.uniform(8, 40, 1200) + number // 150 * 9, np.nan
            ),
            "reasons": np.where(number == 5, "The head moved.", None),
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
        dots.last.hover()
        expect(page.locator("#quality-plots .readout")).to_contain_text("site-s7/sub-49 run-2: ")
        dots.last.click()
        expect(page.locator("#scan-1199")).to_be_in_viewport()
        page.locator("#filters [name=kind]").select_option("run")
        assert page.locator("#scan-1 img").evaluate("(image) => image.naturalWidth") > 0
        page.set_viewport_size({"width": 360, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert right_edge(page.locator("#scans tr:not([hidden]) .badge")) <= 360
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        expect(page.get_by_text("The head moved.")).to_have_attribute("open", "")


@pytest.mark.parametrize("about", ["dataset", "task maps", None])
def test_an_animal_passes_here_only_if_it_does_on_its_own_page(tmp_path, about):
    doubt = [Finding("warn", "events", "Something is amiss.")]
    animal = SubjectRecord(
        label="1",
        anatomies=[AnatomyRecord(name="anatomy")],
        results=[ResultRecord(name="task maps", findings=doubt * (about == "task maps"))],
        dataset_findings=doubt * (about == "dataset"),
        template=TemplateCopy("Phantom"),
    )
    write_subject_record(tmp_path, animal)
    (tmp_path / "scans.tsv").write_text(
        "participant_id\tscan\tverdict\tincluded\toutliers\treview\treview_note\treasons\n"
        "sub-1\tanatomy\tpass\tTrue\tn/a\tn/a\tn/a\tn/a\n"
    )
    tables = ResultRecord(name="group", files={f"{names.SCAN_TABLE}.tsv": "scans.tsv"})
    html = render_group_report(tmp_path, GroupRecord(results=[tables])).html
    (tmp_path / "group.html").write_text(html, "utf-8")
    page = Page(tmp_path / "group.html")
    assert page.values("data-verdict") == ["pass", "warn"][: 1 + bool(about)]
    assert (f"{about}: Something is amiss." in page.text) == bool(about)
    assert ("1 animal(s) have warnings" in page.text) == bool(about)


def test_each_dot_of_the_volumes_names_its_animal():
    volumes_mm3 = pd.DataFrame({"V1": [1000, 4000], "V2": [np.nan, 2500]}, ["sub-<1>", "sub-2"])
    picture = plots.region_volumes(volumes_mm3)
    found = re.findall(r'cx="(\d+)" cy="(\d+)" r="5"><title>(.*?)<', picture.marks)
    titles = ["sub-&lt;1&gt; V1: 1 ml", "sub-2 V1: 4 ml", "sub-2 V2: 2.5 ml"]
    assert [title for _, _, title in found] == titles
    content = base64.b64decode(re.search('base64,(.*?)"', picture.layers[0])[1])
    pixels = np.array(PIL.Image.open(io.BytesIO(content)))
    assert all(pixels[int(y), int(x), 0] < 80 for x, y, _ in found)  # blue, on white
