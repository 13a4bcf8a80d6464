"""The same steps in antspyx, as @animal_warper's and Pypreclin's users would write them."""

import os
import tempfile
from typing import Any

import ants
import numpy as np

from benchmarks.harness import timed
from macaqueprep.spatial.images import Series, Volume, dilate, smooth
from macaqueprep.templates.model import Template

N_TIMED_FRAMES = 20


def use_threads(n_threads: int) -> None:
    """ITK keeps the count that it first sees, and our own N4 would ask for one."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(n_threads)
    ants.smooth_image(ants.from_numpy(np.ones((8, 8, 8), np.float32)), 1)


def to_ants(volume: Volume) -> Any:
    in_lps, spacing = np.diag([-1, -1, 1, 1]) @ volume.affine, volume.grid.voxel_size_mm
    data = volume.data.astype(np.float32)
    return ants.from_numpy(data, tuple(in_lps[:3, 3]), tuple(spacing), in_lps[:3, :3] / spacing)


def syn_cc(posed: Any, template: Template, folder: str) -> Any:
    return ants.registration(
        to_ants(template.head),
        posed,
        "SyN",
        initial_transform="identity",
        mask=to_ants(dilate(template.brain_mask, 2.0)),
        mask_all_stages=True,
        syn_metric="CC",
        syn_sampling=2,
        reg_iterations=(60, 30, 8),
        outprefix=f"{folder}/anat-",
    )


def tissue_priors(template: Template) -> list[Volume]:
    return [
        smooth(template.tissues.with_data(template.tissues.data == n), 0.8) for n in (1, 2, 3, 4)
    ]


def atropos(head: Any, mask: Any, priors: list[Any]) -> Any:
    # Without their direction, which the priors' temporary files would round if it is oblique.
    head, mask, *priors = (
        ants.from_numpy(i.numpy(), spacing=i.spacing) for i in (head, mask, *priors)
    )
    return ants.atropos(head, mask, priors, "[0.1,1x1x1]", "[5,0]", 0.25)["segmentation"]


def seconds_per_frame(series: Series, output: Any, is_warped: bool, onward: list[str]) -> float:
    """On frames from all over the run. `onward` leads from its first frame to `output`."""
    reference = to_ants(Volume(series.frames[0], series.affine))

    def correct(folder: str) -> None:
        for index in np.linspace(1, len(series) - 1, N_TIMED_FRAMES, dtype=int):
            frame = to_ants(Volume(series.frames[index], series.affine))
            result = ants.registration(
                reference, frame, "BOLDRigid", outprefix=f"{folder}/{index}-"
            )
            if is_warped:
                result = ants.registration(
                    reference,
                    frame,
                    "SyNOnly",
                    result["fwdtransforms"],
                    restrict_transformation=(0, 1, 0),
                    outprefix=f"{folder}/{index}-syn-",
                )
            ants.apply_transforms(output, frame, [*onward, *result["fwdtransforms"]])

    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: correct(folder))[1] / N_TIMED_FRAMES


def participant_seconds(
    posed: Volume, series: Series, n_frames: int, template: Template, output: Volume
) -> tuple[float, float]:
    """For the anatomy and the coregistration, and for `n_frames` frames.

    ANTs is given the pose, and is spared despiking, slice timing, confounds, regions, the report,
    and reading and writing the series.
    """

    def once(folder: str) -> list[str]:
        head = ants.n4_bias_field_correction(to_ants(posed))
        warp = syn_cc(head, template, folder)

        def to_native(image: Volume, interpolator: str) -> Any:
            transforms = warp["invtransforms"]
            return ants.apply_transforms(
                head, to_ants(image), transforms, interpolator, whichtoinvert=[True, False]
            )

        mask = to_native(template.brain_mask, "nearestNeighbor")
        atropos(head, mask, [to_native(prior, "linear") for prior in tissue_priors(template)])
        for level in template.parcellations:
            to_native(template.head.with_data(level.labels), "nearestNeighbor")
        epi = ants.n4_bias_field_correction(to_ants(Volume(series.frames[0], series.affine)))
        rigid = ants.registration(head, epi, "Rigid", outprefix=f"{folder}/epi-")
        return [*warp["fwdtransforms"], *rigid["fwdtransforms"]]

    with tempfile.TemporaryDirectory() as folder:
        onward, once_s = timed(lambda: once(folder))
        # Without the warp to the template, which antspyx would read again for every frame.
        return once_s, n_frames * seconds_per_frame(series, to_ants(output), True, onward[1:])
