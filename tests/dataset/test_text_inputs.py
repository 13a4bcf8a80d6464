"""Text files in other code pages, and those that are far too large."""

import json
import re
from itertools import combinations

import pytest

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.dataset.events import read_events
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.pipeline.checks import check_call
from macaqueprep.pipeline.dry_run import make_plan
from tests.support.datasets import make_tree

HEADER = "onset\tduration\ttrial_type\n"
RUSSIAN = ["обезьяны", "тела", "Фрукты", "шум", "вознаграждение", "левое поле", "отдых"]
GERMAN = ["Gesichter", "Körper", "Früchte", "Geräusch", "Größe", "Belohnung"]
FRENCH = ["visages", "récompense", "à gauche", "objets mêlés", "écran", "repos"]
LABELS = {
    "cp1250": ["obličeje", "těla", "ovoce", "šum", "odměna", "levé pole", "předměty"],
    "cp1252": GERMAN,
    "cp1251": RUSSIAN,
    "koi8_r": RUSSIAN,
    "cp866": RUSSIAN,
    "gbk": ["猴子", "身体", "水果", "噪声", "奖赏", "左视野", "基线"],
    "big5": ["猴子", "身體", "水果", "噪聲", "獎賞", "左視野", "基線"],
    "shift_jis": ["サル", "からだ", "果物", "雑音", "ごほうび", "左視野", "安静"],
    "euc_kr": ["원숭이", "신체", "과일", "잡음", "보상", "왼쪽 시야", "기저선"],
}


def events_text(names, n_blocks=2):
    return HEADER + "".join(f"{20 * n}\t6\t{x}\n" for n, x in enumerate(n_blocks * list(names)))


def read(folder, content):
    (path := folder / "events.tsv").write_bytes(content)
    events, findings = read_events(path)
    return [event.condition for event in events], " ".join(f.message for f in findings)


@pytest.mark.parametrize("encoding", LABELS)
def test_other_code_pages_are_read_and_the_guess_is_said(tmp_path, encoding):
    names = LABELS[encoding]
    found, said = read(tmp_path, events_text(names, 20).encode(encoding))
    assert (found, "had to be guessed" in said) == (20 * names, True)


@pytest.mark.parametrize(
    ("encoding", "labels"), [*LABELS.items(), ("cp1252", [*FRENCH, "45°", "ação", "10 µs"])]
)
def test_a_guess_from_two_words_names_its_encoding_and_shows_a_word(tmp_path, encoding, labels):
    for names in combinations([label for label in labels if not label.isascii()], 2):
        content = events_text(names).encode(encoding)
        said = read(tmp_path, content)[1]
        guess, word = re.search(r"read as (\w+), which gives ('.+?')", said).groups()
        assert word[1:-1] in repr(content.decode(guess)) and not word.isascii()


def test_a_misread_letter_is_shown_though_the_first_word_is_right(tmp_path):
    found, said = read(tmp_path, events_text(FRENCH).encode("cp1252"))
    assert {letter for letter in "".join(found) if not letter.isascii()} <= set(said)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("names", [*LABELS.values(), FRENCH, ["été"], ["ação", "10 µs"], ["奖赏"]])
def test_utf8_and_excels_unicode_text_need_no_guess(tmp_path, names, encoding):
    for n_blocks in (2, 40):
        content = events_text(names, n_blocks).replace("\n", "\r\n").encode(encoding)
        assert read(tmp_path, content) == (n_blocks * names, "")


@pytest.mark.parametrize("names", [["visagé", "b"], ["лица", "дома"], ["面孔", "物体"]])
@pytest.mark.parametrize("stray", [b"\xff", b"\xe9", b"\x92"])
def test_a_stray_byte_in_utf8_is_never_passed_in_silence(tmp_path, names, stray):
    content = events_text(names).replace("type\n", "type\tnote\n").encode()
    try:
        said = read(tmp_path, content.rstrip() + b"\tcaf" + stray)[1]
    except MacaqueprepError as error:
        said = str(error)
    assert "had to be guessed" in said


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("n_spaces", range(4))
def test_a_long_review_is_known_by_its_header_wherever_it_is_cut(tmp_path, encoding, n_spaces):
    rows = "".join(f"sub-1\trun-{n}\treject\t{'обезьяна спала ' * 5}\n" for n in range(60))
    header = f"participant_id\tscan\tdecision\tnote{' ' * n_spaces}\n"
    (tmp_path / "decisions.tsv").write_text(header + rows, encoding)
    assert len(read_reviews(tmp_path)["1"]) == 60


def test_a_guess_at_a_review_or_a_sidecar_is_said_before_processing(tmp_path):
    root = make_tree(tmp_path / "raw", "sub-1/func/sub-1_task-a_bold.nii")
    # The second byte of the first letter is a backslash, which ends any other reading as JSON.
    sidecar = json.dumps({"RepetitionTime": 2, "TaskName": "ソース表示"}, ensure_ascii=False)
    (root / "task-a_bold.json").write_bytes(sidecar.encode("shift_jis"))
    (output := tmp_path / "out").mkdir()
    review = "participant_id\tscan\tdecision\tnote\nsub-1\ttask-a\treject\t{}\n"
    (output / "sub-1_review.tsv").write_bytes(review.format("обезьяна спала").encode("cp1251"))
    assert read_reviews(output)["1"]["sub-1_task-a"].note == "обезьяна спала"
    (inputs,) = check_call(Settings(root, output)).participants[0].runs.values()
    assert inputs.acquisition.task_name == "ソース表示"
    said = [line for line in make_plan(Settings(root, output)).lines if "guessed" in line]
    assert ["review" in said[0], "task-a_bold.json" in said[1]] == [True, True]


@pytest.mark.parametrize(
    "text",
    [
        events_text(f"trial{n}" for n in range(3000)),
        HEADER + "1\t1\ta\n" * 60_000,
        HEADER + "1\t1\t" + "a" * 5000,
        HEADER.rstrip() + "".join(f"\tc{n}" for n in range(2000)) + "\n1\t1\ta",
        "onset" + "x" * 100_000,
    ],
    ids=["conditions", "lines", "name", "columns", "header"],
)
def test_events_past_a_limit_are_refused(tmp_path, text):
    with pytest.raises(MacaqueprepError, match="limit"):
        read(tmp_path, text.encode())


def test_a_long_day_of_events_is_within_the_limits(tmp_path):
    names = [f"image{n % 400}" for n in range(5000)]
    assert len(read(tmp_path, events_text(names).encode() + b"\t\t\r\n" * 65_000)[0]) == 10_000


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("raw/task-a_bold.json", None),
        ("raw/task-a_events.tsv", None),
        ("raw/dataset_description.json", None),
        ("out/sub-1_review.tsv", None),
        ("settings.toml", "config"),
        ("filter.json", "bids_filter_file"),
        ("start.txt", "coreg_init"),
    ],
)
def test_a_huge_text_file_is_refused_by_its_size(tmp_path, name, option):
    root = make_tree(tmp_path / "raw", "sub-1/func/sub-1_task-a_bold.nii")
    (tmp_path / "out").mkdir()
    with (tmp_path / name).open("wb") as file:
        file.truncate(30_000_000)
    options = {option: tmp_path / name} if option else {}
    try:
        said = " ".join(make_plan(Settings(root, tmp_path / "out", glm=True, **options)).lines)
    except MacaqueprepError as error:
        said = str(error)
    assert "has 30.0 MB, and the limit" in said


def test_a_modulation_that_is_missing_is_one(tmp_path):
    rows = "0\t1\ta\t0.5\n9\t1\tb\tn/a\n20\t1\ta\t2\n30\t1\tb\t\n"
    (path := tmp_path / "events.tsv").write_text(HEADER.replace("\n", "\tmodulation\n") + rows)
    events, findings = read_events(path)
    assert [event.amplitude for event in events] == [0.5, 1, 2, 1]
    assert [finding.severity for finding in findings] == ["note"]
    path.write_text(path.read_text() + "40\t1\ta\tn/a\n")
    assert "line 6: no modulation, which is read as 1" in read_events(path)[1][0].message


def test_a_guess_at_a_settings_file_or_an_atlas_table_is_said(tmp_path, template_dir):
    root = make_tree(tmp_path / "raw", "sub-1/anat/sub-1_T1w.nii")
    (tmp_path / "flags.toml").write_bytes(f"# {' '.join(RUSSIAN)}\n".encode("cp1251"))
    rows = "".join(f"{n}\t{name}\n" for n, name in enumerate(RUSSIAN, 1))
    (tmp_path / "own.tsv").write_bytes(rows.encode("cp1251"))
    (tmp_path / "own.nii.gz").symlink_to(next(template_dir.rglob("*desc-brain_mask.nii.gz")))
    options = {"config": tmp_path / "flags.toml", "atlas": [str(tmp_path / "own.nii.gz")]}
    lines = make_plan(Settings(root, tmp_path / "out", template_dir=template_dir, **options)).lines
    for name in ("flags.toml", "own.tsv"):
        assert any(line.startswith(f"warn: The encoding of {name}") for line in lines)


@pytest.mark.parametrize(
    ("rows", "conditions"),
    [
        ('4\t2\t"big\nfaces"\n9\t2\tcars\n', ["big faces", "cars"]),
        ('4\t2\t5" disc\n9\t2\t7" disc\n', ['5" disc', '7" disc']),
    ],
)
def test_a_quoted_line_break_joins_lines_and_a_stray_quote_does_not(tmp_path, rows, conditions):
    (path := tmp_path / "events.tsv").write_text(HEADER + rows)
    events, _ = read_events(path)
    assert [(e.onset_s, e.condition) for e in events] == list(zip([4, 9], conditions, strict=True))
