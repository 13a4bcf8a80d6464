"""What the group's page says and advises, and a review that copies a page's words."""

import pytest

from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.derivatives.citation import group_paragraphs, references_in
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.models.cohort import Cohort
from macaqueprep.pipeline.models.morphometry import why_no_surfaces
from macaqueprep.records.details import AnatomyDetails, Judgement, ResultDetails
from macaqueprep.records.quality import AnatomyRecord, ResultRecord, SubjectRecord, TemplateCopy

N4 = "The bias was corrected (Tustison et al., 2010)."
HEADER = "participant_id\tscan\tdecision\n"


def animal(label, methods=(), **details):
    anatomy = AnatomyRecord(
        name="anatomy", files={"a": "a"}, methods=[*methods], details=AnatomyDetails(**details)
    )
    return SubjectRecord(label=label, anatomies=[anatomy], template=TemplateCopy("Phantom"))


def test_surfaces_are_advised_only_where_the_flag_would_help():
    animals = [
        animal("runs"),
        animal("t2", weighting="T2w"),
        animal("tried", weighting="T1w", options={"--surfaces": True}),
        animal("plain", weighting="T1w", options={"--surfaces": False}),
    ]
    causes = why_no_surfaces(Cohort(animals, {}, []), {})
    assert [*causes.values()] == [["sub-runs", "sub-t2"], ["sub-tried"], ["sub-plain"]]
    assert ["--surfaces" in words for words in causes] == [False, False, True]


def test_the_groups_methods_have_the_preprocessing_and_each_results_own_count():
    animals = [animal("1", [N4, "A T2w was aligned."]), animal("2", [N4]), animal("3", [N4])]
    animals[2].macaqueprep_version = "0.0.9"
    maps = ResultRecord(name="maps", files={"a": "a"}, details=ResultDetails(subjects=["1", "2"]))
    paragraphs = group_paragraphs("Phantom", animals, 0, 0, [maps])
    assert f"{N4} A T2w was aligned (1 of 3 anatomies)." in paragraphs[0]
    assert "processed with macaqueprep 0.0.9 and " in paragraphs[0]
    assert "took 3 animal(s)" in paragraphs[-1] and "each result was: maps, 2." in paragraphs[-1]
    assert [own.text[:8] for own in references_in(paragraphs)] == ["Tustison"]


@pytest.mark.parametrize(
    ("written", "recorded"),
    [
        ("sub-A\tAnatomy", "anatomy"),
        ("sub-A\tAnatomy of ses-Pre", "anatomy of ses-Pre"),
        ("sub-A\tANATOMY OF SES-Pre", "anatomy of ses-Pre"),
        ("sub-A\tsub-A anatomy", "anatomy"),
        ("site-x/sub-A\tanatomy", "anatomy"),
        ("sub-A\t#12 Ses-Pre_task-Anatomy", "sub-A_ses-Pre_task-Anatomy"),
    ],
)
def test_a_review_may_name_a_scan_as_a_page_does(tmp_path, written, recorded):
    (site := tmp_path / "site-x").mkdir()
    (site / "review.tsv").write_text(f"{HEADER}{written}\treject\n")
    assert read_reviews(site) == {"A": {recorded: Judgement("reject", "")}}


def test_the_anatomy_of_another_animal_is_still_refused(tmp_path):
    (tmp_path / "review.tsv").write_text(f"{HEADER}sub-A\tsub-B Anatomy\treject\n")
    with pytest.raises(UsageError, match="as a scan of sub-A"):
        read_reviews(tmp_path)
