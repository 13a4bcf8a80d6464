"""`--group-model`: each effect tested on a table, on maps, or on the mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from msgspec.structs import replace
from scipy import sparse

from macaqueprep.analysis.design_columns import UnfitDesign
from macaqueprep.analysis.group_design import SITE, GroupDesign, GroupModel, Visit
from macaqueprep.analysis.influence import heaviest_animal, overturning_animal
from macaqueprep.analysis.permutation import LinearTest, linked
from macaqueprep.analysis.regions import Atlases
from macaqueprep.analysis.site_effects import site_effects
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.thresholds import Inference, corrected_p_values
from macaqueprep.derivatives.statistics import (
    LEVEL_COLUMNS,
    SIGNIFICANT,
    estimate_columns,
    write_mesh_test,
    write_site_effects,
    write_statistic_map,
)
from macaqueprep.derivatives.surfaces import SurfaceWriter
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.pipeline.models.group_model import advice_on, judge_design
from macaqueprep.records import names
from macaqueprep.records.details import SiteEffectsEntry, SurfaceMapEntry, TableTestEntry
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.surface.geometry import edges_among
from macaqueprep.templates.model import Mesh

Values = Mapping[Visit, np.ndarray]
_LEAST_TESTED = 0.75  # of the signals that any animal has
_CORRECTED = {
    "p_corrected": "Family-wise over all of one term's tests in this table, by permutation",
    "p_fdr": "The false discovery rate over the same tests, by permutation",
    "p_corrected_in_level": "Family-wise over one level of an atlas, if it was chosen beforehand",
}
_COLUMNS = {
    **LEVEL_COLUMNS,
    "term": {"Description": "A column of the model, or the difference of two of its levels"},
    "p": {"Description": "Uncorrected and two-sided. It takes all animals to vary alike."},
    **{column: {"Description": words} for column, words in _CORRECTED.items()},
}


@dataclass(frozen=True, eq=False)
class ModelTests:
    """Adds the tests of one result to its record. A model with no term only shows the sites."""

    model: GroupModel
    inference: Inference
    writer: Writer
    record: ResultRecord

    def of_regions(
        self, title: str, name: str, table: pd.DataFrame, column: str, units: str
    ) -> None:
        """`table` has a row for each region of each `visit`."""
        keys = ["atlas", "scale", "region"]
        table = table.astype({"scale": "Int64"})
        heads = table[keys].drop_duplicates().reset_index(drop=True)
        values = {}
        for visit, rows in table.groupby("visit", sort=False):
            means = rows.groupby(keys, dropna=False)[column].mean().reset_index()
            values[visit] = heads.merge(means, how="left")[column].to_numpy(float)
        self.of_table(title, name, heads, values, units)

    def of_table(
        self, title: str, name: str, heads: pd.DataFrame, values: Values, units: str
    ) -> None:
        """`heads` names each signal. It has their `atlas` and `scale`."""
        if not (design := self._design(title, values)):
            return
        self._show_sites(title, names.by_site(name), heads, values, units, design)
        if not design.comparisons:
            return
        table = pd.concat(
            heads.assign(
                term=effect.words, **estimate_columns(test.estimate), **_corrected(test, heads)
            )
            for effect, test in design.tests(values)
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
        voxels: Values,
        regions: Values,
        mask: Volume,
        atlases: Atlases,
        units: str,
        common: Sidecar,
    ) -> None:
        """Each visit has a value for each voxel of the mask, and for each region."""
        if not (design := self.model.terms and self._design(label, voxels)):
            return
        maker = MapMaker(mask, atlases.sided(mask.grid), atlases.chosen(mask.grid), self.inference)
        meanings = {**_meanings(units), **_CORRECTED}
        tests = zip(design.tests(voxels), design.tests(regions), strict=True)
        for (effect, test), (_, of_regions) in tests:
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
            entry = replace(entry, term=effect.words, units=units, n_subjects=len(test.values))
            self.record.details.model_maps = [*self.record.details.model_maps, entry]
            self.record.methods.append(
                f"Its maps were thresholded by {entry.correction.split(',')[0]}."
            )

    def of_vertices(
        self, measure: str, units: str, meshes: Sequence[Mesh], values: Values, common: Sidecar
    ) -> None:
        """Each visit has a value for each vertex of the left mesh, and then of the right."""
        if not (design := self.model.terms and self._design(measure, values)):
            return
        details = self.record.details
        outputs = SurfaceWriter(self.writer, TEMPLATE_SPACE_CODE, details.space)
        n_left = len(meshes[0].vertices_mm)

        def split(both: np.ndarray) -> dict[str, np.ndarray]:
            return {"L": both[:n_left], "R": both[n_left:]}

        def neighbours() -> sparse.csr_array:
            n_vertices = sum(len(mesh.vertices_mm) for mesh in meshes)
            return linked(edges_among(meshes, np.ones(n_vertices, bool)), n_vertices)

        for effect, test in design.tests(values):
            if np.isnan(test.estimate.effect).all():
                continue
            corrected = {"pFWE": test.corrected_p(), "pFDR": test.fdr_p()}
            threshold = self.inference.threshold(
                test.estimate.z, True, test, neighbours, "vertices"
            )
            prefix = f"contrast-{measure}_term-{effect.label}_"
            sidecar = {**common, **self._sidecar(design), "Term": effect.words}
            write_mesh_test(
                outputs,
                prefix,
                test.estimate,
                threshold,
                split,
                sidecar,
                corrected,
                _meanings(units),
            )
            n_passing = int(threshold.passes(test.estimate.z).sum())
            entry = SurfaceMapEntry(
                f"{measure.capitalize()}: the effect of {effect.words}",
                f"Coloured at the {n_passing} vertices that pass {threshold.method}.",
                names.statistic_map(details.space + prefix, "effect"),
                "effect" if units == "1" else f"effect ({units})",
                names.statistic_map(details.space + prefix, SIGNIFICANT),
            )
            details.surface_maps = [*details.surface_maps, entry]
            self.record.methods.append(
                f"Vertices were thresholded by {threshold.method.split(',')[0]}."
            )

    def _show_sites(
        self,
        title: str,
        name: str,
        heads: pd.DataFrame,
        values: Values,
        units: str,
        design: GroupDesign,
    ) -> None:
        sites = np.array([str(row.get(SITE, "")) for row in design.rows.values()])
        if len(set(sites)) < 2:
            return
        by_visit = pd.DataFrame(np.array(list(values.values())), [v.animal for v in values])
        means = by_visit.groupby(level=0).mean().loc[design.animals]
        by_site = means.groupby(sites).mean()
        found = site_effects(means.to_numpy(float), sites, design.covariates)
        table = heads.assign(
            n_animals=means.count(),
            mean=means.mean(),
            sd=means.std(),
            share_of_site=found.shares if found else np.nan,
            p_fdr=corrected_p_values(found.p, "fdr") if found else np.nan,
            **{f"mean_site-{site}": row for site, row in by_site.iterrows()},
        )
        write_site_effects(self.writer, name, table, units, self._sidecar(design))
        if found:
            before, after = (own.round(3).tolist() for own in (found.before, found.after))
            animals = list(map(names.animal_name, design.animals))
            entry = SiteEffectsEntry(title, name, sites.tolist(), before, after, animals)
            self.record.details.site_effects = [*self.record.details.site_effects, entry]
            self.record.details.alpha = self.model.alpha

    def _design(self, what: str, values: Values) -> GroupDesign | None:
        record, model = self.record, self.model
        try:
            design = model.design(list(values))
        except UnfitDesign as error:
            self._warn(f"The group model is not fitted to {what}. {error}")
            return None
        if not design.comparisons:
            return design
        record.findings += [own for own in judge_design(design) if own not in record.findings]
        self._judge_values(what, design, values)
        record.details.group_model = model.formula
        record.details.alpha = model.alpha
        record.methods.append(
            f"The linear model {model.formula} was fitted over animals, and each term was "
            "tested beside the others. Its corrected p was the larger of those from shuffling "
            "the residuals and from flipping their signs (Winkler et al., 2014)."
        )
        if model.repeated:
            record.methods.append(
                f"The effects of {' and '.join(model.repeated)} were first fitted within each "
                "animal, so that an animal's sessions were permuted together."
            )
        if any(own.sites.any() for own in design.comparisons):
            record.methods.append(
                "Each site had a mean of its own. Animals were shuffled within their site, unless "
                "that left under 100 ways."
            )
        return design

    def _judge_values(self, what: str, design: GroupDesign, values: Values) -> None:
        for own in design.comparisons:
            summaries = own.summaries(values)
            is_known = np.isfinite(summaries)
            share = is_known.all(axis=0).sum() / max(is_known.any(axis=0).sum(), 1)
            if is_known.any() and share < _LEAST_TESTED:
                poorest = names.animal_name(own.animals[is_known.sum(axis=1).argmin()])
                self._warn(
                    f"{what}: the model tests only what every animal has, which is {share:.0%} of "
                    f"what any has. {poorest} has least. --participant-label can leave it out."
                )
            for column, effect in enumerate(own.effects):
                if heaviest_animal(own.matrix, column):
                    continue  # it is named already
                if decider := overturning_animal(own.matrix, column, summaries):
                    animal = own.animals[decider.animal]
                    self._warn(
                        f"{what}: {names.animal_name(animal)} alone decides the effect of "
                        f"{effect.words}. It makes, hides or reverses {decider.share:.0%} of the "
                        f"clear effects. {advice_on(animal, design)}"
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


def _corrected(test: LinearTest, heads: pd.DataFrame) -> dict[str, np.ndarray]:
    levels = heads.groupby(["atlas", "scale"], sort=False, dropna=False).ngroup().to_numpy()
    return {
        "p_corrected": test.corrected_p(),
        "p_fdr": test.fdr_p(),
        "p_corrected_in_level": test.corrected_p_within(levels),
    }
