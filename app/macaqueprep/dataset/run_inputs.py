"""Everything about a run that can be learnt and checked without reading its frames."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.acquisition import (
    LEAST_FRAMES,
    Acquisition,
    other_component,
    read_acquisition,
)
from macaqueprep.dataset.behaviour import Behaviour, read_behaviour
from macaqueprep.dataset.field_sources import FieldScans, FieldSource, find_field_source
from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.manual_files import starting_transform
from macaqueprep.dataset.response_sign import Response, choose_response
from macaqueprep.dataset.scans import Run
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.nifti import Header


class NotARun(InputError):
    """A reference, an aborted run or a phase series. It is skipped, and fails nothing."""


@dataclass(frozen=True, eq=False)
class RunInputs:
    run: Run
    headers: tuple[Header, ...]  # one for each echo, the shortest first
    echo_times_s: tuple[float | None, ...]
    acquisition: Acquisition
    field_source: FieldSource | None
    start: np.ndarray | None
    response: Response
    behaviour: Behaviour
    findings: tuple[Finding, ...]
    has_unusable_field_map: bool = False

    @property
    def header(self) -> Header:
        return self.headers[0]

    @property
    def length_s(self) -> float:
        return self.header.n_frames * self.acquisition.repetition_time_s

    @property
    def is_mion(self) -> bool:
        return self.response.is_mion


def inspect_run(run: Run, field_scans: FieldScans, settings: Settings) -> RunInputs:
    with_slice_timing = "slicetiming" not in settings.ignore
    headers = [read_scan_header(scan) for scan in run.echoes]
    _check_length(headers[0], settings.dummy_scans or 0)
    for scan in run.echoes:
        if reason := other_component(scan):
            raise NotARun(
                f"{scan.path.name} is skipped: {reason}. Name it with part-phase, part-real or "
                "part-imag, and give the magnitude image as the run."
            )
    echoes = [
        (h, read_acquisition(s, h, with_slice_timing))
        for s, h in zip(run.echoes, headers, strict=True)
    ]
    echoes.sort(key=lambda echo: echo[1].echo_time_s or 0)
    header, acquisition = echoes[0]
    echo_times_s = tuple(echo.echo_time_s for _, echo in echoes)
    if len(echoes) > 1:
        _check_echoes(run, headers, echo_times_s)
    findings = [*run.findings, *header.findings, *acquisition.findings]
    source = None
    problems: list[Finding] = []
    if "fieldmaps" not in settings.ignore:
        source, problems = find_field_source(run, field_scans, acquisition.phase_encoding)
        findings += problems
    response = choose_response(run.echoes[0], acquisition, settings.contrast_agent)
    findings += response.findings
    tr_s = acquisition.repetition_time_s
    behaviour = read_behaviour(run.echoes[0], header.n_frames, tr_s, settings)
    findings += behaviour.findings
    return RunInputs(
        run=run,
        headers=tuple(header for header, _ in echoes),
        echo_times_s=echo_times_s,
        acquisition=acquisition,
        field_source=source,
        start=starting_transform(settings.coreg_init, run),
        response=response,
        behaviour=behaviour,
        findings=tuple(findings),
        has_unusable_field_map=bool(problems),
    )


def _check_length(header: Header, n_dummy_scans: int) -> None:
    n_usable = header.n_frames - n_dummy_scans
    if n_usable < LEAST_FRAMES:
        after = " after --dummy-scans" if n_dummy_scans else ""
        raise NotARun(
            f"{header.path.name} is skipped: it has {max(n_usable, 0)} "
            f"frame(s){after}, and a run needs "
            f"{LEAST_FRAMES}. If it is a reference or an aborted run, rename or remove it."
        )


def _check_echoes(run: Run, headers: list[Header], echo_times_s: tuple[float | None, ...]) -> None:
    first = headers[0]
    if not all(h.grid.matches(first.grid) and h.n_frames == first.n_frames for h in headers):
        raise InputError(f"The echoes of {run.stem} differ in grid or length. Convert them again.")
    if None in echo_times_s or len(set(echo_times_s)) < len(headers):
        raise InputError(
            f"Each echo of {run.stem} needs its own EchoTime, in seconds, in its sidecar."
        )
