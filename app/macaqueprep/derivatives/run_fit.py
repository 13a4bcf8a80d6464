"""One run's fitted task model, from which the group level can pool an animal's runs anew."""

import zipfile
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Writer
from macaqueprep.errors import InputError
from macaqueprep.files.writing import atomic_path
from macaqueprep.spatial.images import Volume

_NAME = "desc-task_fit"
FIT_FILE = f"{_NAME}.npz"


class StoredFit(NamedTuple):
    mask: Volume
    voxels: RunFit
    regions: RunFit


def write_run_fit(writer: Writer, fit: StoredFit) -> None:
    arrays = {"mask": fit.mask.data, "affine": fit.mask.affine}
    for kind, part in (("voxels", fit.voxels), ("regions", fit.regions)):
        arrays |= {f"{kind}_{field.name}": getattr(part, field.name) for field in fields(part)}
    sidecar = {"Description": "This run's weights and their precision, for the group level."}
    with atomic_path(writer.path(_NAME, ".npz", sidecar)) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


def read_run_fit(files: StoredFiles) -> StoredFit:
    def part(kind: str) -> RunFit:
        values = {field.name: arrays[f"{kind}_{field.name}"] for field in fields(RunFit)}
        plain = {name: values[name].tolist() for name in ("conditions", "degrees_of_freedom")}
        return RunFit(**(values | plain))

    path = files.path(FIT_FILE)
    try:
        with np.load(path, allow_pickle=False) as arrays:
            mask = Volume(arrays["mask"], arrays["affine"])
            return StoredFit(mask, part("voxels"), part("regions"))
    except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). Run the participant level again."
        ) from error
