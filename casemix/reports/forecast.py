"""The text that `casemix plan` prints."""

import textwrap

import pandas as pd

from casemix.errors import count
from casemix.methods.standardize.planning import POWER, RELIABLE, Forecast
from casemix.reports.results import Measure

METHODS = (
    "How would each method do? These are simulated on your patients with a moderate spread, from a risk "
    "model that is exactly right. That flatters the methods that lean on a model."
)
NO_METHODS = (
    "The methods are not tried on simulated outcomes, because those would miss how alike one patient's rows "
    "are; the figures above allow for it."
)


def forecast_text(found: Forecast, measure: Measure, whom: str, providers: int) -> str:
    def result(value: float) -> str:
        return "none" if pd.isna(value) else measure.show(value)

    def gap(value: float) -> str:
        return "none" if pd.isna(value) else measure.show_gap(value).replace("percentage ", "")

    detectable, reliability = found.detectable, found.reliability
    sizes = detectable["provider"] + " (" + detectable["patients"].map(lambda n: count(n, "patient")) + ")"
    tables = {
        f"What could be detected? A true result at or beyond these gives the signal {POWER:.0%} of the "
        "time.": {
            "provider": sizes.mask(sizes.duplicated(), ""),
            "signal": detectable["signal"],
            "as low as": detectable["below"].map(result),
            "as high as": detectable["above"].map(result),
        },
        "How reliable would a typical provider's result be? Ranking is usually thought to need "
        f"{RELIABLE:.0%}. If this cohort is one year's patients, the last column is the years to pool for "
        "that.": {
            "if providers' spread is": reliability["spread"] + " (" + reliability["gap"].map(gap) + ")",
            "reliability": reliability["reliability"].map("{:.0%}".format),
            "cohorts to pool": reliability["cohorts"].map("{:,.0f}".format),
        },
    }
    if found.methods is not None:
        methods = found.methods.dropna(subset="error")
        tables[METHODS] = {
            "method": methods["method"],
            "typical error": methods["error"].map(gap),
            "interval width": methods["width"].map(gap),
            "intervals cover": methods["coverage"].map("{:.0%}".format),
            "providers answered": methods["answered"].map("{:.0%}".format),
        }
    parts = [
        f"{measure.label}, on {whom}: {count(providers, 'provider')}, averaging {result(found.average)}."
    ]
    for question, columns in tables.items():
        table = pd.DataFrame(columns).to_string(index=False)
        parts.append(textwrap.fill(question, 100) + "\n" + textwrap.indent(table, "  "))
    if found.methods is None:
        parts.append(textwrap.fill(NO_METHODS, 100))
    return "\n\n".join(parts) + "\n"
