"""Region series, correlation matrices and seed maps, of a run, an animal or a group."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from macaqueprep.analysis.connectivity import as_matrix
from macaqueprep.analysis.denoising import Denoising, NuisanceModel
from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.permutation import FlippedUnits, voxel_neighbours
from macaqueprep.analysis.regions import LEAST_COVERAGE
from macaqueprep.analysis.seeds import Seed
from macaqueprep.analysis.thresholds import Inference, Threshold
from macaqueprep.derivatives.runs import RunFacts, template_space_fields
from macaqueprep.derivatives.statistics import threshold_fields, write_masked
from macaqueprep.derivatives.surface_series import SurfaceSeriesWriter
from macaqueprep.derivatives.writer import REGION_COLUMNS, Sidecar, Writer, atlas_entities
from macaqueprep.records import names
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.templates.model import Parcellation

FISHER_Z_MEANINGS = {
    "effect": "The mean Fisher z.",
    "variance": "The variance of the mean Fisher z.",
    "dof": "The degrees of freedom of that variance.",
    "significant": "1 where the threshold is passed.",
}
_DENOISED = (
    "Smoothed and denoised, with each signal's mean kept. A censored frame holds that mean, so "
    "time is kept and correlations are those of the kept frames."
)
_TESTS = {
    names.COMBINED: "The normal score of the test that the correlation is 0.",
    names.SESSIONS_DIFFER: "The normal score of the F test that it is the same in all sessions.",
    names.AGREEMENT: "The normal score of the least clear animal, or 0 if their signs differ.",
}


@dataclass(frozen=True, eq=False)
class AnalysisWriter:
    writer: Writer
    facts: RunFacts
    space: SpaceRequest
    denoising: Denoising
    model: NuisanceModel
    smoothing_fwhm_mm: float

    def regions(
        self, level: Parcellation, coverage: pd.DataFrame, series: np.ndarray, matrix: np.ndarray
    ) -> None:
        atlas = atlas_entities(level)
        regions = coverage["region"].tolist()
        common = {**self._denoising_fields(), "CoverageThreshold": LEAST_COVERAGE}
        description = (
            "Denoised region means in scanner units, each with its mean kept. Censored frames, and "
            "regions that are absent or under half covered, are n/a."
        )
        sidecar = {"Description": description, **self.facts.sidecar(), **common}
        self.writer.table(
            f"{atlas}_stat-mean_timeseries", pd.DataFrame(series, columns=regions), sidecar
        )
        sidecar = {"Description": "Pearson's r between denoised regions, on kept frames.", **common}
        name = names.matrix(atlas)
        write_matrix(self.writer, name, matrix, regions, sidecar)
        column = {"Description": "Share of the region with signal; n/a if the atlas lacks it"}
        self.writer.table(
            f"{atlas}_stat-coverage_bold",
            coverage[[*REGION_COLUMNS, "coverage"]],
            {**REGION_COLUMNS, "coverage": column},
        )

    def seed_map(self, seed: Seed, r: np.ndarray, mask: Volume) -> None:
        sidecar = {
            "Description": "Pearson's r of each smoothed voxel with the seed's unsmoothed mean.",
            "Seed": seed.describe(),
            **self._voxel_fields(),
        }
        name = names.seed_map(self.space.entities, seed.label)
        write_masked(self.writer, name, r, mask, sidecar)

    def denoised_series(self, signals: np.ndarray, mask: Volume) -> None:
        """`signals` is (frame, voxel of the mask)."""
        kept = self.model.kept
        means = signals.mean(axis=0, dtype=np.float64, where=kept[:, None])

        def frames() -> Iterator[np.ndarray]:
            frame = np.zeros(mask.data.shape, np.float32)
            for values, is_kept in zip(signals, kept, strict=True):
                frame[mask.data] = values if is_kept else means
                yield frame

        sidecar = {
            "Description": _DENOISED,
            **self.facts.sidecar(),
            **self._voxel_fields(),
            "SkullStripped": True,
            "CensoredFrames": np.flatnonzero(~kept).tolist(),
        }
        name, shape = f"{self.space.entities}desc-denoised_bold", (len(kept), mask.grid)
        step_s = self.facts.repetition_time_s
        self.writer.frames(name, frames(), shape, step_s, TEMPLATE_SPACE_CODE, sidecar)

    def denoised_on_mesh(
        self, frames: np.ndarray, mesh: CommonMesh, structures: Mapping[str, Volume] | None
    ) -> None:
        """`frames` has a column for each vertex of the cortex, and then for each voxel of any of
        CIFTI's `structures`. Its censored frames are filled in place.
        """
        kept = self.model.kept
        frames[~kept] = frames.mean(axis=0, dtype=np.float64, where=kept[:, None])
        sidecar = {
            "Description": f"{_DENOISED} Vertices are smoothed along the cortex, and any voxels "
            "are those of the denoised volume. It is 0 where there is no signal.",
            **self._denoising_fields(),
            "SmoothingFWHM": self.smoothing_fwhm_mm,
            "CensoredFrames": np.flatnonzero(~kept).tolist(),
        }
        given = (self.facts, self.space.name, mesh.density, sidecar)
        SurfaceSeriesWriter(self.writer, *given).write(frames, mesh.is_cortex, structures)

    def _denoising_fields(self) -> Sidecar:
        return {
            "DenoisingStrategy": self.denoising.strategy,
            "Denoising": self.denoising.describe(),
            "MotionRegressors": self.denoising.motion_regressors,
            "DegreesOfFreedom": self.model.degrees_of_freedom,
        }

    def _voxel_fields(self) -> Sidecar:
        return {
            **self._denoising_fields(),
            "SmoothingFWHM": self.smoothing_fwhm_mm,
            **template_space_fields(self.space),
        }


def write_matrix(
    writer: Writer, name: str, values: np.ndarray, regions: list[str], sidecar: Sidecar
) -> None:
    table = pd.DataFrame(values, columns=regions)
    table.insert(0, "region", regions, allow_duplicates=True)
    writer.table(name, table, sidecar)


def write_matrix_test(
    writer: Writer,
    atlas: str,
    regions: list[str],
    inference: Inference,
    common: Sidecar,
    desc: str,
    pairs: Estimate | FTest,
) -> np.ndarray:
    """Returns which pairs pass the threshold."""
    z = pairs.z
    threshold = Threshold(0, True, "none, since no connection is known")
    if not np.isnan(z).all():
        threshold = inference.threshold(z, isinstance(pairs, Estimate), signals="connections")
    for statistic, values, sidecar in _statistics(pairs, z, desc, threshold, common):
        matrix = as_matrix(values, np.full(len(regions), np.nan))
        write_matrix(writer, names.matrix_test(atlas, statistic, desc), matrix, regions, sidecar)
    return threshold.passes(z)


def write_seed_test(
    writer: Writer,
    space: str,
    label: str,
    mask: Volume,
    inference: Inference,
    common: Sidecar,
    desc: str,
    voxels: Estimate | FTest,
    flips: FlippedUnits | None = None,
) -> None:
    z = voxels.z
    if np.isnan(z).all():
        return
    neighbours = partial(voxel_neighbours, mask.data)
    threshold = inference.threshold(z, isinstance(voxels, Estimate), flips, neighbours)
    passes = {"significant": threshold.passes(z)}
    for statistic, values, sidecar in _statistics(voxels, z, desc, threshold, common, **passes):
        name = names.seed_test(space, label, statistic, desc)
        write_masked(writer, name, values, mask, sidecar)


def _statistics(
    result: Estimate | FTest,
    z: np.ndarray,
    desc: str,
    threshold: Threshold,
    common: Sidecar,
    **further: np.ndarray,
) -> Iterator[tuple[str, np.ndarray, Sidecar]]:
    """Each with its values and its sidecar."""
    values = {"z": z.round(3), **further}
    if isinstance(result, Estimate) and desc == names.COMBINED:
        freedom = np.where(np.isnan(z), np.nan, np.round(result.degrees_of_freedom, 1))
        values |= {"variance": result.variance, "dof": freedom}
    words = {**FISHER_Z_MEANINGS, "z": _TESTS[desc]}
    common = {**common, **threshold_fields(threshold)}
    for name, own in values.items():
        yield name, own, {"Description": words[name], **common}
