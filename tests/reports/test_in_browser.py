"""Each control of an animal's page, in real Chromium."""

import io
import re
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect
from skimage.color import deltaE_ciede2000, rgb2lab

from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.records.details import Judgement
from macaqueprep_reports import colours
from tests.support.browser import opened, right_edge
from tests.support.measures import quality, table

SPHINX_RUN = "sub-good_ses-sphinx_task-rest"


@pytest.fixture
def page(browser, study):
    with opened(browser, study.output / "sub-good.html") as page:
        expect(page.locator(".explorer .readout")).to_contain_text("mm³")
        yield page


def pixels(locator):
    return np.asarray(Image.open(io.BytesIO(locator.screenshot())).convert("RGB"), float)


def test_the_first_screen_has_the_verdict_every_run_and_what_was_done(page):
    for selector in ("#verdict", "#overview tbody tr:last-child", "#done h3"):
        expect(page.locator(selector).last).to_be_in_viewport(ratio=1)
    expect(page.locator("#overview tr", has_text="ses-sphinx")).to_contain_text(
        re.compile("Sphinx.*BOLD")
    )
    expect(page.locator("#done")).to_contain_text("Skipped: no field map")
    page.locator("#verdict a", has_text="task-noise").first.click()
    expect(page.locator("#run-2-rejected svg")).to_be_in_viewport()


def test_a_failed_animals_page_has_no_fault_either(browser, study):
    with opened(browser, study.output / "sub-bad.html") as page:
        expect(page.locator("#verdict")).to_contain_text("Do not use")
        assert pixels(page.locator("#anatomy-rejected svg")).std() > 20


def test_views_switch_by_button_click_and_key_and_outlines_hide(page):
    figure = page.locator("#anatomy-registration")
    shown = figure.locator(".view:visible")
    after = pixels(shown)
    figure.get_by_text("Before", exact=True).click()
    assert np.abs(pixels(shown) - after).mean() > 1
    shown.locator("svg").click()
    expect(shown).to_have_attribute("data-name", "After")
    figure.locator("[type=radio]:checked").press("ArrowRight")
    expect(shown).to_have_attribute("data-name", "Template")
    assert np.ptp(pixels(shown), axis=2).max() > 100
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Space")
    expect(figure).to_be_in_viewport()
    assert np.mean(np.ptp(pixels(shown), axis=2) > 100) < 1e-3
    page.locator("nav").get_by_label("Outlines").click()
    assert np.ptp(pixels(shown), axis=2).max() > 100


def test_the_explorer_names_what_the_files_hold_under_the_pointer(page, study):
    stem = study.output / "sub-good/anat/sub-good"
    explorer, n_named = page.locator(".explorer"), 0
    for atlas, level in (("PhantomCortex", "2"), ("PhantomNuclei", "1")):
        explorer.locator("[name=atlas]").select_option(label=atlas)
        explorer.locator("[name=level]").select_option(label=level)
        labels = nib.load(f"{stem}_space-Stereotaxic_atlas-{atlas}_scale-{level}_dseg.nii.gz")
        volumes = table(f"{stem}_atlas-{atlas}_scale-{level}_desc-volume_morph.tsv").set_index(
            "region"
        )
        explorer.locator("[name=region]").select_option(index=1)
        expect(explorer.locator(".readout")).to_contain_text(f"{volumes.index[0]},")
        for canvas in explorer.locator("canvas").all()[:2]:
            box = canvas.bounding_box()
            for across in (0.12, 0.2, 0.3, 0.43, 0.57, 0.7, 0.8, 0.88):
                canvas.hover(position={"x": across * box["width"], "y": 0.47 * box["height"]})
                place = explorer.locator(".lineage").inner_text()
                point_mm = [float(n) for n in re.findall(r"[xyz] (-?[\d.]+\d)", place)]
                voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(labels.affine), point_mm))
                label, words = (
                    labels.dataobj[*voxel.astype(int)],
                    explorer.locator(".readout").inner_text(),
                )
                assert words.startswith("No region") == (label == 0)
                if label:
                    row = volumes.loc[words.partition(",")[0]]
                    assert (row["index"], row["hemisphere"]) == (label, "LR"[across > 0.5])
                    assert f": {round(row['volume_mm3'], 1):g} mm³" in words
                    n_named += 1
    assert n_named >= 8


def test_the_explorer_moves_by_slider_and_key_and_drops_its_colours(page):
    plane = page.locator(".plane").first
    canvas, slider = plane.locator("canvas"), plane.locator("input")
    first, start = pixels(canvas), int(slider.input_value())
    slider.fill(str(start - 8))
    assert np.abs(pixels(canvas) - first).mean() > 2
    canvas.press("PageUp")
    expect(slider).to_have_value(str(start - 7))
    sagittal = page.locator(".plane output").last
    expect(sagittal).to_contain_text("left side")
    for _ in range(5):
        canvas.press("Shift+ArrowRight")
    expect(sagittal).to_contain_text("right side")
    assert np.mean(np.ptp(pixels(canvas), axis=2) > 30) > 0.1
    page.get_by_label("Colours").uncheck()
    assert np.mean(np.ptp(pixels(canvas), axis=2) > 30) < 0.02


def test_matrix_cells_are_named_and_match_the_table(page, study):
    figure = page.locator("#result-1-matrix")
    figure.get_by_text("PhantomCortex level 2", exact=True).click()
    name = "sub-good_task-rest_atlas-PhantomCortex_scale-2_*combined_relmat.tsv"
    expected = table(next(study.output.rglob(name))).set_index("region")
    svg, seen = figure.locator(".view:visible svg"), set()
    for move in (
        lambda: svg.hover(position={"x": 200, "y": 500}),
        lambda: svg.hover(position={"x": 600, "y": 150}),
        lambda: svg.press("ArrowDown"),
    ):
        move()
        words = figure.locator(".view:visible .readout").inner_text()
        r, row, column = re.fullmatch(r"r = (\S+): (\S+) .* with (\S+) .*", words).groups()
        assert float(r) == pytest.approx(expected.loc[row, column], abs=0.0051)
        seen.add((row, column))
    assert len(seen) == 3
    view = figure.locator(".view:visible")
    row, column = expected.index[[5, -2]]
    view.get_by_label("Find a row").fill(row.upper())
    view.get_by_label("Find a column").fill(column)
    expect(view.locator(".readout")).to_contain_text(re.compile(f": {row} .* with {column} "))
    expect(view.locator(".chosen")).to_have_text([row, column])
    view.get_by_label("Find a row").fill("<nowhere>")
    expect(view.locator(".readout")).to_contain_text("No region of this matrix matches “<nowhere>”")


def test_a_review_survives_a_reload_and_reads_back_as_it_was_typed(page, tmp_path):
    note = '=1+1 "ghost"\there; <b>é</b>'
    page.locator(f"#overview select[data-scan='{SPHINX_RUN}']").select_option("reject")
    page.locator("#run-5 .review input").fill(note)
    page.locator("#anatomy .review select").select_option("accept")
    page.reload()
    expect(page.locator("#run-5 .review select")).to_have_value("reject")
    expect(page.locator("#review")).to_contain_text("Not exported yet")
    with page.expect_download() as download:
        page.get_by_role("button", name="Export the review").press("Enter")
    download.value.save_as(tmp_path / download.value.suggested_filename)
    expect(page.locator("#review")).to_contain_text("were made without it")
    assert "\t=" not in (tmp_path / "sub-good_review.tsv").read_text("utf-8")
    assert read_reviews(tmp_path) == {
        "good": {
            "anatomy": Judgement("accept", ""),
            SPHINX_RUN: Judgement("reject", note.replace("\t", " ")),
        }
    }


def test_two_tabs_share_one_draft(page):
    other = page.context.new_page()
    other.goto(page.url)
    page.locator("#run-5 .review select").select_option("reject")
    other.locator("#anatomy .review input").fill("ringing")
    expect(page.locator("#anatomy .review input")).to_have_value("ringing")
    other.reload()
    expect(other.locator("#run-5 .review select")).to_have_value("reject")


def test_methods_and_the_command_can_be_copied(page, study):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    record = quality(study.output, "good")
    for name, words in (
        ("the text", record["references"][0]["text"]),
        ("the command", record["command"]),
    ):
        page.get_by_role("button", name=f"Copy {name}").click()
        page.wait_for_timeout(200)
        assert words in page.evaluate("navigator.clipboard.readText()")


def test_the_tab_key_reaches_every_control(page):
    page.evaluate("addEventListener('focusin', (event) => (event.target.dataset.reached = 1))")
    wanted = "a, button, select, summary, canvas, input:not([type=radio]), [type=radio]:checked"
    for _ in range(page.locator(f"{wanted}, svg[tabindex], .scroll").count()):
        page.keyboard.press("Tab")
    missed = page.locator(f":is({wanted}):not([data-reached]):visible")
    assert missed.evaluate_all("(all) => all.map((one) => one.outerHTML)") == []


def test_a_phone_needs_no_sideways_scrolling_and_paper_has_both_views(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert right_edge(page.locator("#overview .badge")) <= 360
    note = "The eyes were closed for most of this run, and the coil had moved. " * 3
    page.locator("#run-5 .review input").fill(note)
    page.set_viewport_size({"width": 700, "height": 1000})
    page.emulate_media(media="print")
    assert note.strip() in page.locator("#overview").inner_text()
    assert page.locator("#anatomy-bias .view:visible").count() == 2
    expect(page.locator("nav")).to_be_hidden()
    assert page.evaluate("document.documentElement.scrollWidth") <= 700


def test_without_scripts_the_pictures_still_switch(browser, study):
    with opened(browser, study.output / "sub-good.html", java_script_enabled=False) as page:
        page.locator("#anatomy-bias").get_by_text("Before", exact=True).click()
        assert page.locator("#anatomy-bias .view:visible").get_attribute("data-name") == "Before"
        assert not page.locator("#review").is_visible()


@pytest.mark.parametrize("vision", ["protanopia", "deuteranopia", "tritanopia"])
def test_colours_that_carry_meaning_stay_apart(page, vision):
    """Chromium simulates the deficiency. A CIEDE2000 of 20 is plain at a glance."""
    verdicts = [
        page.evaluate(
            "(word) => { document.body.className = word;"
            "return getComputedStyle(document.body).getPropertyValue('--colour') }",
            word,
        )
        for word in ("pass", "warn", "fail")
    ]
    scales = (colours.SIGNED, colours.CORRELATION, colours.AMOUNT)
    ends = [colours.scale_of(scale, "", 0, 1).colours[4::23] for scale in scales]
    session = page.context.new_cdp_session(page)
    session.send("Emulation.setEmulatedVisionDeficiency", {"type": vision})
    for palette in (verdicts, (colours.ORANGE, colours.BLUE), *ends):
        page.set_content(
            "".join(f"<div style='height:10px;background:{c}'></div>" for c in palette)
        )
        seen = rgb2lab(pixels(page.locator("body"))[5 : 10 * len(palette) : 10, :1] / 255)[:, 0]
        assert min(deltaE_ciede2000(a, b) for a, b in combinations(seen, 2)) > 20
