"""Tables 1, 2, A3 and A4 of the targeted paper beside the printed values, with our own estimates added."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.feature_options import Features
from casemix.methods.core import Cohort, Fit, Outcome, targets
from casemix.methods.core.cohort import assemble
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import READ_BY
from casemix.synthetic.designs.plan import Plan
from casemix.synthetic.designs.targeted.patients import SETTINGS, TARGETS, WEIGHTED, Sample, sample
from casemix.synthetic.designs.targeted.tables import ADAPTIVE, BEST, METHODS, Errors, Key, measures, tables

REPLICATES = 100
NAMES = [f"x{k}" for k in range(1, 31)]
# The paper states only the first. Its layered method has no bias where outcomes are linear, which needs exact
# balance, and its inverse-probability weights have the bias of a separate model for each practice.
AS_PRINTED = {"leave_to_model": NAMES[WEIGHTED:], "tolerance": 0, "propensity": "separate"}
# The paper's X and X̃.
COLUMNS = {"plain": None, "squared": Features(squared_components=tuple(NAMES[:WEIGHTED]))}


@dataclass(frozen=True)
class Cell:
    """Everything in a cell is estimated on the same data sets."""

    practices: int
    setting: list[str]
    target: list[str]
    method: list[str]
    columns: list[str]


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    chosen = plan.select(
        practices=[100, 200],
        setting=list(SETTINGS),
        target=TARGETS,
        method=[*METHODS, ADAPTIVE],
        columns=list(COLUMNS),
    )
    sizes = chosen.pop("practices")
    plan.progress.expect(len(sizes))
    for practices in sizes:
        replicates = plan.repeat(_once, Cell(practices, **chosen), REPLICATES)
        yield from tables(measures(replicates), practices, len(replicates))


def _once(cell: Cell, rng: np.random.Generator) -> dict[Key, Errors]:
    made = sample(rng, cell.practices)
    found: dict[Key, Errors] = {}
    data = pd.DataFrame(made.x, columns=NAMES)
    practice = pd.Series([f"{p:03}" for p in made.practice])
    if published := [method for method in cell.method if method != ADAPTIVE]:
        for columns in cell.columns:
            cohort = assemble(data, practice, NAMES, [], features=COLUMNS[columns])
            found |= _published(made, cohort, cell, columns, published)
    if ADAPTIVE in cell.method:
        found |= _adaptive(made, assemble(data, practice, NAMES, []), cell)
    return found


def _published(
    made: Sample, cohort: Cohort, cell: Cell, columns: str, methods: list[str]
) -> dict[Key, Errors]:
    """These are linear in the outcome, so one fit serves all four settings."""
    outcomes, found = {setting: made.outcome(setting)[cohort.positions] for setting in cell.setting}, {}
    for target in cell.target:
        for method in methods:
            settings = {key: value for key, value in AS_PRINTED.items() if method in READ_BY[key]}
            options = Options.checked({"method": method, **settings})
            fit = _fit(made, cohort, target, outcomes[cell.setting[0]], options)
            assert fit.linear is not None
            for setting, y in outcomes.items():
                estimate = np.where(np.isnan(fit.estimate), np.nan, fit.linear(y))
                truth = made.truth(setting, made.rows(target))
                found[Key(columns, method, setting, target)] = Errors.of(estimate, truth)
    return found


def _adaptive(made: Sample, cohort: Cohort, cell: Cell) -> dict[Key, Errors]:
    """And the best estimates. The model is told nothing of which covariates matter, or how."""
    found = {}
    for setting in cell.setting:
        outcome = Outcome(made.outcome(setting)[cohort.positions], CONTINUOUS)
        everyone = Analysis(cohort, outcome, targets.of_system(cohort), Options(method=ADAPTIVE))
        for target in cell.target:
            rows = made.rows(target)
            analysis = everyone.varied(target=targets.of_rows(target, cohort, rows[cohort.positions]))
            truth = made.truth(setting, rows)
            for name, table in ((ADAPTIVE, analysis.estimates), (BEST, analysis.best.table)):
                covered = float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))
                found[Key("plain", name, setting, target)] = Errors.of(
                    table["estimate"].to_numpy(), truth, covered
                )
    return found


def _fit(made: Sample, cohort: Cohort, target: str, y: np.ndarray, options: Options) -> Fit:
    aim = targets.of_rows(target, cohort, made.rows(target)[cohort.positions])
    return Analysis(cohort, Outcome(y, CONTINUOUS), aim, options).fit
