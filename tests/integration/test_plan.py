"""`casemix plan`, against the power that the test really has."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import casemix
from casemix.methods.compare.comparison_options import Inference
from casemix.methods.core import Outcome
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.targets import of_system
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.planning import detectable_levels, forecast
from tests.support import SMALL, SMALL_STUDY, small_data, write_study


def test_a_provider_at_the_detectable_result_is_found_four_times_in_five():
    analysis = casemix.standardize(small_data(providers=15, median_size=80), **SMALL)._analysis
    row = (
        forecast(analysis, ["layered"], 1)
        .detectable.query("provider == 'typical' and signal == 'alert'")
        .iloc[0]
    )
    risk, cohort, rng = analysis.risk, analysis.cohort, np.random.default_rng(0)
    own = np.flatnonzero(cohort.sizes == row["patients"])[0]
    level = brentq(lambda at: expit(risk.score + at).mean() - row["above"], 0, 5)
    outcomes = (risk.simulated(risk.score + level * (cohort.labels == own), rng) for _ in range(150))
    power = np.mean(
        [replace(analysis, outcome=each, bias_checks=None).tests.deviates[own] > 1.96 for each in outcomes]
    )
    assert power == pytest.approx(0.8, abs=0.09)


def test_four_times_the_patients_need_a_quarter_of_the_years():
    data = small_data(providers=30, event_rate=None)
    once, fourfold = (
        forecast(casemix.standardize(each, **SMALL)._analysis, ["layered"], 1).reliability
        for each in (data, data.loc[data.index.repeat(4)].reset_index())
    )
    assert fourfold["cohorts"][0] == pytest.approx(once["cohorts"][0] / 4, abs=1) and once["cohorts"][0] > 6


def test_the_command_answers_its_questions_and_names_no_provider(tmp_path, cli):
    study = write_study(tmp_path, SMALL_STUDY + "[targets.high]\nwhere = { x1 = { min = 0 } }\n")
    status, printed, _ = cli("plan", study, "--replicates", 1)
    assert status == 0 and printed.count("cohorts to pool") == 2 and "best estimate" in printed
    assert "hierarchical" in printed and "P00" not in printed and not (tmp_path / "casemix-out").exists()


def test_the_promise_holds_for_skewed_costs():
    rng, provider = np.random.default_rng(0), np.arange(20).repeat(40)
    data = pd.DataFrame({"provider": provider, "x": rng.normal(size=len(provider))})

    def analysed(ratio):
        costs = np.exp(0.3 * data["x"] + rng.normal(0, 1.2, len(data))) * np.where(provider == 0, ratio, 1)
        found = prepare(data, data["provider"], Outcome(costs.to_numpy(), CONTINUOUS), Specification(["x"]))
        asked = Inference(shape="as_given")
        return Analysis(found.cohort, found.outcome, of_system(found.cohort), inference=asked)

    # Each plan is made on one cohort, and put to the test on the next.
    levels = (detectable_levels(analysed(1).plain_tests, 0, 0.998)[1] for _ in range(100))
    power = np.mean([analysed(np.exp(each)).plain_tests.deviates[0] > 3.09 for each in levels])
    assert power == pytest.approx(0.8, abs=0.09)
