"""Runs in a peer's own environment, on the files of the current folder, and prints its seconds.

A registration also warps three images that hold coordinates. They tell where it takes each
voxel, whatever its conventions.
"""

import os
import sys
import time
from collections.abc import Callable

import nibabel as nib
import numpy as np

Finish = Callable[[], None]


def elastix() -> Callable[[], Finish]:
    """Its default affine and B-spline maps."""
    import itk

    fixed, moving = (itk.imread(f"{name}.nii", itk.F) for name in ("fixed", "moving"))
    mask = itk.imread("mask.nii", itk.UC)
    maps = itk.ParameterObject.New()
    for kind in ("affine", "bspline"):
        maps.AddParameterMap(maps.GetDefaultParameterMap(kind))
    register = itk.elastix_registration_method
    itk.ElastixRegistrationMethod[type(fixed), type(moving)].New()  # ITK loads lazily

    def work() -> Finish:
        _, found = register(fixed, moving, parameter_object=maps, fixed_mask=mask)
        return lambda: finish(found)

    def finish(found: object) -> None:
        for axis in "xyz":
            warped = itk.transformix_filter(itk.imread(f"{axis}.nii", itk.F), found)
            itk.imwrite(warped, f"warped-{axis}.nii")

    return work


def fireants() -> Callable[[], Finish]:
    """Its affine and its greedy warp, by local correlation, with the iterations that we use."""
    import torch
    from fireants.io.image import BatchedImages, Image
    from fireants.registration.affine import AffineRegistration
    from fireants.registration.greedy import GreedyRegistration

    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))

    def read(name: str) -> BatchedImages:
        return BatchedImages([Image.load_file(f"{name}.nii", device="cpu")])

    images = {"fixed_images": read("fixed"), "moving_images": read("moving")}

    def work() -> Finish:
        affine = AffineRegistration([4, 2], [60, 30], optimizer_lr=3e-3, cc_kernel_size=5, **images)
        affine.optimize()
        start = affine.get_affine_matrix().detach()
        warp = GreedyRegistration(
            [4, 2, 1], [80, 40, 10], cc_kernel_size=5, optimizer_lr=0.5, init_affine=start, **images
        )
        warp.optimize()
        return lambda: finish(warp)

    def finish(warp: GreedyRegistration) -> None:
        for axis in "xyz":
            data = warp.evaluate(images["fixed_images"], read(axis))[0, 0].detach().numpy().T
            nib.Nifti1Image(data, nib.load("fixed.nii").affine).to_filename(f"warped-{axis}.nii")

    return work


def nipy() -> Callable[[], Finish]:
    from nipy import load_image
    from nipy.algorithms.registration.groupwise_registration import SpaceRealign

    def work() -> Finish:
        realign = SpaceRealign(load_image("series.nii"))
        realign.estimate(refscan=0)
        return lambda: np.save("motion.npy", [own.as_affine() for own in realign._transforms[0]])

    return work


if __name__ == "__main__":
    timed_work = {"elastix": elastix, "fireants": fireants, "nipy": nipy}[sys.argv[1]]()
    start_s = time.perf_counter()
    finish_work = timed_work()
    took_s = time.perf_counter() - start_s
    finish_work()
    print(f"\n{took_s}")
