"""Equal providers that differ in the timing of visits, in missing outcomes or in enrolment.

Each data set is written as files and goes through the stages of a real run, as far as the flags.
"""

import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casemix.store.database import Database
from casemix.study import Study
from casemix.synthetic.designs.biases import registries
from casemix.synthetic.designs.biases.registries import (
    ENROLMENT,
    FIRST_VISIT,
    MISSINGNESS,
    TRANSFERS,
    Registry,
)
from casemix.synthetic.designs.plan import Plan
from casemix.tasks.context import Context
from casemix.tasks.intake import biases, cohort, link, read
from casemix.tasks.standardization.analyses import analyses

FAULTS = {
    **{name: (name,) for name in (FIRST_VISIT, TRANSFERS, MISSINGNESS, ENROLMENT)},
    "together": (FIRST_VISIT, MISSINGNESS, ENROLMENT),
    "none": (),
}
# Words of the warning that is about each fault.
WARNINGS = {
    FIRST_VISIT: "Immortal time biases",
    TRANSFERS: "Immortal time biases",
    MISSINGNESS: "missing unusually often|Missing values of",
    ENROLMENT: "Name patients.death_date",
}
HAZARD_RATIOS = {"equal": 1.0, "one_worse": 1.5}
TITLES = {
    "equal": "20 equal providers: the share of data sets with any flag, and with the fault's warning",
    "one_worse": "One provider's hazard is 1.5 times the others': the share of data sets that flag it",
}


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(providers=list(HAZARD_RATIOS), fault=list(FAULTS))
    plan.progress.expect(len(cells))
    for providers, title in TITLES.items():
        rows = [
            {"fault": cell["fault"], **pd.DataFrame(plan.repeat(_once, cell, 200)).astype(float).mean()}
            for cell in cells
            if cell["providers"] == providers
        ]
        if rows:
            yield title, pd.DataFrame(rows)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    """`unguarded` is the test with no flag withheld and every provider in the average."""
    faults = FAULTS[cell["fault"]]
    registry = Registry.drawn(rng, faults, HAZARD_RATIOS[cell["providers"]])
    with tempfile.TemporaryDirectory() as folder:
        registry.write(Path(folder))
        unguarded, guarded, warnings = flags_and_warnings(registry.study(remedied=False), Path(folder))
        _, remedied, left = flags_and_warnings(registry.study(remedied=True), Path(folder))
    flags = {"unguarded": unguarded, "as_run": guarded, "remedied": remedied}
    if cell["providers"] != "equal":
        return {name: each.get(registries.WORSE) == "worse" for name, each in flags.items()}
    found: dict[str, float] = {name: bool((each != "").any()) for name, each in flags.items()}
    warned = bool(warnings.str.contains("|".join(WARNINGS[fault] for fault in faults)).any())
    # The flags that a remedy leaves are chance's, of which no warning could tell.
    caused = found["unguarded"] and not found["remedied"]
    return found | {
        "warned": warned,
        "warned_if_flag": warned if found["unguarded"] else np.nan,
        "warned_if_caused": warned if caused else np.nan,
        "warned_remedied": len(left) > 0,
    }


def flags_and_warnings(text: str, folder: Path) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The flags without and with the doubts, and the warnings about bias."""
    with Database.create(None) as database:
        context = Context(Study.checked(tomllib.loads(text)), folder, database)
        # The files are sound by construction, and validating them would take longer than all the rest.
        for stage in (read.STAGE, link.STAGE, cohort.STAGE, biases.STAGE):
            stage.run(context)
        (plain,) = analyses(context, stored=())
        guarded = plain.varied(doubts=biases.doubts(context, "result"))
        context.note(guarded.reservations.notes)
        first, second = (each.flags.set_index("provider")["flag"] for each in (plain, guarded))
        return first, second, database.read("notes", stage=biases.STAGE.name, warning=True)["text"]
