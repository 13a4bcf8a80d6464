"""A tracker's clock and its lost eye, on planted lapses and on real recordings."""

import json
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from macaqueprep import MacaqueprepError
from macaqueprep.dataset.recording_tables import RecordingTable
from tests.dataset.test_behaviour import N_FRAMES, TR_S, XY, columns_of, root, runs_of, stem
from tests.support import gaze
from tests.support.datasets import save

__all__ = ["root"]
DEGREES = {"x_coordinate": {"Units": "deg"}, "y_coordinate": {"Units": "deg"}}
LAPSE = (np.arange(N_FRAMES) >= 40) & (np.arange(N_FRAMES) < 50)  # from 80 to 100 s


def eye_at(times_s, seed=0):
    """(sample, 2) in degrees. It fixates, but for the lapse."""
    samples = np.random.default_rng(seed).normal(0, 0.15, (len(times_s), 2))
    samples[(times_s >= 80) & (times_s < 100), 0] += 6
    return samples


def record(root, samples, columns, rate_hz, label="eye", **sidecar):
    path = stem(root, 1, f"_recording-{label}_physio")
    gaze.write_recording(path, samples, columns, rate_hz, 0, **(DEGREES | sidecar))


@pytest.mark.parametrize(
    ("rate_hz", "stated_hz", "share_dropped", "units", "per_s"),
    [
        (60, 60, 0.08, "ms", 1e3),
        (60, 60, 0.3, "s", 1),
        (2000, 2000, 0, "ms", 1e3),  # each stamp stands twice
        (240, 250, 0, "us", 1e6),
        (120, 60, 0.02, "ms", 1e3),
        (60, 60, 0.08, None, 1e3),
    ],
)
def test_timestamps_are_the_clock(root, rate_hz, stated_hz, share_dropped, units, per_s, check):
    times_s = np.arange(0, 125, 1 / rate_hz)
    is_written = np.random.default_rng(1).random(len(times_s)) >= share_dropped
    times_s = times_s[(is_written & ((times_s < 20) | (times_s >= 30))) | (times_s == 0)]
    stamps = 5000 + (times_s * per_s if per_s == 1 else np.floor(times_s * per_s + 1e-6))
    samples = np.column_stack([stamps, eye_at(times_s)])
    record(root, samples, ["timestamp", *XY], stated_hz, timestamp={"Units": units})
    fixation = columns_of(root)["fixation"]
    assert np.flatnonzero(np.isnan(fixation)).tolist() == [10, 11, 12, 13, 14]
    error = np.nanmax(np.abs(fixation - ~LAPSE))
    check(
        f"Stamped gaze at {rate_hz} Hz, {share_dropped:.0%} dropped: worst frame",
        error,
        "<",
        0.02,
        floor=0.03,
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("title", ["Eye tracker export\n\n", "Animal\tM1\t\nRate\t500\t\n"])
def test_a_trackers_export_of_several_blocks_with_a_title_is_read(root, title, encoding):
    times_s = np.arange(0, 125, 0.002)
    samples = pd.DataFrame(np.column_stack([1000 * times_s, eye_at(times_s)]))
    text = samples.to_csv(sep="\t", index=False, header=["timestamp", *XY])
    stem(root, 1, "_recording-eye_physio.txt").write_text(title + text, encoding)
    sidecar = {"SamplingFrequency": 500, "StartTime": 0, **DEGREES}
    stem(root, 1, "_recording-eye_physio.json").write_text(json.dumps(sidecar))
    np.testing.assert_allclose(columns_of(root)["fixation"], ~LAPSE, atol=0.03)


@pytest.mark.parametrize(
    ("rate_hz", "stated_hz", "length_s", "is_held"),
    [(240, 120, 125, True), (1000, 250, 122, True), (120, 120, 160, False), (500, 500, 900, False)],
)
def test_a_rate_that_the_recordings_length_contradicts_holds_the_run(
    root, rate_hz, stated_hz, length_s, is_held
):
    record(root, eye_at(np.arange(0, length_s, 1 / rate_hz)), XY, stated_hz)
    findings = runs_of(root, confound="fixation")[0].behaviour.findings
    assert [f"about {rate_hz} Hz" in f.message for f in findings if f.holds] == [True] * is_held
    assert not any(finding.holds for finding in runs_of(root)[0].behaviour.findings)


@pytest.mark.parametrize(("trial_s", "is_held"), [(5, True), (1000, False)])
def test_a_time_within_trials_does_not_vouch_for_the_stated_rate(root, trial_s, is_held):
    times_s = np.arange(0, 125, 1 / 240)
    samples = np.column_stack([times_s % trial_s, eye_at(times_s)])
    record(root, samples, ["time", *XY], 120, time={"Units": "s"})
    findings = runs_of(root, confound="fixation")[0].behaviour.findings
    assert ["about 240 Hz" in f.message for f in findings if f.holds] == [True] * is_held


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1250"])
@pytest.mark.parametrize("title", ["odměna", "odměna_1", "odměna_12"])
def test_a_long_recording_is_read_in_one_encoding_which_is_said(root, title, encoding):
    """The titles shift the place at which the bytes that tell the encoding are cut."""
    text = f"{title}\tstav\r\n" + "1\tběží\r\n" * 12_500
    stem(root, 1, "_physio.tsv").write_bytes(text.encode(encoding))
    stem(root, 1, "_physio.json").write_text('{"SamplingFrequency": 100, "StartTime": 0}')
    behaviour = runs_of(root)[0].behaviour
    np.testing.assert_allclose(behaviour.columns[title], 1)
    n_guesses = sum(finding.check == "encoding" for finding in behaviour.findings)
    assert n_guesses == (encoding in ("utf-16-be", "cp1250"))


@pytest.mark.parametrize("has_pupil", [True, False])
@pytest.mark.parametrize(("noise_deg", "shut_s"), [(0.01, 40), (0.01, 90), (0.04, 60)])
def test_an_analogue_line_that_holds_its_last_gaze_is_no_fixation(
    root, noise_deg, shut_s, has_pupil
):
    random, times_s = np.random.default_rng(0), np.arange(0, 125, 0.004)
    samples = np.column_stack([eye_at(times_s), random.normal(3, 0.1, len(times_s))])
    is_shut = (times_s >= 10) & (times_s < 10 + shut_s)
    samples[is_shut] = [0.2, -0.1, 0]
    samples += random.normal(0, noise_deg, samples.shape)
    record(root, samples[:, : 2 + has_pupil], [*XY, "pupil_size"][: 2 + has_pupil], 250)
    is_open = ~is_shut[250::500][:N_FRAMES]
    np.testing.assert_allclose(columns_of(root)["fixation"], is_open & ~LAPSE, atol=0.06)


def test_a_steady_eye_on_a_precise_tracker_is_not_taken_for_an_idle_line(root):
    random = np.random.default_rng(0)
    drift = ndimage.gaussian_filter1d(random.normal(size=(125_000, 2)), 150, axis=0)
    record(root, 0.03 * drift / drift.std() + random.normal(0, 0.005, drift.shape), XY, 1000)
    assert columns_of(root)["fixation"].mean() > 0.98


def test_stamps_that_start_again_are_refused(root):
    times_s = np.arange(0, 125, 0.02)
    samples = np.column_stack([1000 * (times_s % 70), eye_at(times_s)])
    record(root, samples, ["timestamp", *XY], 50, timestamp={"Units": "ms"})
    with pytest.raises(MacaqueprepError, match="run backwards"):
        runs_of(root, confound="fixation")


@pytest.mark.parametrize("has_pupil", [True, False])
@pytest.mark.parametrize("code", [(0, 0, 1), (0, 0, 0), (0.3, -0.2, -1), "the last value"])
def test_a_lost_eye_is_no_fixation_and_enters_no_column(root, code, has_pupil):
    times_s = np.arange(0, 125, 1 / 120)
    random = np.random.default_rng(0)
    samples = np.column_stack(
        [random.normal(0.4, 0.15, (len(times_s), 2)), random.normal(150, 5, len(times_s)).round()]
    )
    for start_s, end_s in [(80, 100), *((t, t + 0.25) for t in range(5, 70, 7))]:
        lost = np.flatnonzero((times_s >= start_s) & (times_s < end_s))
        samples[lost] = samples[lost[0] - 1] if code == "the last value" else code
    n_columns = 2 + has_pupil
    record(root, samples[:, :n_columns], [*XY, "pupil_size"][:n_columns], 120)
    columns = columns_of(root)
    assert np.abs(columns["fixation"] - ~LAPSE).max() < 0.03
    assert np.isnan(columns["x_coordinate"][LAPSE]).all()
    assert np.abs(columns["x_coordinate"][~LAPSE] - 0.4).max() < 0.05
    if has_pupil:
        assert np.abs(columns["pupil_size"][~LAPSE] - 150).max() < 1.5


def test_a_coarse_tracker_may_keep_its_reading_while_the_eye_fixates(root):
    times_s = np.arange(0, 125, 1 / 60)
    drift = np.random.default_rng(0).normal(0, 0.01, (len(times_s), 2)).cumsum(axis=0)
    samples = 0.5 * np.sin(drift) + [6, 0] * ((times_s >= 80) & (times_s < 100))[:, None]
    record(root, np.round(samples * 4) / 4, XY, 60)
    assert np.abs(columns_of(root)["fixation"] - ~LAPSE).max() < 0.03


def test_a_dead_second_eye_adds_no_fixation(root):
    times_s = np.arange(0, 125, 0.01)
    record(root, eye_at(times_s), XY, 100, "eye1")
    record(root, np.zeros((len(times_s), 2)), XY, 100, "eye2")
    assert np.abs(columns_of(root)["fixation"] - ~LAPSE).max() < 0.02


@pytest.mark.parametrize(("units", "words"), [(None, "gives no Units"), ("V", "is in 'v'")])
def test_gaze_without_usable_units_gives_no_fixation(root, units, words):
    described = {axis: {"Units": units} for axis in XY}
    record(root, eye_at(np.arange(0, 125, 0.01)) / 10, XY, 100, **described)
    assert "fixation" not in columns_of(root)
    with pytest.raises(MacaqueprepError, match=words):
        runs_of(root, reject_run_when="fixation<0.85")


@pytest.mark.parametrize("distance", [0.57, [0, 0, 0.57], ["0.57", "0", "0"]])
def test_the_screens_distance_may_have_three_numbers(root, distance):
    degrees = eye_at(np.arange(0, 125, 0.01))
    pixels = [512, 384] + 0.57 * np.tan(np.radians(degrees)) * 1024 / 0.4
    record(root, pixels, XY, 100, **{axis: {"Units": "pixel"} for axis in XY})
    screen = {"ScreenDistance": distance, "ScreenSize": [0.4, 0.3], "ScreenResolution": [1024, 768]}
    (root / "task-a_events.json").write_text(json.dumps({"StimulusPresentation": screen}))
    assert np.abs(columns_of(root)["fixation"] - ~LAPSE).max() < 0.02


def test_memory_follows_the_columns_in_use(root):
    times_s = np.arange(0, 125, 0.001)
    others = np.random.default_rng(0).integers(0, 9, (len(times_s), 24))
    peaks = []
    for n_others in (0, 0, 24):  # the first call loads pandas
        titles = [*XY, *(f"channel{n}" for n in range(n_others))]
        record(root, np.column_stack([eye_at(times_s), others[:, :n_others]]), titles, 1000)
        tracemalloc.start()
        assert len(columns_of(root)) == n_others + 3
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.5 * 8 * others.size


def test_a_lack_of_memory_is_not_blamed_on_the_file(root, monkeypatch):
    def run_out(*_):
        raise MemoryError

    record(root, eye_at(np.arange(0, 125, 0.01)), XY, 100)
    monkeypatch.setattr(RecordingTable, "load", run_out)
    assert "no fault of the file" in runs_of(root)[0].message


def as_long_as(root, length_s):
    save(stem(root, 1, "_bold.nii.gz"), np.ones((4, 4, 4, int(length_s / TR_S))))


def test_real_gaze_agrees_with_its_lab(root, real_data, check, figure):
    errors = []
    for path in sorted((real_data / "gaze").glob("eddy_*.json")):
        sidecar = json.loads(path.read_text())
        table = path.with_suffix(".tsv.gz")
        shutil.copyfile(path, stem(root, 1, "_physio.json"))
        shutil.copyfile(table, stem(root, 1, "_physio.tsv.gz"))
        as_long_as(root, len(pd.read_csv(table, sep="\t")) / sidecar["SamplingFrequency"])
        fixation = columns_of(root, fixation_window=sidecar["LabWindowDegrees"])["fixation"]
        errors.append(abs(100 * np.nanmean(fixation) - sidecar["LabFixationPercent"]))
        figure(f"{path.stem}: points from its lab's fixation", errors[-1])
    assert len(errors) == 9
    check("Real gaze: runs within 3 points of their lab's", sum(e < 3 for e in errors), ">=", 8)


@pytest.mark.parametrize("has_pupil", [True, False])
def test_a_real_lost_eye_is_no_fixation(root, real_data, has_pupil, check):
    """Its rate and units are not stated. At 10 Hz its blinks become losses of 1 to 3 s.

    The window is so wide that a seen eye always fixates.
    """
    table = pd.read_csv(real_data / "gaze/iscan_eddy_movie_2.csv").iloc[:, [4, 5, 3]]
    samples = table.apply(pd.to_numeric, errors="coerce").dropna().to_numpy() / [10, 10, 1]
    n_frames = len(samples) // 20
    as_long_as(root, n_frames * TR_S)
    record(root, samples[:, : 2 + has_pupil], [*XY, "pupil_size"][: 2 + has_pupil], 10)
    columns = columns_of(root, fixation_window=100)
    is_lost = ndimage.binary_opening(samples[:, 2] == 1, np.ones(6))
    lost = is_lost[: 20 * n_frames].reshape(n_frames, -1).mean(axis=1)
    assert (lost > 0.5).sum() > 15
    excess = (columns["fixation"] - (1 - lost)).max()
    check("Real tracker: most fixation that a lost eye adds to a frame", excess, "<", 1e-6)
    check(
        "Its mean fixation while the eye is seen", columns["fixation"][lost == 0].mean(), ">", 0.98
    )
    if has_pupil:
        assert np.nanmin(columns["pupil_size"]) >= samples[samples[:, 2] > 1, 2].min()
