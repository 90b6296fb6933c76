"""Imbalance, bias reduction and design effect."""

from functools import partial

import numpy as np
import pytest

from casemix.methods.variation import tradeoff
from casemix.methods.variation.permutation import content_order
from casemix.methods.variation.tradeoff import Yardstick, at_penalty
from tests.support import small_data
from tests.variation import FROM_R, analysis_of, patients


@pytest.mark.parametrize(("name", "share"), [("whole", 1.0), ("truncated", 0.7)])
def test_multinomial_weights_are_judged_as_in_r(name, share, monkeypatch):
    # R's fit has no ridge.
    monkeypatch.setattr(tradeoff, "fit_multinomial", partial(tradeoff.fit_multinomial, ridge=1e-9))
    analysis = analysis_of(patients(), "score", categorical=())
    whole, converged = tradeoff.inverse_propensities(analysis.cohort)
    weights = tradeoff.normalised(analysis.cohort, tradeoff.truncated(whole, share))
    found, expected = (
        Yardstick.of(analysis.cohort, analysis.outcome.y).judge(weights),
        FROM_R["weights"][name],
    )
    assert converged and {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-4)


def test_a_larger_penalty_buys_precision_with_balance():
    analysis = analysis_of(small_data())
    yardstick = Yardstick.of(analysis.cohort, analysis.outcome.y)
    judged = [yardstick.judge(at_penalty(analysis, penalty).weights.values) for penalty in (1e-6, 0.1, 1e6)]
    for name in ("imbalance_reduction", "bias_reduction"):
        assert judged[0][name] > 0.999 > judged[1][name] > 0.001 > judged[2][name]
    assert judged[0]["design_effect"] > judged[1]["design_effect"] > judged[2]["design_effect"]
    assert judged[2]["design_effect"] == pytest.approx(1)


def test_boosted_weights_remove_bias_whatever_the_providers_are_called():
    pytest.importorskip("xgboost")
    data, judged = small_data(providers=6, median_size=150, case_mix_sd=0.5), []
    for named in (data, data.assign(provider=data["provider"].map(lambda name: str(9 - int(name[-1]))))):
        analysis = analysis_of(named)
        weights = tradeoff.boosted(analysis.cohort, content_order(analysis.cohort, np.zeros(len(data)))[0])
        np.testing.assert_allclose(analysis.cohort.sums(weights), 1)
        judged.append(Yardstick.of(analysis.cohort, analysis.outcome.y).judge(weights))
    assert judged[0]["bias_reduction"] > 0.5 and judged[1] == pytest.approx(judged[0])


def test_too_few_providers_for_a_covariance_is_said():
    analysis = analysis_of(small_data(providers=3))
    assert "use the patients'" in Yardstick.of(analysis.cohort, analysis.outcome.y).notes[0].text
