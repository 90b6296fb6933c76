import numpy as np
import pytest

from casemix import standardize
from tests.support import SMALL, small_data

DATA = small_data(median_size=120, levels=(2,))
COLUMNS = DATA[["x1", "x2"]].assign(a=DATA["c1"] == "a", b=DATA["c1"] == "b").astype(float)
SCALED = ((COLUMNS - COLUMNS.mean()) / COLUMNS.std(ddof=0)).to_numpy()


def test_the_tuning_criterion_is_that_of_the_papers_bootstrap():
    tuning = standardize(DATA, **SMALL, method="sbw", tolerance="auto").tuning.set_index("tolerance")
    rng = np.random.default_rng(0)
    for tolerance in (0.001, 0.1):
        w, found = standardize(DATA, **SMALL, method="sbw", tolerance=tolerance).weights.to_numpy(), []
        for rows in DATA.groupby("provider").indices.values():
            drawn = rng.choice(rows, (1000, len(rows)))
            gaps = np.einsum("bn,bnk->bk", w[drawn], SCALED[drawn]) / w[drawn].sum(axis=1, keepdims=True)
            found.append(np.sqrt((gaps**2).sum(axis=1).mean()))
        assert tuning.loc[tolerance, "imbalance"] == pytest.approx(np.mean(found), rel=0.02)


def test_the_chosen_tolerance_is_used_and_never_sees_outcomes():
    result = standardize(DATA, **SMALL, tolerance="auto")
    best = result.tuning.loc[result.tuning["imbalance"].idxmin()]
    assert best["chosen"]
    assert result.estimates.equals(standardize(DATA, **SMALL, tolerance=best["tolerance"]).estimates)
    other = standardize(DATA.assign(y=DATA["y"].to_numpy()[::-1]), **SMALL, tolerance="auto")
    np.testing.assert_allclose(other.tuning["imbalance"], result.tuning["imbalance"])


def test_the_penalty_curve_trades_balance_for_sample_size():
    curve = standardize(DATA, **SMALL).penalty_curve([1, 0.001, 0.03]).set_index("penalty")
    assert curve["imbalance"].is_monotonic_increasing
    assert curve["ess"].is_monotonic_increasing
    alone = standardize(DATA, **SMALL, method="penalized", penalty=0.03)
    assert curve.loc[0.03, "ess"] == pytest.approx(alone.estimates["ess"].mean())
    distance = np.sqrt(
        (alone.balance[["before", "after"]] ** 2).groupby(alone.balance["provider"]).mean()
    ).mean()
    assert curve.loc[0.03, "imbalance_removed"] == pytest.approx(1 - distance["after"] / distance["before"])
