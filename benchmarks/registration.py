"""The affine and the warp beside ANTs SyN-CC, and tissue classes beside Atropos."""

import tempfile
import time
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.ants_recipe import atropos, syn_cc, tissue_priors, to_ants
from benchmarks.harness import N_ROUNDS, Row, timed
from macaqueprep.anat.partial_volume import segment_tissues
from macaqueprep.anat.preparation import find_anatomical_pose, register_to_template
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume, mask_centre_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import Warp, rigid_part
from macaqueprep.templates.loading import load_template, locate_template
from macaqueprep.templates.model import Template
from tests.support.datasets import NMT_DIR, real_volume
from tests.support.measures import local_correlation


def measure(n_threads: int) -> Iterator[Row]:
    template = load_template(locate_template(NMT_DIR, offline=True))
    for subject in ("sub-02", "sub-03"):
        yield from _compare(subject, template, RegistrationOptions(n_threads))


def _compare(subject: str, template: Template, options: RegistrationOptions) -> Iterator[Row]:
    """Both sides start from the same pose and the same bias-corrected scan."""
    scan = real_volume(f"bids/{subject}/anat/{subject}_T1w")
    pose = find_anatomical_pose(scan, template, options)
    head = correct_bias(scan, template.brain_mask, pose.target_to_scan)
    with threadpool_limits(1):  # as in the worker
        rounds = [
            timed(lambda: register_to_template(head, pose, template, options))
            for _ in range(N_ROUNDS)
        ]
    warp, our_s = rounds[0][0], float(np.median([took_s for _, took_s in rounds]))
    upright = rigid_part(pose.target_to_scan, mask_centre_mm(template.brain_mask))
    posed = Volume(head.data, np.linalg.inv(upright) @ head.affine)
    with tempfile.TemporaryDirectory() as folder:
        start_s = time.process_time()
        result, peer_s = timed(lambda: syn_cc(to_ants(posed), template, folder))
        theirs, busy_s = result["warpedmovout"].numpy(), time.process_time() - start_s
    ours = resample(head, template.grid, warp.fixed_to_moving).data
    our_r, peer_r = (
        local_correlation(template.head.data, image, template.brain_mask.data)
        for image in (ours, theirs)
    )
    yield Row(f"{subject} registration, ours (s)", our_s)
    yield Row(f"{subject} registration, ANTs SyN-CC (s)", peer_s)
    yield Row(f"{subject} registration, cores that ANTs kept busy", busy_s / peer_s)
    yield Row(f"{subject} registration, times faster", peer_s / our_s, at_least=8)
    yield Row(f"{subject} local correlation, ours against ANTs'", our_r, at_least=peer_r)
    yield from _compare_tissues(subject, head, warp, template)


def _compare_tissues(subject: str, head: Volume, warp: Warp, template: Template) -> Iterator[Row]:
    mask = resample(template.brain_mask, head.grid, warp.moving_to_fixed, "mask")
    ours, our_s = timed(lambda: segment_tissues(head, mask, template, warp).labels().data)
    priors = [
        to_ants(resample(p, head.grid, warp.moving_to_fixed)) for p in tissue_priors(template)
    ]
    classes, peer_s = timed(lambda: atropos(to_ants(head), to_ants(mask), priors))
    theirs = np.array([0, 3, 1, 1, 2])[classes.numpy().astype(int)]
    yield Row(f"{subject} tissues, times faster than Atropos", peer_s / our_s)
    yield Row(
        f"{subject} tissues, share of voxels as Atropos has them",
        np.mean((ours == theirs)[mask.data]),
    )
