import re
import shutil
from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
from nibabel.processing import resample_from_to

from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.records.details import Judgement
from macaqueprep_reports import matrices, render_subject_report
from macaqueprep_reports.reading import Image
from macaqueprep_reports.slices import Slices
from macaqueprep_reports.template_view import TemplateView
from macaqueprep_reports.warps import to_template
from tests.support.measures import quality, table, voxels
from tests.support.pages import Page


def test_every_picture_is_there_and_inside_the_file(study):
    page = Page(study.output / "sub-good.html")
    of_anatomy = ("brain-mask", "registration", "bias", "tissues", "native-atlases", "atlases")
    for_each_run = ("coregistration", "censoring", "tsnr", "matrix")
    assert page.values("id", "figure") == [
        *(f"anatomy-{n}" for n in of_anatomy),
        "run-2-rejected",
        *(f"run-{n}-{name}" for n in (3, 4, 5) for name in for_each_run),
        "result-1-matrix",
        "sessions-sessions",
    ]
    assert "could not be drawn" not in page.text
    assert (study.output / "sub-good.html").stat().st_size < 15e6
    addresses = page.values("src") + page.values("href")
    assert [own for own in addresses if not own.startswith(("data:", "#"))] == ["group.html"]
    assert {own[1:] for own in addresses if own.startswith("#")} <= set(page.values("id"))
    assert len(set(page.values("id"))) == len(page.values("id"))
    assert "Sphinx" in page.text


def test_a_failed_animal_gets_its_reason_and_a_picture(study):
    page = Page(study.output / "sub-bad.html")
    assert "Do not use this animal's results" in page.text
    assert quality(study.output, "bad")["reasons"][0] in page.text
    assert page.values("id", "figure") == ["anatomy-rejected"]
    assert "See “Head orientation and contrast” in the manual" in page.text
    assert "were processed" not in page.text


def test_users_text_stays_text_and_a_lost_picture_does_not_lose_the_verdict(study, tmp_path):
    record, hostile = (
        read_subject_record(study.output, "bad"),
        "<script>alert('x')</script>{{ 7 * 7 }}",
    )
    (anatomy,) = record.anatomies
    anatomy.findings[:] = [replace(anatomy.findings[0], message=hostile)]
    anatomy.source = record.settings["bids_dir"] = record.command = hostile
    made = render_subject_report(tmp_path, record, {"anatomy": Judgement("", hostile)})
    (tmp_path / "page.html").write_text(made.html, "utf-8")
    page = Page(tmp_path / "page.html")
    assert [name for name, _ in page.tags].count("script") == 1
    assert (page.text.count(hostile), page.values("value", "input")) == (6, [hostile] * 2)
    assert len(made.lacking) == 1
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
                slice(int(x), int(x) + 100) if alignment == "start" else slice(int(x) - 100, int(x))
            )
            shown = picture[int(y) : int(y) + 170, columns]
            assert shown[shown != 0].mean() == pytest.approx(-1 if text[0] in "Ll" else 1, abs=0.2)
            checked += 1
    assert checked == 29


def test_a_matrix_follows_the_hierarchy_whatever_the_order_of_its_table(study, tmp_path):
    entry = read_subject_record(study.output, "good").template
    shutil.copytree(study.output / "tpl-Phantom", tmp_path / "tpl-Phantom")
    path = tmp_path / entry.files["atlas-PhantomCortex_scale-2_dseg.tsv"]
    table(path).sample(frac=1, random_state=0).to_csv(path, sep="\t", index=False)
    view = TemplateView(tmp_path, entry)
    lobes, parts = view.levels[:2]
    divisions = [view.regions(parts)[label].division for label in view.ranks(parts)]
    assert [name for name, _ in groupby(divisions)] == [
        r.name for r in view.regions(lobes).values()
    ]


def test_before_and_after_show_what_was_planted(study, t1w):
    """The stored bias gives back the raw scan, and correcting the motion raises the tSNR."""
    stem = study.output / "sub-good/anat/sub-good"
    head = nib.load(f"{stem}_desc-preproc_T1w.nii.gz")
    bias = resample_from_to(nib.load(f"{stem}_stat-bias_anatmap.nii.gz"), head, order=1)
    brain = voxels(f"{stem}_desc-brain_mask.nii.gz") > 0
    assert np.ptp(bias.get_fdata()[brain]) > 0.1
    restored = head.get_fdata() * bias.get_fdata()
    np.testing.assert_allclose(restored[brain], t1w.volume.data[brain], rtol=0.01, atol=1)
    before, after = (
        voxels(next(study.output.rglob(f"*ses-ras*stat-tsnr_{desc}boldmap.nii.gz")))
        for desc in ("desc-raw_", "")
    )
    assert 0 < np.percentile(before[after > 0], 10) < 0.8 * np.percentile(after[after > 0], 10)


def test_a_rejected_scans_own_section_says_so(study, tmp_path):
    record = read_subject_record(study.output, "good")
    record.results, record.runs = [], record.runs[-1:]
    (run,) = record.runs
    for rejected, words in (
        (run.name, "rejects this scan, so it enters no combined result. Your note: <b>"),
        ("anatomy", "rejects this run's anatomy"),
    ):
        review = {rejected: Judgement("reject", "<b>")}
        html = render_subject_report(study.output, record, review, lambda _: []).html
        (tmp_path / "part.html").write_text(html.partition('<section id="run-1">')[2], "utf-8")
        text = " ".join(Page(tmp_path / "part.html").text.split())
        assert f"{run.verdict} rejected Your review {words}" in text


def test_a_fine_matrix_names_rows_that_can_be_read():
    regions = [SimpleNamespace(full_name="", division="")] * 280
    rows = [matrices._Row("", region, f"r{n}", n) for n, region in enumerate(regions)]
    names = matrices._matrix(pd.DataFrame(np.eye(280, 281)), rows).layers[1]
    found = re.findall(r'translate\(\S+ ([\d.]+)\)" text-anchor="end">r(\d+)<', names)
    heights, numbers = np.array(found, float).T
    assert len(numbers) >= 50 and np.diff(heights).min() >= 9
    assert heights == pytest.approx(matrices._TOP + (numbers + 0.5) * matrices._SIDE / 280, abs=0.1)


def test_points_go_through_the_warp_as_itk_takes_them(study, t1w):
    path = next(study.output.rglob("sub-good_from-Phantom_to-T1w_mode-image_xfm.h5"))
    inside = np.argwhere(t1w.true_labels(t1w.animal.template.brain_mask.data))[::500]
    points_mm, to_lps = nib.affines.apply_affine(t1w.volume.affine, inside), [-1, -1, 1]
    transform = sitk.ReadTransform(str(path))
    expected_mm = np.array([transform.TransformPoint(p) for p in points_mm * to_lps]) * to_lps
    np.testing.assert_allclose(to_template(path, points_mm), expected_mm, atol=0.001)
