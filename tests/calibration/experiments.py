"""Experiments whose truth is known, written as images, and the scores of what comes out.

A moving head is drawn at twice the resolution and averaged into voxels, so its edges alias as real
ones do. Responses have another shape than the product's. True models use numpy and nilearn alone.
"""

import json
from functools import cache
from types import SimpleNamespace

import nibabel as nib
import numpy as np
from nilearn.image import smooth_img
from scipy import linalg, ndimage, stats
from scipy.spatial.transform import Rotation

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement, voxel_positions
from macaqueprep.simulate.scans import RunDesign, simulate_run, simulate_t1w
from macaqueprep.templates.model import Tissue
from tests.support import tasks
from tests.support.distortion import distort, random_field
from tests.support.measures import quality, region_shares, table, voxels

TR_S, PERCENT = 2.0, 3.0
THERMAL_PERCENT, SLOW_PERCENT, SLOW_DECAY = 1.5, 0.5, 0.6
PLACEMENT = Placement("sphinx", (6, -3, 2), (0, 9, 4), "LAS")
PHASE_AXIS = 2  # from the back of the head to the front, in that placement


def frame_times_s(n_frames):
    return TR_S * (np.arange(n_frames) + 0.5)


class Lab:
    """One animal, and a BIDS folder that its runs go into."""

    def __init__(self, root, template, voxel_size_mm=1.5, seed=31):
        self.root, self.template, self.voxel_size_mm = root, template, voxel_size_mm
        self.animal, self.random = Animal(template, seed), np.random.default_rng(seed)
        raw_writer.write_dataset_description(root, "Calibration")
        raw_writer.write_t1w(root, "1", simulate_t1w(self.animal, Placement("sphinx"), 1.0).volume)
        self._fine = cache(self._draw)
        fine = self._fine(False)
        self._shape = tuple(np.array(fine.image.shape) // 2)
        self._to_fine = nib.affines.from_matvec(2 * np.eye(3), [0.5, 0.5, 0.5])
        self.affine = fine.affine @ self._to_fine
        to_head = np.linalg.inv(PLACEMENT.head_to_scanner()) @ fine.affine
        self._template_mm = self.animal.template_points(voxel_positions(fine.image.shape, to_head))
        self.brain = self.share(template.brain_mask.data) > 0.5

    def _draw(self, has_mion):
        design = RunDesign(
            1,
            voxel_size_mm=self.voxel_size_mm / 2,
            wander_mm=0,
            n_bright_frames=0,
            bias_strength=0,
            snr=1e6,
            has_mion=has_mion,
        )
        series = simulate_run(self.animal, PLACEMENT, design).series
        return SimpleNamespace(image=series.frames[0], affine=series.affine)

    def _scan(self, fine, movement=None):
        """`movement` is three shifts in mm, and three turns in mm at a radius of 20 mm."""
        to_fine = self._to_fine
        if movement is not None:
            centre = np.array(self._shape) / 2
            turn = Rotation.from_rotvec(movement[3:] / 20).as_matrix()
            shift = centre - turn @ centre + movement[:3] / self.voxel_size_mm
            to_fine = to_fine @ nib.affines.from_matvec(turn, shift)
        return ndimage.affine_transform(fine, to_fine, 0, self._shape, order=1, mode="nearest")

    def share(self, mask):
        """How much of each raw voxel a mask on the template fills."""
        inside = self.animal.sample(mask.astype(np.uint8), self._template_mm, 0)
        return self._scan(inside.reshape(self._fine(False).image.shape).astype(np.float32))

    def back_of_cortex(self, share_of_brain):
        """The cortex from the occipital pole forward, up to this share of the brain's volume."""
        cortex = self.template.tissues.data == Tissue.CORTEX
        y = self.template.grid.points_mm()[:, 1].reshape(cortex.shape)
        share = share_of_brain * self.template.brain_mask.data.sum() / cortex.sum()
        return cortex & (y <= np.quantile(y[cortex], min(share, 1)))

    def wander(self, n_frames, rms_mm):
        """A random walk whose six parameters each have this SD."""
        walk = np.cumsum(self.random.normal(size=(n_frames, 6)), axis=0)
        return rms_mm * (walk - walk.mean(axis=0)) / walk.std(axis=0)

    def frames(self, n_frames, planted=(), motion=None, has_mion=False, slow_percent=SLOW_PERCENT):
        """`planted` pairs masks on the template with a percent change for each frame."""
        fine = self._fine(has_mion).image
        frames = np.repeat(self._scan(fine)[None], n_frames, axis=0)
        level = np.median(frames[0][self.brain])
        if motion is not None and motion.any():
            frames = np.array([self._scan(fine, movement) for movement in motion])
        for mask, percent in planted:
            share = self.share(mask)
            frames[:, share > 0] *= 1 + np.outer(percent / 100, share[share > 0])
        frames *= np.exp(np.linspace(-0.3, 0.3, frames.shape[2]))[:, None]  # a coil above the head
        noise = THERMAL_PERCENT * self.random.standard_normal(frames.shape, np.float32)
        if slow_percent:
            shape = (n_frames, self.brain.sum())
            slow = tasks.coloured_noise(self.random, shape, SLOW_DECAY)
            noise[:, self.brain] += slow_percent * slow
        return SimpleNamespace(signal=frames, noise=noise * np.float32(level / 100))

    def warp(self, run, size_voxels, n_shapes=None):
        """Give each frame a smooth warp: a mix of a few shapes, or else one of its own."""

        def shape():
            return random_field(self.brain, self.voxel_size_mm, 15, self.random)

        shapes = np.array([shape() for _ in range(n_shapes or 0)])
        for frame in run.signal:
            if n_shapes:
                field = np.tensordot(self.random.normal(0, n_shapes**-0.5, n_shapes), shapes, 1)
            else:
                field = self.random.uniform(0.3, 1.3) * shape()
            frame[:] = distort(frame, size_voxels * field, PHASE_AXIS)
        return run

    def write(self, name, run, events=None, has_mion=False, **metadata):
        """`run` is from `frames`, or an array. `name` is like `task-a_run-1`."""
        frames = run if isinstance(run, np.ndarray) else np.abs(run.signal + run.noise)
        (folder := self.root / "sub-1/func").mkdir(exist_ok=True)
        image = nib.Nifti1Image(np.moveaxis(np.rint(10 * frames), 0, 3).astype("i2"), self.affine)
        image.header["pixdim"][4] = TR_S
        image.to_filename(folder / f"sub-1_{name}_bold.nii")
        metadata |= {"RepetitionTime": TR_S, "PhaseEncodingDirection": "ijk"[PHASE_AXIS]}
        metadata |= {"ContrastBolusIngredient": "IRON"} if has_mion else {}
        (folder / f"sub-1_{name}_bold.json").write_text(json.dumps(metadata))
        if events:
            tasks.write_events(folder / f"sub-1_{name}_events.tsv", sorted(events))


def block_design(n_frames, has_mion, block_s=30):
    """Events, and the true percent change in each frame."""
    onsets_s = np.arange(20, TR_S * n_frames - block_s, 2 * block_s)
    course = tasks.response(onsets_s, block_s, PERCENT, has_mion)(frame_times_s(n_frames))
    return [(onset, block_s, "stim") for onset in onsets_s], course


def unequal_design(random, n_frames, durations_s, has_mion):
    """Conditions `a` and `b` in a random order, with the same activity for as long as they last."""
    gaps_s = (4, 12) if max(durations_s) < 10 else (20, 30)
    events, time_s = [], 10.0
    while time_s < TR_S * n_frames - 60:
        for which in random.permutation(2):
            events.append((round(time_s, 1), durations_s[which], "ab"[which]))
            time_s += durations_s[which] + random.uniform(*gaps_s)
    course = 0
    for name, duration_s in zip("ab", durations_s, strict=True):
        onsets_s = [onset for onset, _, condition in events if condition == name]
        response = tasks.response(onsets_s, duration_s, PERCENT, has_mion, max(durations_s))
        course += response(frame_times_s(n_frames))
    return events, course


def spoiled(frames, places, kind, random):
    """A copy in which these frames are noise alone, or have lost every other slice."""
    frames = frames.copy()
    if kind == "noise":
        frames[places] = random.rayleigh(10, frames[places].shape)
    else:
        frames[places, :, :, 1::2] = 0
    return frames


class Results:
    """What a call made of one task of that animal."""

    def __init__(self, output, template, task):
        self._template, self._task = template, task
        self._prefix = f"{output}/sub-1/func/sub-1_task-{task}"
        self._record = quality(output, "1")

    def _image(self, end):
        return nib.load(f"{self._prefix}_space-{self._template.space}_{end}.nii.gz")

    def map(self, contrast="stim", statistic="z", model=""):
        return voxels(
            self._image(f"contrast-{contrast}_{model}stat-{statistic}_statmap").get_filename()
        )

    @property
    def confounds(self):
        return table(f"{self._prefix}_desc-confounds_timeseries.tsv")

    @property
    def warnings(self):
        return self.warnings_but(None)

    def warnings_but(self, check):
        own = [f for f in self._record["findings"] if f"task-{self._task} " in f["about"] + " "]
        return " ".join(
            f["message"] for f in own if f["severity"] != "note" and f["check"] != check
        )

    def series(self, atlas):
        return table(f"{self._prefix}_{atlas}_stat-mean_timeseries.tsv").dropna(axis=1, how="all")

    def matrix(self, atlas):
        return table(f"{self._prefix}_{atlas}_stat-pearsoncorrelation_relmat.tsv").set_index(
            "region"
        )

    def shares(self, mask):
        return region_shares(
            mask, self._template.grid, self._image("contrast-omnibus_stat-z_statmap")
        )

    def responsive(self, mask):
        return (self.shares(mask) > 0.6) & (self.map("omnibus") != 0)

    def quiet_edge(self, mask=None):
        """The outer two voxels of the brain, at least four voxels from the mask."""
        brain = self.map("omnibus") != 0
        edge = brain & ~ndimage.binary_erosion(brain, iterations=2)
        if mask is None:
            return edge
        return edge & (ndimage.distance_transform_edt(self.shares(mask) == 0) >= 4)

    def true_model_z(self, course, where, motion=None):
        """With the planted course, the true noise and any true motion, after 2 mm of smoothing."""
        image, brain = self._image("desc-preproc_bold"), self.map("omnibus") != 0
        inside = nib.Nifti1Image(image.get_fdata(dtype="f4") * brain[..., None], image.affine)
        kept, n_frames = self.confounds["censored"].to_numpy() == 0, len(course)
        covariance = linalg.toeplitz(SLOW_PERCENT**2 * SLOW_DECAY ** np.arange(n_frames))
        covariance += THERMAL_PERCENT**2 * np.eye(n_frames)
        moved = [motion] if motion is not None and motion.any() else []
        whitener = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)]))
        design = whitener @ np.column_stack([course, _drift(n_frames), *moved])[kept]
        signals = whitener @ smooth_img(inside, 2.0).get_fdata()[where].T[kept]
        weights, squares, *_ = np.linalg.lstsq(design, signals)
        freedom = len(design) - design.shape[1]
        t = weights[0] / np.sqrt(squares / freedom * np.linalg.inv(design.T @ design)[0, 0])
        return stats.norm.isf(stats.t.sf(t, freedom))

    def true_model_r(self, masks):
        """Between the masks' means, with drift alone taken out."""
        image = self._image("desc-preproc_bold")
        frames, kept = image.get_fdata(dtype="f4"), self.confounds["censored"].to_numpy() == 0
        shares = np.array([region_shares(mask, self._template.grid, image) for mask in masks])
        means, drift = np.tensordot(shares, frames, 3).T[kept], _drift(len(kept))[kept]
        return np.corrcoef((means - drift @ np.linalg.lstsq(drift, means)[0]).T)


def _drift(n_frames):
    return np.vander(np.linspace(-1, 1, n_frames), 2 + int(n_frames * TR_S / 150))


def planted_networks(random, parcellation, is_left, n_frames):
    """Names, masks and courses of all regions. Each mixes one of four slow signals and its own."""
    names, masks = [], []
    for side, is_side in (("L", is_left), ("R", ~is_left)):
        for region in parcellation.regions:
            names.append(f"{region.name}_{side}")
            masks.append((parcellation.labels == region.index) & is_side)
    slow = tasks.coloured_noise(random, (n_frames, 4 + len(names)), 0.7)
    networks = np.tile(np.arange(len(names) // 2) % 4, 2)
    return names, masks, (slow[:, networks] + 0.6 * slow[:, 4:]).T


def off_diagonal(matrix):
    values = np.asarray(matrix)[np.triu_indices(len(matrix), 1)]
    return values[~np.isnan(values)]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def passing(z, p):
    """The share of z values under this two-sided p."""
    return float(np.mean(np.abs(z) > stats.norm.isf(p / 2)))
