"""One run's preprocessed files, in `sub-X/[ses-Y/]func/`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.func.confounds import Confounds
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.records import names
from macaqueprep.settings.output_spaces import ANATOMY, SpaceRequest
from macaqueprep.spatial import itk_transforms
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE


@dataclass(frozen=True)
class RunFacts:
    task_name: str
    repetition_time_s: float
    is_slice_time_corrected: bool  # by us, or before
    mean_time_s: float  # from the start of a frame to the moment that its values stand for
    sparse_fields: Mapping[str, float]
    contrast_agent: str
    is_negative_contrast: bool
    is_despiked: bool

    def sidecar(self) -> Sidecar:
        return {
            "TaskName": self.task_name,
            "RepetitionTime": self.repetition_time_s,
            **self.sparse_fields,
            "SliceTimingCorrected": self.is_slice_time_corrected,
            "StartTime": self.mean_time_s,
            "ContrastAgent": self.contrast_agent,
            "NegativeContrast": self.is_negative_contrast,
            "Despiked": self.is_despiked,
        }


@dataclass(frozen=True)
class SpaceCodes:
    """What the headers and sidecars of a run's images say of the native spaces."""

    run: int  # NIfTI's code
    anatomy: int
    anatomy_reference: str  # as a BIDS URI
    target: str  # the space that the run is coregistered to


class RunWriter:
    def __init__(self, writer: Writer, codes: SpaceCodes) -> None:
        self._writer = writer
        self._codes = codes

    def rejected_reference(self, frame: Volume) -> None:
        sidecar = {"Description": "A frame that could not be placed, kept for the report to show."}
        self._writer.volume(names.rejected(names.BOLDREF), frame, self._codes.run, sidecar)

    def native(self, reference: Volume, brain_mask: Volume, static: StaticShift | None) -> None:
        write = self._writer.volume
        code = self._codes.run
        write(
            names.BOLDREF,
            reference,
            code,
            {"Description": "Mean of corrected frames, on the raw grid."},
        )
        write(names.BRAIN_MASK, brain_mask, code, {"Type": "Brain"})
        if static:
            description = "Static distortion: from where tissue is to where it appears in the run."
            sidecar = {"Description": description, "Units": "voxels", "Axis": "ijk"[static.axis]}
            write("stat-shift_boldmap", static.voxels, code, sidecar)

    def transforms(self, motion: np.ndarray, anat_to_epi: np.ndarray) -> None:
        target = self._codes.target
        for name, matrices, description in (
            ("from-orig_to-boldref_mode-image_desc-hmc_xfm", list(motion), "each frame to boldref"),
            (
                f"from-boldref_to-{target}_mode-image_desc-coreg_xfm",
                [anat_to_epi],
                f"boldref to {target}",
            ),
        ):
            sidecar = {"Description": f"ITK affine that carries {description}."}
            itk_transforms.write_affines(self._writer.path(name, ".txt", sidecar), matrices)

    def maps(self, run: NormalisedRun, space: SpaceRequest) -> None:
        self._volume(
            space, names.BOLDREF, run.reference, {"Description": "Mean of corrected frames."}
        )
        sidecar = {"Type": "Brain", "Description": "The brain, where it stays in view."}
        self._volume(space, names.BRAIN_MASK, run.brain_mask, sidecar)

    def quality_maps(self, run: NormalisedRun, tsnr: Volume, space: SpaceRequest) -> None:
        sidecar = {"Description": "Temporal SNR of kept frames, after removing drift."}
        self._volume(space, names.TSNR, tsnr, sidecar)
        sidecar = {"Description": "Temporal SNR of all steady frames, before any correction."}
        self._volume(space, names.RAW_TSNR, run.raw_tsnr, sidecar)
        if run.uncorrected_reference:
            sidecar = {"Description": "The reference with its static distortion left in."}
            self._volume(space, names.DISTORTED_BOLDREF, run.uncorrected_reference, sidecar)

    def series(self, run: NormalisedRun, space: SpaceRequest, facts: RunFacts) -> None:
        sidecar = {
            **facts.sidecar(),
            "Description": "Every frame, resampled once. Not smoothed, scaled or denoised.",
            "SkullStripped": False,
            **self._space_fields(space),
        }
        frames = (run.series.frames, (len(run.series), run.series.grid), facts.repetition_time_s)
        self._writer.frames(space.entities + names.SERIES, *frames, self._code(space), sidecar)

    def confounds(self, confounds: Confounds, carpet: pd.DataFrame) -> None:
        self._writer.table(names.CONFOUNDS, confounds.table, confounds.descriptions)
        sidecar = {"Description": "A sample of voxels from each tissue, for the carpet plot."}
        self._writer.table(names.CARPET, carpet, sidecar)

    def _volume(self, space: SpaceRequest, name: str, volume: Volume, sidecar: Sidecar) -> None:
        self._writer.volume(
            space.entities + name,
            volume,
            self._code(space),
            {**sidecar, **self._space_fields(space)},
        )

    def _code(self, space: SpaceRequest) -> int:
        native = self._codes.anatomy if space.name == ANATOMY else self._codes.run
        return TEMPLATE_SPACE_CODE if space.is_template else native

    def _space_fields(self, space: SpaceRequest) -> Sidecar:
        if not space.is_template:
            return (
                {"SpatialReference": self._codes.anatomy_reference} if space.name == ANATOMY else {}
            )
        return template_space_fields(space)


def run_writer(root: Path, stem: str, sources: Sequence[str]) -> Writer:
    return Writer(root, str(PurePosixPath(sources[0]).parent), stem, sources)


def combined_writer(root: Path, entities: Mapping[str, str]) -> Writer:
    """For results of several runs together."""
    levels = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return Writer(root, "/".join([*levels, "func"]), names.from_entities(entities))


def template_space_fields(space: SpaceRequest) -> Sidecar:
    size = {"Resolution": f"{space.voxel_size_mm:g} mm isotropic"} if space.voxel_size_mm else {}
    image = names.BRAIN_MASK if space.is_other else names.TEMPLATE_HEAD
    return {"SpatialReference": template_reference(space.name, image), **size}
