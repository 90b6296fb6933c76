"""Row order, provider names, level order and units change no estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import casemix
from tests.support import SMALL, small_data

COMPARED = ["estimate", "se", "lower", "upper", "ess", "status"]


@pytest.mark.parametrize("method", ["sbw", "penalized", "layered"])
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    scale=st.sampled_from([-3.0, 1e-6, 1e7]),
    shift=st.sampled_from([0.0, 1e4]),
    event_rate=st.sampled_from([None, 0.25]),
)
def test_presentation_of_the_data_changes_nothing(method, seed, scale, shift, event_rate):
    data = small_data(seed, event_rate=event_rate, levels=(5,))
    data.loc[::17, "x2"] = np.nan
    rng = np.random.default_rng(seed)
    names = dict(zip(data["provider"].unique(), rng.permutation(12).astype(str), strict=True))
    other = data.assign(
        provider=data["provider"].map(names),
        x1=(data["x1"] + shift) * scale,
        c1=data["c1"].map(dict(zip("abcde", "zxywv", strict=True))),
    ).sample(frac=1, random_state=rng)
    first = casemix.standardize(data, **SMALL, method=method)
    second = casemix.standardize(other, **{**SMALL, "numeric": ["x2", "x1"]}, method=method)
    renamed = second.estimates.set_index("provider").loc[first.estimates["provider"].map(names)]
    pd.testing.assert_frame_equal(
        first.estimates[COMPARED], renamed[COMPARED].reset_index(drop=True), atol=1e-7
    )
    np.testing.assert_allclose(first.weights, second.weights.loc[data.index], atol=1e-8)


@pytest.mark.parametrize("scheme", ["outcomes", "patients"])
def test_row_order_and_threads_change_no_bootstrap_draw(scheme, monkeypatch):
    data = small_data(providers=70, median_size=30)
    draws = []
    for threads, rows in (("1", data), ("3", data.sample(frac=1, random_state=1))):
        monkeypatch.setenv("CASEMIX_THREADS", threads)
        draws.append(casemix.standardize(rows, **SMALL, bootstrap=30, scheme=scheme, seed=5).draws)
    pd.testing.assert_frame_equal(*draws, check_exact=True)
    assert not draws[0].equals(casemix.standardize(data, **SMALL, bootstrap=30, scheme=scheme, seed=6).draws)
