"""Taking the folders of this machine, and so users' names, out of text that is to be shared."""

import os
import re
from pathlib import Path, PurePosixPath
from typing import Any

HIDDEN = "..."
# A slash that starts a word, unlike those of `n/a`, `a / 2`, `(a+b)/2` and `https://`.
_PATH_START = re.compile(r"""(?:(?<![^\s'"(\[=,`])|(?<=file://))~?(?=/[^\s/])""")
_REST_OF_WORD = re.compile(r"""[^\s'"()\[\],;`]*""")
_WORD_END = re.compile(r"""(?=[\s'")\],;:`]|\.(?!\w)|$)""")
_LONGEST_NAME = 255
_OF_BIDS = ("sub-", "site-", "tpl-")


def without_folders(text: str) -> str:
    """`/home/ann/raw/sub-1/anat/a.nii` becomes `.../sub-1/anat/a.nii`."""
    pieces = []
    done = 0
    for match in _PATH_START.finditer(text) if "/" in text else ():
        if match.start() >= done and (path := _path_at(text[match.end() :])):
            pieces += [text[done : match.start()].removesuffix("file://"), shown_path(path)]
            done = match.end() + len(path)
    return "".join([*pieces, text[done:]])


def shareable(content: Any) -> Any:
    """What is to be written as JSON, without folders in any of its texts."""
    if isinstance(content, str):
        return without_folders(content)
    if isinstance(content, dict):
        return {key: shareable(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [shareable(item) for item in content]
    return content


def shown_path(path: str | Path) -> str:
    """A file's name, and the BIDS folders around it. Any other folder may be named for a person."""
    parts = PurePosixPath(path).parts
    kept = [part for part in parts[-1:] if _is_file_name(path, part)]
    folders = parts[: len(parts) - len(kept)]
    # An animal has at most a session and a kind of data below it.
    for depth in range(1, 4):
        if depth <= len(folders) and folders[-depth].startswith(_OF_BIDS):
            below = folders[len(folders) - depth + 1 :]
            if all(re.fullmatch(r"ses-\w+|anat|func|fmap", name) for name in below):
                return "/".join([HIDDEN, *folders[-depth:], *kept])
    return "/".join([HIDDEN, *kept])


def _is_file_name(path: str | Path, name: str) -> bool:
    if os.path.lexists(path):
        return not os.path.isdir(path)  # noqa: PTH112 (it raises nothing)
    return bool(re.search(r"\.(nii|gz|gii|json|tsv|csv|txt|tfm|mat|h5|toml|html|py|sif|1D)$", name))


def _path_at(text: str) -> str | None:
    """The path that the text starts with. Only the disk can tell where one with spaces ends."""
    line = text.partition("\n")[0]
    end = 0  # of the part that is known to exist
    while (slash := line.find("/", end + 1)) > 0 and os.path.isdir(line[:slash]):  # noqa: PTH112
        end = slash
    stops = (stop.start() for stop in _WORD_END.finditer(line[: end + _LONGEST_NAME + 1], end + 2))
    if existing := [line[:stop] for stop in stops if os.path.lexists(line[:stop])]:
        return existing[-1]
    word = _REST_OF_WORD.match(line, end)
    path = line[: word.end() if word else end].rstrip(".:")
    return path if path.count("/") > 1 else None
