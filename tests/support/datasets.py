"""Building small BIDS folders, finding the validation data, and calling the commands."""

import json
import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from macaqueprep.simulate.animal import Placement
from macaqueprep.spatial.images import Volume

REPOSITORY = Path(__file__).parents[2]
TEST_DATA = Path(
    os.environ.get("MACAQUEPREP_TEST_DATA", REPOSITORY.parent / "shared/data")
).resolve()
NMT_DIR = TEST_DATA / "NMT_v2.0_sym"
NO_TEST_DATA = "the validation data is absent; set MACAQUEPREP_TEST_DATA to its folder"
T1W_PLACEMENT = Placement("sphinx", (14, -5, 6), (20, -70, 35), "LPS")
SPHINX = np.array([[-1.0, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])


def real_volume(name):
    image = nib.squeeze_image(nib.load(TEST_DATA / f"{name}.nii.gz"))
    return Volume(np.ascontiguousarray(image.get_fdata(dtype=np.float32)), image.affine)


def landmarks_mm(name):
    """The 32 of the AFIDs project, in RAS."""
    rows = pd.read_csv(TEST_DATA / f"landmarks/{name}.fcsv", comment="#", header=None)
    return rows.iloc[:32, 1:4].to_numpy(float)


def anatomy_file(output, label, name):
    return output / f"sub-{label}/anat/sub-{label}_{name}"


def copy_content(source, target):
    """Without its permissions, since the validation data may be read-only."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


def copy_t1w(bids_dir, stems):
    """Makes an animal of each T1w of the validation data in `{label: stem}`."""
    for label, stem in stems.items():
        copy_content(TEST_DATA / f"{stem}_T1w.nii.gz", anatomy_file(bids_dir, label, "T1w.nii.gz"))


def save(path, data, affine=None, repetition_time_s=2.0):
    image = nib.Nifti1Image(np.asarray(data, np.float32), np.eye(4) if affine is None else affine)
    image.header["pixdim"][4] = repetition_time_s
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def as_own_scan(data, name):
    """With a trace of noise that follows from `name`, so that it is not held as a copy."""
    return data * np.random.default_rng(zlib.crc32(name.encode())).normal(1, 1e-4, data.shape)


def make_tree(root, *images, **sidecars):
    """Tiny stand-in images at the given paths, and sidecars from `{path: content}`."""
    for name in images:
        save(root / name, np.ones((4, 4, 4, 12) if "_bold" in name else (4, 4, 4)))
    for name, content in sidecars.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(json.dumps(content))
    return root


def call(program, *arguments, **options):
    """Run a command of this environment as a user would."""
    command = [Path(sys.executable).parent / program, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
