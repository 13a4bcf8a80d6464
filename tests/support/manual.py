"""The pages of the manual, and the commands that they show."""

import re
import shlex

from tests.support.datasets import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def shown_commands(page):
    """Ours, from code blocks. Optional parts, in square brackets, are dropped."""
    blocks = "".join(re.findall(r"^```\n(.*?)^```", page.read_text(), re.S | re.M))
    lines = re.sub(r" \[[^]]*\]", "", blocks.replace("\\\n", " ")).splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("macaqueprep")]
