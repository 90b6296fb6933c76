"""Case ascertainment: the share of its expected cases that each provider sent in."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing
from casemix.methods.compare.provider_tests import Tests
from casemix.methods.compare.withheld import Reason, Withheld
from casemix.methods.core import Note
from casemix.methods.core.cohort import OTHER_PERIOD
from casemix.methods.core.values import natural
from casemix.readers.request import VALUE
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import all_patients, stored_periods, user_columns

Checks = Callable[[Tests, float], Withheld]


def ascertain(context: Context) -> None:
    settings = context.study.providers
    assert settings is not None and settings.expected_cases is not None
    listed = context.database.read("providers").set_index("provider")[VALUE + settings.expected_cases]
    if (listed < 0).any():
        raise InputError(
            f"providers.expected_cases is negative for {listing(list(listed.index[listed < 0]))}."
        )
    due = listed.rename(index=settings.merged).groupby(level=0).sum(min_count=1)
    table = pd.DataFrame({"cases": _sent(context).value_counts(), "expected_cases": due})
    table = table.loc[sorted(table.index, key=natural)].fillna({"cases": 0}).astype({"cases": int})
    table["share"] = table["cases"] / table["expected_cases"].where(table["expected_cases"] > 0)
    table["too_few"] = table["share"] < settings.min_ascertainment
    context.database.append("ascertainment", table.rename_axis("provider").reset_index())

    low = [f"{name} ({share:.0%})" for name, share in table["share"][table["too_few"]].items()]
    if low:
        text = (
            f"Under {settings.min_ascertainment:.0%} of the expected cases came from "
            f"{count(len(low), 'provider')}: {listing(low)}. Such a provider is not judged, and is left out "
            "of the average."
        )
        context.note([Note(text, warning=True)])
    unknown = list(table.index[table["share"].isna() & (table["cases"] > 0)])
    if unknown:
        text = f"No cases are expected of {listing(unknown)}, so case ascertainment is not known there."
        context.note([Note(text, warning=True)])


def _sent(context: Context) -> pd.Series:
    """The provider of every row in the run's window, whether or not the study finds it eligible."""
    patients, study = all_patients(context), context.study
    window = [period.time for period in stored_periods(context) if period.in_window]
    if study.stays and window:
        dates = context.database.column("episodes", "admitted").to_numpy()
    elif study.period_column and window:
        dates = user_columns(patients)[study.period_column].to_numpy()
    else:
        return patients["provider"][patients["reason"].ne(OTHER_PERIOD).fillna(True)]
    return patients["provider"][np.isin(study.calendar.numbers(dates), window)]


STAGE = Stage(
    "ascertainment",
    "Count the cases sent in",
    ascertain,
    applies=lambda study: bool(study.providers and study.providers.expected_cases),
)


@dataclass(frozen=True)
class AscertainedChecks:
    """The other checks, and then no verdict for the providers that sent `too_few` of their cases."""

    others: Checks
    too_few: list[str]

    def __call__(self, plain: Tests, false_discovery_rate: float) -> Withheld:
        low = pd.Index(plain.risk.cohort.providers).isin(self.too_few)
        found = self.others(plain, false_discovery_rate).adding(low, Reason.FEW_CASES)
        return replace(found, uncounted=found.uncounted | low)


def with_ascertainment(context: Context, outcome: str, checks: Checks) -> Checks:
    """A cluster is judged by its members' cases together."""
    table, settings = context.database.read("ascertainment"), context.study.providers
    if table.empty or settings is None:
        return checks
    clusters = context.database.read("clusters", outcome=outcome).set_index("member")["provider"]
    known = table.dropna(subset="share")
    sums = known.groupby(known["provider"].replace(clusters.to_dict()))[["cases", "expected_cases"]].sum()
    low = sums["cases"] / sums["expected_cases"] < settings.min_ascertainment
    return AscertainedChecks(checks, list(sums.index[low]))
