"""`casemix.standardized_ratios`: a regulator's ratios, limits and bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import Field

from casemix.api.arguments import names, require_columns
from casemix.common.errors import InputError, count, listing, suggest
from casemix.common.settings import Settings
from casemix.methods.compare.rules import RuleName
from casemix.methods.compare.rules.banding import band_providers
from casemix.methods.compare.rules.standard import HIGHER, LOWER
from casemix.methods.compare.smoothed_ratios import as_series, smoothed_by_group
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.values import label

if TYPE_CHECKING:
    from casemix.api.standardize_result import Standardization


class RatioArguments(Settings):
    rule: RuleName
    min_expected: float = Field(ge=0)


@dataclass(frozen=True, repr=False, eq=False)
class Ratios(Displayed):
    """Observed over expected for each provider, with a regulator's verdict.

    rule        The rule that was applied.
    ratios      A row for each provider, on the totals' index. `lower` and `upper` are an interval for the
                ratio under "poisson" and "srtr", and control limits under "shmi" and "empirical_null". `band`
                is empty where there is none, and `reason` then says why.
    summary     Each comparison's totals, and what the rule learned from all its providers.
    exclusions  The rows that are not providers, such as a national total.
    notes       What was done with such rows and with suppressed cells, and any cautions, in words.
    """

    rule: str
    ratios: pd.DataFrame
    summary: pd.DataFrame
    exclusions: pd.DataFrame
    notes: tuple[str, ...]
    _limits: pd.DataFrame
    _better: str | None
    _series: pd.DataFrame

    @cached_property
    def smoothed(self) -> pd.DataFrame:
        """The best estimate of each provider's true ratio in the latest period, with its 95% interval.

        It borrows from the other providers, and from earlier periods as far as results are seen to persist.
        """
        with one_thread():
            return smoothed_by_group(self._series)

    def plot(self, kind: str = "funnel", *, provider: Any = None, group: Any = None) -> Any:
        """The report's funnel, with a ring on `provider`. With `by`, it is of `group` or the last."""
        from casemix.reports import charts
        from casemix.reports.sections.ratios import funnel_chart

        if kind != "funnel":
            raise InputError(f'There is no plot {kind!r}. Ratios have one plot, "funnel".')
        ratios, limits = self.ratios, self._limits
        if "group" in ratios:
            known = list(self.summary["group"])
            group = known[-1] if group is None else label(group)
            if group not in known:
                raise InputError(f"There is no group {group!r}. There are {listing(known)}.")
            ratios, limits = ratios[ratios["group"] == group], limits[limits["group"] == group]
        elif group is not None:
            raise InputError("group applies only to ratios that were made with by.")
        if provider is not None and (provider := label(provider)) not in set(ratios["provider"]):
            raise InputError(
                f"{provider!r} is not among the providers.{suggest(provider, ratios['provider'])}"
            )
        return charts.standalone(funnel_chart(self.rule, ratios, limits, self._better, group), provider)

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table = self.ratios
        higher, lower = ((table["band"] == band).sum() for band in (HIGHER, LOWER))
        heading = (
            f"Observed over expected, by the {self.rule} rule: {count(len(table), 'provider')}, "
            f"{higher:,} higher and {lower:,} lower than expected"
        )
        return heading, table.drop(columns="reason"), self.notes


def standardized_ratios(
    totals: "pd.DataFrame | Standardization",
    *,
    provider: str = "provider",
    observed: str = "observed",
    expected: str = "expected",
    rule: str = "poisson",
    by: str | Sequence[str] = (),
    total: Any = None,
    period: str | None = None,
    min_expected: float = 0,
) -> Ratios:
    """Band each provider as a regulator would, from its observed and expected numbers of events.

    totals              a data frame with a row for each provider; or a result of `standardize`, whose risk
                        model then gives the totals
    provider            the column that names the provider
    observed, expected  the columns of events; an observed count may be suppressed, as in `<5` or `*`
    rule                "poisson", "mid_p", "shmi", "srtr", "srtr_review" or "empirical_null"
    by                  columns, such as the year, whose every combination is a separate comparison
    total               the names of rows that total the others, or `[]` if there are none; by default such
                        rows are recognised and left out
    period              a column of periods, each of which is banded apart; `smoothed` is for the latest, and
                        draws on the earlier ones
    min_expected        a provider with fewer expected events than this has no band
    """
    RatioArguments.of(rule=rule, min_expected=min_expected)
    analysis = getattr(totals, "__dict__", {}).get("_analysis")
    if analysis is not None:
        # The estimators are slow to import, and a table of totals needs none.
        from casemix.methods.standardize.event_totals import band_analysis

        with one_thread():
            found = band_analysis(analysis, rule, min_expected)
        better = found.tables["ratio_summary"]["better"].iloc[0]
        series = found.tables["ratios"].assign(time=0.0)
    else:
        by = names(by)
        require_columns(
            totals,
            {
                "provider": [provider],
                "observed": [observed],
                "expected": [expected],
                "by": by,
                "period": names(period),
            },
        )
        assert isinstance(totals, pd.DataFrame)
        named = total if total is None or pd.api.types.is_list_like(total) else [total]
        named = None if named is None else list(map(label, named))
        groups = totals[[*by, *names(period)]] if by or period else None
        figures = totals[provider], totals[observed], totals[expected]
        found = band_providers(rule, *figures, groups, named, min_expected)
        series, better = as_series(found.tables["ratios"], groups, period), "lower"
    tables = found.tables
    return Ratios(
        rule=rule,
        ratios=tables["ratios"],
        summary=tables["ratio_summary"].reset_index(drop=True),
        exclusions=tables["excluded_totals"],
        notes=tuple(map(str, found.notes)),
        _limits=tables["ratio_limits"],
        _better=better,
        _series=series,
    )
