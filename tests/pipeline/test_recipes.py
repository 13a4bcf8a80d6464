"""The recipe of a run and the manual's methods name the same steps."""

import inspect
import re

from macaqueprep.pipeline.bold import recipe
from tests.support.datasets import REPOSITORY


def test_the_recipe_of_a_run_names_every_step_of_the_methods_in_their_order():
    section = (
        (REPOSITORY / "docs/methods.md").read_text().partition("## Runs")[2].partition("\n## ")[0]
    )
    rows = [line for line in section.splitlines() if line.startswith("| ")][1:]
    named = [re.fullmatch(r"\| .* \| `(\w+)` \|", row)[1] for row in rows]
    parts = (recipe.estimate_run, recipe.resample_to_template, recipe.measure_run)
    sources = [inspect.getsource(part) for part in parts]
    steps = re.findall(r"step(?:\.defer)?\((\w+)", "".join(sources))
    assert len(named) > 15
    assert [name for name in steps if name in named] == list(dict.fromkeys(named))
    assert max(len(source.splitlines()) for source in sources) <= 60
