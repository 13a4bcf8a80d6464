import json

import numpy as np
import pytest

from macaqueprep_reports import render_subject_report
from macaqueprep_reports.mosaic import Slices
from macaqueprep_reports.reading import Image
from tests.support.measures import quality
from tests.support.pages import Page


def test_every_picture_is_there_and_inside_the_file(study):
    page = Page(study.output / "sub-good.html")
    for_each_run = ("coregistration", "censoring", "tsnr", "matrix")
    assert page.values("id", "figure") == [
        *(
            f"anatomy-{n}"
            for n in (
                "brain-mask",
                "registration",
                "tissues",
                "atlas-PhantomCortex_scale-3",
                "atlas-PhantomNuclei_scale-2",
            )
        ),
        "run-2-coregistration",
        *(f"run-{n}-{name}" for n in (3, 4, 5) for name in for_each_run),
        "result-1-matrix",
    ]
    assert len(page.values("src", "img")) == len(page.values("id", "figure"))
    assert all(
        address.startswith(("data:", "#")) for address in page.values("src") + page.values("href")
    )
    assert {link[1:] for link in page.values("href", "a")} <= set(page.values("id"))
    assert "Sphinx" in page.text


def test_a_failed_animal_gets_its_reason_and_a_picture(study):
    page = Page(study.output / "sub-bad.html")
    assert "Do not use this animal's results" in page.text
    assert quality(study.output, "bad")["reasons"][0] in page.text
    assert page.values("alt") == ["The scan that was rejected"]


def test_users_text_stays_text_and_a_lost_picture_does_not_lose_the_verdict(study, tmp_path):
    record, hostile = quality(study.output, "bad"), "<script>alert('x')</script>{{ 7 * 7 }}"
    record["findings"][0]["message"] = record["anatomies"][0]["source"] = hostile
    record["settings"]["bids_dir"] = hostile
    (tmp_path / "record.json").write_text(json.dumps(record))
    (tmp_path / "page.html").write_text(
        render_subject_report(tmp_path, tmp_path / "record.json"), "utf-8"
    )
    page = Page(tmp_path / "page.html")
    assert "script" not in dict(page.tags)
    assert page.text.count(hostile) == 3
    assert "could not be drawn" in page.text


def test_the_side_marked_left_shows_the_animals_left(study, t1w, template):
    upright = np.array(
        quality(study.output, "good")["anatomies"][0]["details"]["upright_to_native"]
    )
    brain = t1w.true_labels(template.brain_mask.data)
    sides = np.where(t1w.true_labels(template.is_left), -1, 1) * brain
    slices = Slices(Image(brain, t1w.volume.affine), upright)
    picture = slices.sample(Image(sides, t1w.volume.affine), order=0)
    checked = 0
    for x, y, text, alignment in slices.marks:
        if text:
            columns = (
                slice(int(x), int(x) + 100) if alignment == "left" else slice(int(x) - 100, int(x))
            )
            shown = picture[int(y) : int(y) + 170, columns]
            assert shown[shown != 0].mean() == pytest.approx(-1 if text[0] in "Ll" else 1, abs=0.2)
            checked += 1
    assert checked == 29
