"""Each step of an analysis as named tables and notes. A run stores them; a notebook reports them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd
from scipy.special import logit

from casemix.common.errors import count, listing, suggest
from casemix.methods.compare.changes import changes_table, comings_and_goings
from casemix.methods.compare.explanations import excess_table
from casemix.methods.compare.within import members_table
from casemix.methods.core import Note, Outcome, Output
from casemix.methods.core.targets import SYSTEM, in_units, kind_table, null_case_table
from casemix.methods.model.outcome_model import OutcomeModel
from casemix.methods.model.storage import model_tables
from casemix.methods.numerics.logistic import fit_provider_logistic
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.provider_tables import caveats

# A supplied score's slope matters if it is this far from 1, and this many standard errors.
STEEP, CLEAR = 0.1, 3.0


def model_notes(model: OutcomeModel) -> Iterator[Note]:
    if model.shape is not None and model.shape.columns:
        yield Note(
            f"Expected outcomes also allow for what the outcomes showed to matter: {model.shape.in_words}. "
            'To keep a model that was fixed in advance, set shape = "as_given" in [inference].'
        )
    yield from about_the_score(model)
    yield from _about_timing(model)


def about_the_score(model: OutcomeModel) -> Iterator[Note]:
    outcome = model.outcome
    if outcome.expected is None or outcome.supplied is None:
        return
    fit = fit_provider_logistic(logit(outcome.expected)[:, None], outcome.y, model.cohort)
    slope, se = float(fit.slopes[0]), float(np.linalg.norm(fit.root))
    if not fit.root.size or abs(slope - 1) < max(STEEP, CLEAR * se):
        return
    fault = "too extreme" if slope < 1 else "not extreme enough"
    remedy = (
        "So its slope was refitted for the tests."
        if model.shaping == "learned"
        else 'It is used as it stands, so flags may be false. Remove shape = "as_given" to refit its slope.'
    )
    yield Note(
        f"The risks in {outcome.supplied.column} are {fault} for these patients: the score's calibration "
        f"slope is {slope:.2f}, where 1 is right. That would misjudge providers with unusually sick or well "
        f"patients. {remedy}",
        warning=True,
    )


def _about_timing(model: OutcomeModel) -> Iterator[Note]:
    timing = model.timing
    if timing is None or timing.proportional:
        return
    consequence = (
        "so hazards are not proportional. Verdicts and best estimates are therefore about the result at the "
        "horizon itself."
    )
    if not timing.providers_differ:
        yield Note(f"The effect of {listing(timing.changing)} changes over follow-up, {consequence}")
        return
    text = f"Providers differ in the timing of events, {consequence}"
    for word, side in (("earlier", timing.lateness < 0), ("later", timing.lateness > 0)):
        names = list(model.cohort.providers[timing.unusual & side])
        if names:
            text += f" Events come {word} than elsewhere at {listing(names)}."
    yield Note(text, warning=True)


# Weights that widen intervals by this factor get a note.
COSTLY = 1.3
COLUMN_TYPES = {"name": "string", "covariate": "string", "level": "string", "mean": float, "sd": float}


def columns(analysis: Analysis) -> Output:
    coded = analysis.cohort.coded
    table = pd.DataFrame(map(asdict, coded.columns), columns=list(COLUMN_TYPES)).astype(COLUMN_TYPES)
    table = table.rename(columns={"name": "column"})
    return Output({"outcome": analysis.outcome.name}, {"columns": table}, coded.notes)


def target(analysis: Analysis) -> Output:
    cohort, aim = analysis.cohort, analysis.target
    means = in_units(cohort, aim)
    table = {
        "column": pd.array(list(means), "string"),
        "mean": np.array(list(means.values()), float),
        "patients": pd.array([None if aim.rows is None else aim.rows.sum()] * len(means), "Int64"),
    }
    tables = {"targets": pd.DataFrame(table), "null_cases": null_case_table(cohort, aim)}
    if aim.each:
        tables["target_kinds"] = kind_table(aim)
    return Output({"outcome": analysis.outcome.name, "target": aim.name}, tables, aim.notes)


def tuning(analysis: Analysis) -> Output:
    if analysis.tuning is None:
        return Output(analysis.keys, {})
    note = Note(f"Tuning chose a tolerance of {analysis.options.tolerance:g}.")
    return Output(analysis.keys, {"tuning": analysis.tuning}, [note])


def balance(analysis: Analysis) -> Output:
    return Output(analysis.keys, {"balance": analysis.balance}, analysis.weights.notes)


def estimates(analysis: Analysis) -> Output:
    table = analysis.estimates
    return Output(
        analysis.keys,
        {"estimates": table},
        [*analysis.fit.notes, *caveats(table), *_cost_of_weighting(analysis)],
    )


def _cost_of_weighting(analysis: Analysis) -> list[Note]:
    """On a narrow target, few patients count whatever the method, so only the whole cohort is judged."""
    table = analysis.estimates.dropna(subset=["estimate", "ess"])
    if analysis.target.name != SYSTEM or analysis.fit.linear is None or table.empty:
        return []
    widening = float((table["n"] / table["ess"]).mean() ** 0.5)
    if widening < COSTLY:
        return []
    text = (
        f"Weighting makes the intervals of method {analysis.options.method} about {widening:.1f} times as "
        "wide as equal weights would. Best estimates and flags are not affected. For sharper results use "
        'method = "adaptive", or leave rare levels to the model with leave_to_model.'
    )
    return [Note(text)]


# In order, up to the estimates.
ESTIMATION = (columns, target, tuning, balance, estimates)


def comparisons(analyses: Sequence[Analysis]) -> Iterator[Output]:
    """For one outcome and method on several targets, the whole cohort first."""
    yield _on_own_patients(analyses[0])
    yield from map(_ranks, analyses)
    for first, second in itertools.combinations([one for one in analyses if not one.target.each], 2):
        shifts = first.rank_shifts(second)
        if shifts is not None:
            tables = {"shift_summary": shifts.summary, "shift_quintiles": shifts.quintiles}
            # For other pairs, which may be hundreds, `ranks` gives the same.
            tables |= {"rank_shifts": shifts.providers} if first is analyses[0] else {}
            outcome, name, method = first.keys.values()
            keys = {"outcome": outcome, "target": name, "other_target": second.target.name, "method": method}
            yield Output(keys, tables)


def _on_own_patients(analysis: Analysis) -> Output:
    found, known = analysis.funnel, set(analysis.cohort.providers)
    spread = pd.DataFrame([{"phi": found.phi, "tau2": found.tau2, "reversed": found.reversed}])
    notes = [
        Note(
            f"No contrast with {name!r}: it is not an analysed provider.{suggest(name, known)}", warning=True
        )
        for name in dict.fromkeys(itertools.chain(*analysis.inference.contrasts))
        if name not in known
    ]
    tables = {"funnel": found.providers, "funnel_limits": found.limits, "overdispersion": spread}
    tables |= {
        "excess": excess_table(analysis.deciding, analysis.deciding is analysis.tests),
        "specialties": analysis.specialties,
    }
    if analysis.within:
        tables |= {"groups": analysis.groups, "members": members_table(analysis.tests, analysis.within)}
    if analysis.relations:
        tables["levels"] = analysis.levels
    if analysis.window:
        tables["history"] = analysis.history
    return Output({"outcome": analysis.outcome.name}, tables, [*model_notes(analysis.model), *notes])


def over_time(outcome: Outcome, history: pd.DataFrame, confidence: float, rate: float) -> Output:
    """There is nothing to say of a single period."""
    if history["time"].nunique() < 2:
        return Output({}, {})
    tables = {"changes": changes_table(history, outcome.better, confidence, rate)}
    return Output({"outcome": outcome.name}, tables, list(comings_and_goings(history)))


def model(analysis: Analysis) -> Output:
    """What a run keeps in order to answer for a new patient."""
    fitted, imputation = analysis.providers, analysis.model.imputation
    tables = {} if fitted is None else model_tables(analysis.model.learned.basis, fitted, imputation)
    return Output({"outcome": analysis.outcome.name}, tables)


def _ranks(analysis: Analysis) -> Output:
    tables = {"ranks": analysis.ranks, "equality": analysis.equality, "smoothed": analysis.best.table}
    tables |= {"sensitivity": analysis.sensitivity}
    pairs = analysis.inference.contrasts
    if pairs:
        tables["contrasts"] = analysis.contrasts(pairs)
    return Output(analysis.keys, tables, comparison_notes(analysis))


def comparison_notes(analysis: Analysis) -> list[Note]:
    notes = [*analysis.withheld.notes, *analysis.best.notes]
    if not analysis.tests.rows.any():
        text = (
            f"No analysed patient is like target {analysis.target.name}, so no provider is judged on it and "
            "every best estimate is extrapolated."
        )
        notes.append(Note(text, warning=True))
    untested = int(analysis.withheld.providers.sum())
    if untested:
        notes.append(
            Note(
                f"No flag or signal is given for {count(untested, 'provider')}; the provider table says why."
            )
        )
    conflicting = list(analysis.cohort.providers[analysis.conflicts])
    if conflicting:
        text = (
            f"For {count(len(conflicting), 'provider')}, method {analysis.options.method} and the best "
            f"estimate differ by more than chance explains: {listing(conflicting)}. They rest on different "
            "assumptions, so read both."
        )
        notes.append(Note(text, warning=True))
    return notes


def unused_settings(settings: Options) -> list[Note]:
    return [
        Note(f"{key} has no effect on {listing(settings.methods)}.", warning=True) for key in settings.ignored
    ]
