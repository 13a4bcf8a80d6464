"""`--group-model`: each effect tested on a table, on maps, or on the mesh."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from msgspec.structs import replace
from scipy import sparse

from macaqueprep.analysis.group_design import GroupDesign, GroupModel, UnfitDesign
from macaqueprep.analysis.influence import heaviest_animal, overturning_animal
from macaqueprep.analysis.permutation import LinearTest, linked
from macaqueprep.analysis.regions import Atlases
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.thresholds import Inference, region_p_values
from macaqueprep.dataset.participants import judge_sessions, read_participants
from macaqueprep.dataset.scans import entities_of
from macaqueprep.derivatives.statistics import (
    LEVEL_COLUMNS,
    SIGNIFICANT,
    write_mesh_test,
    write_statistic_map,
)
from macaqueprep.derivatives.surfaces import SurfaceWriter
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.models.cohort import Cohort
from macaqueprep.records import names
from macaqueprep.records.details import SurfaceMapEntry, TableTestEntry
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord, SubjectRecord
from macaqueprep.settings.expressions import parse_terms
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.surface.geometry import edges_among
from macaqueprep.templates.model import Mesh

_CORRECTED = {
    "p_corrected": "Family-wise over all of one term's tests in this table, by permutation",
    "p_fdr": "The false discovery rate over the same tests, by permutation",
    "p_corrected_in_level": "Family-wise over one level of an atlas, if it was chosen beforehand",
}
_COLUMNS = {
    **LEVEL_COLUMNS,
    "term": {"Description": "A column of participants.tsv, or the difference of two of its levels"},
    "p": {"Description": "Uncorrected and two-sided. It takes all animals to vary alike."},
    **{column: {"Description": words} for column, words in _CORRECTED.items()},
}


def read_group_model(
    settings: Settings, cohort: Cohort, findings: list[Finding]
) -> GroupModel | None:
    """Raises `UsageError` if even all included animals could not answer it."""
    if settings.group_model is None:
        return None
    terms = parse_terms(settings.group_model)
    columns = list(dict.fromkeys(column for term in terms for column in term))
    values = read_participants(settings.bids_dir, columns, findings)
    model = GroupModel(settings.group_model.strip(), terms, values, settings.alpha)
    animals = [animal.label for animal in cohort.included]
    gaps = [f"sub-{n} ({', '.join(model.lacking(n))})" for n in animals if model.lacking(n)]
    lacking = f"participants.tsv has no value for {', '.join(gaps)}." if gaps else ""
    try:
        design = model.design(animals)
    except UnfitDesign as error:
        raise UsageError(f"--group-model is refused. {error} {lacking}".strip()) from error
    if lacking:
        findings.append(
            Finding("warn", "model", f"{lacking} They are left out of the group model.")
        )
    for animal in (animal for animal in cohort.included if animal.label in design.animals):
        findings += judge_sessions(settings.bids_dir, animal.label, _sessions_of(animal), columns)
    findings += (Finding("warn", "model", message) for message in _heavy_animals(model, design))
    return model


def _sessions_of(animal: SubjectRecord) -> set[str]:
    of_runs = (entities_of(run.name).get("ses") for run in animal.runs if run.is_usable)
    of_anatomies = (anatomy.details.session for anatomy in animal.anatomies if anatomy.is_usable)
    return set(filter(None, (*of_runs, *of_anatomies)))


def _heavy_animals(model: GroupModel, design: GroupDesign) -> Iterator[str]:
    for column, effect in enumerate(design.effects):
        if decider := heaviest_animal(design.matrix, column):
            animal = design.animals[decider.animal]
            yield (
                f"sub-{animal} alone decides the effect of {effect.words}: it has "
                f"{decider.share:.0%} of the weight. {_advice(model, design, animal)}"
            )


def _advice(model: GroupModel, design: GroupDesign, animal: str) -> str:
    """It sets the animal's numbers beside the others', where a wrong unit stands out."""
    facts = []
    for column, values in model.values.items():
        own = values[animal]
        if isinstance(own, str):
            facts.append(f"{column} {own}")
        else:
            others = [float(values[other]) for other in design.animals if other != animal]
            facts.append(
                f"{column} {own:g}, where the others have {min(others):g} to {max(others):g}"
            )
    return (
        f"Check its row of participants.tsv ({'; '.join(facts)}) and its report. If both are "
        "right, also give the result without it, by --participant-label."
    )


@dataclass(frozen=True, eq=False)
class ModelTests:
    """Adds the tests of one result to its record. Values come by animal."""

    model: GroupModel
    inference: Inference
    writer: Writer
    record: ResultRecord

    def of_regions(
        self, title: str, name: str, table: pd.DataFrame, column: str, units: str
    ) -> None:
        """`table` has a row for each region of each anatomy. An animal's sessions are averaged."""
        keys = ["atlas", "scale", "region"]
        table = table.astype({"scale": "Int64"})
        heads = table[keys].drop_duplicates().reset_index(drop=True)
        values = {}
        for animal, rows in table.groupby("participant_id", sort=False):
            means = rows.groupby(keys, dropna=False)[column].mean().reset_index()
            values[str(animal).removeprefix("sub-")] = heads.merge(means, how="left")[
                column
            ].to_numpy(float)
        self.of_table(title, name, heads, values, units)

    def of_table(
        self,
        title: str,
        name: str,
        heads: pd.DataFrame,
        values: Mapping[str, np.ndarray],
        units: str,
    ) -> None:
        """`heads` names each signal. It has their `atlas` and `scale`."""
        if not (design := self._design(title, values)):
            return
        self._name_deciders(title, design, _stacked(values, design))
        table = pd.concat(
            heads.assign(term=effect.words, **_test_columns(test), **_corrected(test, heads))
            for effect, test in design.tests(_stacked(values, design))
        )
        meaning = {
            "Description": "For each unit of the term, or between its levels",
            "Units": units,
        }
        described = {column: text for column, text in _COLUMNS.items() if column in table}
        self.writer.table(name, table, {**self._sidecar(design), **described, "effect": meaning})
        details = self.record.details
        details.model_tables = [*details.model_tables, TableTestEntry(title, name)]

    def of_maps(
        self,
        label: str,
        prefix: str,
        maps: Mapping[str, tuple[np.ndarray, np.ndarray]],
        mask: Volume,
        atlases: Atlases,
        units: str,
        common: Sidecar,
    ) -> None:
        """Each animal has a value for each voxel of the mask, and for each region."""
        if not (design := self._design(label, maps)):
            return
        maker = MapMaker(mask, atlases.sided(mask.grid), atlases.chosen(mask.grid), self.inference)
        of_voxels = np.array([maps[animal][0] for animal in design.animals])
        self._name_deciders(label, design, of_voxels)
        voxels = design.tests(of_voxels)
        regions = design.tests(np.array([maps[animal][1] for animal in design.animals]))
        meanings = {**_meanings(units), **_CORRECTED}
        for (effect, test), (_, of_regions) in zip(voxels, regions, strict=True):
            if np.isnan(test.estimate.effect).all():
                continue
            result = maker.contrast(test.estimate, of_regions.estimate, test)
            result.images["pFWE"] = unmask(test.corrected_p(), mask)
            result.images["pFDR"] = unmask(test.fdr_p(), mask)
            for column, p in _corrected(of_regions, result.regions).items():
                result.regions[column] = p
            sidecar = {**common, **self._sidecar(design), "Term": effect.words}
            own = f"{prefix}term-{effect.label}_"
            entry = write_statistic_map(self.writer, label, own, result, sidecar, meanings)
            entry = replace(entry, term=effect.words, units=units, n_subjects=len(design.animals))
            self.record.details.model_maps = [*self.record.details.model_maps, entry]
            self.record.methods.append(
                f"Its maps were thresholded by {entry.correction.split(',')[0]}."
            )

    def of_thickness(
        self, meshes: Sequence[Mesh], values: Mapping[str, np.ndarray], common: Sidecar
    ) -> None:
        """Each animal has a value for each vertex of the left mesh, and then of the right."""
        if not (design := self._design("thickness", values)):
            return
        self._name_deciders("thickness", design, _stacked(values, design))
        details = self.record.details
        outputs = SurfaceWriter(self.writer, TEMPLATE_SPACE_CODE, details.space)
        n_left = len(meshes[0].vertices_mm)

        def split(both: np.ndarray) -> dict[str, np.ndarray]:
            return {"L": both[:n_left], "R": both[n_left:]}

        def neighbours() -> sparse.csr_array:
            n_vertices = sum(len(mesh.vertices_mm) for mesh in meshes)
            return linked(edges_among(meshes, np.ones(n_vertices, bool)), n_vertices)

        for effect, test in design.tests(_stacked(values, design)):
            if np.isnan(test.estimate.effect).all():
                continue
            corrected = {"pFWE": test.corrected_p(), "pFDR": test.fdr_p()}
            threshold = self.inference.threshold(
                test.estimate.z, True, test, neighbours, "vertices"
            )
            prefix = f"contrast-thickness_term-{effect.label}_"
            sidecar = {**common, **self._sidecar(design), "Term": effect.words}
            write_mesh_test(
                outputs,
                prefix,
                test.estimate,
                threshold,
                split,
                sidecar,
                corrected,
                _meanings("mm"),
            )
            n_passing = int(threshold.passes(test.estimate.z).sum())
            entry = SurfaceMapEntry(
                f"Thickness: the effect of {effect.words}",
                f"Coloured at the {n_passing} vertices that pass {threshold.method}.",
                names.statistic_map(details.space + prefix, "effect"),
                "effect (mm)",
                names.statistic_map(details.space + prefix, SIGNIFICANT),
            )
            details.surface_maps = [*details.surface_maps, entry]
            self.record.methods.append(
                f"Vertices were thresholded by {threshold.method.split(',')[0]}."
            )

    def _design(self, what: str, values: Mapping[str, object]) -> GroupDesign | None:
        record = self.record
        try:
            design = self.model.design(list(values))
        except UnfitDesign as error:
            self._warn(f"The group model is not fitted to {what}. {error}")
            return None
        for words, factor in design.collinear().items():
            self._warn(
                f"{words} is strongly correlated with other terms of the model. That makes its "
                f"variance {factor:.0f} times larger, so a real effect may be missed."
            )
        for message in _heavy_animals(self.model, design):
            self._warn(message)
        record.details.group_model = self.model.formula
        record.details.alpha = self.model.alpha
        record.methods.append(
            f"The linear model {self.model.formula} was fitted over animals, and each term was "
            "tested beside the others. Its corrected p was the larger of those from shuffling "
            "the residuals and from flipping their signs (Winkler et al., 2014)."
        )
        return design

    def _name_deciders(self, what: str, design: GroupDesign, values: np.ndarray) -> None:
        for column, effect in enumerate(design.effects):
            if heaviest_animal(design.matrix, column):
                continue  # it is named already
            if decider := overturning_animal(design.matrix, column, values):
                animal = design.animals[decider.animal]
                self._warn(
                    f"{what}: sub-{animal} alone decides the effect of {effect.words}. It makes, "
                    f"hides or reverses {decider.share:.0%} of the clear effects. "
                    f"{_advice(self.model, design, animal)}"
                )

    def _warn(self, message: str) -> None:
        if (finding := Finding("warn", "model", message)) not in self.record.findings:
            self.record.findings.append(finding)

    def _sidecar(self, design: GroupDesign) -> Sidecar:
        return {"Model": self.model.formula, "Subjects": design.animals}


def _meanings(units: str) -> dict[str, str]:
    return {
        "effect": f"The change for each unit of the Term, or between its levels, in {units}.",
        "variance": "The variance of the effect.",
    }


def _stacked(values: Mapping[str, np.ndarray], design: GroupDesign) -> np.ndarray:
    return np.array([values[animal] for animal in design.animals])


def _corrected(test: LinearTest, heads: pd.DataFrame) -> dict[str, np.ndarray]:
    levels = heads.groupby(["atlas", "scale"], sort=False, dropna=False).ngroup().to_numpy()
    return {
        "p_corrected": test.corrected_p(),
        "p_fdr": test.fdr_p(),
        "p_corrected_in_level": test.corrected_p_within(levels),
    }


def _test_columns(test: LinearTest) -> dict[str, np.ndarray]:
    estimate = test.estimate
    return {
        "effect": estimate.effect,
        "standard_error": np.sqrt(estimate.variance),
        "t": estimate.t,
        "degrees_of_freedom": np.asarray(estimate.degrees_of_freedom),
        "p": region_p_values(estimate.z, True),
    }
