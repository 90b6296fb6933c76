"""The IST study against values computed in R."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from casemix import standardize
from tests.support import DATA, IST, needs_data

HIERARCHICAL = {name: name for name in ("random_intercept", "predicted_over_expected")}


@needs_data
@pytest.mark.parametrize(
    ("method", "columns", "within"),
    [
        ("fixed_effects", {"estimate": "fixed_effects"}, 1e-5),
        ("indirect", {"observed": "observed", "expected": "expected"}, 1e-5),
        ("hierarchical", {"estimate": "hierarchical_direct", **HIERARCHICAL}, 2e-3),
    ],
)
def test_ist_matches_the_reference(method, columns, within):
    used = [IST["provider"], IST["outcome"], *IST["numeric"], *IST["categorical"]]
    data = pd.read_csv(DATA / "ist.csv", encoding="latin-1", usecols=used)
    reference = pd.read_csv(DATA / "ist_reference.csv", index_col=0).rename(index=str)
    table = standardize(data, **IST, method=method).estimates.set_index("provider")
    assert len(table) == len(reference) == 188
    for ours, theirs in columns.items():
        assert_allclose(table[ours], reference.loc[table.index, theirs], rtol=0, atol=within)
