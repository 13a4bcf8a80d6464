"""The user's decisions on scans, as the reports export them: `sub-X_review.tsv`."""

import re
from collections.abc import Iterator
from pathlib import Path

from macaqueprep.dataset.choosing import output_sites
from macaqueprep.dataset.tables import read_table
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.details import Judgement, Review
from macaqueprep.records.findings import Finding

_NAME = re.compile(r"([^.].*[_ -])?review.*\.tsv", re.I)  # a browser may add " (1)"
_DECISIONS = {
    "": "",
    **{f"{word}{end}": word for word in ("accept", "reject") for end in ("", "ed")},
}


def read_reviews(output_dir: Path, findings: list[Finding] | None = None) -> dict[str, Review]:
    """By participant label. A file that cannot be read stops the call, or a bad run would stay.

    Doubts about a file that could be read are added to `findings`.
    """
    paths = sorted(p for p in output_dir.glob("*.[tT][sS][vV]") if _NAME.fullmatch(p.name))
    if paths and output_sites(output_dir):
        raise UsageError(f"Move {paths[0]} into its site's folder, beside the animal's report.")
    reviews: dict[str, dict[str, Judgement]] = {}
    deciders: dict[tuple[str, str], tuple[str, Path]] = {}
    for path in sorted(paths, key=lambda path: path.lstat().st_mtime):  # the latest note stands
        for label, scan, decision, note in _rows(path, [] if findings is None else findings):
            earlier, other = deciders.setdefault((label, scan), (decision, path))
            if (earlier == "reject") != (decision == "reject"):
                raise UsageError(
                    f"{other.name} and {path.name} disagree on rejecting {scan} of sub-{label}. "
                    "Remove the one that is outdated."
                )
            if decision or note:
                reviews.setdefault(label, {})[scan] = Judgement(decision, note)
    return dict(reviews)


def _rows(path: Path, findings: list[Finding]) -> Iterator[tuple[str, str, str, str]]:
    try:
        table = read_table(path, "participant_id")
    except InputError as error:
        raise UsageError(f"A review cannot be read. {error}") from error
    findings += table.findings
    if lacking := [name for name in ("scan", "decision") if name not in table.columns]:
        raise UsageError(f"The review {path.name} has no column named {lacking[0]}. Add one.")
    folder = path.parent.name
    if folder.startswith("site-") and (
        others := set(table.columns.get("site", ())) - {None, folder}
    ):
        raise UsageError(f"{path} is a review of {others.pop()}. Move it into that site's folder.")
    columns = (
        [cell or "" for cell in table.columns.get(name, [None] * len(table.lines))]
        for name in ("participant_id", "scan", "decision", "note")
    )
    for line, participant, scan, decision, note in zip(table.lines, *columns, strict=True):
        if not (participant and scan) or decision.lower() not in _DECISIONS:
            raise UsageError(
                f"Line {line} of {path.name} needs a participant_id, a scan, and accept, reject "
                "or n/a as its decision."
            )
        label = participant.removeprefix("sub-")
        scan = re.sub(r"_(bold|cbv)(\.nii(\.gz)?)?$", "", scan)
        if not scan.startswith(("sub-", "anatomy")):  # as the report shortens it
            scan = f"sub-{label}_{scan}"
        yield label, scan, _DECISIONS[decision.lower()], re.sub(r"^'(?=[=+\-@])", "", note)
