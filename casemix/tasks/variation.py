"""Whether providers really differ, what goes with it, and how other weights compare."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError
from casemix.methods.compare.best_estimates import as_shrunken
from casemix.methods.core import Note
from casemix.methods.core.targets import SYSTEM
from casemix.methods.numerics.repeated_rows import deviations
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.variation import tradeoff
from casemix.methods.variation.associations import (
    Drivers,
    by_binomial_model,
    by_hierarchical_model,
    by_normal_model,
)
from casemix.methods.variation.binomial import DRAWS, RATES, require_sampler
from casemix.methods.variation.characteristics import CharacteristicColumns, design_of
from casemix.methods.variation.permutation import content_order, for_shuffling, permute
from casemix.methods.variation.spread import cautions, comparable, measure_spread, raw_tau
from casemix.methods.variation.tradeoff import Yardstick, at_penalty, require_booster
from casemix.study.analyses import Variation
from casemix.tasks.analyses import each_analysis
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import analysed, characteristics


def settings(context: Context) -> Variation:
    assert context.study.variation is not None
    return context.study.variation


def variation_analyses(context: Context) -> Iterator[Analysis]:
    return each_analysis(context, context.study.variation_method)


@contextmanager
def or_explained(context: Context, analysis: Analysis) -> Iterator[None]:
    """Where the data cannot answer for one outcome or target, say why, and let the run go on."""
    try:
        yield
    except InputError as error:
        context.note([Note(str(error), warning=True)], **analysis.keys)


BY_CHI_SQUARE = ("p_value", "tau", "tau_lower", "tau_upper")


def measure(context: Context) -> None:
    _require_tools(context)
    for analysis in variation_analyses(context):
        with or_explained(context, analysis):
            _measure(context, analysis)


def _require_tools(context: Context) -> None:
    """What later stages will need, asked for before the shuffles take their time."""
    asked = settings(context)
    if asked.model == "binomial":
        if not any(analysed(context, name).read.family.bounds == RATES for name in context.outcomes):
            raise InputError('variation.model is "binomial", but no outcome is binary. Remove it.')
        require_sampler()
    if "boosted" in (asked.weights or ()):
        require_booster()


def _measure(context: Context, analysis: Analysis) -> None:
    tested, said = for_shuffling(analysis) if settings(context).permutations else (analysis, [])
    fit = tested.fit
    kept, notes = comparable(fit.estimate, fit.se)
    estimate, se, confidence = fit.estimate[kept], fit.se[kept], analysis.options.confidence
    reference = None
    shuffles = settings(context).permutations
    if shuffles:
        reference, more = permute(
            tested, np.where(kept, fit.se, np.nan), shuffles, context.study.seed, context.mapper
        )
        notes += more
    spread, plain = (measure_spread(estimate, se, confidence, against) for against in (reference, None))
    summary = {
        "providers": int(kept.sum()),
        **asdict(spread),
        "permutations": 0 if reference is None else len(reference.q),
        **{f"chi_square_{name}": getattr(plain, name) for name in BY_CHI_SQUARE},
        "raw_tau": raw_tau(analysis.cohort, analysis.outcome, kept),
    }
    keys = {"outcome": analysis.outcome.name, "target": analysis.target.name}
    shrunken = as_shrunken(context.database.read("smoothed", **keys))[kept]
    summary["reliability"] = shrunken["reliability"].median()
    context.database.append("heterogeneity", pd.DataFrame([summary]), analysis.keys)
    context.database.append("shrunken", shrunken, analysis.keys)
    if reference is not None:
        context.database.append("permutations", pd.DataFrame({"q": reference.q}), analysis.keys)
    context.note(said + notes + cautions(spread), **analysis.keys)


HETEROGENEITY = Stage(
    "heterogeneity", "Test variation", measure, ("variation",), lambda study: study.variation is not None
)


FIT_COLUMNS = ("model", "tau", "tau_lower", "tau_upper", "r_hat", "effective_draws", "divergences")
NO_PATIENT_LEVEL = Note(
    "The patient-level hierarchical model is left out, because it has no place for censoring, counts or "
    "several rows a patient."
)


def regress(context: Context) -> None:
    for analysis in variation_analyses(context):
        with or_explained(context, analysis):
            _regress(context, analysis)


def _regress(context: Context, analysis: Analysis) -> None:
    asked, confidence = settings(context), analysis.options.confidence
    weights, fit = analysis.weights, analysis.fit
    kept, _ = comparable(fit.estimate, fit.se)
    table = characteristics(context, analysis.outcome.name).loc[analysis.cohort.providers[kept]]
    design = design_of(table, *context.study.variation_characteristics)
    context.note(design.notes, **analysis.keys)
    _store(context, analysis, by_normal_model(design, fit.estimate[kept], fit.se[kept], confidence))
    if asked.model == "binomial" and analysis.outcome.family.bounds == RATES:
        # Censoring and repeated rows leave less information than the weights alone suggest.
        squares = analysis.cohort.sums((weights.values * deviations(analysis.outcome)) ** 2)
        ess = 1 / (squares * fit.extra.get("design_effect", 1))[kept]
        sampling = (asked.draws or DRAWS, context.study.seed)
        with or_explained(context, analysis):
            _store(
                context, analysis, by_binomial_model(design, fit.estimate[kept], ess, confidence, *sampling)
            )
    if analysis.outcome.plain:
        with or_explained(context, analysis):
            found = by_hierarchical_model(
                design, analysis.cohort, kept, analysis.target, analysis.outcome, confidence
            )
            _store(context, analysis, found)
    else:
        context.note([NO_PATIENT_LEVEL], **analysis.keys)
    _by_penalty(context, analysis, design, kept)


def _store(context: Context, analysis: Analysis, found: Drivers) -> None:
    fit = pd.DataFrame([{name: getattr(found, name) for name in FIT_COLUMNS}])
    context.database.append("driver_models", fit.astype({"divergences": "Int64"}), analysis.keys)
    context.database.append("drivers", found.differences, {**analysis.keys, "model": found.model})
    context.note(found.notes, **analysis.keys)


def _by_penalty(
    context: Context, analysis: Analysis, design: CharacteristicColumns, kept: np.ndarray
) -> None:
    """The paper's Table 7, by the normal model."""
    for penalty in sorted(set(settings(context).penalties)):
        fit = at_penalty(analysis, penalty).fit
        if (fit.se[kept] > 0).all():
            found = by_normal_model(design, fit.estimate[kept], fit.se[kept], analysis.options.confidence)
            found.differences.insert(0, "penalty", penalty)
            context.database.append("drivers_by_penalty", found.differences, analysis.keys)


DRIVERS = Stage("drivers", "Find associations", regress, applies=lambda s: any(s.variation_characteristics))


TRUNCATIONS = (0.95, 0.7)
# Patients times providers. Beyond this the multinomial model takes minutes, and waits to be asked for.
MULTINOMIAL_BY_DEFAULT = 2e8

Candidate = tuple[dict[str, Any], np.ndarray]


def compare(context: Context) -> None:
    for analysis in variation_analyses(context):
        if analysis.target.name != SYSTEM:
            continue
        if analysis.cohort.x.shape[1] and len(analysis.cohort) > 1:
            yardstick = Yardstick.of(analysis.cohort, analysis.outcome.y)
            rows = [
                {"weights": "", "penalty": np.nan, "truncation": np.nan} | name | yardstick.judge(weights)
                for name, weights in (*_balancing(context, analysis), *_rivals(context, analysis))
            ]
            context.database.append("weight_comparison", pd.DataFrame(rows), analysis.keys)
            context.note(yardstick.notes, **analysis.keys)
        else:
            context.note(
                [Note("Weights are not compared: there is no case mix to balance.")], **analysis.keys
            )


def _balancing(context: Context, analysis: Analysis) -> Iterator[Candidate]:
    yield {"weights": "none"}, analysis.cohort.equal_weights
    own = analysis.weights.values
    if np.isfinite(own).any():
        yield {"weights": "study"}, own
    for penalty in sorted(set(settings(context).penalties)):
        yield {"weights": "balancing", "penalty": penalty}, at_penalty(analysis, penalty).weights.values


def _rivals(context: Context, analysis: Analysis) -> Iterator[Candidate]:
    cohort, asked = analysis.cohort, settings(context).weights
    if asked is None and len(cohort.x) * len(cohort) > MULTINOMIAL_BY_DEFAULT:
        text = "Multinomial weights are slow at this size. To compare them, list them in variation.weights."
        context.note([Note(text)], **analysis.keys)
    elif asked is None or "multinomial" in asked:
        whole, converged = tradeoff.inverse_propensities(cohort)
        if not converged:
            context.note([Note("The multinomial model did not converge.", warning=True)], **analysis.keys)
        yield {"weights": "multinomial"}, tradeoff.normalised(cohort, whole)
        for share in TRUNCATIONS:
            capped = tradeoff.normalised(cohort, tradeoff.truncated(whole, share))
            yield {"weights": "multinomial", "truncation": share}, capped
    if "boosted" in (asked or ()):
        ordered, _ = content_order(cohort, np.zeros(len(cohort.x)))
        yield {"weights": "boosted"}, tradeoff.boosted(cohort, ordered, context.mapper)


WEIGHT_COMPARISON = Stage(
    "weight_comparison", "Compare weights", compare, applies=lambda s: s.variation is not None
)


STAGES = (HETEROGENEITY, DRIVERS, WEIGHT_COMPARISON)
