"""Reading a recording's table a block at a time, so that its text is never in memory whole."""

import io
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from macaqueprep.dataset.scans import RecordingFile
from macaqueprep.dataset.sidecars import as_number
from macaqueprep.errors import InputError
from macaqueprep.files.reading import decode, open_unzipped, read_opening
from macaqueprep.records.findings import Finding
from macaqueprep.settings.expressions import column_name

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_MB = 500  # unpacked. Two eyes at 2 kHz for an hour take about 300.
_MOST_COLUMNS = 1000
_BLOCK_LENGTH = 2**19  # in bytes or in characters
_OPENING_BYTES = 2**16  # from which the encoding is told
_LAST_HEADER_LINE = 100
_LONGEST_LINE = 2**22  # in characters
_MISSING = ["n/a", "N/A", "na", "NA", "nan", "NaN", ".", ""]
_TRUTHS = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class Loaded:
    n_rows: int
    numeric: list[str]  # the titles of the columns that hold numbers, in the file's order
    columns: dict[str, np.ndarray]  # those of them that were asked for


@dataclass(frozen=True)
class RecordingTable:
    file: RecordingFile
    encoding: str
    titles: list[str]
    delimiter: str
    n_cells: int  # one more than the titles, if each line ends in a delimiter
    n_header_lines: int  # with any title above the header

    def load(self, types: Mapping[str, type[np.floating]]) -> Loaded:
        """Checks every column, and keeps only those in `types`. NaN is a missing value."""
        kept = {title: bytearray() for title in types}  # which grows without being copied
        words: dict[str, tuple[int, str]] = {}  # the first of each column, with its line
        with_numbers = set()
        n_rows = 0
        for block in self._parsed(None):
            n_rows += len(block)
            for place, title in enumerate(self.titles):
                numbers, is_word = _as_numbers(block[place])
                if is_word.any() and title not in words:
                    line = block.index[is_word.argmax()]
                    words[title] = (line, str(block[place][line])[:40])
                if np.isfinite(numbers).any():
                    with_numbers.add(title)
                if title in kept:
                    with np.errstate(over="ignore"):
                        kept[title] += numbers.astype(types[title]).tobytes()
        name = self.file.path.name
        for title, (line, word) in words.items():
            if title in with_numbers:
                raise InputError(
                    f"Line {line} of {name} has {word!r} as its {title}. Give a plain number, "
                    "or n/a."
                )
        numeric = [title for title in self.titles if title not in words]
        if not n_rows:
            raise InputError(f"{name} is empty but for its header. Give its rows.")
        if not numeric:
            raise InputError(f"{name} has no column of numbers.")
        columns = {t: np.frombuffer(kept[t], types[t]) for t in numeric if t in kept}
        return Loaded(n_rows, numeric, columns)

    def blocks(self, titles: Collection[str]) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        """These columns of numbers, some rows at a time."""
        places = {title: self.titles.index(title) for title in titles}
        first = 0
        for block in self._parsed(list(places.values())):
            rows = slice(first, first + len(block))
            yield rows, {title: _as_numbers(block[place])[0] for title, place in places.items()}
            first = rows.stop

    def _parsed(self, places: list[int] | None) -> Iterator["pd.DataFrame"]:
        """Blocks with at least one row. Their index is the line in the file."""
        import pandas as pd  # only here, so that a dataset without recordings is checked quickly

        full_row = self.delimiter.join(["n/a"] * self.n_cells)  # pandas holds the rest to it
        # A row of empty cells is a missing sample. The rows of a table of frames are counted.
        filler = f" {self.delimiter}" if self.file.suffix == "timeseries" else ""
        n_lines = 0
        for text in _whole_lines(self.file.path, self.encoding):
            if self.n_header_lines and not n_lines:
                n_lines = self.n_header_lines
                text = text.split("\n", n_lines)[-1]
            try:
                block = pd.read_csv(
                    io.BytesIO(f"{full_row}\n{text}".encode()),
                    sep=self.delimiter,
                    header=None,
                    usecols=places,
                    na_values=_MISSING,
                    skip_blank_lines=False,  # with one column, a blank line is a missing sample
                    skipinitialspace=True,
                    low_memory=False,
                ).iloc[1:]
                block.index += n_lines
                n_lines += len(block)
                if len(self.titles) > 1 and (filler or "\n\n" in f"\n{text}"):
                    is_filled = [bool(line.strip(filler)) for line in text.split("\n")[:-1]]
                    block = block[np.array(is_filled, bool)]
            except ValueError as error:
                if "out of memory" in str(error):  # pandas reports that as a fault of the text
                    raise MemoryError from error
                raise InputError(
                    f"The rows of {self.file.path.name} differ in length, or a quote is not "
                    f"closed. Give each row {len(self.titles)} value(s)."
                ) from error
            if len(block):
                yield block


def open_table(
    file: RecordingFile, listed: list[object] | None, findings: list[Finding]
) -> RecordingTable:
    """Its columns are named by a header line, or else by those `listed` in its sidecar."""
    name = file.path.name
    with open_unzipped(file.path) as stream:
        opening = read_opening(stream, _OPENING_BYTES)
        while stream.read(_BLOCK_LENGTH):
            if stream.tell() > _LARGEST_MB * 10**6:
                raise InputError(f"{name} holds over {_LARGEST_MB} MB, which is the limit.")
    encoding = decode(opening, name, findings).encoding
    lines = next(_whole_lines(file.path, encoding), "").split("\n", _LAST_HEADER_LINE)[:-1]
    if not lines:
        raise InputError(f"{name} is empty. Export it again.")
    start = _n_title_lines(lines)
    delimiter, cells = _split(lines[start])
    n_cells = len(cells)
    if n_cells > 1 and not cells[-1] and n_cells != len(listed or ()):
        cells.pop()  # each line ends in a delimiter
    has_header = _are_names(cells)
    titles = [column_name(str(title)) for title in (cells if has_header else listed or ())]
    if not titles:
        raise InputError(
            f"{name} has no names for its columns. Give them as its first line, or "
            "as Columns in a sidecar."
        )
    if len(titles) != len(cells) or len(set(titles)) < len(titles) or len(titles) > _MOST_COLUMNS:
        raise InputError(
            f"{name} has {len(cells)} column(s), and {len(set(titles))} different name(s) for "
            f"them. Give each of at most {_MOST_COLUMNS} columns a name of its own."
        )
    return RecordingTable(
        file, encoding, titles, delimiter, n_cells, start + 1 if has_header else 0
    )


def _split(line: str) -> tuple[str, list[str]]:
    delimiter = next((mark for mark in "\t;," if mark in line), "\t")
    return delimiter, [cell.strip().strip('"') for cell in line.split(delimiter)]


def _are_names(cells: list[str]) -> bool:
    return not any(cell in _MISSING or as_number(cell) is not None for cell in cells)


def _n_title_lines(lines: list[str]) -> int:
    """Those above the first line that has a name for every column, unless one is a sample."""
    n_cells = len(_split(lines[-1].rstrip("\t;,"))[1])
    for index, line in enumerate(lines):
        cells = _split(line.rstrip("\t;,"))[1]
        if len(cells) == n_cells and _are_names(cells):
            return index
        if as_number(cells[0].replace(",", ".")) is not None:
            break
    return 0


def _as_numbers(column: "pd.Series") -> tuple[np.ndarray, np.ndarray]:
    """Its values, with NaN for all but finite numbers, and which of them are words."""
    import pandas as pd

    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(float)
    else:
        codes, texts = pd.factorize(column)
        plain = [_TRUTHS.get(str(text).lower(), str(text).replace(",", ".")) for text in texts]
        numbers = np.append(pd.to_numeric(plain, errors="coerce"), np.nan)[codes]
    is_word = np.isnan(numbers) & column.notna().to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan), is_word


def _whole_lines(path: Path, encoding: str) -> Iterator[str]:
    """Blocks of text that each end in a line feed, without the file's outer blank lines."""
    rest = ""
    has_begun = False
    with open_unzipped(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as file:
        while block := file.read(_BLOCK_LENGTH):
            text = rest + block if has_begun else (rest + block).lstrip("\ufeff\n")
            cut = text.rstrip("\n").rfind("\n") + 1
            rest = text[cut:]
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"{path.name} has a line of several MB. Give each sample a line.")
            if cut:
                has_begun = True
                yield text[:cut]
    if last := rest.rstrip("\n"):
        yield f"{last}\n"
