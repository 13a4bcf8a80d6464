"""Group models of made-up animals, whose values are the rows of an array."""

from macaqueprep.analysis.group_design import GroupModel, Visit
from macaqueprep.settings.expressions import parse_terms


def model_of(formula, animals=None, **columns):
    """The model, and its visits. Each column has a value for each visit, as `animals` has."""
    animals = range(len(next(iter(columns.values()), ()))) if animals is None else animals
    visits = [Visit(str(animal), (str(number),)) for number, animal in enumerate(animals)]
    values = {
        name: {
            (visit.animal, *visit.sessions): str(cell) if isinstance(cell, str) else float(cell)
            for visit, cell in zip(visits, own, strict=False)
        }
        for name, own in columns.items()
    }
    return GroupModel(formula, parse_terms(formula), values, 0.05), visits


def fitter(formula, animals=None, **columns):
    """From (visit, signal) values, it gives each effect with its test."""
    model, visits = model_of(formula, animals, **columns)
    design = model.design(visits)
    return lambda values: design.tests(dict(zip(visits, values, strict=False)))
