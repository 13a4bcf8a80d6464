"""What must be quick because it does nothing: a second call, a refusal, and checking the scans."""

import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib

from benchmarks.harness import Row, timed
from macaqueprep import Settings
from macaqueprep.pipeline.checks import check_call
from tests.support.calls import limited
from tests.support.datasets import NMT_DIR, TEST_DATA, call, make_tree


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _second_call(folder / "second", n_threads)
        yield _refusal(folder / "oversized")
        yield from _discovery(folder / "many")
        yield from _dry_runs(folder / "runs")


def _second_call(output: Path, n_threads: int) -> Iterator[Row]:
    arguments = [TEST_DATA / "bids", output, "participant", "--participant-label", "01"]
    arguments += ["--template-dir", NMT_DIR, "--nprocs", n_threads]
    first_s, second_s = (
        timed(lambda: call("macaqueprep", *arguments, check=True))[1] for _ in "12"
    )
    yield Row("sub-01, first call (s)", first_s)
    yield Row("The same call again, as a share of that", second_s / first_s, at_most=0.1)


def _refusal(root: Path) -> Row:
    header = nib.Nifti1Header()
    header.set_data_shape((1000, 1000, 1000))
    header.set_zooms((0.5, 0.5, 0.5))
    (root / "sub-1/anat").mkdir(parents=True)
    (root / "sub-1/anat/sub-1_T1w.nii").write_bytes(header.binaryblock + bytes(1000))
    arguments = [root, root / "derivatives/out", "participant", "--template-dir", NMT_DIR]
    cap = limited(resource.RLIMIT_AS, 2 * 10**9)
    result, took_s = timed(lambda: call("macaqueprep", *arguments, preexec_fn=cap))
    assert "ends early" in result.stdout, result.stderr
    return Row("An oversized header under a 2 GB cap, report included (s)", took_s, at_most=5)


def _discovery(root: Path) -> Iterator[Row]:
    def took_s(**options: object) -> float:
        return timed(lambda: check_call(Settings(root, root.parent / "out", **options)))[1]

    times_s = []
    for labels in (range(250), range(250, 1000)):
        ends = (
            "anat/sub-{0}_T1w.nii",
            "func/sub-{0}_task-a_bold.nii",
            "func/sub-{0}_task-b_bold.nii",
        )
        names = (f"sub-{n}/{end.format(n)}" for n in labels for end in ends)
        make_tree(root, *names, **{"bold.json": {"RepetitionTime": 2}})
        times_s.append(took_s())
    yield Row("Finding and checking 1,000 subjects (s)", times_s[1])
    yield Row("That over 250 subjects", times_s[1] / times_s[0], at_most=5)
    yield Row(
        "One of the 1,000, as a share of all",
        took_s(participant_label="7") / times_s[1],
        at_most=0.1,
    )


def _dry_runs(root: Path) -> Iterator[Row]:
    arguments = [root, root.parent / "out", "participant", "--dry-run", "--template-dir", NMT_DIR]
    make_tree(root, "sub-1/anat/sub-1_T1w.nii")
    times_s = []
    for runs in (range(40), range(40, 400)):
        for stem in (f"sub-1/func/sub-1_task-a_run-{n}" for n in runs):
            make_tree(root, f"{stem}_bold.nii", **{f"{stem}_bold.json": {"RepetitionTime": 2}})
            (root / f"{stem}_events.tsv").write_text("onset\tduration\n2\t4\n")
        times_s.append(timed(lambda: call("macaqueprep", *arguments, check=True))[1])
    yield Row("--dry-run for 400 runs of one animal (s)", times_s[1])
    yield Row("That over 40 runs", times_s[1] / times_s[0], at_most=12)
