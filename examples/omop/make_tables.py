"""Write synthetic tables of the OMOP common data model to the folder cdm, with the columns that matter."""

from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE, VISITS, SITES = 6_000, 9_000, 15
INPATIENT, OUTPATIENT = 9201, 9202
MALE, FEMALE = 8507, 8532
INFARCTION, ACUTE_INFARCTION, PNEUMONIA = 4329847, 312327, 255848


def tables(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    person = pd.DataFrame(
        {
            "person_id": np.arange(1, PEOPLE + 1),
            "gender_concept_id": rng.choice([MALE, FEMALE], PEOPLE),
            "year_of_birth": rng.integers(1930, 1975, PEOPLE),
        }
    )
    visits = pd.DataFrame(
        {
            "visit_occurrence_id": np.arange(1, VISITS + 1),
            "person_id": rng.integers(1, PEOPLE + 1, VISITS),
            "visit_concept_id": rng.choice([INPATIENT, OUTPATIENT], VISITS, p=[0.8, 0.2]),
            "visit_start_date": np.datetime64("2022-01-01") + rng.integers(700, size=VISITS),
            "care_site_id": rng.integers(1, SITES + 1, VISITS),
        }
    )
    concepts = rng.choice([INFARCTION, ACUTE_INFARCTION, PNEUMONIA], VISITS)
    # Deaths follow a person's last visit. They are commoner among the old, and at hospital 1.
    last = visits.sort_values("visit_start_date").drop_duplicates("person_id", keep="last").merge(person)
    risk = 0.05 + 0.004 * (1975 - last["year_of_birth"]) + 0.35 * (last["care_site_id"] == 1)
    died = last[rng.random(len(last)) < risk]
    death_date = died["visit_start_date"] + pd.to_timedelta(rng.integers(40, size=len(died)), "D")
    sites = np.arange(1, SITES + 1)
    return {
        "person": person,
        "visit_occurrence": visits,
        "condition_occurrence": visits[["person_id", "visit_occurrence_id"]].assign(
            condition_concept_id=concepts
        ),
        "concept_ancestor": pd.DataFrame(
            {
                "ancestor_concept_id": [INFARCTION, INFARCTION, PNEUMONIA],
                "descendant_concept_id": [INFARCTION, ACUTE_INFARCTION, PNEUMONIA],
            }
        ),
        "death": died[["person_id"]].assign(death_date=death_date),
        "care_site": pd.DataFrame(
            {"care_site_id": sites, "care_site_name": [f"Hospital {k}" for k in sites]}
        ),
    }


if __name__ == "__main__":
    Path("cdm").mkdir(exist_ok=True)
    for name, table in tables(np.random.default_rng(1)).items():
        table.to_csv(f"cdm/{name}.csv", index=False)
