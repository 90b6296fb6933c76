"""Every chart shows the one verdict, and the funnel leads with the limits of the study's rule."""

import numpy as np
import pandas as pd
import pytest

import casemix
from tests.support import SMALL, small_data


@pytest.fixture(scope="module")
def data():
    """Providers that scatter far beyond chance, so that the rules disagree."""
    return small_data(providers=20, median_size=150, quality_sd=0.7, event_rate=0.3)


def drawn(result, kind, name):
    return pd.DataFrame(result.plot(kind).datasets[name])


def test_under_each_rule_the_marks_have_its_verdict_and_lie_outside_its_limits(data):
    firm = {}
    for rule in ("limits", "spread"):
        result = casemix.standardize(data, **SMALL, better="lower", bootstrap=0, verdict=rule)
        codes = result.ranks.set_index("provider")["verdict"]
        funnel = result.plot("funnel").datasets
        marks, limits = pd.DataFrame(funnel["providers"]), pd.DataFrame(funnel["limits"]).query("dashed")
        for each in (marks, drawn(result, "providers", "providers")):
            words = each["verdict"].str.partition(" (")[0].str.lower().str.replace(" ", "_")
            assert words.tolist() == codes[each["provider"]].tolist()
        lower, upper = (
            np.interp(marks["volume"], limits["volume"], limits[end]) for end in ("lower", "upper")
        )
        inside = marks["value"].between(lower, upper)
        assert inside.tolist() == (marks["verdict"] == "No clear gap").tolist()
        firm[rule] = codes.isin(["worse", "better"]).sum()
    assert firm["limits"] > firm["spread"]


def test_survival_curves_are_coloured_by_the_verdict_and_not_by_the_flag(data):
    timed = data.assign(days=np.where(data["y"] == 1, 1 + data.index % 29, 30))
    result = casemix.standardize(
        timed, **SMALL, time="days", horizon=30, better="lower", bootstrap=0, verdict="spread"
    )
    ranks = result.ranks.set_index("provider")
    coloured = set(drawn(result, "survival", "curves").query("side != ''")["provider"])
    assert coloured == set(ranks.index[ranks["verdict"].isin(["worse", "better"])])
    assert coloured != set(ranks.index[ranks["flag"] != ""])
