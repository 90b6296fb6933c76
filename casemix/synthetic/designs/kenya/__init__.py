"""The Kenya paper's Table 1, and how the test of variation and its intervals behave."""

from collections.abc import Iterator

import pandas as pd

from casemix.synthetic.designs.kenya import bias, testing
from casemix.synthetic.designs.plan import Plan


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    chosen = plan.select(table=["bias", "size", "tau"], scenario=list(bias.SCENARIOS), **testing.FACTORS)
    if "bias" in chosen["table"]:
        yield "Table 1: 61 providers, 3,663 patients", bias.table(plan, chosen["scenario"])
    if "size" in chosen["table"]:
        yield "Identical providers: share of tests that reject at 5%", testing.size_table(plan, chosen)
    if "tau" in chosen["table"]:
        yield "Providers that differ: tau, and coverage of 95% intervals", testing.tau_table(plan, chosen)
