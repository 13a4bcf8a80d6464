import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from macaqueprep import MacaqueprepError
from macaqueprep.analysis.task.contrasts import parse_contrast
from macaqueprep.records.names import distinct_labels

KNOWN = ["faces", "objects", "scrambled faces", "face-left", "1", "2", "A", "a", "=cmd()", "é"]


@pytest.mark.parametrize(
    ("expression", "weights"),
    [
        ("faces - objects", {"faces": 1, "objects": -1}),
        ("Faces\N{MINUS SIGN}OBJECTS", {"faces": 1, "objects": -1}),
        (
            "faces-(objects + scrambled faces)/2",
            {"faces": 1, "objects": -0.5, "scrambled faces": -0.5},
        ),
        ("face-left-faces", {"face-left": 1, "faces": -1}),
        ("-.5*faces + objects * 1e1", {"faces": -0.5, "objects": 10}),
        ("2*'1' - 2/2", {"1": 2, "2": -0.5}),
        ("A - a", {"A": 1, "a": -1}),
        ("'=cmd()' + `é`", {"=cmd()": 1, "é": 1}),
    ],
)
def test_weighted_sums_are_read(expression, weights):
    contrast = parse_contrast(f"my test={expression}", KNOWN)
    assert (contrast.label, contrast.weights) == ("myTest", weights)
    assert parse_contrast(f"again={contrast.describe()}", KNOWN).weights == weights


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "x=face - objects",
            "'face', which is no condition. The conditions are: 'faces', 'objects'",
        ),
        ("x=2*1 - 2", "Quote it"),
        ("x=faces2", "no condition"),
        ("x=__import__('os')", "no condition"),
        ("faces - objects", "needs a name"),
        ("x=faces - faces", "weight of 0"),
        *(
            (f"x={bad}", "not understood")
            for bad in ("", "faces * a", "faces + 3", "faces / 0", "3")
        ),
        *((f"x={bad}", "not understood") for bad in ("(faces", "faces a", "(" * 999, "faces ** 3")),
    ],
)
def test_anything_else_is_refused_with_its_reason(text, words):
    with pytest.raises(MacaqueprepError, match=words):
        parse_contrast(text, KNOWN)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*KNOWN, *"+-*/() '0.e", "1e999"]) | st.text(max_size=2)))
def test_any_text_gives_weights_or_our_own_error(pieces):
    with contextlib.suppress(MacaqueprepError):
        assert set(parse_contrast("x=" + "".join(pieces), KNOWN).weights) <= set(KNOWN)


@given(st.sets(st.text(max_size=60) | st.sampled_from(["a b", "a_b", "AB", "../ab", "Omnibus"])))
def test_every_condition_gets_a_safe_label_of_its_own(names):
    labels = [label.lower() for label in distinct_labels(names, ["omnibus"]).values()]
    assert len({*labels, "omnibus"}) == len(names) + 1
    assert all(label.isascii() and label.isalnum() and len(label) < 60 for label in labels)
