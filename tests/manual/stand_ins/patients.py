"""Stand-ins for the files that have a row for each patient."""

import numpy as np
import pandas as pd
from scipy.special import expit


def stroke_trial(n=1500):
    rng = np.random.default_rng(0)
    levels = {"SEX": "MF", "RCONSC": "FFFDDU", "STYPE": "ABC"}
    levels |= dict.fromkeys(["RSLEEP", "RVISINF", "RXASP", "RATRIAL"], "YN")
    data = pd.DataFrame({name: rng.choice([*each], n) for name, each in levels.items()})
    data = data.assign(**{name: rng.normal(72, 11, n).round() for name in ("AGE", "RSBP", "RDELAY")})
    # The manual names the first three. The last twelve are under the minimum size.
    hospitals = np.array([342, 196, 535, *range(1, 22)])
    place = rng.choice(24, n, p=np.repeat([0.07, 0.16 / 12], 12))
    risk = expit(-1.4 + 0.05 * (data["AGE"] - 72) + 0.8 * (data["RCONSC"] != "F"))
    died = rng.binomial(1, np.minimum(risk * np.where(place < 2, 2, 1), 0.95))
    days = np.where(died, rng.integers(1, 200, n), rng.integers(150, 260, n))
    cause = died * rng.choice([1, 1, 1, *range(2, 9)], n)
    return data.assign(
        HOSPNUM=hospitals[place],
        COUNTRY=np.where(place % 2, "UK", "ITAL"),
        DIED=died,
        TD=days,
        ID14=died * (days <= 14),
        FDEAD=np.where(rng.random(n) < 0.01, "U", np.where(died, "Y", "N")),
        FDENNIS=np.where(died, "", rng.choice(["Y", "N", "U"], n, p=[0.5, 0.49, 0.01])),
        RCT=rng.choice(["Y", "N"], n, p=[0.7, 0.3]),
        EXPD6=risk.round(4),
        **{f"DEAD{k}": 1 * (cause == k) for k in range(1, 9)},
    )


def cardiac_surgery(n=1800):
    rng = np.random.default_rng(1)
    days = rng.choice([5, 90], n, p=[0.1, 0.9])
    columns = {"date": np.sort(rng.integers(1, 2558, n)), "time": days, "status": 1 * (days < 90)}
    return pd.DataFrame(columns | {"Parsonnet": rng.integers(0, 40, n), "surgeon": rng.integers(1, 8, n)})


def breast_centres(n=900):
    rng = np.random.default_rng(2)
    death, leaving = rng.exponential(250, n), rng.uniform(60, 200, n)
    columns = {"entrytime": rng.uniform(0, 60, n).round(2), "survtime": np.minimum(death, leaving).round(2)}
    columns |= {"censorid": 1 * (death < leaving), "unit": rng.integers(1, 11, n)}
    return pd.DataFrame(columns | {f"var{k}": rng.integers(1, 3, n) for k in range(1, 8)})


def medicare_stays(n=700):
    rng = np.random.default_rng(3)
    columns = {name: rng.binomial(1, 0.3, n) for name in ("hmo", "white", "died", "age80")}
    hospital = rng.choice(["032000", *(f"03000{k}" for k in range(1, 10))], n)
    days = 1 + rng.negative_binomial(2, np.where(hospital == "032000", 0.08, 0.2))
    return pd.DataFrame({"los": days, **columns, "type": rng.integers(1, 4, n), "provnum": hospital})


FILES = {
    "ist.csv": stroke_trial,
    "cardiac_surgery.csv": cardiac_surgery,
    "breast_centres.csv": breast_centres,
    "medpar.csv": medicare_stays,
}
