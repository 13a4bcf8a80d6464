"""The affine and the warp: time and accuracy together, beside every peer that installs.

All start from our pose and bias correction. Each result is read as the place in the scan of
every voxel of the template.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import ants
import nibabel as nib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.ants_recipe import syn_cc, to_ants
from benchmarks.harness import Row, timed
from benchmarks.peers import run_peer
from macaqueprep.anat.preparation import find_anatomical_pose, register_to_template
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume, dilate, grid_around
from macaqueprep.spatial.nifti import write_volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample, sample_at
from macaqueprep.templates.loading import load_template, locate_template
from macaqueprep.templates.model import Template, Tissue
from tests.support.datasets import NMT_DIR, landmarks_mm, real_volume
from tests.support.measures import dice

_BRAINS = {"Yerkes19": "Yerkes19", "INIA19": "INIA19_brain"}
_ANTS = {"ANTs' default SyN": "SyN", "ANTs' SyNQuick": "antsRegistrationSyNQuick[s]"}
_OFFSET_MM = 1000  # added to coordinates, so that the 0 past an image's edge is none of them
Found = tuple[np.ndarray, float]  # (voxel of the template, 3) in the scan, and seconds


def measure(n_threads: int) -> Iterator[Row]:
    template = load_template(locate_template(NMT_DIR, offline=True))
    rows = []
    for brain, stem in _BRAINS.items():
        scan = real_volume(f"other-templates/{stem}_T1w")
        for name, (places_mm, took_s) in _register(scan, template, n_threads):
            rows.append({"program": name, "time (s)": took_s, **_score(places_mm, brain, template)})
    means = pd.DataFrame(rows).groupby("program", sort=False).mean()
    for name, row in means.iterrows():
        yield from (Row(f"Registration, {name}: {key}", value) for key, value in row.items())
    seconds, errors_mm, overlaps = (means[key] - means.loc["ours", key] for key in means)
    ratio = means.loc["ANTs' default SyN", "time (s)"] / means.loc["ours", "time (s)"]
    yield Row("Registration: times faster than ANTs' default SyN", ratio, at_least=1.5)
    n_better = ((seconds < 0) & ((errors_mm < 0) | (overlaps > 0))).sum()
    yield Row("Registration: peers that are faster, and better by either", n_better, at_most=0)


def _register(scan: Volume, template: Template, n_threads: int) -> Iterator[tuple[str, Found]]:
    options = RegistrationOptions(n_threads)
    pose = find_anatomical_pose(scan, template, options)
    head = correct_bias(scan, template.brain_mask, pose.target_to_scan)
    with threadpool_limits(1):  # as in the worker
        warp, took_s = timed(lambda: register_to_template(head, pose, template, options))
    yield "ours", (warp.fixed_to_moving(template.grid.points_mm()), took_s)
    grid = grid_around(template.brain_mask, 8.0, float(template.grid.voxel_size_mm.min()))
    posed = resample(head, grid, pose.target_to_scan, "cubic")
    in_scan_mm = nib.affines.apply_affine(pose.target_to_scan, grid.points_mm()) + _OFFSET_MM
    ramps = [posed.with_data(values.reshape(grid.shape)) for values in in_scan_mm.T]
    region = dilate(template.brain_mask, 2.0)
    fixed, moving = to_ants(template.head), to_ants(posed)
    with tempfile.TemporaryDirectory() as name:
        for title, kind in (*_ANTS.items(), ("ANTs' SyN-CC", None)):
            given = {"mask": to_ants(region), "outprefix": f"{name}/"}
            result, took_s = timed(
                lambda kind=kind, given=given: (
                    ants.registration(
                        fixed, moving, kind, "identity", mask_all_stages=True, **given
                    )
                    if kind
                    else syn_cc(moving, template, name)
                )
            )
            warped = [
                ants.apply_transforms(fixed, to_ants(r), result["fwdtransforms"]) for r in ramps
            ]
            yield title, (_places_mm([image.numpy() for image in warped]), took_s)
        files = {"fixed": template.head, "moving": posed, "mask": region}
        for stem, volume in (files | dict(zip("xyz", ramps, strict=True))).items():
            write_volume(Path(name, f"{stem}.nii"), volume)
        for peer, title in (("elastix", "itk-elastix"), ("fireants", "FireANTs on the CPU")):
            if peer_s := run_peer(peer, Path(name), n_threads):
                images = [nib.load(f"{name}/warped-{axis}.nii").get_fdata() for axis in "xyz"]
                yield title, (_places_mm(images), peer_s)


def _places_mm(images: list[np.ndarray]) -> np.ndarray:
    return np.column_stack([image.ravel() for image in images]) - _OFFSET_MM


def _score(places_mm: np.ndarray, brain: str, template: Template) -> dict[str, float]:
    """Landmarks are compared in the scan. Only Yerkes19 has labels."""
    in_template_mm, truth_mm = (landmarks_mm(name) for name in ("NMTv2", brain))
    maps = (template.head.with_data(own.reshape(template.grid.shape)) for own in places_mm.T)
    found_mm = np.column_stack([sample_at(own, in_template_mm) for own in maps])
    scores = {"landmark error (mm)": np.linalg.norm(found_mm - truth_mm, axis=1).mean()}
    if brain == "Yerkes19":
        drawn = real_volume("labelled/Yerkes19_aseg")
        labels = drawn.data[drawn.grid.nearest_voxels(places_mm)]
        white, cortex = np.isin(labels, (2, 41, 86)), np.isin(labels, (3, 42))
        ours = template.tissues.data.ravel() * (white | cortex)
        overlaps = dice(ours == Tissue.WHITE, white), dice(ours == Tissue.CORTEX, cortex)
        scores["Dice of white matter and cortex"] = np.mean(overlaps)
    return scores
