"""The Boutiques descriptor, made from the parser. `make descriptor` writes it."""

import argparse
import json
from pathlib import Path

from macaqueprep.cli.parser import build_parser
from macaqueprep.version import __version__

_NOT_OFFERED = {"help", "version", "verbose", "scheduler", "cluster", "jobs", "worker_image"}
_WRITTEN = {"output_dir", "work_dir"}  # as files, they would have to exist


def descriptor() -> dict[str, object]:
    parser = build_parser()
    inputs = [_input(action) for action in parser._actions if action.dest not in _NOT_OFFERED]
    return {
        "name": "macaqueprep",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join(["macaqueprep", *(str(entry["value-key"]) for entry in inputs)]),
        "container-image": {"type": "docker", "image": "macaqueprep"},
        "inputs": inputs,
        "output-files": [
            {
                "id": "derivatives",
                "name": "BIDS derivatives and reports",
                "path-template": "[OUTPUT_DIR]",
            }
        ],
        "error-codes": [
            {"code": 1, "description": "A participant or a run failed; the others were processed."},
            {"code": 2, "description": "The call or the dataset is unusable."},
        ],
        "suggested-resources": {"cpu-cores": 2, "ram": 6},
        "tags": {"domain": ["neuroinformatics", "mri", "fmri"], "application-type": "bids"},
    }


def _input(action: argparse.Action) -> dict[str, object]:
    entry: dict[str, object] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": _kind(action),
        "value-key": f"[{action.dest.upper()}]",
    }
    if action.option_strings:
        flag = next(name for name in action.option_strings if name.startswith("--"))
        entry |= {"command-line-flag": flag, "optional": True}
        if isinstance(action, argparse._AppendAction) and action.nargs is None:
            entry |= {"list": True, "list-separator": f" {flag} "}
    if action.nargs == "+":
        entry["list"] = True
    elif isinstance(action.nargs, int) and action.nargs > 1:
        entry |= {"list": True, "min-list-entries": action.nargs, "max-list-entries": action.nargs}
    if action.type is int:
        entry["integer"] = True
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def _kind(action: argparse.Action) -> str:
    if action.nargs == 0:
        return "Flag"
    if action.type in (int, float):
        return "Number"
    return "File" if action.type is Path and action.dest not in _WRITTEN else "String"


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
