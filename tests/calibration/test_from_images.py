"""False positives, and the share of a planted effect that is kept, through the whole command."""

import itertools
import shutil

import numpy as np
import pytest
from scipy import ndimage

from tests.calibration import experiments as ex
from tests.support import tasks
from tests.support.datasets import NMT_DIR, call
from tests.support.distortion import random_field

pytestmark = pytest.mark.validation

N_FRAMES = 120
AGENTS = {"BOLD": False, "MION": True}
EXTENTS, MOTIONS_MM = (2, 10, 25), (0, 0.01, 0.03, 0.1)
DURATIONS_S = {"brief": (2.0, 1.85), "unlike": (3.0, 2.0), "long": (36, 24)}
LOCKED = [(0.1, "block"), (0.3, "block"), (0.1, "response"), (0.3, "response")]
WARPS = {"few": (0.5, 3), "own": (0.5, None), "faint": (0.2, None)}
BAD_FRAMES = {"first": ([0], "slices"), "middle": ([30], "slices"), "last": ([-1], "slices")}
BAD_FRAMES |= {"opening": ([0, 1, 2], "noise"), "closing": ([-3, -2, -1], "noise")}


@pytest.fixture(scope="module")
def lab(nmt, tmp_path_factory):
    return ex.Lab(tmp_path_factory.mktemp("calibration") / "bids", nmt)


@pytest.fixture(scope="module")
def process(lab):
    """Runs what has been written since the last call. The anatomy is made once."""

    def run(*flags):
        output = lab.root.parent / "out"
        arguments = [lab.root, output, "participant", "--template-dir", NMT_DIR, *flags]
        result = call("macaqueprep", *arguments)
        assert result.returncode == 0, result.stdout + result.stderr
        for path in (lab.root / "sub-1/func").iterdir():
            path.unlink()
        return lambda task: ex.Results(output, lab.template, task)

    yield run
    shutil.rmtree(lab.root.parent)


@pytest.fixture
def check_all(check):
    """Records every row before it fails, since the runs behind one test are costly."""
    missed = []

    def record(*row, floor=None):
        try:
            check(*row, floor=floor)
        except AssertionError as error:
            missed.append(str(error).splitlines()[0])

    yield record
    assert not missed


def seeded(lab, seed):
    """So that a test's data do not depend on which others run."""
    lab.random = np.random.default_rng(seed)
    return lab.random


@pytest.mark.parametrize("agent", AGENTS)
def test_a_response_is_kept_however_still_the_head(lab, process, check_all, figure, agent):
    seeded(lab, [1, AGENTS[agent]])
    events, course = ex.block_design(N_FRAMES, AGENTS[agent])
    cases = list(itertools.product(EXTENTS, MOTIONS_MM))
    motions = [lab.wander(N_FRAMES, motion_mm) for _, motion_mm in cases]
    for number, (extent, _) in enumerate(cases):
        planted = [(lab.back_of_cortex(extent / 100), course)]
        run = lab.frames(N_FRAMES, planted, motions[number], AGENTS[agent])
        lab.write(f"task-{number}", run, events, AGENTS[agent])
    results_of = process("--glm")
    rates = []
    for number, (extent, motion_mm) in enumerate(cases):
        name, results = f"{agent} in {extent}%, motion {motion_mm} mm", results_of(number)
        active, z = lab.back_of_cortex(extent / 100), results.map()
        inside, edge = results.responsive(active), results.quiet_edge(active)
        kept = z[inside].mean() / results.true_model_z(course, inside, motions[number]).mean()
        floor = None if motion_mm < 0.1 else 0.88
        check_all(f"{name}: mean z over the true model's", kept, ">=", 0.9, floor=floor)
        # Leaving motion out gives a higher z, but false activation once the head really moves.
        kept = z[inside].mean() / results.true_model_z(course, inside).mean()
        if motion_mm < 0.1:
            check_all(f"{name}: over that of a model without motion", kept, ">=", 0.9)
        else:
            figure(f"{name}: over that of a model without motion", kept)
        rates.append([ex.passing(z[edge], p) for p in (0.05, 0.001)])
        # At 0.1 mm, a large response leaks about 0.006 mm into the estimate. The manual says so.
        floor = None if motion_mm < 0.1 else 0.11
        check_all(f"{name}: edge voxels at p < 0.05", rates[-1][0], "<=", 0.07, floor=floor)
        if motion_mm <= 0.01:
            # A response in most of the cortex does make its regions correlate, and that is told.
            warnings = results.warnings_but("connectivity" if extent == 25 else None)
            check_all(f"{name}: warnings", warnings or "none", "==", "none")
    for p, rate, limit in zip((0.05, 0.001), np.mean(rates, axis=0), (0.065, 0.003), strict=True):
        check_all(f"{agent}, all runs: edge voxels at p < {p}", rate, "<=", limit)


def test_motion_that_follows_the_task_makes_no_activation(lab, process, check_all):
    random, cases = seeded(lab, 2), list(itertools.product(AGENTS, LOCKED))
    for number, (agent, (size_mm, shape)) in enumerate(cases):
        events, course = ex.block_design(N_FRAMES, AGENTS[agent])
        if shape == "block":  # the head moves at once, and so is only partly like the response
            course = 1.0 * ((ex.frame_times_s(N_FRAMES) - 20) % 60 < 30)
        locked_mm = size_mm * course / np.ptp(course)
        direction = np.array([0.1, 0.7, 0.5, 0.5, 0, 0])
        motion = np.outer(locked_mm, direction) + lab.wander(N_FRAMES, 0.01)
        run = lab.frames(N_FRAMES, (), motion, AGENTS[agent])
        # Spin history and a moving field change the signal by up to 5% for each millimetre.
        artefact = 0.05 * random_field(lab.brain, lab.voxel_size_mm, 8, random)
        run.signal *= 1 + np.multiply.outer(locked_mm, artefact)
        lab.write(f"task-{number}", run, events, AGENTS[agent])
    results_of = process("--glm", "--censor-motion", 0.5)
    rates = []
    for number, (agent, (size_mm, shape)) in enumerate(cases):
        name = f"{agent}, {size_mm} mm of motion shaped as the {shape}"
        results = results_of(number)
        z = results.map()
        rates.append(ex.passing(z[z != 0], 0.05))
        check_all(f"{name}: voxels at p < 0.05", rates[-1], "<=", 0.07)
        if agent == "BOLD" or shape == "response":  # MION's slow response is unlike a block
            check_all(f"{name}: warned", int("moves with the task" in results.warnings), "==", 1)
    check_all("Task-locked motion, all cases: voxels at p < 0.05", np.mean(rates), "<=", 0.0514)


def test_resting_networks_of_a_motionless_animal(lab, process, check_all, figure):
    n_frames, level = 200, lab.template.parcellation("CHARM", 2)
    names, masks, courses = ex.planted_networks(
        seeded(lab, 3), level, lab.template.is_left, n_frames
    )
    for percent in (1, 3):
        planted = list(zip(masks, percent * courses, strict=True))
        lab.write(f"task-rest{percent}", lab.frames(n_frames, planted))
    results_of = process()
    for percent in (1, 3):
        results, truth = results_of(f"rest{percent}"), np.corrcoef(courses)
        found = results.matrix("atlas-CHARM_scale-2").loc[names, names]
        best = ex.rms(ex.off_diagonal(results.true_model_r(masks) - truth))
        name = f"Networks of {percent}%, no motion: RMS error of r"
        figure(f"{name} in the true model", best)
        check_all(name, ex.rms(ex.off_diagonal(found - truth)), "<=", round(best + 0.03, 4))


def test_corrected_warps_connect_no_regions_and_keep_a_response(lab, process, check_all, figure):
    seeded(lab, 4)
    lab.write("task-still", lab.frames(N_FRAMES, slow_percent=0))
    for task, (size_voxels, n_shapes) in WARPS.items():
        run = lab.frames(N_FRAMES, slow_percent=0)
        lab.write(f"task-{task}", lab.warp(run, size_voxels, n_shapes))
    active, (events, course) = lab.back_of_cortex(0.25), ex.block_design(N_FRAMES, False)
    lab.write("task-active", lab.warp(lab.frames(N_FRAMES, [(active, course)]), 0.5, 3), events)
    results_of = process("--glm")

    def percentile(task):
        matrix = results_of(task).matrix("atlas-CHARM_scale-3")
        return np.percentile(np.abs(ex.off_diagonal(matrix)), 99)

    figure("A still run: 99th percentile of r between regions", percentile("still"))
    for task in WARPS:
        n_modes = results_of(task).confounds.filter(like="distortion_mode").shape[1]
        check_all(f"Warps ({task}): modes regressed", n_modes, ">", 0)
        excess = percentile(task) - percentile("still")
        # Where every frame has a shape of its own, the fit's noise has too many modes to regress.
        floor = 0.13 if task == "own" else None
        check_all(
            f"Warps ({task}): that percentile over the still run's", excess, "<=", 0.08, floor=floor
        )
    results = results_of("active")
    z, inside = results.map(), results.responsive(active)
    kept = z[inside].mean() / results.true_model_z(course, inside).mean()
    # This true model regresses no warp. Regressing them in full keeps under half of its z.
    check_all("A response under warps: mean z over the true model's", kept, ">=", 0.9, floor=0.85)
    edge = ex.passing(z[results.quiet_edge(active)], 0.05)
    # A response leaks into the warps by about 0.005 mm, which the manual gives as a limit.
    check_all("A response under warps: edge voxels at p < 0.05", edge, "<=", 0.07, floor=0.11)


def test_equal_activity_of_unequal_length_makes_no_contrast(lab, process, check_all):
    random, active = seeded(lab, 5), lab.back_of_cortex(0.25)
    cases = list(itertools.product(AGENTS, DURATIONS_S))
    for agent, kind in cases:
        events, course = ex.unequal_design(random, 200, DURATIONS_S[kind], AGENTS[agent])
        run = lab.frames(200, [(active, course)], has_mion=AGENTS[agent])
        lab.write(f"task-{kind}{agent.lower()[0]}", run, events, AGENTS[agent])
    results_of = process("--contrast", "difference=a - b")
    for agent, kind in cases:
        results = results_of(f"{kind}{agent.lower()[0]}")
        inside, name = results.responsive(active), f"{agent}, events of {DURATIONS_S[kind]} s"
        check_all(f"{name}: mean z of one condition", results.map("a")[inside].mean(), ">", 3)
        share = ex.passing(results.map("difference")[inside], 0.05)
        check_all(f"{name}: responsive voxels that differ at p < 0.05", share, "<=", 0.07)
        check_all(f"{name}: the same", share, ">=", 0.03)


@pytest.mark.parametrize("n_frames", [60, 300])
def test_bad_frames_reach_no_kept_frame(lab, process, check_all, n_frames):
    random, active = seeded(lab, [6, n_frames]), lab.back_of_cortex(0.02)
    events, course = ex.block_design(n_frames, False, block_s=16)
    run = lab.frames(n_frames, [(active, course)])
    frames = np.abs(run.signal + run.noise)
    timing = {"SliceTiming": np.linspace(0, 1.95, frames.shape[3]).tolist()}
    lab.write("task-clean", frames, events, **timing)
    for task, (places, kind) in BAD_FRAMES.items():
        # As reconstructions of their own, since copies of the clean run would be held.
        spoiled = ex.spoiled(frames, places, kind, random)
        lab.write(f"task-{task}_rec-{task}", spoiled, events, **timing)
    results_of = process("--glm")
    clean = results_of("clean")
    inside, atlas = clean.responsive(active), "atlas-CHARM_scale-3"
    for task, (places, _) in BAD_FRAMES.items():
        results, name = results_of(f"{task}_rec-{task}"), f"{n_frames} frames, bad {task}"
        is_censored = results.confounds["censored"].to_numpy() == 1
        bad = np.isin(np.arange(n_frames), np.arange(n_frames)[places])
        jumps = results.confounds["enorm"].to_numpy() > 0.2
        named = bad | (jumps | np.append(jumps[1:], False)) & (
            np.convolve(bad, [1] * 3, "same") > 0
        )
        check_all(f"{name}: frames censored wrongly", int(np.sum(is_censored != named)), "==", 0)
        # The clean run without those same frames, since they take their noise with them.
        expected = ex.off_diagonal(clean.series(atlas)[~is_censored].corr())
        error = ex.rms(ex.off_diagonal(results.matrix(atlas)) - expected)
        check_all(f"{name}: RMS change of r", error, "<=", 0.04)
        ratio = results.map()[inside].mean() / clean.map()[inside].mean()
        check_all(f"{name}: change of the response's mean z", abs(ratio - 1), "<=", 0.06)
        check_all(f"{name}: warnings", results.warnings or "none", "==", "none")


def test_blocks_that_vary_make_no_difference(lab, process, check_all):
    random, active, n_runs = seeded(lab, 7), lab.back_of_cortex(0.25), 13
    for number in range(n_runs):
        run = lab.frames(90)
        share, events = lab.share(active), []
        for onset_s, name in zip(range(10, 170, 40), random.permutation(list("aabb")), strict=True):
            events.append((onset_s, 20, name))
            course = tasks.response([onset_s], 20, ex.PERCENT, False)(ex.frame_times_s(90))
            # Each part of the cortex varies by itself, so that one animal holds many experiments.
            field = ndimage.gaussian_filter(random.normal(size=share.shape), 1.5)
            gains = (share * (1 + 0.2 * field / field.std()))[share > 0]
            run.signal[:, share > 0] *= 1 + np.outer(course / 100, gains)
        lab.write(f"task-vary_run-{number + 1:02d}", run, events)
    results_of = process("--contrast", "difference=a - b")
    results = results_of("vary")
    inside = results.responsive(active)
    rate = ex.passing(results.map("difference")[inside], 0.05)
    name = "Blocks that vary by 20%, 13 runs, from images: responsive voxels at p < 0.05"
    check_all(name, rate, "<=", 0.065)
    check_all(name, rate, ">=", 0.035)
