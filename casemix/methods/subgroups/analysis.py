"""From weights and an outcome to the tables that users read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from casemix.methods.core import Family, Mapper, Note, Outcome
from casemix.methods.core.columns import Coded
from casemix.methods.core.parallel import in_process
from casemix.methods.subgroups.diagnostics import Balance, verdict
from casemix.methods.subgroups.sample import ArmPatients
from casemix.methods.subgroups.subgroup_options import SubgroupOptions
from casemix.methods.subgroups.uncertainty import (
    EqualityTest,
    TreatmentEffects,
    bootstrap_columns,
    effects,
    equality_test,
    simultaneous_level,
)
from casemix.methods.subgroups.weighting import Weighting

NO_TREATMENT = "treatment missing"
NO_COUNTERPART = "no counterpart in the other arm"

# Beyond this standardised difference the arms are not comparable, and an interval would only mislead.
INCOMPARABLE = 0.5
FEW_PATIENTS, FEW_EVENTS = 10, 5


@dataclass(frozen=True)
class Findings:
    """`effects` has a row for each subgroup, then one for all patients."""

    effects: pd.DataFrame
    balance: pd.DataFrame
    equality: EqualityTest
    notes: tuple[Note, ...]


def analyse(
    sample: ArmPatients,
    coded: Coded,
    weighting: Weighting,
    outcome: Outcome,
    options: SubgroupOptions,
    seed: int = 0,
    mapper: Mapper = in_process,
) -> Findings:
    balance, estimable = Balance.of(sample, weighting), weighting.estimable
    found = effects(weighting, outcome.take(weighting.kept))
    imbalance = np.where(estimable, balance.imbalance, np.nan)
    withheld = _withheld(found, imbalance, outcome.y.std())
    has_interval = estimable & (withheld == "")
    compared = np.append(has_interval[:-1], False)
    covariance = found.covariance[np.ix_(compared, compared)]
    se = np.where(has_interval, np.sqrt(found.covariance.diagonal()), np.nan)
    together = np.where(compared, simultaneous_level(covariance, options.confidence, seed), np.nan)

    def interval(level: float | np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
        ends = found.estimate + np.outer([-1, 1], stdtrit(found.df, (1 + level) / 2) * se)
        lower, upper = ends.clip(*np.ptp(outcome.family.bounds) * np.array([-1, 1]))
        return {f"{prefix}lower": lower, f"{prefix}upper": upper}

    arms = np.array([sample.treated, ~sample.treated], float)
    sizes, totals = arms @ sample.members, (arms * outcome.y) @ sample.members
    status, reasons = zip(
        *(verdict(sample, coded, weighting, balance, group) for group in range(len(sample.names))),
        strict=True,
    )
    cautions = np.where(has_interval, _cautions(found, sizes, totals, outcome.family), withheld)
    columns = {
        "subgroup": sample.names,
        "n_treated": sizes[0].astype(int),
        "n_controls": sizes[1].astype(int),
        "raw": np.subtract(*(totals / np.where(sizes > 0, sizes, np.nan))),
        "estimate": found.estimate,
        "se": se,
        **interval(options.confidence),
        **interval(together, "simultaneous_"),
        "treated_mean": found.means[0],
        "control_mean": found.means[1],
        "ess_treated": found.ess[0],
        "ess_controls": found.ess[1],
        "imbalance": imbalance,
        "status": status,
        "reason": [" ".join(filter(None, each)) for each in zip(reasons, cautions, strict=True)],
    }
    if options.bootstrap:
        columns |= bootstrap_columns(
            weighting, outcome, has_interval, options.bootstrap, options.confidence, seed, mapper
        )
    table = pd.DataFrame(columns)
    members = weighting.sample.members[:, compared]
    equality = equality_test(found.estimate[compared], covariance, found.df[compared], members)
    return Findings(table, balance.table(sample, coded), equality, tuple(_notes(table)))


def _withheld(found: TreatmentEffects, imbalance: np.ndarray, outcome_sd: float) -> np.ndarray:
    """Why each estimate gets no interval, or empty text."""
    tests = {
        "the arms are too unlike to compare": imbalance > INCOMPARABLE,
        "the outcome has no unexplained variation": found.covariance.diagonal() < (1e-9 * outcome_sd) ** 2,
        "an arm has too few patients who carry weight": np.isnan(found.df) & ~np.isnan(found.estimate),
    }
    return np.select(list(tests.values()), [f"It has no interval: {why}." for why in tests], "")


def _cautions(found: TreatmentEffects, sizes: np.ndarray, totals: np.ndarray, family: Family) -> np.ndarray:
    tests = {
        "an arm's weight rests on few patients": found.ess.min(axis=0) < FEW_PATIENTS,
        "the outcome barely varies in an arm": family.rarer(totals, sizes).min(axis=0) < FEW_EVENTS,
    }
    return np.select(list(tests.values()), [f"Its interval is rough: {why}." for why in tests], "")


def _notes(table: pd.DataFrame) -> list[Note]:
    rows = list(zip(table["subgroup"], table["reason"], strict=True))
    titles = [f"Subgroup {name!r}" for name, _ in rows[:-1]] + ["The overall effect"]
    notes = [
        Note(f"{title}: {why}", warning=True) for title, (_, why) in zip(titles, rows, strict=True) if why
    ]
    if "bootstrap_se" in table:
        lost = (table["se"].notna() & table["bootstrap_se"].isna()).tolist()
        text = "has no bootstrap interval: too few replicates gave an estimate."
        notes += [Note(f"{title} {text}") for title, gone in zip(titles, lost, strict=True) if gone]
    return notes
