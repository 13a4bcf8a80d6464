"""The user's decisions on scans, as the reports export them: `sub-X_review.tsv`."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from macaqueprep.dataset.choosing import output_sites, subject_labels
from macaqueprep.dataset.companions import (
    SPREADSHEET,
    TEXT_TABLE,
    is_hidden,
    opening_words,
    resembles,
    split_name,
)
from macaqueprep.dataset.tables import NoHeader, read_table
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.details import Judgement, Review
from macaqueprep.records.findings import Finding

_OURS = re.compile(r"group_\w+-.*|.*\.html")  # results, which a condition may give any name
# In an animal's folder, or in one for reviews. Any other folder may be an archive.
_FOLDERS = re.compile(r"sub-.+|group|reviews?", re.I)
_DECISIONS = {
    "": "",
    **{f"{word}{end}": word for word in ("accept", "reject") for end in ("", "ed")},
}


def read_reviews(output_dir: Path, findings: list[Finding] | None = None) -> dict[str, Review]:
    """By participant label. A file that cannot be read stops the call, or a bad run would stay.

    Doubts about a file that could be read are added to `findings`.
    """
    findings = [] if findings is None else findings
    paths = list(_find_reviews(output_dir, findings))
    if paths and output_sites(output_dir):
        raise UsageError(f"Move {paths[0]} into its site's folder, beside the animal's report.")
    reviews: dict[str, dict[str, Judgement]] = {}
    deciders: dict[tuple[str, str], tuple[str, Path]] = {}
    for path in sorted(paths, key=lambda path: path.lstat().st_mtime):  # the latest note stands
        for label, scan, decision, note in _rows(path, output_dir, findings):
            earlier, other = deciders.setdefault((label, scan), (decision, path))
            if (earlier == "reject") != (decision == "reject"):
                raise UsageError(
                    f"{other.name} and {path.name} disagree on rejecting {scan} of sub-{label}. "
                    "Remove the one that is outdated."
                )
            if decision or note:
                reviews.setdefault(label, {})[scan] = Judgement(decision, note)
    return dict(reviews)


def refuse_stray_reviews(bids_dir: Path, output_dir: Path) -> None:
    """A review in the BIDS folder counts for nothing, so it may reject only what is rejected."""
    for path in sorted(bids_dir.glob("*")):
        if is_hidden(path) or not _has_header(path):
            continue
        try:
            rows = list(_rows(path, output_dir, []))
        except UsageError:
            if _is_named(path):
                raise
            continue  # a table of the lab's own
        counted = read_reviews(output_dir)
        for label, scan, decision, _ in rows:
            if decision == "reject" and scan not in counted.get(label, {}):
                raise UsageError(
                    f"{path.name} rejects {scan}, but it lies in the BIDS folder, where a review "
                    f"does not count. Copy it into {output_dir}."
                )


def _is_text(path: Path) -> bool:
    return (not path.suffix or bool(TEXT_TABLE.fullmatch(path.suffix))) and not path.is_dir()


def _has_header(path: Path) -> bool:
    if not (_is_text(path) and opening_words(path) >= {"participant", "scan", "decision"}):
        return False
    try:
        return {"scan", "decision"} <= set(read_table(path, "participant_id").columns)
    except InputError as error:
        return not isinstance(error, NoHeader)  # a broken row then stops the call


def _is_named(path: Path) -> bool:
    """Also if the word is misspelt. An animal or a task may have any name."""
    name = re.sub(r"(sub|ses|task|site)-[A-Za-z0-9+]+(?=[_.]|$)", "", path.name.lower())
    words = re.findall("[a-z]+", name)
    return any(w.startswith("review") or (w[0] == "r" and resembles(w, "review")) for w in words)


def _find_reviews(output_dir: Path, findings: list[Finding]) -> Iterator[Path]:
    """The text files that have a review's name, or its header under any name."""
    entries = sorted(output_dir.glob("*"))
    below = [p for up in entries if _FOLDERS.fullmatch(up.name) for p in sorted(up.glob("*"))]
    for path in (p for p in (*entries, *below) if not (is_hidden(p) or _OURS.fullmatch(p.name))):
        is_named = _is_named(path) and not path.is_dir()
        if _has_header(path) or (is_named and _is_text(path) and _may_reject(path)):
            yield path
        elif is_named:
            findings.append(_judge_unread(path))


def _may_reject(path: Path) -> bool:
    """False only for notes in plain text that speak of no rejection."""
    is_notes = path.suffix.lower() in ("", ".txt") and path.is_file()
    return not is_notes or any(word.startswith("reject") for word in opening_words(path))


def _judge_unread(path: Path) -> Finding:
    """A workbook stops the call, unless it was saved as text after its last change."""
    if SPREADSHEET.fullmatch(path.name):
        saved = (
            other.lstat().st_mtime >= path.lstat().st_mtime
            for other in path.parent.iterdir()
            if split_name(other)[0] == split_name(path)[0] and _has_header(other)
        )
        if not any(saved):
            raise UsageError(
                f"A review cannot be read. {path.name} is a workbook. Save it as "
                f"{split_name(path)[0]}.tsv or .csv beside it, or move it out of {path.parent}."
            )
    message = (
        f"{path.name} is not read as a review. A review is a .tsv, .csv or .txt table with the "
        "columns participant_id, scan and decision."
    )
    return Finding("warn", "review", message)


def _label_of(participant: str, scan: str, known: Sequence[str]) -> str:
    """Spreadsheets drop the zeros of `01`, and people change a name's case."""
    label = re.sub("(?i)^sub-", "", participant)
    candidates = [*re.findall(r"^sub-([^_]+)", scan), *known]
    alike = [own for own in candidates if own.lstrip("0").lower() == label.lstrip("0").lower()]
    return alike[0] if len(set(alike)) == 1 else label


def _as_recorded(scan: str) -> str:
    """Without a page's number and capitals, or a file's ending. Labels keep their case."""
    scan = re.sub(r"^#\d+\s+|_(bold|cbv)(\.nii(\.gz)?)?$", "", scan)
    words = r"(?i)(^|[_ ])([a-z]+-|anatomy( of(?= ))?\b)"
    return re.sub(words, lambda found: found[0].lower(), scan)


def _rows(
    path: Path, output_dir: Path, findings: list[Finding]
) -> Iterator[tuple[str, str, str, str]]:
    try:
        table = read_table(path, "participant_id")
    except InputError as error:
        raise UsageError(f"A review cannot be read. {error}") from error
    findings += table.findings
    if lacking := [name for name in ("scan", "decision") if name not in table.columns]:
        raise UsageError(f"The review {path.name} has no column named {lacking[0]}. Add one.")
    folder = output_dir.name
    if folder.startswith("site-") and (
        others := set(table.columns.get("site", ())) - {None, folder}
    ):
        raise UsageError(f"{path} is a review of {others.pop()}. Move it into that site's folder.")
    columns = (
        [cell or "" for cell in table.columns.get(name, [None] * len(table.lines))]
        for name in ("participant_id", "scan", "decision", "note")
    )
    known = subject_labels(output_dir) if output_dir.is_dir() else []
    for line, participant, scan, decision, note in zip(table.lines, *columns, strict=True):
        if not (participant and scan) or decision.lower() not in _DECISIONS:
            raise UsageError(
                f"Line {line} of {path.name} needs a participant_id, a scan, and accept, reject "
                "or n/a as its decision."
            )
        scan = _as_recorded(scan)
        label = _label_of(participant.removeprefix(f"{folder}/"), scan, known)
        if scan.startswith("sub-") and re.split("[_ ]", scan)[0].lower() != f"sub-{label.lower()}":
            raise UsageError(
                f"Line {line} of {path.name} gives {scan} as a scan of sub-{label}. Mend the one "
                "that is wrong."
            )
        scan = re.sub(r"^sub-\S+ (?=anatomy)", "", scan)  # as the group's page lists it
        if not scan.startswith(("sub-", "anatomy")):  # as the report shortens it
            scan = f"sub-{label}_{scan}"
        yield label, scan, _DECISIONS[decision.lower()], re.sub(r"^'(?=[=+\-@])", "", note)
