"""Which scans measure the static field for a run, by `B0FieldSource`, `IntendedFor` or name.

Of several, the one that is nearest to the run in shim and in time is taken.
"""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from macaqueprep.dataset.acquisition import estimated_readout_time_s, read_phase_encoding
from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.scans import Run, Scan
from macaqueprep.dataset.sidecars import as_number, as_numbers, read_metadata, says_radians
from macaqueprep.dataset.tables import read_table
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.phase_encoding import PhaseEncoding

_DAY_S = 86_400

_HERTZ_PER_UNIT = {"hz": 1.0, "hertz": 1.0, "rad/s": 1 / 6.283185307, "t": 42.576e6}
_EPI_SUFFIXES = ("epi", "sbref", "bold", "cbv")
_REVERSED = re.compile(r"rev(erse[d]?)?(pol(arity)?|pe|phase)|^rev(erse[d]?)?$", re.I)
_MOST_RIVALS = 2
_KINDS = {"phasediff": "phase difference", "phase1": "two phases", "fieldmap": "direct field map"}


@dataclass(frozen=True)
class Circumstances:
    """None is unknown."""

    session: str | None
    shim: tuple[float, ...] | None
    date_time_s: float | None
    time_of_day_s: float | None
    series_number: float | None

    def shares_shim(self, other: "Circumstances") -> bool | None:
        return self.shim == other.shim if self.shim and other.shim else None

    def by_nearness(self, others: Sequence["Circumstances"]) -> list[int]:
        """Their indices, from the nearest in shim and then in time. Equals keep their order."""
        return sorted(range(len(others)), key=lambda index: self._distance(others[index]))

    def _distance(self, other: "Circumstances") -> tuple[float, ...]:
        shares_shim = self.shares_shim(other)
        clock_s = _gap(self.time_of_day_s, other.time_of_day_s)
        if math.isfinite(clock_s):
            clock_s = min(clock_s, _DAY_S - clock_s)  # a session may pass midnight
        return (
            shares_shim is False,
            self.session != other.session,
            shares_shim is None,
            _gap(self.date_time_s, other.date_time_s),
            clock_s,
            _gap(self.series_number, other.series_number),
        )


def _gap(first: float | None, second: float | None) -> float:
    return math.inf if first is None or second is None else abs(first - second)


def _read_listed_times(session_folder: Path) -> dict[str, str | None]:
    """The `acq_time` of each file name in a session's `_scans.tsv`."""
    times: dict[str, str | None] = {}
    for path in sorted(session_folder.glob("sub-*_scans.tsv")):
        with suppress(InputError, KeyError):  # the sidecars' times then decide
            columns = read_table(path, "filename").columns
            for name, time in zip(columns["filename"], columns["acq_time"], strict=True):
                times.setdefault((name or "").replace("\\", "/").split("/")[-1], time)
    return times


def _date_time_s(value: Any) -> float | None:
    try:
        moment = datetime.fromisoformat(str(value).strip())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _time_of_day_s(value: Any) -> float | None:
    """dcm2niix has written `9:5:3.25` as well as `09:05:03.250000`."""
    parts = as_numbers(str(value).split(":"))
    if parts is None or len(parts) not in (2, 3):
        return None
    return sum(part * unit_s for part, unit_s in zip(parts, (3600, 60, 1), strict=False))


@dataclass(frozen=True)
class FieldSource:
    kind: str
    scans: tuple[Scan, ...]  # a reverse pair with one scan has the run as its other half
    magnitude: Scan | None = None
    echo_gap_s: float = 0.0
    says_radians: bool = False
    hertz_per_unit: float = 1.0
    encodings: tuple[PhaseEncoding, ...] = ()  # of a reverse pair's scans
    estimated_readout_time_s: float | None = None  # of the run, if its sidecar has no true one
    may_be_of_another_shim: bool = False
    rivals: tuple["FieldSource", ...] = ()  # the next nearest, if no ShimSetting decides

    def describe(self) -> str:
        return f"{self.kind} ({', '.join(scan.path.name for scan in self.scans)})"


class FieldScans:
    """One animal's scans that could measure a field, read and sorted once for all its runs."""

    def __init__(self, scans: Iterable[Scan]) -> None:
        self.metadata: dict[Scan, dict[str, Any]] = {}
        self.faults: dict[str | None, list[Finding]] = defaultdict(list)  # by session
        for scan in scans:
            try:
                self.metadata[scan] = read_metadata(scan)
            except InputError as error:
                if "/fmap/" in scan.relative_path:
                    self.faults[scan.session].append(_unused(str(error)))
        self._scans = list(self.metadata)
        self._places: dict[Hashable, list[int]] = defaultdict(list)
        for place, (scan, fields) in enumerate(self.metadata.items()):
            names = _as_list(fields.get("B0FieldIdentifier"))
            for key in (
                ("stem", scan.stem),
                ("side", scan.session, scan.suffix, _is_reversed(scan)),
                *(("target", name) for name in _targets(fields)),
                *(("identifier", name) for name in names),
                *(("identifier", name, scan.session) for name in names),
            ):
                self._places[key].append(place)
        self._listed_times = cache(_read_listed_times)
        self.circumstances = cache(self._read_circumstances)
        self.phase_encoding = cache(self._read_phase_encoding)

    def meant_for(self, run: Run, identifiers: Sequence[str]) -> list[Scan]:
        """By `B0FieldSource`, or else by `IntendedFor`, or else by name."""
        # Labs reuse one identifier in every session, and mean that session's scans by it.
        for where in ([run.session], []):
            named = self._having(*(("identifier", name, *where) for name in identifiers))
            if others := [scan for scan in named if scan not in run.echoes]:
                return others
        targets = (("target", f"{echo.stem}_{echo.suffix}") for echo in run.echoes)
        return self._having(*targets) or self._reversed_runs(run.echoes[0])

    def of_stem(self, stem: str) -> list[Scan]:
        return self._having(("stem", stem))

    @cached_property
    def loose(self) -> dict[str | None, Scan]:
        """Each session's first field map that is assigned to no run."""
        named = {n for own in self.metadata.values() for n in _as_list(own.get("B0FieldSource"))}
        present = {f"{scan.stem}_{scan.suffix}" for scan in self._scans}

        def assigns(fields: dict[str, Any]) -> bool:
            return bool(named & set(_as_list(fields.get("B0FieldIdentifier")))) or any(
                name in present or not name.endswith(("_bold", "_cbv")) for name in _targets(fields)
            )

        return {
            scan.session: scan
            for scan in reversed(self._scans)
            if scan.suffix in (*_KINDS, "epi")
            and not any(assigns(self.metadata[own]) for own in self.of_stem(scan.stem))
        }

    def _reversed_runs(self, own: Scan) -> list[Scan]:
        """PRIME-DE keeps reverse phase encoding in func/, as `acq-RevPol`, and does not assign it.

        Each side of such a pair serves the other. Those most like the run by name come first.
        """
        others = self._having(("side", own.session, own.suffix, not _is_reversed(own)))
        return sorted(others, key=lambda scan: -len(scan.entities.items() & own.entities.items()))

    def _having(self, *keys: Hashable) -> list[Scan]:
        return [self._scans[n] for n in sorted({n for key in keys for n in self._places[key]})]

    def _read_circumstances(self, scan: Scan) -> Circumstances:
        metadata, listed_times = read_metadata(scan), self._listed_times(scan.path.parents[1])
        date_time_s = _date_time_s(metadata.get("AcquisitionDateTime"))
        listed_s = _date_time_s(listed_times.get(scan.path.name))
        return Circumstances(
            session=scan.session,
            shim=as_numbers(metadata.get("ShimSetting")),
            date_time_s=listed_s if date_time_s is None else date_time_s,
            time_of_day_s=_time_of_day_s(metadata.get("AcquisitionTime")),
            series_number=as_number(metadata.get("SeriesNumber")),
        )

    def _read_phase_encoding(self, scan: Scan) -> PhaseEncoding:
        return read_phase_encoding(self.metadata[scan], read_scan_header(scan).grid)


def find_field_source(
    run: Run, scans: FieldScans, encoding: PhaseEncoding
) -> tuple[FieldSource | None, list[Finding]]:
    """A field map that is meant for the run and cannot be used is a warning, never an error."""
    findings = list(scans.faults[run.session])
    wanted = _as_list(read_metadata(run.echoes[0]).get("B0FieldSource"))
    if chosen := scans.meant_for(run, wanted):
        own = scans.circumstances(run.echoes[0])
        try:
            source = _best_source(own, chosen, scans, encoding)
            if encoding.readout_time_s is None and not source.encodings:
                source = replace(source, estimated_readout_time_s=_estimate_s(run, encoding))
            if encoding.readout_time_s is None:
                source = replace(source, rivals=tuple(s for s in source.rivals if s.encodings))
        except InputError as error:
            return None, [*findings, _unused(str(error))]
        if doubt := _shim_doubt(own, scans.circumstances(source.scans[-1])):
            source = replace(source, may_be_of_another_shim=True)
            message = (
                f"The {source.describe()} {doubt} It is applied only if it clearly helps, and "
                "then leaves some distortion. Assign a map of the run's own shim if there is one."
            )
            findings.append(Finding("warn", "distortion", message))
        if source.estimated_readout_time_s:
            message = (
                "The field map is scaled by dcm2niix's estimated readout time, "
                f"{source.estimated_readout_time_s:.3g} s, which can be off. The run can show "
                "only a gross error, so give TotalReadoutTime if you know it."
            )
            findings.append(Finding("warn", "distortion", message))
        return source, findings
    if wanted:
        findings.append(
            _unused(f"No scan has the B0FieldIdentifier {wanted[0]!r} that the run names.")
        )
    elif loose := scans.loose.get(run.session):
        findings.append(_unused(f"{loose.path.name} is assigned to no run. Check its IntendedFor."))
    return None, findings


def _shim_doubt(run: Circumstances, field: Circumstances) -> str | None:
    if run.shares_shim(field) is False:
        return "has another ShimSetting than the run."
    if field.session != run.session:
        return "is from another session. Its shim may differ."
    return None


def _estimate_s(run: Run, encoding: PhaseEncoding) -> float:
    scan = run.echoes[0]
    assert encoding.axis is not None
    grid = read_scan_header(scan).grid
    if estimate_s := estimated_readout_time_s(read_metadata(scan), grid, encoding.axis):
        return estimate_s
    raise InputError("The run's sidecar needs TotalReadoutTime or EffectiveEchoSpacing.")


def _unused(reason: str) -> Finding:
    return Finding("warn", "distortion", f"A field map is not used. {reason}")


def _as_list(value: Any) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value]) if item]


def _targets(fields: dict[str, Any]) -> set[str]:
    # A file's name is unique in its subject, so the many ways of writing its folder do not matter.
    return {
        target.replace("\\", "/").split("/")[-1].split(".")[0]
        for target in _as_list(fields.get("IntendedFor"))
    }


def _is_reversed(scan: Scan) -> bool:
    return any(_REVERSED.search(scan.entities.get(key, "")) for key in ("acq", "dir"))


def _best_source(
    run: Circumstances, chosen: Sequence[Scan], scans: FieldScans, encoding: PhaseEncoding
) -> FieldSource:
    """The usable one that is nearest to the run in shim, and then in time.

    Among equals, a reverse pair comes first, and then the order of `chosen` decides.
    """
    if encoding.sign is None:
        raise InputError("The run's sidecar needs PhaseEncodingDirection, with its sign.")
    epis = {s: scans.circumstances(s) for s in chosen if s.suffix in _EPI_SUFFIXES}
    sources, errors = [], []
    for stem in dict.fromkeys(scan.stem for scan in chosen if scan not in epis):
        try:
            sources.append(_field_map(scans.of_stem(stem), scans.metadata))
        except InputError as error:
            errors.append(error)
    try:
        sources = [*_reverse_pairs(epis, scans, encoding), *sources]
    except InputError as error:
        errors.append(error)
    if not sources:
        raise errors[0]
    taken = [scans.circumstances(source.scans[-1]) for source in sources]
    first, *others = run.by_nearness(taken)
    if run.shares_shim(taken[first]) is not None:
        return sources[first]
    rivals = [sources[n] for n in others if run.shares_shim(taken[n]) is None]
    return replace(sources[first], rivals=tuple(rivals[:_MOST_RIVALS]))


def _field_map(images: Sequence[Scan], metadata: dict[Scan, dict[str, Any]]) -> FieldSource:
    group = {scan.suffix: scan for scan in images}
    magnitude = next(
        (group[n] for n in ("magnitude", "magnitude1", "magnitude2") if n in group), None
    )
    if "phasediff" in group:
        scan = group["phasediff"]
        if factor := _hertz_per_unit(metadata[scan]):  # Philips divides by the echo gap itself
            return FieldSource(_KINDS["phasediff"], (scan,), magnitude, hertz_per_unit=factor)
        gap_s = _echo_gap_s(scan, metadata[scan].get("EchoTime1"), metadata[scan].get("EchoTime2"))
        return FieldSource(
            _KINDS["phasediff"], (scan,), magnitude, gap_s, says_radians(metadata[scan])
        )
    if "phase1" in group and "phase2" in group:
        scans = group["phase1"], group["phase2"]
        gap_s = _echo_gap_s(scans[0], *(metadata[scan].get("EchoTime") for scan in scans))
        return FieldSource(
            _KINDS["phase1"], scans, magnitude, gap_s, says_radians(metadata[scans[0]])
        )
    if "fieldmap" not in group:
        raise InputError(
            f"{next(iter(group.values())).path.name} lacks the phase images that belong to it."
        )
    scan = group["fieldmap"]
    factor = _hertz_per_unit(metadata[scan])
    if factor is None:
        raise InputError(f"The sidecar of {scan.path.name} needs Units: Hz, rad/s or T.")
    return FieldSource(_KINDS["fieldmap"], (scan,), magnitude, hertz_per_unit=factor)


def _hertz_per_unit(fields: dict[str, Any]) -> float | None:
    return _HERTZ_PER_UNIT.get(str(fields.get("Units")).strip().lower())


def _echo_gap_s(scan: Scan, first: Any, second: Any) -> float:
    first_s, second_s = as_number(first), as_number(second)
    if first_s is None or second_s is None or not 1e-4 < abs(second_s - first_s) < 0.05:
        raise InputError(f"{scan.path.name} needs its two echo times, in seconds.")
    return second_s - first_s


def _reverse_pairs(
    taken: dict[Scan, Circumstances], scans: FieldScans, run_encoding: PhaseEncoding
) -> list[FieldSource]:
    """One for each scan whose direction is the reverse of the run's. That scan comes last in it."""
    in_order = sorted(taken, key=lambda scan: _EPI_SUFFIXES.index(scan.suffix))
    encodings = {scan: scans.phase_encoding(scan) for scan in in_order}
    along = [s for s, found in encodings.items() if found.axis == run_encoding.axis and found.sign]
    same = [s for s in along if encodings[s].sign == run_encoding.sign and s.suffix == "epi"]
    opposite = [scan for scan in along if encodings[scan].sign != run_encoding.sign]
    if taken and not opposite:
        raise InputError(
            f"No PhaseEncodingDirection among {', '.join(s.path.name for s in taken)} "
            "is the reverse of the run's."
        )
    pairs = []
    for scan in opposite:
        # Two scans of one kind and one shim match best. Otherwise the run is the other half.
        partners = [s for s in same if taken[scan].shares_shim(taken[s]) is not False]
        partners.sort(key=lambda s: -len(s.entities.items() & scan.entities.items()))
        pair: tuple[Scan, ...] = (scan,)
        if partners and scan.suffix == "epi":
            pair = (partners[taken[scan].by_nearness([taken[s] for s in partners])[0]], scan)
        pairs.append(FieldSource("reverse pair", pair, encodings=tuple(encodings[s] for s in pair)))
    return pairs
