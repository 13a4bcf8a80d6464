"""Reading the tables that name an atlas's labels."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from macaqueprep.errors import InputError
from macaqueprep.files.reading import read_text
from macaqueprep.templates.model import Region


def read_label_table(path: Path) -> tuple[Region, ...]:
    """Rows of index, abbreviation and full name, split by tabs or, as in D99, by spaces."""
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    rows = [
        [c.strip() for c in (line.split("\t") if "\t" in line else line.split(None, 1))]
        for line in lines
    ]
    titles = [cell.lower() for cell in rows[0]] if rows and not rows[0][0].isdecimal() else []
    short, full = (
        next((titles.index(word) for word in words if word in titles), usual)
        for words, usual in ((("abbreviation", "name"), 1), (("full_name", "name"), 2))
    )
    regions = []
    for number, row in list(enumerate(rows, start=1))[bool(titles) :]:
        name, full_name = (row[n] if n < len(row) else "" for n in (short, full))
        if not (row[0].isdecimal() and name):
            raise InputError(
                f"Row {number} of {path.name} is {lines[number - 1]!r}. Give an index and a name."
            )
        if int(row[0]) > 0:
            regions.append(Region(int(row[0]), "_".join(name.split()), full_name or name))
    if not regions or len({region.index for region in regions}) < len(regions):
        raise InputError(f"{path.name} needs one row for each region, each with its own index.")
    # An atlas with a label for each side may give both one name.
    counts = Counter(region.name for region in regions)
    return tuple(
        r if counts[r.name] == 1 else replace(r, name=f"{r.name}_{r.index}") for r in regions
    )
