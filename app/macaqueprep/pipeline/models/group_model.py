"""`--group-model`: its columns for the animals of a cohort, and whether they can answer it."""

import statistics
from collections.abc import Iterator

from macaqueprep.analysis.design_columns import UnfitDesign, judge_lengths, judge_motion
from macaqueprep.analysis.group_design import SITE, GroupDesign, GroupModel, Value, Visit
from macaqueprep.analysis.influence import heaviest_animal
from macaqueprep.dataset.group_columns import ListedAnimal, read_group_column
from macaqueprep.dataset.model_columns import NoColumn
from macaqueprep.errors import InputError, UsageError
from macaqueprep.pipeline.models.cohort import Cohort, sessions_of, site_of, visit_of
from macaqueprep.records.details import RESTING_MAPS
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import animal_name
from macaqueprep.settings.expressions import parse_terms
from macaqueprep.settings.flags import Settings

_BRAIN_SIZES = ("brain_volume", "brain_volume_ml", "brain_size")


def read_group_model(
    settings: Settings, cohort: Cohort, findings: list[Finding]
) -> GroupModel | None:
    """Raises `UsageError` if even all included animals could not answer it.

    One of several sites may be too small for it. Those together always have one, if only of site.
    """
    if not (settings.group_model or cohort.sites):
        return None
    doubts: list[Finding] = []
    try:
        model = _read(settings, cohort, doubts)
        doubts += _judge(model, cohort) if model.terms else ()
    except InputError as error:
        if not cohort.is_one_of_sites:
            raise UsageError(f"--group-model is refused. {error}") from error
        message = f"The group model is not fitted to this site by itself. {error}"
        findings.append(Finding("note", "model", message))
        return None
    findings += doubts
    return model if model.terms or cohort.sites else None


def all_visits(cohort: Cohort) -> list[Visit]:
    return [Visit(own.label, (session,)) for own in cohort.included for session in sessions_of(own)]


def _read(settings: Settings, cohort: Cohort, findings: list[Finding]) -> GroupModel:
    formula = (settings.group_model or "").strip()
    terms = parse_terms(formula) if formula else []
    if cohort.is_one_of_sites and any(SITE in term for term in terms):
        terms = [term for term in terms if SITE not in term]
        formula = " + ".join(map(":".join, terms))
    animals = {
        own.label: ListedAnimal(
            settings.bids_dir / site_of(own.label), own.label.rpartition("/")[2], sessions_of(own)
        )
        for own in cohort.included
    }

    values: dict[str, dict[tuple[str, str | None], Value]] = {}
    if cohort.sites:
        values[SITE] = {
            (label, session): site_of(label).removeprefix("site-")
            for label, own in animals.items()
            for session in own.sessions
        }
    for column in dict.fromkeys(name for term in terms for name in term if name not in values):
        try:
            values[column] = read_group_column(animals, column, findings)
        except NoColumn as error:
            if column not in _BRAIN_SIZES:
                raise NoColumn(f"{error} The term brain_volume needs no column.") from error
            values[column] = _brain_volumes_ml(cohort)
    return GroupModel(formula, terms, values, settings.alpha)


def _brain_volumes_ml(cohort: Cohort) -> dict[tuple[str, str | None], Value]:
    """A session without an anatomy gets its animal's mean. The template is no animal's anatomy."""
    volumes: dict[tuple[str, str | None], Value] = {}
    for animal in cohort.included:
        own = {
            session: anatomy.metrics["brain_volume_ml"]
            for anatomy in animal.anatomies
            if anatomy.is_usable and anatomy.files
            for session in visit_of(animal.label, anatomy).sessions
        }
        for session in sessions_of(animal) if own else ():
            volumes[animal.label, session] = own.get(session, statistics.mean(own.values()))
    return volumes


def _judge(model: GroupModel, cohort: Cohort) -> Iterator[Finding]:
    """Raises `UnfitDesign`."""
    visits = all_visits(cohort)
    gaps = []
    for animal in (own.label for own in cohort.included):
        own = tuple(visit.sessions[0] for visit in visits if visit.animal == animal)
        if columns := model.lacking(Visit(animal, own)):
            gaps.append(f"{animal_name(animal)} ({', '.join(columns)})")
            continue
        for visit in (Visit(animal, (session,)) for session in own if model.changing):
            if columns := model.lacking(visit):
                gaps.append(f"{animal_name(animal)} ses-{visit.sessions[0]} ({', '.join(columns)})")
    lacking = f"The tables have no value for {', '.join(gaps)}." if gaps else ""
    try:
        design = model.design(visits)
    except UnfitDesign as error:
        raise UnfitDesign(f"{error} {lacking}".strip()) from error
    if lacking:
        yield Finding("warn", "model", f"{lacking} They are left out of the group model.")
    for column in (name for name in model.changing if name not in model.repeated):
        message = (
            f"The {column} differs mostly between animals, so its effect is that of each animal's "
            "mean. To test its change, add a column such as the time since the first scan."
        )
        yield Finding("note", "model", message)
    yield from judge_design(design)
    yield from _judge_runs(design, cohort)


def _judge_runs(design: GroupDesign, cohort: Cohort) -> Iterator[Finding]:
    """Whether the animals' runs differ with a column in ways that are not their brains'."""
    animals = {a.label: [run for run in a.runs if run.is_usable] for a in cohort.included}
    animals = {label: runs for label, runs in animals.items() if runs and label in design.rows}
    rows = [{n: v for n, v in design.rows[label].items() if n != SITE} for label in animals]

    def means(metric: str) -> list[float]:
        return [statistics.mean(run.metrics[metric] for run in runs) for runs in animals.values()]

    yield from judge_motion(rows, means("mean_fd_mm"))
    if cohort.results(RESTING_MAPS):
        yield from judge_lengths(rows, means("n_frames"))


def judge_design(design: GroupDesign) -> Iterator[Finding]:
    yield from design.findings
    for own in design.comparisons:
        for column, effect in enumerate(own.effects):
            if decider := heaviest_animal(own.matrix, column):
                animal = own.animals[decider.animal]
                message = (
                    f"{animal_name(animal)} alone decides the effect of {effect.words}: it has "
                    f"{decider.share:.0%} of the weight. {advice_on(animal, design)}"
                )
                yield Finding("warn", "model", message)


def advice_on(animal: str, design: GroupDesign) -> str:
    """It sets the animal's numbers beside the others', where a wrong unit stands out."""
    facts = []
    for column, own in design.rows[animal].items():
        if isinstance(own, str):
            facts.append(f"{column} {own}")
        else:
            others = [float(row[column]) for other, row in design.rows.items() if other != animal]
            facts.append(
                f"{column} {own:g}, where the others have {min(others):g} to {max(others):g}"
            )
    values = f" ({'; '.join(facts)})" if facts else ""
    return (
        f"Check its rows of the tables{values} and its report. If both are right, also give the "
        "result without it, by --participant-label."
    )
