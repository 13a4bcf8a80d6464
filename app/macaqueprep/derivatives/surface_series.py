"""A run on the common mesh, as GIFTI and as CIFTI."""

from collections.abc import Mapping
from functools import reduce
from operator import add

import numpy as np
from nibabel import cifti2

from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.runs import RunFacts
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.files.writing import atomic_path
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Volume
from macaqueprep.templates.mesh_files import read_gifti_frames, structure, write_gifti_frames


class SurfaceSeriesWriter:
    def __init__(
        self,
        writer: Writer,
        facts: RunFacts,
        space: str,
        density: str,
        denoising: Sidecar | None = None,
    ) -> None:
        """`denoising` describes a series that is denoised."""
        self._writer, self._facts = writer, facts
        self._name = f"space-{space}_den-{density}_{'desc-denoised_' if denoising else ''}bold"
        self._sidecar: Sidecar = {
            **facts.sidecar(),
            "Description": "The mean between the white and the pial surface, resampled once. Not "
            "smoothed, scaled or denoised. It is 0 where nothing was sampled.",
            "SpatialReference": template_reference(space),
            "Density": f"The template's mesh, with {density} vertices in a hemisphere",
            **(denoising or {}),
        }

    def write(
        self,
        frames: np.ndarray,
        is_cortex: Mapping[str, np.ndarray],
        structures: Mapping[str, Volume] | None,
    ) -> None:
        """As GIFTI, and as CIFTI unless `structures` is None.

        The columns of `frames` follow both mappings, and each mask's C order.
        """
        first = 0
        for side, own in is_cortex.items():
            self._gifti(side, frames[:, first : first + own.sum()], own)
            first += own.sum()
        if structures is not None:
            self._cifti(frames, is_cortex, structures)

    def _gifti(self, side: str, frames: np.ndarray, is_cortex: np.ndarray) -> None:
        """`frames` is (frame, vertex of the cortex)."""

        def with_medial_wall(frame: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(is_cortex), np.float32)
            whole[is_cortex] = frame
            return whole

        path = self._writer.path(f"hemi-{side}_{self._name}", ".func.gii", self._sidecar)
        step_s = self._facts.repetition_time_s
        write_gifti_frames(path, map(with_medial_wall, frames), len(frames), step_s, side)

    def _cifti(
        self,
        frames: np.ndarray,
        is_cortex: Mapping[str, np.ndarray],
        structures: Mapping[str, Volume],
    ) -> None:
        from_mask = cifti2.BrainModelAxis.from_mask
        models = [
            *(
                from_mask(m, structure(s)["AnatomicalStructurePrimary"])
                for s, m in is_cortex.items()
            ),
            *(from_mask(m.data, f"CIFTI_STRUCTURE_{n}", m.affine) for n, m in structures.items()),
        ]
        times = cifti2.SeriesAxis(
            self._facts.mean_time_s, self._facts.repetition_time_s, len(frames)
        )
        image = cifti2.Cifti2Image(large_arrays.by_columns(frames), (times, reduce(add, models)))
        image.nifti_header.set_intent(
            "NIFTI_INTENT_CONNECTIVITY_DENSE_SERIES", name="ConnDenseSeries"
        )
        path = self._writer.path(self._name, ".dtseries.nii", self._sidecar)
        with atomic_path(path) as partial, partial.open("wb") as stream:
            image.to_stream(stream)


def read_cortex_series(
    files: StoredFiles, space: str, density: str, is_cortex: Mapping[str, np.ndarray], n_frames: int
) -> np.ndarray:
    """(frame, vertex of the cortex), with one side after the other."""
    names = (f"hemi-{side}_space-{space}_den-{density}_bold.func.gii" for side in is_cortex)
    sides = [read_gifti_frames(files.path(name)) for name in names]
    vertices = np.flatnonzero(np.concatenate(list(is_cortex.values())))
    frames = large_arrays.zeros((n_frames, len(vertices)))
    for frame, *parts in zip(frames, *sides, strict=True):
        frame[:] = np.concatenate(parts)[vertices]
    return frames
