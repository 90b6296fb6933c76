"""An outcome with its own patients and covariates is a separate study of them."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import run_study, small_data, write_study

HEAD = '[patients]\npath = "patients.csv"\nprovider = "provider"\n[bootstrap]\nreplicates = 0\n'
OWN = '[outcomes.own]\ncolumn = "z"\nbetter = "higher"\n'


@settings(max_examples=3)
@given(st.integers(0, 999), st.sampled_from([[], ["x1"], ["x3"], ["x2", "x3"]]), st.sampled_from([0, 25, 45]))
def test_it_equals_a_separate_study(tmp_path_factory, seed, numeric, least):
    rng = np.random.default_rng(seed)
    data = small_data(seed, providers=8, median_size=90)
    data = data.assign(x3=rng.normal(size=len(data)), eligible=rng.random(len(data)) < 0.6)
    data["z"] = np.where(
        data["eligible"], rng.choice(["0", "1", ""], len(data), p=[0.3, 0.68, 0.02]), "n/a here"
    )
    together = (
        f'{HEAD}[covariates]\nnumeric = ["x1", "x2"]\ncategorical = ["c1"]\n'
        "[features]\nsplines = { x1 = 3 }\n"
        f'[outcomes.death]\ncolumn = "y"\n{OWN}where = {{ eligible = true }}\n'
        f"covariates = {{ numeric = {numeric} }}\nmin_patients = {least}\n"
    )
    apart = f"{HEAD}{OWN}[covariates]\nnumeric = {numeric}\n[small_providers]\nmin_patients = {least}\n"
    apart += "[features]\nsplines = { x1 = 3 }\n" if "x1" in numeric else ""
    runs = [
        run_study(write_study(tmp_path_factory.mktemp("study"), text, rows))
        for text, rows in ((together, data), (apart, data[data["eligible"]]))
    ]
    with runs[0].open() as one, runs[1].open() as other:
        for table in ("cohort_flow", "completeness", "estimates", "smoothed", "ranks"):
            pd.testing.assert_frame_equal(*(each.read(table, outcome="own") for each in (one, other)))
