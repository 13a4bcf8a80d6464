import io

import numpy as np
import pandas as pd
import pytest

from macaqueprep.derivatives.writer import write_table


@pytest.mark.parametrize("extreme", [0, np.inf])
@pytest.mark.parametrize("has_names", [False, True])
def test_a_wide_table_holds_what_pandas_would_write(tmp_path, has_names, extreme):
    values = np.random.default_rng(0).normal(size=(4, 40)) * np.logspace(-12, 12, 40)
    values[1], values[2, 3] = np.nan, extreme
    table = pd.DataFrame(values.astype(np.float32), columns=[f"nan{n}" for n in range(40)])
    if has_names:
        table.insert(0, "region", ["nanus", 'a "b"', "c/d", None])
    write_table(tmp_path / "a.tsv", table)
    expected = table.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.8g")
    ours, theirs = (
        pd.read_csv(source, sep="\t", na_values="n/a", keep_default_na=False)
        for source in (tmp_path / "a.tsv", io.StringIO(expected))
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7, atol=0, check_dtype=False)
