"""Best estimates, flags and rank ranges, when known effects are planted on a registry's patients."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr
from scipy.stats import false_discovery_control, rankdata

from casemix.methods.compare.tables import equality_test
from casemix.methods.core import Cohort
from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import code_outcome
from casemix.methods.core.targets import of_rows, of_system
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.synthetic.designs.plan import Plan
from casemix.synthetic.providers import population

EFFECTS = ("equal", "normal", "outliers", "linked", "by_patient", "by_kind", "exception")
EVENT_RATES = {"binary": 0.23, "rare": 0.03}
OUTCOMES = (*EVENT_RATES, "continuous", "skewed")
# The middle one is the size of the International Stroke Trial study.
PROVIDERS = (10, 188, 600)
# Data sets for each of those. Equal providers get ten times as many.
DATA_SETS = {"system": (50, 10, 3), "narrow": (20, 4, 2)}
# From log-odds to standard deviations of a measurement's noise, so that effects are about as easy to see.
PER_LOGIT = 0.45


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(target=("system", "narrow"), providers=PROVIDERS, outcome=OUTCOMES, effects=EFFECTS)
    plan.progress.expect(len(cells))
    tables: dict[str, list[dict[str, Any]]] = {}
    for cell in cells:
        usual = DATA_SETS[cell["target"]][PROVIDERS.index(cell["providers"])]
        usual *= 10 if cell["effects"] in ("equal", "exception") else 1
        title = "Equal providers" if cell["effects"] == "equal" else "Providers that differ"
        tables.setdefault(title, []).append(cell | summary(plan.repeat(_once, cell, usual)))
    return ((title, pd.DataFrame(rows)) for title, rows in tables.items())


def summary(trials: list[dict[str, float]]) -> dict[str, float]:
    """Means over data sets. Errors become the best estimates' RMSE, and its ratio to each method's."""
    found = {str(name): value for name, value in pd.DataFrame(trials).mean().items()}
    if "error" not in found:
        return found
    error = np.sqrt(found.pop("error"))
    rivals = [name for name in found if name.startswith("over_")]
    return {"rmse": error, **found} | {name: error / np.sqrt(found[name]) for name in rivals}


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    made = population(rng, providers=cell["providers"], median_size=62, numeric=3, levels=(2, 2, 3, 4))
    cohort = assemble(made.data, made.data["provider"], made.numeric, made.categorical)
    order = np.arange(cohort.x.shape[1])
    risk = cohort.x @ ((-1.0) ** order / (1 + order / 2))
    # About one patient in five, of whom some small providers have none.
    kind = (made.data["c3"] == "c").to_numpy()[cohort.positions]
    return trial(cell, cohort, 1.15 * risk / risk.std(), kind, rng)


def planted(effects: str, cohort: Cohort, risk: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(3, providers) each one's level, its slope in the first covariate, and its extra level for one kind."""
    level, slope, extra = rng.standard_normal((3, len(cohort)))
    volume, mix = ((each - each.mean()) / each.std() for each in (np.log(cohort.sizes), cohort.means(risk)))
    far = rng.permutation(len(cohort)) < len(cohort) / 10
    levels = {
        "equal": 0 * level,
        "outliers": np.where(far, np.sign(level) * 0.9, 0.1 * level),
        "linked": 0.15 * level - 0.3 * volume + 0.15 * mix,
        "by_patient": 0.25 * level,
        "by_kind": 0.15 * level,
    }
    # As "linked", but the smallest provider is as good as a large one.
    levels["exception"] = np.where(np.arange(len(cohort)) == cohort.sizes.argmin(), -0.3, levels["linked"])
    scales = 0.25 * (effects == "by_patient"), 0.6 * (effects == "by_kind")
    return np.array([levels.get(effects, 0.3 * level), scales[0] * slope, scales[1] * extra])


def trial(
    cell: dict[str, Any], cohort: Cohort, risk: np.ndarray, kind: np.ndarray, rng: np.random.Generator
) -> dict[str, float]:
    """One data set on these patients. The narrow target is `kind`, or under "by_patient" the oldest."""
    outcome, narrow = cell["outcome"], cell["target"] == "narrow"
    effects, terms = (
        planted(cell["effects"], cohort, risk, rng),
        np.array([np.ones(len(risk)), cohort.x[:, 0], kind]),
    )
    score, noise = risk + (cohort.spread(effects.T) * terms.T).sum(axis=1), rng.standard_normal(len(risk))
    shift = brentq(lambda at: expit(at + score).mean() - EVENT_RATES.get(outcome, 0.5), -20, 20)

    def mean(at: np.ndarray) -> np.ndarray:
        return (
            expit(at + shift)
            if outcome in EVENT_RATES
            else np.exp(PER_LOGIT * at)
            if outcome == "skewed"
            else PER_LOGIT * at
        )

    y = {"continuous": mean(score) + noise, "skewed": mean(score) * np.exp(noise - 0.5)}
    observed = code_outcome(pd.Series(y.get(outcome, 1.0 * (ndtr(noise) < mean(score)))))
    rows = (terms[1] > 0.8 if cell["effects"] == "by_patient" else kind) | (not narrow)
    analysis = Analysis(cohort, observed, of_rows("narrow", cohort, rows) if narrow else of_system(cohort))
    flagged = (analysis.flags["flag"] != "").to_numpy()
    if cell["effects"] == "equal":
        rejected = equality_test(analysis.tests)[2] < 0.05
        alerts = (analysis.flags["signal"] != "").mean()
        return {
            "any_flag": flagged.any(),
            "any_by_yardstick": _yardstick(analysis).any(),
            "equality_rejected": rejected,
            "alerts": alerts,
        }
    # A systematic sample of the target keeps the truth cheap.
    sample = np.flatnonzero(rows)[np.argsort(risk[rows])][:: max(1, rows.sum() // 3000)]
    truth = mean(risk[sample] + effects.T @ terms[:, sample]).mean(axis=1)
    best, has_such = analysis.best.table, cohort.sums(rows) > 0
    ranks = best[["rank_lower", "rank_upper"]].to_numpy(float).T
    covered = ((best["lower"] <= truth) & (truth <= best["upper"])).to_numpy()
    unusual = rankdata(-np.abs(truth - truth.mean())) <= len(truth) / 10
    if cell["effects"] == "exception":
        unusual = np.arange(len(truth)) == cohort.sizes.argmin()
    found = {
        "error": np.mean((best["estimate"] - truth) ** 2),
        "covers": covered.mean(),
        "unusual_covered": covered[unusual].mean(),
        "width": (best["upper"] - best["lower"]).median(),
        "ranks_cover": ((ranks[0] <= rankdata(truth)) & (rankdata(truth) <= ranks[1])).mean(),
        "ranks_span": (ranks[1] - ranks[0] + 1).mean() / len(cohort),
        "flags": flagged.sum(),
        "yardstick": _yardstick(analysis).sum(),
    }
    for method in ("hierarchical", "adaptive", "layered")[: 3 if narrow else 1]:
        fit = analysis.varied(settings=Options(method=method)).fit
        found[f"over_{method}"] = np.nanmean((fit.estimate - truth) ** 2)
        if method != "hierarchical":
            found[f"{method}_covers"] = ((fit.lower <= truth) & (truth <= fit.upper))[has_such].mean()
    return found


def _yardstick(analysis: Analysis) -> np.ndarray:
    """The plain signed-root likelihood-ratio test, with the same control of false discoveries."""
    plain = analysis.tests.plain.undispersed()
    peak = plain.peak()
    gain = plain.at(peak)[0] - plain.at(0 * peak)[0]
    return (
        false_discovery_control(2 * ndtr(-np.sqrt(2 * gain[analysis.tests.patients > 0].clip(min=0)))) <= 0.05
    )
