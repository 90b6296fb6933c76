"""Plots, reports and runs from Python."""

import asyncio
import json
import os

import altair as alt
import pandas as pd
import pytest
import vl_convert

import casemix
from casemix.api.reporting import PLOTS
from tests.reports import HOSTILE, analysed_data, chart_frames, visible_text
from tests.support import SMALL, SMALL_STUDY, small_data, write_study

DATA = small_data().assign(provider=lambda d: d["provider"].str[1:].astype(int) + 530)


@pytest.fixture(scope="module")
def result():
    return casemix.standardize(DATA, **SMALL, better="lower")


def drawn(chart):
    """Checked against Vega-Lite's schema, and then really drawn."""
    assert isinstance(chart, alt.TopLevelMixin)
    return vl_convert.vegalite_to_svg(chart.to_json(validate=True))


@pytest.mark.parametrize("kind", [kind for kind in PLOTS if kind != "survival"])
def test_each_plot_is_drawn_from_the_data_of_a_chart_in_the_report(result, kind, tmp_path):
    chart = result.plot(kind)
    assert drawn(chart).count("<path") > len(result.estimates)
    in_report = [frame.shape for frame in chart_frames(result.report(tmp_path / "r.html").read_text("utf-8"))]
    assert all(pd.DataFrame(rows).shape in in_report for rows in chart.to_dict()["datasets"].values() if rows)


def test_a_provider_is_found_by_its_id_as_a_number_or_as_text(result):
    row = result.provider(535)
    assert row.equals(result.provider("535")) and row.equals(result.provider(535.0))
    assert row["n"] == (DATA["provider"] == 535).sum() and row["rank"] == result.ranks["rank"][4]
    assert drawn(result.plot(provider=535)).count("<path") == drawn(result.plot()).count("<path") + 1
    with pytest.raises(casemix.InputError, match="not an analysed provider"):
        result.provider(5)
    with pytest.raises(casemix.InputError, match="Did you mean 'funnel'"):
        result.plot("funel")


@pytest.mark.parametrize(
    "aim", [{"target": DATA["x1"] > 0}, {"target": {"c1": "b"}}, {"target_means": {"x1": 0.2}}]
)
def test_the_report_of_a_narrow_target_opens_on_it(aim, tmp_path):
    result = casemix.standardize(DATA, **SMALL, **aim)
    page = result.report(tmp_path / "new" / "report.html").read_text("utf-8")
    assert f'value="{result.estimates["target"][0]}" selected' in page
    assert f"{100 * result.estimates['estimate'][0]:.1f}%" in visible_text(page)
    assert all(drawn(result.plot(kind)) for kind in ("providers", "funnel"))
    assert os.name != "posix" or (tmp_path / "new" / "report.html").stat().st_mode & 0o077 == 0


def test_names_stay_text_and_need_not_be_text(tmp_path):
    data = DATA.assign(provider=DATA["provider"].replace(dict(enumerate(HOSTILE, 531)))).set_axis(
        range(5), axis=1
    )
    result = casemix.standardize(data, provider=0, outcome=1, numeric=[2, 3])
    assert "</script><b>" not in result.report(tmp_path / "r.html").read_text("utf-8")
    assert set(HOSTILE) <= {
        row["provider"] for row in json.loads(result.plot().to_json())["datasets"]["providers"]
    }


def test_the_other_analyses_plot(result):
    data, columns = analysed_data(), {"outcome": "y", "numeric": ["x1"]}
    assert "Shrunken" in drawn(casemix.heterogeneity(result.estimates).plot())
    assert "Shrunken" in drawn(casemix.heterogeneity(result.estimates[["estimate", "se"]]).plot())
    assert "Case mix" in drawn(
        casemix.decompose(data, provider="provider", group="sex", draws=20, **columns).plot()
    )
    effects = casemix.subgroup_effects(
        data, treatment="drug", subgroups={"women": data["sex"] == "f"}, **columns
    )
    assert "women" in drawn(effects.plot())


def test_shrunken_limits_of_a_rate_stay_in_range_as_in_a_run():
    estimates = casemix.standardize(small_data(3, event_rate=0.03, quality_sd=1.2), **SMALL).estimates
    unmarked = casemix.heterogeneity(estimates[["estimate", "se"]]).estimates["shrunken_lower"]
    assert unmarked.min() < 0
    assert casemix.heterogeneity(estimates).estimates["shrunken_lower"].equals(unmarked.clip(lower=0))


@pytest.mark.long
def test_run_works_inside_an_event_loop_and_twice(tmp_path, capsys):
    study, out, before = write_study(tmp_path), tmp_path / "out", dict(os.environ)

    async def cell():
        return casemix.run(study, out=out), casemix.run(str(study), out=str(out))

    first, second = asyncio.run(cell())
    assert (
        first.id < second.id and casemix.open_run(out) == second and casemix.open_run(out, first.id) == first
    )
    assert "Solve weights" in capsys.readouterr().err and dict(os.environ) == before
    expected = casemix.standardize(small_data(), **SMALL).estimates["estimate"]
    pd.testing.assert_series_equal(second.table("estimates")["estimate"], expected)
    assert second.report_path.is_file() and "ranks" in second.tables and second.id in repr(second)
    with pytest.raises(casemix.InputError, match="Did you mean 'estimates'"):
        second.table("estimate")


def test_run_raises_what_the_command_would_print(tmp_path):
    with pytest.raises(casemix.InputError, match="unknown key 'colum'"):
        casemix.run(write_study(tmp_path, SMALL_STUDY.replace("column", "colum")), out=tmp_path)
    with pytest.raises(casemix.InputError, match="no runs"):
        casemix.open_run(tmp_path)
