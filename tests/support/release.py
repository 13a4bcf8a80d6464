"""What a release offers to programs: its flags, Python names, output names and table columns.

    python -m tests.support.release NAME=OUTPUT_DIR ... > tests/release/VERSION.json

writes that down for the installed version. The folders are those of the tests that call
`missing_outputs` with these names.
"""

import dataclasses
import inspect
import json
import re
import sys
from pathlib import Path

import macaqueprep
from macaqueprep.cli.parser import build_parser
from macaqueprep.cli.tools_parser import build_tools_parser

RELEASES = sorted((Path(__file__).parents[1] / "release").glob("*.json"))
# How many of these a run has depends on its data.
_NUMBERED = r"(comp_cor_|cosine|outlier|GM_|WM_|CSF_)\d+"
# The manual shows no other key of `details`.
_SHOWN_DETAILS = ("macaqueprep_version", "maps", "random_maps", "rejected_by_rule", "is_held")


def interface():
    """A set of statements, each of which a later version must make too."""
    tools = build_tools_parser()
    parsers = [build_parser(), tools, *tools._subparsers._group_actions[0].choices.values()]
    return {fact for parser in parsers for fact in _flags(parser)} | set(_python_names())


def outputs(folder):
    """For each kind of file in an output folder, its columns or its JSON keys."""
    found = {}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and (not name.startswith("logs/") or "CITATION" in name):
            found.setdefault(_kind_of_file(name), set()).update(_fields(path))
    return found


def missing_outputs(name, folder):
    """What any release wrote for this study, and the folder lacks."""
    found, missing = outputs(folder), []
    for release in RELEASES:
        for kind, fields in json.loads(release.read_text())["outputs"][name].items():
            if kind not in found:
                missing.append(kind)
            else:
                lacking = set(fields.split("\t")) - {"", *found[kind]}
                missing += [f"{kind}: {field}" for field in sorted(lacking)]
    return missing


def _flags(parser):
    positionals = [action.dest for action in parser._actions if not action.option_strings]
    yield f"{parser.prog} takes {' '.join(positionals)}"
    for action in parser._actions:
        for flag in action.option_strings or [action.dest]:
            yield f"{parser.prog} {flag}: {type(action).__name__}, nargs {action.nargs}"
            yield from (f"{parser.prog} {flag} {choice}" for choice in action.choices or ())
            if action.default not in (None, False, [], "==SUPPRESS=="):
                yield f"{parser.prog} {flag} defaults to {action.default}"


def _python_names():
    from macaqueprep.pipeline.job import ParticipantResult
    from macaqueprep.pipeline.report import GroupResult

    yield from (f"macaqueprep.{name}" for name in macaqueprep.__all__)
    for name in ("Settings", "run_participant_level", "run_group_level"):
        parameters = inspect.signature(getattr(macaqueprep, name)).parameters.values()
        for place, parameter in enumerate(parameters):
            where = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"place {place}"
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"macaqueprep.{name}({parameter.name}{default}) by {where}"
    for kind in (macaqueprep.Settings, ParticipantResult, GroupResult):
        names = {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
        yield from (f"{kind.__name__}.{name}" for name in names if not name.startswith("_"))


def _kind_of_file(name):
    name = re.sub(r"_(task|ce|run)-[^_]+", "", name)
    return re.sub(r"\b(sub|ses)-[^_/.]+|(?<=_)(ses|scale|label|hemi|seed)-[^_]+", r"\1\2-*", name)


def _fields(path):
    if path.suffix == ".tsv":
        with path.open(encoding="utf-8") as lines:
            return re.sub(_NUMBERED, r"\1*", lines.readline().rstrip("\n")).split("\t")
    if path.suffix != ".json":
        return []
    content = json.loads(path.read_bytes())
    keys = [re.sub(_NUMBERED, r"\1*", key) for key in content]
    for kind in ("anatomies", "runs", "results"):
        for entry in content.get(kind, ()):
            keys += [f"{kind}.{key}" for key in entry]
            keys += [f"{kind}.metrics.{key}" for key in entry["metrics"]]
            keys += [f"{kind}.details.{key}" for key in entry["details"] if key in _SHOWN_DETAILS]
    return keys


if __name__ == "__main__":
    folders = dict(argument.split("=", 1) for argument in sys.argv[1:])
    written = {
        name: {kind: "\t".join(sorted(fields)) for kind, fields in outputs(Path(folder)).items()}
        for name, folder in folders.items()
    }
    print(json.dumps({"interface": sorted(interface()), "outputs": written}, indent=1))
