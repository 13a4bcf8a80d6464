"""Region series, correlation matrices and seed maps, of a run, an animal or a group."""

import numpy as np
import pandas as pd

from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE


def write_matrix(
    writer: Writer, name: str, values: np.ndarray, regions: list[str], sidecar: Sidecar
) -> None:
    table = pd.DataFrame(values, columns=regions)
    table.insert(0, "region", regions, allow_duplicates=True)
    writer.table(name, table, sidecar)


def write_seed_map(writer: Writer, name: str, correlations: Volume, sidecar: Sidecar) -> None:
    known = correlations.with_data(np.nan_to_num(correlations.data))
    writer.volume(name, known, TEMPLATE_SPACE_CODE, sidecar)
