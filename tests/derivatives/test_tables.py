import numpy as np
import pandas as pd
import pytest

from macaqueprep.derivatives.writer import write_table


@pytest.mark.parametrize("has_names", [False, True])
def test_a_wide_table_is_written_as_pandas_would(tmp_path, has_names):
    values = np.random.default_rng(0).normal(size=(4, 40)) * np.logspace(-12, 12, 40)
    values[1], values[2, 3] = np.nan, np.inf
    table = pd.DataFrame(values.astype(np.float32), columns=[f"nan{n}" for n in range(40)])
    if has_names:
        table.insert(0, "region", ["nanus", 'a "b"', "c/d", None])
    write_table(tmp_path / "a.tsv", table)
    expected = table.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.8g")
    assert (tmp_path / "a.tsv").read_text() == expected
