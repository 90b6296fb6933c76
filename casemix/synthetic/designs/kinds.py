"""Bias, coverage, width and flags for censored times, counts, and patients with several rows.

Each scenario is also analysed as if it were a plain outcome, to show what that would cost.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.methods.core import Outcome, targets
from casemix.methods.core.outcome import code_outcome
from casemix.methods.core.outcome_reading import Definition, read_columns
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.standardize.analysis import Analysis
from casemix.synthetic import follow_up
from casemix.synthetic.designs.plan import Plan

PROVIDERS, MEDIAN_SIZE, QUALITY_SD = 40, 120, 0.3
WEIGHTING = ("layered", "adaptive")
# Each scenario, and the methods that are tried on it.
SCENARIOS = {
    "proportional": (*WEIGHTING, "cox"),
    "not_proportional": (*WEIGHTING, "cox"),
    "competing": (*WEIGHTING, "cox"),
    "restricted_mean": (*WEIGHTING, "cox"),
    "counts": (*WEIGHTING, "poisson", "negative_binomial"),
    "repeated_binary": (*WEIGHTING, "logistic_fixed_effects"),
    "repeated_continuous": WEIGHTING,
}
TITLES = {
    "estimates": f"{PROVIDERS} providers that differ: error on the whole cohort, and 95% intervals",
    "flags": f"{PROVIDERS} equal providers: the share of studies with a flag, and of providers with a signal",
}


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(table=list(TITLES), scenario=list(SCENARIOS))
    # The test of a restricted mean is that of the risk.
    cells = [cell for cell in cells if (cell["table"], cell["scenario"]) != ("flags", "restricted_mean")]
    plan.progress.expect(len(cells))
    for table, once, usual in (("estimates", _estimates, 50), ("flags", _flags, 400)):
        rows = {
            cell["scenario"]: pd.concat(plan.repeat(once, cell["scenario"], usual))
            .groupby(level=0, sort=False)
            .mean()
            for cell in cells
            if cell["table"] == table
        }
        if rows:
            found = pd.concat(rows, names=["scenario", "analysis"]).reset_index()
            if table == "estimates":
                found["rmse"] **= 0.5
            yield TITLES[table], found


def draw(
    scenario: str, rng: np.random.Generator, quality_sd: float
) -> tuple[pd.DataFrame, Outcome, np.ndarray]:
    """The data, their outcome, and each provider's true result."""
    repeats = scenario.startswith("repeated")
    made = follow_up.patients(rng, PROVIDERS, MEDIAN_SIZE // 4 if repeats else MEDIAN_SIZE, quality_sd)
    if repeats:
        data, truth = follow_up.repeated(rng, made, scenario == "repeated_binary")
        return data, replace(code_outcome(data["y"]), patient=data["person"].to_numpy()), truth
    if scenario == "counts":
        data, truth = follow_up.counts(rng, made)
        return data, read_columns(data["y"], Definition(exposure="days"), None, data["days"])[0], truth
    competes, in_time = scenario == "competing", scenario == "restricted_mean"
    data, truth = follow_up.censored(rng, made, scenario != "not_proportional", competes, in_time)
    definition = Definition(
        time="time",
        horizon=follow_up.HORIZON,
        type="restricted_mean" if in_time else "risk",
        competing=2 if competes else None,
    )
    return data, read_columns(data["y"], definition, data["time"], None)[0], truth


def _analysis(data: pd.DataFrame, outcome: Outcome) -> Analysis:
    specification = Specification(follow_up.COLUMNS["numeric"], follow_up.COLUMNS["categorical"])
    found = prepare(data, data["provider"], outcome, specification)
    return Analysis(found.cohort, found.outcome, targets.of_system(found.cohort))


def _as_plain(data: pd.DataFrame, outcome: Outcome) -> dict[str, Analysis]:
    if outcome.patient is not None:
        return {"rows taken as patients": _analysis(data, replace(outcome, patient=None))}
    if outcome.follow_up is None:
        return {}
    kept = ~outcome.follow_up.lost
    return {"censored left out": _analysis(data[kept], code_outcome(pd.Series(outcome.y[kept])))}


def _estimates(scenario: str, rng: np.random.Generator) -> pd.DataFrame:
    data, outcome, truth = draw(scenario, rng, QUALITY_SD)
    first = _analysis(data, outcome)
    analyses = {method: first.varied(settings=first.settings.by(method)) for method in SCENARIOS[scenario]}
    tables = {
        name: pd.DataFrame({key: getattr(each.fit, key) for key in ("estimate", "lower", "upper")})
        for name, each in (analyses | _as_plain(data, outcome)).items()
    }
    tables["best estimate"] = first.best.table
    rows = pd.DataFrame({name: _judged(table, truth) for name, table in tables.items()}).T
    return rows.assign(censored=outcome.follow_up.lost.mean() if outcome.follow_up else np.nan)


def _judged(table: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    known = table.assign(truth=truth).dropna(subset="estimate")
    errors = known["estimate"] - known["truth"]
    return {
        "bias": errors.mean(),
        "rmse": (errors**2).mean(),
        "coverage": known["truth"].between(known["lower"], known["upper"]).mean(),
        "width": (known["upper"] - known["lower"]).mean(),
        "estimated": len(known) / len(table),
    }


def _flags(scenario: str, rng: np.random.Generator) -> pd.DataFrame:
    """The tests are the same whatever the method."""
    data, outcome, _ = draw(scenario, rng, 0.0)
    rows = {}
    for name, analysis in {"as declared": _analysis(data, outcome), **_as_plain(data, outcome)}.items():
        p, flagged = analysis.flags["p_value"].dropna(), (analysis.flags["flag"] != "").any()
        rows[name] = {"any_flag": float(flagged), "alerts": (p < 0.05).mean(), "alarms": (p < 0.002).mean()}
    return pd.DataFrame(rows).T
