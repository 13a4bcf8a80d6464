"""`--session-model`: the columns of an animal's sessions and runs, tested on any kind of result."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from macaqueprep.analysis.design_columns import (
    Effect,
    UnfitDesign,
    judge_lengths,
    judge_motion,
    named_effects,
)
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import fixed_effects, mixed_effects, mixed_effects_words
from macaqueprep.analysis.seeds import Seed, resolve_seeds
from macaqueprep.analysis.session_design import SessionDesign, session_design
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.task.gain import session_gains
from macaqueprep.analysis.thresholds import corrected_p_values
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.dataset.scans import entities_of
from macaqueprep.dataset.session_columns import with_values
from macaqueprep.derivatives.statistics import (
    estimate_columns,
    write_connection_tests,
    write_statistic_map,
)
from macaqueprep.derivatives.writer import Sidecar, atlas_entities
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.models.kind import MapMeasure, PairMeasure, RunSet
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.records.details import (
    RESTING_MAPS,
    SEPARATING_ENTITIES,
    ResultDetails,
    SessionModel,
    TableTestEntry,
)
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.records.names import from_entities
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.expressions import parse_localiser, parse_terms
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.large_arrays import listed
from macaqueprep.templates.model import Template

_WHOLE_BRAIN = "brain"


def asked_model(settings: Settings) -> SessionModel | None:
    if not settings.session_model:
        return None
    region = settings.gain_region or (_WHOLE_BRAIN if settings.gain_contrast else "")
    return SessionModel(settings.session_model.strip(), region, settings.gain_contrast or "")


def design_of(model: SessionModel, runs: Collection[str]) -> tuple[list[str], SessionDesign]:
    """Those of the runs that have every column, and their design. Raises `UnfitDesign`."""
    if model.why_unread:
        raise UnfitDesign(model.why_unread)
    known = [run for run in runs if run in model.values]
    design = session_design(
        parse_terms(model.formula, "--session-model"),
        [entities_of(run).get("ses") for run in known],
        [model.values[run] for run in known],
    )
    if lacking := [run for run in runs if run not in known]:
        message = f"These lack a column of the session model, and are left out: {some_of(lacking)}."
        design.findings.append(Finding("warn", "model", message))
    return known, design


def gain_seed(region: str | None, template: Template) -> Seed | None:
    """None for the whole brain. Raises `UsageError`."""
    if not region or region.lower() == _WHOLE_BRAIN:
        return None
    try:
        return resolve_seeds([f"gain={region}"], template)[-1]
    except UsageError as error:
        raise UsageError(str(error).replace("--seed", "--gain-region")) from error


def fit_session_model(
    out: Output[ResultDetails],
    stored: Deferred[RunSet[Any]],
    kind_name: str,
    request: object,
    model: SessionModel,
    is_localiser: bool,
) -> None:
    """A localiser often has a day of its own, so it is no fault if it cannot answer the model."""
    run_set, kind = stored.load(), model_kinds()[kind_name]
    assert kind.measures
    tests = _Tests(out, run_set, model)
    try:
        design_of(model, [run.name for run in run_set.runs])
        if model.gain_region and kind.gain_reference:
            tests.measure_gains(kind.gain_reference(run_set, request, model.gain_contrast))
    except UnfitDesign as error:
        message = f"The session model is not fitted. {error}"
        out.findings.append(Finding("note" if is_localiser else "warn", "model", message))
        return
    if not kind.gain_reference:  # a task's model has its own guards against motion
        runs = [run for run in run_set.runs if run.name in model.values]
        rows = [model.values[run.name] for run in runs]
        out.findings += judge_motion(rows, [run.motion_mm for run in runs])
        if kind_name == RESTING_MAPS:
            out.findings += judge_lengths(rows, [run.n_kept for run in runs])
    with out.progress.step("session model"):
        for measure in kind.measures(run_set, request):
            if isinstance(measure, MapMeasure):
                tests.of_maps(measure)
            else:
                tests.of_pairs(measure)
    out.details.alpha = run_set.inference.alpha
    out.methods.append(
        f"The model {model.formula} was fitted within each animal by mixed effects, with sessions "
        "as the units. What changed within a day was compared within that day."
    )
    if run_set.inference.correction == "cluster":
        message = "The session model's maps have the false discovery rate in place of clusters."
        out.findings.append(Finding("note", "model", message))


@dataclass(frozen=True, eq=False)
class _Tests:
    """Writes the tests of one result, and adds them to its record."""

    out: Output[ResultDetails]
    run_set: RunSet[Any]
    model: SessionModel
    gains: dict[str, float] = field(default_factory=dict)  # by run

    def measure_gains(self, reference: Mapping[str, Estimate]) -> None:
        """Raises `UnfitDesign`."""
        mask, atlases = self.run_set.mask, self.run_set.analysis.atlases
        sessions = {
            r.name: r.session or "" for r in self.run_set.runs if r.name in self.model.values
        }
        days = {}
        for label in dict.fromkeys(sessions.values()):
            if not (own := [reference[n] for n in reference if sessions.get(n) == label]):
                raise UnfitDesign(f"No run of ses-{label} has the contrast that gives the gain.")
            days[label] = fixed_effects(own)
        is_reference = np.ones(mask.data.sum(), bool)
        if seed := gain_seed(self.model.gain_region, atlases.template):
            shares = seed.weights(mask, atlases.sided(mask.grid))
            is_reference = shares[mask.data.ravel()] > shares.max() / 2
        gains = session_gains(days, is_reference)
        self.gains.update({run: gains[label] for run, label in sessions.items()})
        self.out.details.gains = {label: round(gain, 3) for label, gain in gains.items()}
        self.out.methods.append(
            "Each session's effects were first divided by its gain: its response to "
            f"{self.model.gain_contrast or 'all conditions'} in "
            f"{seed.describe() if seed else 'the brain'}, over that of the mean session."
        )

    def of_maps(self, measure: MapMeasure) -> None:
        if not (
            found := self._design(
                measure.label, [n for n in measure.voxels if n in measure.regions]
            )
        ):
            return
        runs, design = found
        mask, analysis, details = self.run_set.mask, self.run_set.analysis, self.out.details
        chosen = analysis.atlases.chosen(mask.grid)
        maker = MapMaker(mask, analysis.atlases.sided(mask.grid), chosen, self.run_set.inference)
        parts = [
            (listed(own[run].scaled(1 / self.gains.get(run, 1)) for run in runs), neighbourhoods)
            for own, neighbourhoods in (
                (measure.voxels, Neighbourhoods.around(mask_points_mm(mask))),
                (measure.regions, chosen.neighbourhoods),
            )
        ]
        common = {"Contrast": measure.what, **self._sidecar(), **analysis.sidecar}
        for is_test in (True, False):
            results = (design.tests(*p) if is_test else self._levels(runs, *p) for p in parts)
            for (effect, voxels, words), (_, regions, _) in zip(*results, strict=True):
                if np.isnan(voxels.effect).all():
                    continue
                meaning = "The change for each unit of the Term, or between its levels"
                meanings = {
                    "effect": f"{meaning if is_test else 'The mean of the runs that have the Term'}"
                    f", in {measure.units}.",
                    "variance": "The variance of the effect.",
                }
                entry = write_statistic_map(
                    self.run_set.writer(self.out),
                    measure.label,
                    f"{analysis.space.entities}{measure.entities}term-{effect.label}_",
                    maker.contrast(voxels, regions),
                    {**common, "Term": effect.words, "Model": words},
                    meanings,
                )
                if is_test:
                    entry = replace(
                        entry, term=effect.words, units=measure.units, model_words=words
                    )
                    details.model_maps = [*details.model_maps, entry]

    def of_pairs(self, measure: PairMeasure) -> None:
        title = f"Connections of {measure.level.title}"
        if len(measure.regions) < 2 or not (found := self._design(title, measure.pairs)):
            return
        runs, design = found
        units = [measure.pairs[run] for run in runs]
        alike = Neighbourhoods.of_zones(np.zeros(len(units[0].effect)))
        levels = {
            f"r_{effect.label}": (effect.words, np.tanh(mean.effect))
            for effect, mean, _ in self._levels(runs, units, alike)
        }
        tables = []
        for effect, estimate, _ in design.tests(units, alike):
            columns = estimate_columns(estimate)
            columns["p_corrected"] = corrected_p_values(
                columns["p"], self.run_set.inference.correction
            )
            columns |= {name: r for name, (_, r) in levels.items()}
            tables.append(measure.heads.assign(term=effect.words, **columns))
        name = f"{atlas_entities(measure.level)}_desc-model_connections"
        table = pd.concat(tables).dropna(subset="effect")
        words = {column: own for column, (own, _) in levels.items()}
        write_connection_tests(self.run_set.writer(self.out), name, table, words, self._sidecar())
        details = self.out.details
        details.model_tables = [*details.model_tables, TableTestEntry(title, name)]

    def _levels(
        self, runs: Sequence[str], units: Sequence[Estimate], neighbourhoods: Neighbourhoods
    ) -> Iterator[tuple[Effect, Estimate, str]]:
        """The mean of the runs of each level or cell, whatever their other columns."""
        terms = parse_terms(self.model.formula)
        members: dict[str, list[int]] = {}
        for place, run in enumerate(runs):
            values = self.model.values[run]
            for term in terms:
                if all(isinstance(values[column], str) for column in term):
                    words = " ".join(f"{column} {values[column]}" for column in term)
                    members.setdefault(words, []).append(place)
        for effect, places in zip(named_effects(members).values(), members.values(), strict=True):
            sessions = [entities_of(runs[n]).get("ses") for n in places]
            combined = mixed_effects([units[n] for n in places], neighbourhoods, sessions)
            yield effect, combined.estimate, mixed_effects_words(sessions)

    def _design(self, what: str, runs: Collection[str]) -> tuple[list[str], SessionDesign] | None:
        try:
            found = design_of(self.model, runs)
            findings = found[1].findings
        except UnfitDesign as error:
            message = f"The session model is not fitted to {what}. {error}"
            found, findings = None, [Finding("warn", "model", message)]
        self.out.findings += [own for own in findings if own not in self.out.findings]
        return found

    def _sidecar(self) -> Sidecar:
        gains = self.out.details.gains
        return {"SessionModel": self.model.formula, **({"SessionGains": gains} if gains else {})}


def foreseen_tests(
    settings: Settings,
    label: str,
    runs: Sequence[str],
    sessions: Sequence[str],
) -> dict[str, SessionDesign | UnfitDesign]:
    """Before any work: for each task of one animal, and for the anatomies of its `sessions`, the
    design or why there is none.
    """
    model = asked_model(settings)
    tasks: dict[str, list[str]] = {}
    for run in runs if model else ():
        entities = {k: v for k, v in entities_of(run).items() if k in SEPARATING_ENTITIES}
        tasks.setdefault(from_entities({"sub": label, **entities}), []).append(run)
    if model and len(sessions) > 1:
        tasks[f"the anatomies of sub-{label}"] = [f"sub-{label}_ses-{own}" for own in sessions]
    localisers = {parse_localiser(text)[0] for text in settings.localiser}
    designs: dict[str, SessionDesign | UnfitDesign] = {}
    for name, own in tasks.items():
        assert model
        try:
            designs[name] = design_of(with_values(model, settings.bids_dir, label, own), own)[1]
        except UnfitDesign as error:
            if len(tasks) == 1 or entities_of(own[0]).get("task") not in {*localisers, None}:
                designs[name] = error
    return designs
