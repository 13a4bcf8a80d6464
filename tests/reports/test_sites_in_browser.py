"""The pages of a study with sites, models, a field map, and failed and held scans, in Chromium."""

import io
import re

import nibabel as nib
import numpy as np
import PIL.Image
import pytest
from playwright.sync_api import expect

from tests.reports.two_sites import GROUP_FLAGS, PARTICIPANT_FLAGS, write_two_sites
from tests.support.browser import opened, right_edge
from tests.support.datasets import call
from tests.support.measures import quality, table

pytestmark = pytest.mark.validation

MAP = "site-a/sub-01/func/sub-01_task-a_space-{}_contrast-a_{}"
PEAK = [f"peak_{axis}_mm" for axis in "xyz"]
NUMBER = r"-?\d+\.\d+"


@pytest.fixture(scope="module")
def output(tmp_path_factory, template, template_dir):
    root = write_two_sites(tmp_path_factory.mktemp("sites") / "bids", template)
    output = root.parent / "out"
    flags = ("--template-dir", template_dir, *PARTICIPANT_FLAGS)
    first = call("macaqueprep", root, output, "participant", *flags)
    second = call("macaqueprep", root, output, "group", *GROUP_FLAGS)
    assert second.returncode == 0, first.stdout + first.stderr + second.stdout + second.stderr
    return output


@pytest.fixture
def page(browser, output):
    with opened(browser, output / "site-a/sub-01.html") as page:
        expect(page.locator(".explorer .readout")).not_to_be_empty()
        yield page


def pixels(locator):
    return np.array(PIL.Image.open(io.BytesIO(locator.screenshot())).convert("RGB"), int)


def numbers(locator):
    return np.array(re.findall(NUMBER, locator.inner_text()), float)


def test_each_row_of_the_table_leads_to_its_peak(page, output):
    clusters, carried = (
        table(output / MAP.format(space, "clusters.tsv")) for space in ("Phantom", "Stereotaxic")
    )
    links, response = page.locator("#result-1-map-2 tbody a"), page.locator(".response")
    assert links.count() == min(len(clusters), 10) >= 8
    for row, link in enumerate(links.all()):
        link.press("Enter")
        expect(response).to_contain_text(f"the peak of cluster {row + 1}.")
        expect(page.locator(".explorer canvas").first).to_be_in_viewport()
        expected = clusters.loc[row, ["peak_zscore", "peak_effect", *PEAK]].tolist()
        assert numbers(response)[:5] == pytest.approx(expected, abs=0.006)
        assert numbers(page.locator(".lineage")) == pytest.approx(carried.loc[row, PEAK].tolist())
        for key in ("ArrowUp", "ArrowDown"):  # the same voxel, now looked up through the warp
            page.locator(".explorer canvas").first.press(key)
        assert numbers(response)[2:5] == pytest.approx(expected[2:], abs=0.75)
        expect(response).to_contain_text(f"in cluster {row + 1}.")


def test_the_explorer_shows_the_tested_values_and_colours_just_the_clusters(page, output):
    z, clusters = (
        nib.load(output / MAP.format("Phantom", f"stat-{name}_statmap.nii.gz"))
        for name in ("z", "cluster")
    )
    page.locator("#result-1-map-2 tbody a").first.click()
    expect(page.locator(".response")).to_contain_text("the peak of cluster 1.")
    canvas, seen = page.locator(".explorer canvas").first, []
    picture, box = pixels(canvas), canvas.bounding_box()
    is_coloured = np.ptp(picture, axis=2) > 100
    random = np.random.default_rng(0)
    places = [random.permutation(np.argwhere(own))[:25] for own in (is_coloured, ~is_coloured)]
    for y, x in np.concatenate(places):
        canvas.hover(position={"x": (x + 0.5) * box["width"] / picture.shape[1], "y": y + 0.5})
        if "Here" in page.locator(".response").inner_text():
            value, _, *place_mm = numbers(page.locator(".response"))[:5]
            voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(z.affine), place_mm)).astype(int)
            is_listed = clusters.dataobj[*voxel] > 0
            seen.append((abs(value - z.dataobj[*voxel]) < 0.01, is_listed == is_coloured[y, x]))
    assert len(seen) > 30
    assert (np.mean(seen, axis=0) > [0.9, 0.8]).all()  # a pixel on a voxel's edge is blended


@pytest.mark.parametrize("size", [(1280, 500), (390, 740)])
def test_the_scale_value_and_place_stay_in_view_and_name_their_frames(page, size):
    page.set_viewport_size({"width": size[0], "height": size[1]})
    page.locator("#result-1-map-2 tbody a").first.click()
    scale = page.locator(".explorer .scale")
    expect(scale).to_have_text(page.locator("#result-1-map-2 .scale").inner_text())
    expect(page.locator(".response")).to_contain_text("In Phantom space")
    expect(page.locator(".lineage")).to_contain_text("Stereotaxic x")
    for part in (scale, page.locator(".response"), page.locator(".lineage")):
        expect(part).to_be_in_viewport(ratio=0.95)


def test_failed_and_held_runs_are_marked_wherever_they_appear(page):
    expect(page.locator("#verdict")).to_contain_text("1 of 8 run(s) failed")
    for task, mark, words in (("cut", "fail", "ends early"), ("twice", "held", "same image")):
        row = page.locator("#overview tr", has_text=f"task-{task}")
        expect(row.locator("td").nth(1)).to_contain_text(mark)
        row.get_by_role("link").click()
        expect(page.locator("section:target h2")).to_contain_text(re.compile(f"{task}.*{mark}"))
        expect(page.locator("section:target .findings")).to_contain_text(words)


def test_only_the_run_with_a_field_map_has_its_correction_to_switch(page):
    figure = page.locator("figure[id$=-distortion]")
    expect(page.locator("section", has=figure).locator("h2")).to_contain_text("ses-6")
    after = pixels(figure.locator(".view:visible"))
    figure.locator("[type=radio]:checked").press("ArrowLeft")
    assert np.abs(pixels(figure.locator(".view:visible")) - after).mean() > 0.1


def test_the_session_model_has_its_map_its_table_and_a_name_of_its_own_in_the_explorer(page):
    expect(page.locator("#result-1-model-1 h3")).to_contain_text("the effect of drug")
    expect(page.locator("#result-2-model tbody tr").first).to_contain_text("drug")
    maps = page.locator("[name=map] option").all_inner_texts()
    assert len(set(maps)) == len(maps) and "task-a: a, the effect of drug muscimol - saline" in maps


def test_the_page_of_all_sites_has_its_model_and_agrees_with_each_animals(browser, output):
    with opened(browser, output / "group.html") as page:
        expect(page.locator("#sites tbody a")).to_have_text(["site-a", "site-b"])
        expect(page.locator("#result-1-model tbody tr").first).to_contain_text("age")
        assert pixels(page.locator("#result-1-site-effects svg")).std() > 5
        for path in output.glob("site-*/sub-*.html"):
            rows = page.locator(f"tr[data-animal='{path.parent.name}/{path.stem}'] .badge")
            worst = min(rows.all_text_contents(), key=["fail", "warn", "pass"].index)
            assert worst == quality(path.parent, path.stem[4:])["verdict"]
        expect(page.locator("#doubted a")).to_have_text(["site-a/sub-01", "site-a/sub-04"])
        expect(page.locator("#scans tr", has_text="(held)")).to_have_count(2)
        page.locator("#anatomy-volumes circle").last.hover()
        expect(page.locator("#anatomy-volumes .readout")).to_contain_text("site-b/sub-04 ")
        expect(page.locator("#methods-text")).to_contain_text(re.compile("N4.*volumes, 7", re.S))
        expect(page.locator(".references")).to_contain_text("N4ITK")


def test_every_page_leads_up_to_the_group_and_fits_a_phone_and_paper(browser, output):
    paths = [*output.glob("site-a/*.html"), output / "group.html"]
    for path in paths:
        with opened(browser, path, viewport={"width": 390, "height": 740}) as page:
            links = page.locator("nav a:not([href^='#'])").evaluate_all("(a) => a.map(String)")
            above = (path.parent / "group.html", output / "group.html")
            assert links == [own.as_uri() for own in above if own != path]
            assert right_edge(page.locator(":is(#overview, #scans) td:has(.badge) > *")) <= 390
            assert page.evaluate("document.documentElement.scrollWidth") <= 390
            expect(page.locator(".missing:visible")).to_have_count(0)
            page.set_viewport_size({"width": 700, "height": 1000})
            page.emulate_media(media="print")
            page.evaluate("dispatchEvent(new Event('beforeprint'))")
            assert page.evaluate("document.documentElement.scrollWidth") <= 700
    assert len(paths) == 6
