"""How often 95% intervals cover each provider's true standardised result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from casemix.methods.core import Cohort, Outcome, targets
from casemix.methods.core.cohort import assemble
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Bootstrap, Options
from casemix.methods.standardize.estimators import general_methods
from casemix.synthetic.designs.plan import Plan
from casemix.synthetic.providers import population

EVENT_RATES = {"25%": 0.25, "7%": 0.07, "2%": 0.02}
# Skewed outcomes are log-normal, as costs are. In uneven ones the noise differs by provider.
OUTCOMES = ("continuous", *EVENT_RATES, "skewed", "uneven")
TARGETS = ("system", "riskier")
SCHEMES = ("outcomes", "patients")
SMALL = 50
DRAWS = 200


@dataclass(frozen=True)
class World:
    """`risk` is (patients,) and linear in the columns; `quality` is (providers,), on the same scale."""

    cohort: Cohort
    risk: np.ndarray
    quality: np.ndarray

    def target(self, name: str) -> targets.Target:
        """`riskier` is the third of patients highest in the covariate that matters most."""
        first = self.cohort.x[:, 0]
        if name == "system":
            return targets.of_system(self.cohort)
        return targets.of_rows(name, self.cohort, first > np.quantile(first, 2 / 3))

    def observe(self, kind: str, rng: np.random.Generator) -> tuple[Outcome, dict[str, np.ndarray]]:
        """The outcome, and each provider's true mean on each target."""
        score, noise = self.risk + self.cohort.spread(self.quality), rng.normal(size=len(self.risk))
        risks = {name: self.risk[self.target(name).rows] for name in TARGETS}
        if kind in EVENT_RATES:
            shift = brentq(lambda at: expit(at + score).mean() - EVENT_RATES[kind], -20, 20)
            scores = {name: shift + self.quality[:, None] + risk for name, risk in risks.items()}
            events = rng.random(len(score)) < expit(shift + score)
            return Outcome(events.astype(float), BINARY), {
                k: expit(v).mean(axis=1) for k, v in scores.items()
            }
        if kind == "skewed":
            truth = {name: np.exp(self.quality / 2) * np.exp(risk / 2).mean() for name, risk in risks.items()}
            return Outcome(np.exp(score / 2 + noise - 1 / 2), CONTINUOUS), truth
        if kind == "uneven":
            noise *= self.cohort.spread(rng.lognormal(0, 0.4, len(self.quality)))
        return Outcome(score + noise, CONTINUOUS), {
            k: self.quality + risk.mean() for k, risk in risks.items()
        }


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    tables = ("default", "methods", "bootstrap")
    chosen = plan.select(
        table=tables, outcome=OUTCOMES, target=TARGETS, method=general_methods(), scheme=SCHEMES
    )
    plan.progress.expect(len(chosen["table"]))
    if "default" in chosen["table"]:
        found = pd.concat(plan.repeat(_intervals, chosen | {"method": ["layered"]}, 200))
        yield "Default intervals: layered, 100 providers, 10 covariates", _shares(found, "outcome", "target")
    if "methods" in chosen["table"]:
        found = pd.concat(plan.repeat(_intervals, chosen, 40))
        yield "Each method's intervals", _shares(found, "target", "method", "outcome")
    if "bootstrap" in chosen["table"]:
        found = pd.concat(plan.repeat(_bootstrapped, chosen, 10))
        yield f"Percentile intervals from {DRAWS} draws: layered", _shares(found, "scheme", "outcome")


def _world(rng: np.random.Generator) -> World:
    made = population(rng)
    cohort = assemble(made.data, made.data["provider"], made.numeric, made.categorical)
    order = np.arange(cohort.x.shape[1])
    risk = cohort.x @ ((-1.0) ** order / (1 + order / 2))
    return World(cohort, 0.9 * risk / risk.std(), rng.normal(0, 0.3, len(cohort)))


def _intervals(chosen: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    world, rows = _world(rng), []
    # All are drawn, so that leaving one out changes no other's figures.
    observed = {kind: world.observe(kind, rng) for kind in OUTCOMES}
    for target in map(world.target, chosen["target"]):
        for method in chosen["method"]:
            first = Analysis(world.cohort, observed["continuous"][0], target, Options(method=method))
            for kind in chosen["outcome"]:
                outcome, truth = observed[kind]
                fit = replace(first, outcome=outcome).given(weights=first.weights).fit
                judged = _judged(world, fit.estimate, fit.lower, fit.upper, truth[target.name])
                rows.append(judged.assign(outcome=kind, target=target.name, method=method))
    return pd.concat(rows)


def _bootstrapped(chosen: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    world, rows = _world(rng), []
    observed, seed = {kind: world.observe(kind, rng) for kind in OUTCOMES}, int(rng.integers(2**32))
    for scheme in chosen["scheme"]:
        for kind in chosen["outcome"]:
            outcome, truth = observed[kind]
            analysis = Analysis(world.cohort, outcome, world.target("system"), seed=seed)
            found = analysis.bootstrap(Bootstrap(replicates=DRAWS, scheme=scheme)).intervals
            lower, upper = found[["lower", "upper"]].to_numpy().T
            judged = _judged(world, analysis.fit.estimate, lower, upper, truth["system"])
            rows.append(judged.assign(outcome=kind, scheme=scheme))
    return pd.concat(rows)


def _judged(
    world: World, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, truth: np.ndarray
) -> pd.DataFrame:
    covered = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
    small = np.where(world.cohort.sizes < SMALL, covered, np.nan)
    return pd.DataFrame(
        {"covered": covered, "small": small, "width": upper - lower, "error": (estimate - truth) ** 2}
    )


def _shares(found: pd.DataFrame, *factors: str) -> pd.DataFrame:
    """Coverage is among the providers that have an interval; `given` is their share."""
    groups = found.groupby(list(factors), sort=False)
    table = {
        "intervals": groups["covered"].count(),
        "given": groups["covered"].count() / groups.size(),
        "coverage": groups["covered"].mean(),
        f"under_{SMALL}": groups["small"].mean(),
        "width": groups["width"].median(),
        "rmse": np.sqrt(groups["error"].mean()),
    }
    return pd.DataFrame(table).query("intervals > 0").reset_index()
