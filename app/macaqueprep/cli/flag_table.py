"""The manual's table of flags, made from the parser. `make descriptor` writes it."""

import argparse
import re
import sys
from pathlib import Path

from macaqueprep.cli.parser import build_parser
from macaqueprep.settings.flags import FLAGS

_TABLE = re.compile(r"^\| Flag \| Meaning \|\n(\|.*\n)+", re.MULTILINE)
_CODE = re.compile(r"--[a-z-]+[a-z]|\$?MACAQUEPREP_\w+(=1)?|site-\*|\{.*\}|'\w+=[^']*'")


def with_current_table(page: str) -> str:
    lines = ["| Flag | Meaning |", "|---|---|"]
    for group in build_parser()._action_groups[2:]:  # after the positional arguments and --help
        lines.append(f"| **{str(group.title).capitalize()}** | |")
        lines += map(_row, group._group_actions)
    return _TABLE.sub(lambda _: "\n".join(lines) + "\n", page, count=1)


def _row(action: argparse.Action) -> str:
    value = action.metavar or ""
    if isinstance(value, tuple):
        value = " ".join(value)
    elif action.choices and not value:
        value = "{" + ",".join(action.choices) + "}"
    if action.nargs == "+":
        value += " ..."
    *others, last = action.option_strings
    usage = ", ".join(f"`{text.strip()}`" for text in (*others, f"{last} {value}"))
    meaning = _CODE.sub(lambda code: f"`{code[0]}`", str(action.help))
    if action.dest in FLAGS and FLAGS[action.dest].see:
        meaning += f" [More]({FLAGS[action.dest].see})."
    return "| {} | {} |".format(usage.replace("|", "\\|"), meaning)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_current_table(path.read_text("utf-8")), "utf-8")
