"""`casemix.heterogeneity` and `casemix.meta_regression`: both start from a table of estimates."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from casemix.api.arguments import names, require_columns
from casemix.api.standardize_result import Standardization
from casemix.common.errors import InputError, count, listing
from casemix.common.limits import MOST_REPLICATES
from casemix.common.settings import Settings
from casemix.methods.compare.best_estimates import as_shrunken
from casemix.methods.core import Family, Note
from casemix.methods.core.families import family_of_estimates
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.values import as_text, label, numbers
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.methods.variation.associations import Drivers, by_binomial_model, by_normal_model
from casemix.methods.variation.binomial import DRAWS
from casemix.methods.variation.characteristics import design_of
from casemix.methods.variation.normal import shrink
from casemix.methods.variation.spread import Spread, cautions, comparable, measure_spread


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity(Displayed, Spread):
    """How much providers' true results differ.

    q, freedom, p_value        Cochran's Q, with its degrees of freedom and its p-value by chi-square.
    q_unweighted               Q about the plain mean of providers.
    tau, tau_lower, tau_upper  The standard deviation of true results, and its interval.
    mean                       The mean of providers, weighted by their precision.
    reliability                The median provider's reliability.
    estimates                  Each provider's reliability and shrunken estimate, on the table's index.
    notes                      Every exclusion and caution, in words.
    """

    estimates: pd.DataFrame
    notes: tuple[str, ...]
    _family: Family

    def plot(self) -> Any:
        """The report's Altair chart of each provider's shrunken estimate against its own."""
        from casemix.reports.charts import standalone
        from casemix.reports.results import Measure
        from casemix.reports.sections.variation import shrinkage_chart

        table = self.estimates.dropna(subset="shrunken")
        table = table.assign(provider=list(map(label, table.get("provider", table.index))))
        measure = Measure("", "", self._family, None)
        # From a table alone these are not the best estimates, so they do not take that name.
        chart = shrinkage_chart(table[["provider", "estimate", "shrunken"]], measure, "Shrunken estimate")
        return standalone(chart)

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        shown = ["q", "freedom", "p_value", "tau", "tau_lower", "tau_upper", "reliability"]
        table = pd.DataFrame([{name: getattr(self, name) for name in shown}])
        return f"Variation among {self.freedom + 1:,} providers", table, self.notes


@dataclass(frozen=True, repr=False, eq=False)
class MetaRegression(Displayed, Drivers):
    """Associations between providers' characteristics and their results.

    differences                The average predictive difference for each number or level, on the estimates'
                               scale.
    model                      The model that was fitted.
    tau, tau_lower, tau_upper  The standard deviation left unexplained, and its interval. For the binomial
                               model it is in log odds.
    r_hat, effective_draws     The sampler's diagnostics. They are NaN for the normal model, which needs no
                               sampler.
    divergences                The number of divergent draws, or None for the normal model.
    notes                      Every exclusion and caution, in words.
    """

    notes: tuple[str, ...] = ()  # type: ignore[assignment]

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"Associations by the {self.model} meta-regression; unexplained tau {self.tau:.4g}"
        if self.divergences is not None:
            heading += (
                f"; R-hat {self.r_hat:.3f}, {self.effective_draws:,.0f} effective draws, "
                f"{self.divergences:,} divergent"
            )
        return heading, self.differences.drop(columns="status").fillna({"level": ""}), self.notes


class VariationArguments(Settings):
    confidence: float = Field(ge=0.5, lt=1)
    model: Literal["normal", "binomial"] = "normal"
    draws: int = Field(default=DRAWS, ge=100, le=MOST_REPLICATES)
    seed: int = Field(default=0, ge=0)


def heterogeneity(estimates: pd.DataFrame | Standardization, *, confidence: float = 0.95) -> Heterogeneity:
    """Test whether providers differ by more than chance, and measure by how much.

    estimates   a result of `standardize`, or a data frame with each provider's `estimate` and `se`; rows that
                lack either are left out and counted
    confidence  the level of the intervals

    Given a result of `standardize`, the shrunken estimates are its best estimates, as they are in a run. A
    table alone is shrunk by a normal model. If its columns `n`, `raw`, `lower` and `upper` show that the
    results are rates, limits stay from 0 to 1.
    """
    if isinstance(estimates, Standardization):
        found, best = (
            heterogeneity(estimates.estimates, confidence=confidence),
            as_shrunken(estimates.smoothed),
        )
        return replace(
            found, estimates=found.estimates.assign(**best), reliability=best["reliability"].median()
        )
    confidence = VariationArguments.checked({"confidence": confidence}).confidence
    estimate, se, kept, notes = _read(estimates, "se")
    spread, family = measure_spread(estimate, se, confidence), family_of_estimates(estimates)
    shrunken = shrink(estimate, se, spread, confidence, family.bounds).set_axis(np.flatnonzero(kept))
    given = estimates[[name for name in ("provider", "estimate", "se") if name in estimates]]
    table = given.reset_index(drop=True).join(shrunken).set_axis(estimates.index)
    return Heterogeneity(
        **asdict(spread), estimates=table, notes=tuple(map(str, notes + cautions(spread))), _family=family
    )


def meta_regression(
    estimates: pd.DataFrame,
    *,
    providers: pd.DataFrame | None = None,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    model: str = "normal",
    confidence: float = 0.95,
    draws: int = DRAWS,
    seed: int = 0,
) -> MetaRegression:
    """Find which characteristics of providers go with their results. These are associations, not causes.

    estimates             a data frame with a row for each provider, such as `result.estimates`
    providers             a data frame of characteristics, whose index is matched as text to the `provider`
                          column of `estimates`; without it, they are columns of `estimates`
    numeric, categorical  the characteristics
    model                 "normal" reads `estimate` and `se`; "binomial", for rates, reads `estimate` and
                          `ess`
    draws, seed           for the binomial model, the draws in each of four chains, and their seed
    confidence            the level of the intervals
    """
    numeric, categorical = names(numeric), names(categorical)
    given = VariationArguments.of(model=model, draws=draws, seed=seed, confidence=confidence)
    if not numeric + categorical:
        raise InputError("Name at least one characteristic, as numeric or categorical.")
    estimate, noise, kept, notes = _read(estimates, "se" if model == "normal" else "ess")
    source = estimates if providers is None else providers
    require_columns(source, {"numeric": numeric, "categorical": categorical})
    table = estimates[kept] if providers is None else _matched(providers, estimates[kept])
    with one_thread():
        design = design_of(table, numeric, categorical)
        if model == "normal":
            found = by_normal_model(design, estimate, noise, given.confidence)
        else:
            _require_rates(estimate)
            found = by_binomial_model(design, estimate, noise, given.confidence, given.draws, given.seed)
    return replace(
        MetaRegression(**vars(found)), notes=tuple(map(str, [*notes, *design.notes, *found.notes]))
    )


def _read(estimates: pd.DataFrame, noise: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Note]]:
    """The usable rows' estimates and `noise` column, and a mask of those rows."""
    if isinstance(getattr(estimates, "estimates", None), pd.DataFrame):
        raise InputError("Pass the result's table, result.estimates, rather than the result.")
    require_columns(estimates, {"estimates": ["estimate", noise]})
    for key in ("outcome", "target", "method"):
        if key in estimates and len(found := list(estimates[key].dropna().unique())) > 1:
            raise InputError(f"The table holds more than one {key}: {listing(found)}. Select one.")
    shrunken = [name for name, estimator in ESTIMATORS.items() if estimator.shrunken]
    if "method" in estimates and estimates["method"].isin(shrunken).any():
        raise InputError(
            "These estimates are already shrunken towards their mean, which hides the variation to be "
            'measured. Use those of another method, such as "layered".'
        )
    if "provider" in estimates:
        _require_once(as_text(estimates["provider"]), "estimates")
    estimate, values = numbers(estimates["estimate"]), numbers(estimates[noise])
    bad = (values <= 0) & ~np.isnan(estimate)
    if bad.any():
        raise InputError(
            f"{noise} must be above zero, and is not in {count(int(bad.sum()), 'row')}: "
            f"{listing(list(estimates.index[bad]))}. Correct these, or make them missing."
        )
    kept, notes = comparable(estimate, values, noise)
    return estimate[kept], values[kept], kept, notes


def _require_once(identifiers: pd.Series, where: str) -> None:
    repeated = list(identifiers[identifiers.duplicated()].dropna().unique())
    if repeated:
        raise InputError(f"{where} has more than one row for provider {listing(repeated)}. Keep one of each.")


def _matched(providers: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    require_columns(estimates, {"estimates": ["provider"]})
    listed, wanted = as_text(pd.Series(providers.index.to_flat_index())), as_text(estimates["provider"])
    _require_once(listed, "providers")
    absent = list(wanted[~wanted.isin(listed.dropna())])
    if absent:
        raise InputError(
            f"The index of providers lacks {count(len(absent), 'provider')}: {listing(absent)}. Set it to "
            "the identifier, and give a row, which may be blank, to every provider with an estimate."
        )
    return providers.set_axis(pd.Index(listed))[listed.notna().to_numpy()].loc[wanted]


def _require_rates(estimate: np.ndarray) -> None:
    # A linear model can take a few rates a little outside.
    if (np.abs(estimate - 0.5) > 0.5).mean() >= 0.5 or np.abs(estimate - 0.5).max() > 1.5:
        raise InputError(
            f"The binomial model needs rates from 0 to 1, and these run from {estimate.min():g} to "
            f'{estimate.max():g}. Divide percentages by 100, or use model="normal".'
        )
