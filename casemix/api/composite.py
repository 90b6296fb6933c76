"""`casemix.composite`: one score for each provider from several results."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from casemix.api.standardize_result import Standardization
from casemix.common.errors import InputError, listing
from casemix.methods.compare.composite import Component, CompositeSettings, composite_output
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import one_thread


@dataclass(frozen=True, repr=False, eq=False)
class Composite(Displayed):
    """A score is the weighted sum of a provider's true differences from the average. Higher is better.

    scores   Each provider's `score` with its interval, likely rank and `stars`; the outcome that is its main
             `driver`; its ranks if any one weight were halved or doubled; and the outcomes that it is
             `lacking`.
    parts    Each outcome's `contribution` to each score.
    weights  Each outcome's `weight`, the `spread` of providers' true results, and its share of `influence`.
    notes    Every caution, in words.
    """

    scores: pd.DataFrame
    parts: pd.DataFrame
    weights: pd.DataFrame
    notes: tuple[str, ...]

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        return f"Composite of {listing(list(self.weights['outcome']), 20)}", self.scores, list(self.notes)


def composite(
    results: Mapping[str, Standardization], *, weights: Mapping[str, float] | str = "spread"
) -> Composite:
    """Combine several outcomes into one score, interval, likely rank and one to three stars.

    results  what `standardize` gave for each outcome, by name. Each needs `better`. Rows of their data that
             have the same provider and the same index label are taken to be the same patient.
    weights  a weight for each outcome, which multiplies its difference from the average in its own units; or
             "spread", so that each counts by its standard deviation between providers
    """
    if not isinstance(results, Mapping) or not all(isinstance(x, Standardization) for x in results.values()):
        raise InputError('results must map names to what standardize gave, as in {"death": result, ...}.')
    settings = CompositeSettings.of(weights=dict(weights) if isinstance(weights, Mapping) else weights)
    analyses = {name: result._analysis for name, result in results.items()}
    chosen = settings.chosen({name: analysis.outcome.better for name, analysis in analyses.items()})
    unweighted = [name for name in results if name not in chosen]
    if unweighted:
        raise InputError(f"weights has none for {listing(unweighted)}. Give one, or leave that result out.")
    confidence, *others = {analysis.settings.confidence for analysis in analyses.values()}
    if others:
        raise InputError("The results have intervals at different levels. Give each the same confidence.")
    with one_thread():
        components = {
            name: Component.of(
                analysis.best, analysis.tests, results[name].weights.index[results[name]._rows]
            )
            for name, analysis in analyses.items()
        }
        found = composite_output(components, settings, confidence, analyses[chosen[0]].seed)
    scores, parts, described = found.tables.values()
    return Composite(scores, parts, described, tuple(map(str, found.notes)))
