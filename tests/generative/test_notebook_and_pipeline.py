"""The same data give the same estimates, flags and errors in a notebook and in a run."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import casemix
from casemix.methods.standardize.estimators import general_methods
from casemix.tasks import execution, intake, standardization
from casemix.tasks.execution import stages_for
from tests.support import SMALL, SMALL_STUDY, small_data, write_study


def pipeline(data, text):
    """The tables of the stages up to the comparisons."""
    with tempfile.TemporaryDirectory() as folder:
        context = execution.check(write_study(Path(folder), text, data))
        for stage in stages_for(context.study):
            if stage in standardization.STAGES:
                assert stage not in intake.STAGES
                stage.run(context)
        return context.database.read


def assert_same(ours, stored):
    pd.testing.assert_frame_equal(ours, stored[list(ours)], check_dtype=False, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("method", general_methods())
@settings(max_examples=3)
@given(seed=st.integers(0, 999), rate=st.sampled_from([0.25, None, 0.06]), narrow=st.booleans())
def test_estimates_and_flags_agree(method, seed, rate, narrow):
    data = small_data(seed, providers=7, event_rate=rate, quality_sd=0.8).round(6)
    for column in ("y", "x2", "c1"):
        data[column] = data[column].mask(np.random.default_rng([seed, len(column)]).random(len(data)) < 0.02)
    text = f'seed = {seed}\n{SMALL_STUDY}[estimation]\nmethod = "{method}"\n[bootstrap]\nreplicates = 30\n'
    read = pipeline(data, text + "[targets.rows]\nwhere = { x1 = { min = 0 } }\n" * narrow)
    target = data["x1"] >= 0 if narrow else None
    result = casemix.standardize(
        data, **SMALL, method=method, target=target, better="lower", seed=seed, bootstrap=30
    )
    own = {"target": "rows" if narrow else "system"}
    stored = read("estimates", **own).join(read("bootstrap", **own).add_prefix("bootstrap_"))
    assert_same(result.estimates.drop(columns="outcome"), stored)
    assert_same(result.ranks, read("ranks", **own))
    assert_same(result.funnel.providers, read("funnel"))
    assert_same(result.equality.to_frame().T.reset_index(drop=True), read("equality", **own))


FAULTS = {
    "an unknown code in the outcome": (
        lambda d: d.assign(y=d["y"].mask(d.index % 20 == 0, 9)),
        'type = "continuous"',
    ),
    "a constant outcome": (lambda d: d.assign(y=0), "constant"),
    "text in a number": (lambda d: d.assign(x1=d["x1"].astype(object).mask(d.index == 3, "high")), "high"),
    "a column that is absent": (lambda d: d.drop(columns="x2"), "x2"),
    "only small providers": (lambda d: d.groupby("provider").head(10), "No provider is large enough"),
}


@pytest.mark.parametrize("fault", FAULTS)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), method=st.sampled_from(general_methods()))
def test_errors_agree(fault, seed, method):
    spoil, cause = FAULTS[fault]
    data = spoil(small_data(seed, providers=4))
    with pytest.raises(casemix.InputError, match=cause):
        pipeline(data, f'{SMALL_STUDY}[estimation]\nmethod = "{method}"\n')
    with pytest.raises(casemix.InputError, match=cause):
        casemix.standardize(data, **SMALL, method=method)


def test_type_says_that_codes_are_numbers():
    data = FAULTS["an unknown code in the outcome"][0](small_data())
    stored = pipeline(data, SMALL_STUDY + 'type = "continuous"\n')("estimates")
    assert_same(
        casemix.standardize(data, **SMALL, type="continuous").estimates.drop(columns="outcome"), stored
    )


def test_a_small_count_is_averaged_in_a_notebook_with_a_warning():
    data = small_data().assign(y=lambda d: d["y"] + (d.index % 9 == 0))
    result = casemix.standardize(data, **SMALL)
    assert result.estimates["raw"][0] == data.groupby("provider")["y"].mean().iloc[0]
    assert any("also holds 2" in note for note in result.notes)
