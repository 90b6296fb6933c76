"""A synthetic cancer registry and its practices, with known true quality.

The mix of patients follows Table 3 of Li, Keating, Landrum and Zubizarreta; the effects are invented.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

FIRST_DAY, DAYS = np.datetime64("2021-01-01"), 3 * 365
FOLLOW_UP_END = np.datetime64("2025-06-30")
LANDMARK, HORIZON = 180, 365

# Each level's share and its log odds of survival, then how much practices differ in their mix.
FACTORS = {
    "cancer": (
        {"breast": (0.35, 1.1), "colorectal": (0.17, 0.2), "lung": (0.34, -0.8), "ovary": (0.02, -0.1)}
        | {"pancreas": (0.07, -1.5), "prostate": (0.05, 1.4)},
        0.45,
    ),
    "stage": (
        {"1": (0.27, 1.3), "2": (0.22, 0.7), "3": (0.2, -0.1), "4": (0.27, -1.3), "": (0.04, -0.4)},
        0.2,
    ),
    "race": ({"White": (0.82, 0.0), "Black": (0.08, -0.15), "Other": (0.1, 0.05)}, 0.9),
    "marital_status": ({"married": (0.52, 0.1), "unmarried": (0.44, -0.1), "unknown": (0.04, 0.0)}, 0.15),
    "comorbidity": ({"0": (0.34, 0.3), "1": (0.26, 0.1), "2": (0.16, -0.1), "3+": (0.24, -0.5)}, 0.15),
}
FEMALE = {"breast": 0.99, "ovary": 1.0, "prostate": 0.0}


@dataclass(frozen=True)
class Registry:
    """Days count from diagnosis. `risk` is a patient's log odds of survival at an average practice."""

    practices: pd.DataFrame
    patients: pd.DataFrame
    practice: np.ndarray
    quality: np.ndarray  # (practices, 2) added log odds, for stage 4 in the second column
    risk: np.ndarray
    first_visit: np.ndarray
    last_day: np.ndarray


def simulate(rng: np.random.Generator, providers: int, patients: int) -> Registry:
    # About one practice in six is too small to judge.
    small = np.arange(providers) % 6 == 5
    volume = np.where(small, rng.uniform(4, 26, providers), 30 + rng.lognormal(4.6, 0.8, providers))
    practice = rng.permutation(
        np.repeat(np.arange(providers), rng.multinomial(patients, volume / volume.sum()))
    )
    practices, quality = _practices(rng, volume)
    data, risk = _patients(rng, practice, providers)
    advanced = (data["stage"] == "4").to_numpy(int)
    # Who is treated depends only on recorded covariates, and the treatment helps most at stage 4.
    treated = rng.random(patients) < expit(0.5 * risk - 0.03 * (data["age"] - 76) - 0.4)
    risk += treated * (0.15 + 0.45 * advanced)
    data["combined_therapy"] = np.where(treated, "Y", "N")
    first_visit = rng.integers(3, 46, patients)
    odds = risk + quality[practice, advanced]
    # `risk` is for the year after the landmark. The same patients are the likeliest to die before it.
    early, alive = rng.random(patients) < expit(-odds - 1.5), rng.random(patients) < expit(odds)
    lived = np.where(
        alive, HORIZON + 1 + rng.exponential(1500, patients), rng.uniform(1, HORIZON + 1, patients)
    )
    death = np.where(early, rng.integers(first_visit + 5, LANDMARK + 1), LANDMARK + lived.astype(int))
    diagnosed = FIRST_DAY + rng.integers(0, DAYS, patients)
    followed = (FOLLOW_UP_END - diagnosed).astype(int)
    last_day = np.minimum(death, followed)
    data["diagnosis_date"] = diagnosed
    data["death_date"] = np.where(death <= followed, diagnosed + death, np.datetime64("NaT", "D"))
    data["last_contact"] = diagnosed + last_day
    return Registry(practices, data, practice, quality, risk, first_visit, last_day)


def _ids(numbers: np.ndarray, width: int) -> pd.Series:
    return pd.Series(numbers).astype("string").str.zfill(width)


def _practices(rng: np.random.Generator, volume: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    n = len(volume)
    oncologists = 1 + rng.poisson(volume / 30)
    hospital = np.where(rng.random(n) < 0.4, "hospital", "independent")
    setting = np.where(rng.random(n) < expit(np.log(volume / 500)), "academic", hospital)
    practices = pd.DataFrame(
        {
            "practice": _ids(np.arange(1, n + 1), max(4, len(str(n)))),
            "oncologists": oncologists,
            "years_open": rng.integers(2, 45, n),
            "setting": setting,
            "region": rng.choice(["East", "North", "South", "West"], n),
        }
    )
    level = 0.3 * (setting == "academic") + 0.1 * np.log(oncologists / 5) + rng.normal(0, 0.25, n)
    number = practices.groupby("region").cumcount() + 1
    practices.insert(1, "name", practices["region"] + " practice " + number.astype(str))
    return practices, level[:, None] + rng.normal(0, 0.3, (n, 1)) * [-0.27, 0.73]


def _patients(
    rng: np.random.Generator, practice: np.ndarray, providers: int
) -> tuple[pd.DataFrame, np.ndarray]:
    n = len(practice)
    age = 65 + rng.gamma(2.6, 4.3 * np.exp(rng.normal(0, 0.1, providers))[practice])
    age = np.where(rng.random(n) < 0.02, rng.uniform(50, 64, n), np.where(age > 102, age - 25, age)).round(1)
    wealth = rng.normal(0, 0.6, providers)[practice] + rng.normal(0, 0.8, n)
    data = pd.DataFrame({"patient_id": _ids(np.arange(1, n + 1), 9), "age": age})
    risk = 1.05 - 0.045 * (age - 76) + 0.1 * wealth
    for name, (levels, spread) in FACTORS.items():
        shares, effects = np.array(list(levels.values())).T
        mix = shares * np.exp(rng.normal(0, spread, (providers, len(shares))))
        # Scaled in turn, so that the system keeps its shares however much practices differ.
        for _ in range(10):
            mix *= shares / (np.bincount(practice, minlength=providers) @ mix / n)
            mix /= mix.sum(axis=1, keepdims=True)
        level = (rng.random((n, 1)) > mix.cumsum(axis=1)[practice, :-1]).sum(axis=1)
        data[name] = pd.Categorical.from_codes(level, list(levels))
        risk += effects[level]
    female = (
        rng.random(n) < np.array([FEMALE.get(c, 0.5) for c in FACTORS["cancer"][0]])[data["cancer"].cat.codes]
    )
    data.insert(2, "sex", np.where(female, "F", "M"))
    data["tract_income"] = np.exp(0.4 * wealth).round(2)
    data["tract_no_high_school"] = (100 * expit(-2.1 - 0.6 * wealth + rng.normal(0, 0.4, n))).round(1)
    return data, risk + 0.15 * female


def true_rates(registry: Registry, members: np.ndarray) -> np.ndarray:
    """Each practice's chance of survival, averaged over these patients with the treatment that they had."""
    advanced = (registry.patients["stage"] == "4").to_numpy()
    total = np.zeros(len(registry.quality))
    for column, group in enumerate((~advanced, advanced)):
        # A fine grid of risk keeps this linear in practices.
        risks, patients = np.unique(registry.risk[members & group].round(2), return_counts=True)
        total += expit(registry.quality[:, column, None] + risks) @ patients
    return total / max(members.sum(), 1)
