"""A run on the common mesh, as GIFTI and as CIFTI."""

from collections.abc import Mapping
from functools import reduce
from operator import add

import numpy as np
from nibabel import cifti2
from nibabel.gifti import GiftiDataArray

from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.runs import RunFacts
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.files.writing import atomic_path
from macaqueprep.spatial.images import Volume
from macaqueprep.templates.mesh_files import read_arrays, structure, write_arrays


class SurfaceSeriesWriter:
    def __init__(self, writer: Writer, facts: RunFacts, space: str, density: str) -> None:
        self._writer, self._facts, self._name = writer, facts, f"space-{space}_den-{density}_bold"
        self._sidecar: Sidecar = {
            **facts.sidecar(),
            "Description": "The mean between the white and the pial surface, resampled once. Not "
            "smoothed, scaled or denoised. It is 0 where nothing was sampled.",
            "SpatialReference": template_reference(space),
            "Density": f"The template's mesh, with {density} vertices in a hemisphere",
        }

    def gifti(self, side: str, frames: np.ndarray, is_cortex: np.ndarray) -> None:
        """`frames` is (frame, vertex of the cortex)."""
        whole = np.zeros((len(frames), len(is_cortex)), np.float32)
        whole[:, is_cortex] = frames
        step = {"TimeStep": f"{1000 * self._facts.repetition_time_s:g}"}  # GIFTI's is in ms
        # Noise hardly compresses, and trying would take longer than the resampling.
        arrays = [
            GiftiDataArray(frame, "NIFTI_INTENT_TIME_SERIES", encoding="B64BIN", meta=step)
            for frame in whole
        ]
        path = self._writer.path(f"hemi-{side}_{self._name}", ".func.gii", self._sidecar)
        write_arrays(path, arrays, {**structure(side), **step})

    def cifti(
        self,
        frames: np.ndarray,
        is_cortex: Mapping[str, np.ndarray],
        structures: Mapping[str, Volume],
    ) -> None:
        """The columns of `frames` follow both mappings, and each mask's C order."""
        from_mask = cifti2.BrainModelAxis.from_mask
        models = [
            *(
                from_mask(m, structure(s)["AnatomicalStructurePrimary"])
                for s, m in is_cortex.items()
            ),
            *(from_mask(m.data, f"CIFTI_STRUCTURE_{n}", m.affine) for n, m in structures.items()),
        ]
        times = cifti2.SeriesAxis(
            self._facts.start_time_s or 0, self._facts.repetition_time_s, len(frames)
        )
        image = cifti2.Cifti2Image(frames, (times, reduce(add, models)))
        image.nifti_header.set_intent(
            "NIFTI_INTENT_CONNECTIVITY_DENSE_SERIES", name="ConnDenseSeries"
        )
        path = self._writer.path(self._name, ".dtseries.nii", self._sidecar)
        with atomic_path(path) as partial, partial.open("wb") as stream:
            image.to_stream(stream)


def read_cortex_series(
    files: StoredFiles, space: str, density: str, is_cortex: Mapping[str, np.ndarray]
) -> np.ndarray:
    """(frame, vertex of the cortex), with one side after the other."""
    paths = {
        s: files.path(f"hemi-{s}_space-{space}_den-{density}_bold.func.gii") for s in is_cortex
    }
    return np.hstack([np.array(read_arrays(paths[s]))[:, is_cortex[s]] for s in is_cortex])
