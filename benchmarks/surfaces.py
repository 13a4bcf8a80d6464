"""Both hemispheres' surfaces, beside the rest of the same anatomy."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row
from tests.support.datasets import NMT_DIR, TEST_DATA


def measure(n_threads: int) -> Iterator[Row]:
    """A second call adds the surfaces, and is charged with the whole of the report."""
    with tempfile.TemporaryDirectory() as output:
        command = [Path(sys.executable).with_name("macaqueprep"), TEST_DATA / "bids", output]
        command += ["participant", "--participant-label=03", f"--template-dir={NMT_DIR}"]
        plain, added = (
            re.findall(
                r"^sub-03: (.+): done in ([\d.]+) s$",
                subprocess.check_output([*command, f"--nprocs={n_threads}", *flags], text=True),
                re.MULTILINE,
            )
            for flags in ([], ["--surfaces"])
        )
    plain_s, added_s = (sum(float(seconds) for _, seconds in steps) for steps in (plain, added))
    yield Row("sub-03: the anatomy without surfaces (s)", plain_s)
    yield from (Row(f"sub-03: {step} (s)", float(seconds)) for step, seconds in added)
    yield Row("Surfaces, times the rest of the anatomy", added_s / plain_s, at_most=1.5)
