"""Small registries of equal providers, some of which differ in how their patients reach the data."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

FIRST_VISIT, TRANSFERS, MISSINGNESS, ENROLMENT = "first_visit", "transfers", "missingness", "enrolment"
INDEX_DATE, WINDOW, HORIZON = np.datetime64("2021-01-01"), 180, 365
PROVIDERS, MOST_AFFECTED = 20, 4
# The last provider never has a fault, and may be given worse care.
WORSE = f"P{PROVIDERS}"
STUDY = """
[patients]
path = "patients.csv"
id = "id"
index_date = "diagnosed"
{patients}

[covariates]
numeric = ["age"]

[outcomes.result]
{outcome}
"""
CLAIMS = '[claims]\npath = "claims.csv"\npatient = "id"\nprovider = "provider"\ndate = "day"\n'
SPANS = f"""[enrolment]
path = "spans.csv"
patient = "id"
start = "start"
end = "end"
window_days = [0, {WINDOW}]
"""


@dataclass(frozen=True)
class Registry:
    faults: Collection[str]
    files: dict[str, pd.DataFrame]

    @classmethod
    def drawn(cls, rng: np.random.Generator, faults: Collection[str], hazard_ratio: float = 1.0) -> Self:
        """Each fault is at one to four providers, and anything from slight to gross."""
        provider = np.repeat(np.arange(PROVIDERS), rng.integers(100, 400, PROVIDERS))
        n, names = len(provider), np.array([f"P{k + 1}" for k in range(PROVIDERS)])
        age = (rng.normal(70, 2, PROVIDERS)[provider] + rng.normal(0, 9, n)).round()
        risk = np.exp(0.04 * (age - 70)) * np.where(names[provider] == WORSE, hazard_ratio, 1)
        # As after most diagnoses, the hazard falls with time. Half die within the year.
        death = (HORIZON * (rng.exponential(size=n) / (0.7 * risk)) ** 1.25).clip(max=5000).astype(int)

        def strength(fault: str) -> np.ndarray:
            """(patients,) from 0 to 1, and 0 at the providers that do not have the fault."""
            affected = rng.choice(PROVIDERS - 1, rng.integers(1, MOST_AFFECTED + 1), replace=False)
            return np.isin(provider, affected) * rng.uniform(0.1, 1) * (fault in faults)

        first = rng.integers(0, 21, n) + (150 * strength(FIRST_VISIT)).astype(int)
        moves, later = rng.random(n) < 0.8 * strength(TRANSFERS), rng.integers(PROVIDERS, size=n)
        # One visit, and for a patient who moves, two at another provider.
        visits = [(provider, first, True), (later, first + 90, moves), (later, first + 120, moves)]
        claims = pd.concat(
            pd.DataFrame({"id": np.arange(n), "provider": names[where], "day": INDEX_DATE + day})[
                made & (day <= death)
            ]
            for where, day, made in visits
        )
        died = death <= HORIZON
        hidden = rng.random(n) < 0.02 + 0.6 * strength(MISSINGNESS) * died
        lapses = (rng.random(n) < strength(ENROLMENT)) & (death <= WINDOW)
        # A few leave for reasons that have nothing to do with their health.
        leaves = rng.random(n) < 0.03
        ends = np.where(lapses, death, 6000)
        spans = {"start": INDEX_DATE + np.where(leaves, 10, -400), "end": INDEX_DATE + ends}
        patients = {
            "provider": names[provider],
            "age": age,
            "diagnosed": INDEX_DATE,
            "death": INDEX_DATE + death,
            "died": died.astype(int),
            "reported": pd.Series(died.astype(int), dtype="Int64").mask(hidden),
        }
        tables = {name: pd.DataFrame(each) for name, each in {"patients": patients, "spans": spans}.items()}
        return cls(faults, {k: v.assign(id=np.arange(n)) for k, v in tables.items()} | {"claims": claims})

    def write(self, folder: Path) -> None:
        for name, table in self.files.items():
            table.to_csv(folder / f"{name}.csv", index=False)

    def study(self, remedied: bool) -> str:
        """The remedies are those that the warnings name: a landmark, the missing outcomes, `death_date`."""
        attributed = bool({FIRST_VISIT, TRANSFERS} & {*self.faults}) or not self.faults
        from_dates = attributed and not {MISSINGNESS, ENROLMENT} & {*self.faults} and bool(self.faults)
        enrolled = ENROLMENT in self.faults or not self.faults
        patients = [] if attributed else ['provider = "provider"']
        if from_dates or not self.faults or (remedied and (attributed or enrolled)):
            patients.append('death_date = "death"')
        outcome = f'column = "{"died" if remedied else "reported"}"\nbetter = "lower"'
        if from_dates:
            patients.append("follow_up_end = 2040-01-01")
            outcome = f'alive_days = {HORIZON}\nbetter = "higher"'
        landmark = f"[attribution]\nlandmark_days = {WINDOW}\n" * remedied
        tables = (CLAIMS + landmark) * attributed + SPANS * enrolled
        return STUDY.format(patients="\n".join(patients), outcome=outcome) + tables
