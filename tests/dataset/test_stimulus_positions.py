"""The columns polar_angle and eccentricity, as labs fill them."""

import pytest

from macaqueprep.dataset.stimulus_positions import read_positions
from macaqueprep.errors import InputError

HEAD = "onset duration trial_type polar_angle eccentricity"


def read(tmp_path, *rows, head=HEAD):
    path = tmp_path / "events.tsv"
    path.write_text("\n".join([head, *rows]).replace(" ", "\t"))
    return read_positions(path)


def test_a_zero_in_another_events_row_is_no_position(tmp_path):
    wedges = [f"{2 * n} 2 wedge {angle} 0" for n, angle in enumerate((90, 210, -30, 450))]
    rings = [f"{10 + 2 * n} 2 ring 0 {radius}" for n, radius in enumerate((1, 2, 4))]
    others = [
        "8 2 Wedge. 45 0",
        "20 1 juice 0 0",
        "3 0 lick 210 0",
        "5 0 lick 330 0",
        "22 8 x n/a n/a",
    ]
    found = read(tmp_path, *wedges, *rings, *others)
    assert found["polarAngle"].positions_deg.tolist() == [90, 210, 330, 90, 45]
    assert found["eccentricity"].onsets_s.tolist() == [10, 12, 14]


def test_each_position_may_have_its_own_name_and_no_duration(tmp_path):
    rows = [f"{3 * n} 0 at{angle} {angle} 5" for n, angle in enumerate((45, 135, 225, 315))]
    found = read(tmp_path, *rows, "12 0 Fixation 0 5", head=HEAD.title())
    assert list(found) == ["polarAngle"] and found["polarAngle"].durations_s.tolist() == [3] * 4


@pytest.mark.parametrize(
    ("column", "values", "cause"),
    [
        ("polar_angle", [0, 1.57, 3.14, 4.71], "not in radians"),
        ("polar_angle", [0.785 * n for n in range(96)], "not in radians"),
        ("eccentricity", [20, 100, 400], "from 0 to 90"),
        ("eccentricity", [1, 2, "far"], "Line 4"),
    ],
)
def test_other_units_are_refused(tmp_path, column, values, cause):
    rows = [f"{n} 1 {value}" for n, value in enumerate(values)]
    with pytest.raises(InputError, match=cause):
        read(tmp_path, *rows, head=f"onset duration {column}")
