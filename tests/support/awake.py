"""Distorted runs and their field maps, written as BIDS, with the truth kept."""

import json
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage

from macaqueprep.simulate.scans import RunDesign, SimulatedRun, simulate_run
from tests.support.datasets import save
from tests.support.distortion import distort, random_field

READOUT_S, ECHO_GAP_S = 0.04, 0.01  # 60 Hz then shifts by 2.4 voxels, and wraps the phase
TO_LPS = np.diag([-1, -1, 1, 1])


@dataclass
class Session:
    """A still, noise-free head in one placement, and the field that it lies in."""

    run: SimulatedRun
    brain: np.ndarray
    axis: int  # the voxel axis from the animal's back to its front
    field_hz: np.ndarray
    random: np.random.Generator

    @property
    def image(self):
        return self.run.series.frames[0]

    @property
    def affine(self):
        return self.run.series.affine

    def noisy(self, image, n_frames=1):
        return np.abs(image[..., None] + self.random.normal(0, 12, (*image.shape, n_frames)))

    def shift(self, sign):
        return self.field_hz * READOUT_S * sign

    def seen(self, sign, n_frames):
        return self.noisy(distort(self.image, self.shift(sign), self.axis), n_frames)

    def encoding(self, sign):
        direction = "ijk"[self.axis] + "-" * (sign < 0)
        return {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT_S}


def make_session(animal, placement, seed=0, voxel_size_mm=1.5, **design):
    still = RunDesign(
        1, voxel_size_mm=voxel_size_mm, wander_mm=0, n_bright_frames=0, snr=1e6, **design
    )
    run, random = simulate_run(animal, placement, still), np.random.default_rng(seed)
    head_mm = nib.affines.apply_affine(
        np.linalg.inv(run.head_to_scanner[0]), run.series.grid.points_mm()
    )
    brain = animal.sample(
        animal.template.brain_mask.data, animal.template_points(head_mm.T), order=0
    )
    brain = brain.reshape(run.series.grid.shape)
    axis = np.abs(run.head_to_scanner[0, :3, 1] @ run.series.affine[:3, :3]).argmax()
    return Session(
        run, brain, int(axis), 60 * random_field(brain, voxel_size_mm, 14, random), random
    )


def write(root, name, data, affine, **metadata):
    """`name` is like `sub-1_ses-a_task-x_bold`."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    folder = root.joinpath(*folders, "func" if "task-" in name else "fmap")
    save(folder / f"{name}.nii.gz", data, affine)
    (folder / f"{name}.json").write_text(json.dumps({"RepetitionTime": 2, **metadata}))


def write_field_map(root, prefix, kind, session, **link):
    """`link` is IntendedFor or B0FieldIdentifier. Maps have another voxel order than the run."""

    def write_map(suffix, data, **metadata):
        image = nib.Nifti1Image(data.astype(np.float32), session.affine).as_reoriented(
            [[2, -1], [0, 1], [1, 1]]
        )
        write(root, f"{prefix}_{suffix}", image.get_fdata(), image.affine, **metadata)

    def stored(phase_rad):
        noise = session.random.normal(0, 1, phase_rad.shape) * 12 / (session.image + 4)
        return np.floor((phase_rad + noise + np.pi) % (2 * np.pi) / (2 * np.pi) * 4096)

    if kind == "pair":
        for name, sign in (("up", 1), ("down", -1)):
            write(
                root,
                f"{prefix}_dir-{name}_epi",
                session.seen(sign, 2),
                session.affine,
                **session.encoding(sign),
                **link,
            )
        return
    write_map(
        "magnitude" if kind == "direct" else "magnitude1", session.noisy(session.image)[..., 0]
    )
    turned_rad = 2 * np.pi * session.field_hz * ECHO_GAP_S
    if kind == "direct":
        write_map("fieldmap", 2 * np.pi * session.field_hz, Units="rad/s", **link)
    elif kind == "phasediff":
        write_map(
            "phasediff",
            2 * stored(turned_rad) - 4096,
            EchoTime1=0.005,
            EchoTime2=0.005 + ECHO_GAP_S,
            **link,
        )
    else:
        coil_rad = 0.1 * np.indices(turned_rad.shape)[0]
        write_map("phase1", stored(coil_rad + turned_rad / 2), EchoTime=ECHO_GAP_S / 2, **link)
        write_map("phase2", stored(coil_rad + 1.5 * turned_rad), EchoTime=1.5 * ECHO_GAP_S, **link)


def read_itk_affine(path):
    (line,) = (line for line in path.read_text().splitlines() if line.startswith("Parameters"))
    values = np.array(line.split()[1:], float)
    return TO_LPS @ nib.affines.from_matvec(values[:9].reshape(3, 3), values[9:]) @ TO_LPS


def placement_error_mm(prefix, session, t1w_placement, sign=0, region=None):
    """How far from its true place in the raw run our files put each brain point, on average."""
    voxels = np.argwhere(session.brain if region is None else session.brain & region)
    direction = session.affine[:3, session.axis]
    true_mm = nib.affines.apply_affine(session.affine, voxels)
    to_anat = t1w_placement.head_to_scanner() @ np.linalg.inv(session.run.head_to_scanner[0])
    coregistration = read_itk_affine(
        prefix.with_name(f"{prefix.name}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt")
    )
    found_mm = nib.affines.apply_affine(coregistration @ to_anat, true_mm)
    if (path := prefix.with_name(f"{prefix.name}_stat-shift_boldmap.nii.gz")).exists():
        at = nib.affines.apply_affine(np.linalg.inv(nib.load(path).affine), found_mm)
        found_mm += np.outer(
            ndimage.map_coordinates(nib.load(path).get_fdata(), at.T, order=1, mode="nearest"),
            direction,
        )
    true_mm += np.outer(session.shift(sign)[tuple(voxels.T)], direction)
    return np.linalg.norm(found_mm - true_mm, axis=1).mean()
