"""False positives and power of the map with the plain name, where responses vary."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import io, ndimage, stats

from macaqueprep.analysis.regions import map_regions
from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.analysis.task.over_runs import TaskRuns, run_estimate
from macaqueprep.analysis.task.responses import Event, typical_peak
from macaqueprep.analysis.thresholds import find_threshold
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.func.drift import legendre_drift
from macaqueprep.func.output_grids import series_grid
from macaqueprep.spatial.images import Volume, mask_points_mm
from tests.calibration import made_up_designs as null
from tests.calibration.experiments import passing
from tests.calibration.varying_responses import (
    BLOCK_S,
    DIFFERENCE,
    RESPONDS,
    fit_blocks,
    fit_moving_runs,
    fit_run_of_two,
    fixed_z,
    together,
)
from tests.support import tasks

pytestmark = pytest.mark.validation
AGENTS = {"BOLD": False, "MION": True}
SAMPLE = np.flatnonzero(RESPONDS)[::4]


def mixed_z(fits):
    return together(fits).contrast(DIFFERENCE).estimate.take(SAMPLE).z


def t_test_z(fits):
    effects = [run_estimate(fit, DIFFERENCE).effect[SAMPLE] for fit in fits]
    return stats.norm.isf(stats.ttest_1samp(effects, 0, alternative="greater").pvalue)


def studies(random, fits, n_runs, count):
    """Sets of these runs. Half have their conditions swapped, which gives a null new draws."""
    for _ in range(count):
        chosen = [fits[n] for n in random.choice(len(fits), n_runs, replace=False)]
        yield [replace(f, conditions=f.conditions[:: random.choice([1, -1])]) for f in chosen]


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize(
    ("variation", "extent"),
    [(0, "patches"), (0.2, "patches"), (0.4, "patches"), (0.2, "whole"), (0.4, "whole")],
)
def test_blocks_that_vary(check, figure, variation, extent, agent):
    """Variation over the whole brain makes each study one draw, so it needs many."""
    random, is_whole = np.random.default_rng(0), extent == "whole"
    fits = [
        fit_run_of_two(random, variation, extent, is_mion=AGENTS[agent])
        for _ in range(500 if is_whole else 60)
    ]
    name, rates = f"{agent} blocks that vary by {variation:.0%}, {extent}", {}
    for n_runs, count in {1: 500, 2: 400, 3: 400, 8: 300, 30: 100}.items():
        drawn = studies(random, fits, n_runs, count if is_whole else 20)
        z = np.array([mixed_z(own) for own in (([f] for f in fits) if n_runs == 1 else drawn)])
        rates[n_runs] = passing(z, 0.05), passing(z, 0.001)
    shown = ", ".join(f"{n}: {at_05:.1%} and {at_001:.2%}" for n, (at_05, at_001) in rates.items())
    figure(f"{name}: at p < 0.05 and 0.001, by runs", shown)
    fixed = np.array([fixed_z(own)[SAMPLE] for own in studies(random, fits, 3, 20)])
    figure(f"{name}: fixed effects over 3 runs, at p < 0.05", passing(fixed, 0.05))
    at_05, at_001 = np.max(list(rates.values()), axis=0)
    check(f"{name}: the worst at p < 0.05", at_05, "<=", 0.07)
    # One unlucky study of 300 adds 0.003.
    check(f"{name}: the worst at p < 0.001", at_001, "<=", 0.003, floor=0.006 if is_whole else None)


@pytest.mark.parametrize("agent", AGENTS)
def test_power_where_nothing_varies(check, agent):
    random, kept = np.random.default_rng(1), []
    for more in (0.5, 2):
        fits = [fit_run_of_two(random, more=more, is_mion=AGENTS[agent]) for _ in range(30)]
        for n_runs in (3, 8, 30):
            sets = [fits[n : n + n_runs] for n in range(0, 31 - n_runs, n_runs)]
            fixed = np.mean([fixed_z(own)[SAMPLE] for own in sets])
            kept.append(np.mean([mixed_z(own) for own in sets]) / fixed)
    check(f"{agent}, 3 to 30 runs alike: least z over that of fixed effects", min(kept), ">=", 0.9)


@pytest.mark.parametrize("extent", ["patches", "whole"])
@pytest.mark.parametrize(("n_runs", "more"), [(3, 2.0), (8, 1.0), (30, 0.45)])
def test_power_where_blocks_vary(check, figure, n_runs, more, extent):
    random = np.random.default_rng(2)
    fits = [fit_run_of_two(random, 0.2, extent, more) for _ in range(90)]
    sets = [[fits[n] for n in random.choice(90, n_runs, replace=False)] for _ in range(40)]
    ours, theirs = (passing(np.array(list(map(z, sets))), 0.001) for z in (mixed_z, t_test_z))
    name = f"{n_runs} runs whose blocks vary, {extent}: found at p < 0.001"
    figure(f"{name} by a t test over runs", theirs)
    check(name, ours, ">=", round(theirs, 3))


@pytest.mark.parametrize("variation", [0, 0.2])
@pytest.mark.parametrize("fault", ["aborted", "censored"])
def test_a_poor_run_costs_nothing(check, fault, variation):
    random, found = np.random.default_rng(3), np.zeros(2)
    more = 1.0 if variation else 0.4
    for _ in range(6):
        fits = [fit_run_of_two(random, variation, more=more) for _ in range(8)]
        if fault == "aborted":
            poor = fit_blocks(random, "ab", np.array([[3 + more], [3]]), n_frames=38)
        else:
            poor = fit_run_of_two(random, variation, more=more, censored=2 / 3)
        found += [np.sum(mixed_z(own) > 3.29) for own in (fits, [*fits, poor])]
    name = f"A ninth run, {fault}, variation {variation:.0%}: found, over that without it"
    check(name, found[1] / found[0], ">=", 0.95)


@pytest.mark.parametrize("agent", AGENTS)
def test_motion_that_follows_the_task_in_twelve_runs(check, agent):
    random, rates, kept = np.random.default_rng(5), [], []
    for motion_mm, percent_per_mm in ((0.04, 0), (0.04, 1), (0.04, 4), (0.015, 5), (0.1, 1)):
        fits = fit_moving_runs(random, 12, percent_per_mm, AGENTS[agent], motion_mm, 1.0)
        found = together(fits).contrast({"a": 1}).estimate
        rates.append(passing(found.z[~RESPONDS], 0.05))
        peak = typical_peak([Event("a", 0, BLOCK_S)], AGENTS[agent])
        kept.append(peak * found.effect[RESPONDS].mean())
    name = f"{agent}, motion that correlates 0.5 with the task"
    check(f"{name}: the worst rate at p < 0.05", max(rates), "<=", 0.07)
    check(f"{name}: largest error of the effect", np.abs(np.array(kept) - 1).max(), "<", 0.1)


def test_large_regions_in_slow_smooth_activity(nmt, check):
    """It is 0.3% and 12 mm wide, in thermal noise of 1.5%. MION's slow blocks are the hardest."""
    random, grid = np.random.default_rng(6), series_grid(nmt.brain_mask, 1.5)
    regions = map_regions(nmt, grid)
    means = regions.overlap_mm3.multiply(
        1 / (regions.overlap_mm3.sum(axis=1)[:, None] + 1e-9)
    ).tocsr()
    sizes, directions = np.linalg.eigh((means @ means.T).toarray())
    thermal = (directions * np.sqrt(sizes.clip(0))).T
    maps = (
        ndimage.gaussian_filter(random.standard_normal(grid.shape, "f4"), 3.5) for _ in range(400)
    )
    smooth, z = np.array([means @ own.ravel() / own.std() for own in maps]), []
    for _ in range(200):
        slow = smooth[random.choice(len(smooth), 150, replace=False)]
        for frame in range(1, len(slow)):
            slow[frame] = 0.9 * slow[frame - 1] + 0.436 * slow[frame]
        percent = 1.5 * random.normal(size=slow.shape) @ thermal + 0.3 * slow
        fit = null.fit_events(random, percent, null.made_up_events(random, "MION", 300), 2.0, True)[
            0
        ]
        z.append(TaskRuns([fit], [None], regions.neighbourhoods).contrast({"a": 1}).estimate.z)
    for level in (1, 2, 3, 6):
        own = np.array(z)[:, regions.table.query(f"atlas == 'CHARM' and scale == {level}").index]
        rate = passing(own[np.isfinite(own)], 0.05)
        check(
            f"CHARM {level} in slow activity, MION: at p < 0.05",
            rate,
            "<=",
            0.07,
            floor=0.09 if level == 1 else None,
        )


@pytest.mark.parametrize("kind", null.KINDS)
def test_real_macaque_noise_in_regions(real_data, check, figure, kind):
    """Each animal's series of 40 regions is cut into three runs. A tenth of them then responds."""
    animals = io.loadmat(real_data / "timeseries/rest_19_macaques.mat")["BOLDs"][:, 0]
    random, alike = np.random.default_rng(4), Neighbourhoods.of_zones(np.zeros(40))
    responds, z = np.arange(40) < 4, {1: [], 3: []}
    for series in [*animals] * 6:
        fits = []
        for noise in np.split(series[:480] / series.std(), 3):
            events = null.made_up_events(random, kind, 256)
            onsets_s, times_s = [e.onset_s for e in events], 1.6 * np.arange(160) + 0.8
            course = tasks.response(onsets_s, events[0].duration_s, 1, kind == "MION")(times_s)
            signals = noise + np.outer(course, responds)
            fits.append(null.fit_events(random, signals, events, 1.6, kind == "MION")[0])
        for own in (fits, *([fit] for fit in fits)):
            mixed = TaskRuns(own, [None] * len(own), alike).contrast({"a": 1}).estimate.z
            z[len(own)].append([mixed, null.pool_runs(own, ["a"], np.eye(1)).contrasts[0].z])
    for n_runs, values in z.items():
        mixed, fixed = np.swapaxes(values, 0, 1)
        name = f"Real noise in regions, {kind}, {n_runs} run(s)"
        check(f"{name}: at p < 0.05", passing(mixed[:, ~responds], 0.05), "<=", 0.065)
        check(f"{name}: at p < 0.001", passing(mixed[:, ~responds], 0.001), "<=", 0.003)
        kept = mixed[:, responds].mean() / fixed[:, responds].mean()
        figure(f"{name}: z over that of fixed effects", kept)


@pytest.fixture(scope="module")
def haxby(real_data):
    """One slice of twelve real runs. Their onsets hold the delay of the response."""
    folder = real_data / "human-task/haxby"
    images = [nib.load(path) for path in sorted(folder.glob("run*_bold_1slice.nii.gz"))]
    mean = images[0].get_fdata().mean(axis=3)
    mask, fits = Volume(mean > 0.5 * np.median(mean[mean > 0]), images[0].affine), []
    for number, image in enumerate(images, start=1):
        rows = pd.read_csv(folder / f"run{number:02}_bold_events.tsv", sep="\t")
        events = [Event(r.trial_type, r.onset - 5, r.duration) for r in rows.itertuples()]
        motion = np.roll(np.loadtxt(folder / f"run{number:02}_bold_moest.txt"), 3, axis=1)
        confounds = pd.DataFrame(motion, columns=tasks.MOTION).assign(censored=0)
        timing, drift = RunTiming(121, 2.5, 1.25), legendre_drift(121, 2.5)
        design = build_design(events, timing, False, confounds, drift)
        signals = image.get_fdata(dtype=np.float32)[mask.data].T
        fits.append(fit_run(signals, design, smoother_within(mask, POOLING_FWHM_MM))[0])
    return TaskRuns(fits, [None] * 12, Neighbourhoods.around(mask_points_mm(mask)))


def test_real_faces_and_houses(haxby, check, figure):
    z = haxby.contrast({"face": 1, "house": -1}).estimate.z
    n_found = find_threshold(z, "fdr", 0.05).passes(z).sum()
    check("Haxby, face - house: voxels past the false discovery rate", n_found, ">=", 20)
    check("Haxby, face - house: largest z", np.nanmax(np.abs(z)), ">", 5)
    effects = [run_estimate(fit, {"face": 1, "house": -1}).effect for fit in haxby.fits]
    p = stats.ttest_1samp(effects, 0).pvalue
    figure("The same by a t test over runs", np.sum(stats.false_discovery_control(p) < 0.05))


@pytest.mark.parametrize("n_runs", [12, 3])
def test_real_blocks_with_shuffled_labels(haxby, check, n_runs):
    """Each condition has one block in a run, so shuffling the fit's names shuffles the blocks."""
    random, z = np.random.default_rng(0), []
    for _ in range(200):
        chosen = [haxby.fits[n] for n in random.choice(12, n_runs, replace=False)]
        fits = [replace(f, conditions=random.permutation(f.conditions).tolist()) for f in chosen]
        runs = replace(haxby, fits=fits, sessions=[None] * n_runs)
        z.append(runs.contrast({"face": 1, "house": -1}).estimate.z)
    name = f"Haxby, {n_runs} runs, shuffled labels"
    check(f"{name}: at p < 0.05", passing(np.array(z), 0.05), "<=", 0.065)
    # A variance is never taken to be under the noise's, which errs on the safe side.
    check(f"{name}: at p < 0.05", passing(np.array(z), 0.05), ">=", 0.035, floor=0.03)
    check(f"{name}: at p < 0.001", passing(np.array(z), 0.001), "<=", 0.003)
