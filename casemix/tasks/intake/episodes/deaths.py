"""Deaths beside readmissions, since a patient who has died cannot be readmitted."""

import numpy as np
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.core import Note
from casemix.store.database import quoted
from casemix.study import Study
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.eligibility import DIED_IN_STAY
from casemix.tasks.stored_patients import OUTCOME

DIED = "died."
FALSE_DISCOVERY = 0.05


def _readmissions(study: Study) -> list[str]:
    if not (study.stays and study.patients.death_date):
        return []
    return [name for name, each in study.outcomes.items() if each.readmitted_days and not each.or_death]


def count_deaths(context: Context) -> None:
    database = context.database
    for name in _readmissions(context.study):
        query = (
            "SELECT cohort.provider, count(*) AS episodes, "
            f"sum({quoted(OUTCOME + name)})::BIGINT AS readmitted, "
            f"sum({quoted(DIED + name)}::INTEGER)::BIGINT AS died_after "
            "FROM cohort JOIN patients USING (row) "
            "WHERE outcome = ? GROUP BY 1 ORDER BY 1"
        )
        table = database.connection.execute(query, [name]).df()
        within = database.read("exclusions", outcome=name, reason=DIED_IN_STAY)["provider"]
        clusters = database.read("clusters", outcome=name).set_index("member")["provider"]
        within = within.map(clusters).astype("string").fillna(within)
        table["died_in_episode"] = table["provider"].map(within.value_counts()).fillna(0).astype("int64")
        table["many_deaths"] = _many_deaths(table)
        database.append("readmission_deaths", table, {"outcome": name})
        few = table["readmitted"] / table["episodes"] < table["readmitted"].sum() / table["episodes"].sum()
        named = list(table.loc[table["many_deaths"] & few, "provider"])
        if named:
            text = (
                f"At {count(len(named), 'provider')}, "
                "a low readmission rate goes with unusually many deaths in "
                f"hospital or without readmission: {listing(named)}. Patients who die cannot be readmitted. "
                "Compare an outcome with or_death = true, or with died_days."
            )
            context.note([Note(text, warning=True)], name)


def _many_deaths(table: pd.DataFrame) -> np.ndarray:
    """Fisher's one-sided test against all other providers, with no adjustment for case mix."""
    from scipy import stats

    deaths, at_risk = (table[column] + table["died_in_episode"] for column in ("died_after", "episodes"))
    p = stats.hypergeom.sf(deaths - 1, at_risk.sum(), deaths.sum(), at_risk)
    return stats.false_discovery_control(np.nan_to_num(p, nan=1).clip(0, 1)) < FALSE_DISCOVERY


STAGE = Stage("deaths", "Count deaths", count_deaths, applies=lambda study: bool(_readmissions(study)))
