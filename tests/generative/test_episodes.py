"""Episodes, their outcomes and their comorbidities equal a row-by-row version, in any order of rows."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.support import checked

pycomorb = pytest.importorskip("pycomorb")

START, CHANGE, END = date(2015, 8, 1), date(2015, 10, 1), date(2015, 12, 20)
# V56.0 is dialysis in ICD-9 and a road accident in ICD-10; E86.0 is a poisoning, and then dehydration.
CODES = (
    "410.1 4280 250.00 2504 571.2 5722 1629 197.0 042 4011 40291 V560 E860 V57.1 I21.4 i500 E11.9 E112 K74.6 "
)
CODES = (CODES + "K72.1 C34.9 C78.0 B20 I10 I11.0 Z51.1 J18.9 486").split() + [None] * 12
STUDY = f"""
[patients]
path = "patients.csv"
id = "id"
birth_date = "born"
death_date = "died"
follow_up_end = {END}
[stays]
path = "stays.csv"
patient = "id"
provider = "site"
admitted = "start"
discharged = "end"
diagnoses = "dx*"
cost = "paid"
planned = [
    {{ principal = {{ prefix = ["V57", "Z51"] }} }},
    {{ kind = "elective", diagnoses = {{ exclude = "486" }} }},
]
max_unusable = 0.6
[comorbidity]
index = ["charlson", "elixhauser"]
icd10_from = {CHANGE}
lookback_days = 20
[outcomes.back]
readmitted_days = 7
unless = {{ left = "ama" }}
[outcomes.dead]
died_days = 10
[outcomes.days]
measure = "length_of_stay"
[outcomes.paid]
measure = "cost"
[small_providers]
action = "keep"
"""


def day(number):
    return START + timedelta(int(number))


def extract(rng, people=150, rows=1400):
    """Crowded into a few months, so that every boundary is met many times."""
    patients = [
        {
            "id": f"p{k}",
            "born": day(-25_567 + rng.integers(150)),
            "died": day(d) if (d := rng.integers(400)) < 150 else None,
        }
        for k in range(people)
    ]
    stays = []
    for k in range(rows):
        start = rng.integers(140)
        stay = {"id": f"p{rng.integers(people + 3)}", "site": "ABC"[rng.integers(3)], "start": day(start)}
        stay |= {"end": day(start + rng.integers(-1, 9)) if k % 97 else None, "paid": int(rng.integers(900))}
        # A row with no discharge would otherwise be part of another's spell, by chance.
        stay["site"] = stay["site"] if stay["end"] else "D"
        stay |= {
            "kind": "elective" if rng.random() < 0.2 else "urgent",
            "left": "ama" if rng.random() < 0.1 else "home",
        }
        stay |= {f"dx{n}": CODES[rng.integers(len(CODES))] for n in (1, 2, 10)}
        stays.append(stay)
        if k % 20 == 0:
            stays.append(stay)
        if k % 20 == 1:
            stays.append(stay | {"dx1": "486", "dx2": "4280", "paid": 7, "kind": "urgent"})
    return patients, stays


def naive_episodes(stays, person):
    own = [
        s | {"end": s["end"] or s["start"], "open": not s["end"]} for s in stays if s["id"] == person["id"]
    ]
    usable = {tuple(s.values()): s for s in own if s["end"] >= s["start"]}
    episodes = []
    for stay in sorted(usable.values(), key=lambda s: (s["start"], s["end"], s["site"])):
        if person["died"] and stay["start"] > person["died"]:
            continue
        gap = (stay["start"] - last(episodes[-1])["end"]).days if episodes else 99
        if gap == 0 and came_back(stay, episodes[-1], usable.values()):
            episodes.append([stay])
        elif gap <= 0 or (gap == 1 and stay["site"] != last(episodes[-1])["site"]):
            episodes[-1].append(stay)
        else:
            episodes.append([stay])
    return episodes


def came_back(stay, episode, stays):
    """On the day of discharge, to the same hospital, and with another principal diagnosis."""
    ended = [s for s in episode if s["end"] == stay["start"]]
    begun = [s for s in stays if s["start"] == stay["start"]]
    return all(
        old["start"] < old["end"]
        and old["site"] == new["site"]
        and len({old["dx1"], new["dx1"]} - {None}) == 2
        for old in ended
        for new in begun
    )


def last(episode):
    return max(episode, key=lambda s: (s["end"], s["start"], s["site"]))


def is_planned(episode):
    return any(
        (s["dx1"] or "").startswith(("V57", "Z51"))
        or (s["kind"] == "elective" and "486" not in (s["dx1"], s["dx2"], s["dx10"]))
        for s in episode
        if (s["start"], s["site"]) == (episode[0]["start"], episode[0]["site"])
    )


def naive(patients, stays):
    rows, diagnoses = [], []
    for person in patients:
        episodes, died, born = naive_episodes(stays, person), person["died"] or date.max, person["born"]
        for k, episode in enumerate(episodes):
            start, end = episode[0]["start"], last(episode)["end"]
            back = any((e[0]["start"] - end).days <= 7 and not is_planned(e) for e in episodes[k + 1 : k + 2])
            finished = not last(episode)["open"]
            analysed = (
                finished and died > end and end + timedelta(7) <= END and last(episode)["left"] != "ama"
            )
            found = [(s, n) for s in episode for n in (2, 10)]
            found += [
                (s, n) for e in episodes[:k] for s in e if (start - s["end"]).days <= 20 for n in (1, 2, 10)
            ]
            diagnoses += [
                (len(rows), s[f"dx{n}"], "ICD-10" if s["end"] >= CHANGE else "ICD-9") for s, n in found
            ]
            rows.append(
                {
                    "patient": person["id"],
                    "admitted": pd.Timestamp(start),
                    "discharged": pd.Timestamp(end),
                    "provider": last(episode)["site"],
                    "first_provider": episode[0]["site"],
                    "stays": len(episode),
                    "age": start.year - born.year - ((start.month, start.day) < (born.month, born.day)),
                    "back": float(back) if analysed else np.nan,
                    "dead": float((died - start).days <= 10) if start + timedelta(10) <= END else np.nan,
                    "days": (end - start).days if finished else np.nan,
                    "paid": sum(s["paid"] for s in episode) if finished else np.nan,
                }
            )
    expected, codes = (
        pd.DataFrame(rows),
        pd.DataFrame(diagnoses, columns=["id", "code", "system"]).assign(age=0),
    )
    for index, column in {
        "charlson": "Charlson Age-Comorbidity Score",
        "elixhauser": "Elixhauser Comorbidity Index",
    }.items():
        scores = pycomorb.comorbidity(
            index, codes, icd_version="icd9_10", icd_version_col="system", return_categories=True
        )
        scores = scores.set_index("id")
        expected[index] = scores[column]
        mild = {"charlson": "Mild liver disease", "elixhauser": "Hypertension uncomplicated"}[index]
        expected[f"{index}_{mild.lower().replace(' ', '_')}"] = scores[mild]
    return expected.sort_values(["patient", "admitted"], ignore_index=True)


@pytest.mark.parametrize("seed", range(2))
def test_episodes_equal_the_naive_version(seed, tmp_path):
    rng = np.random.default_rng(seed)
    patients, stays = extract(rng)
    expected = naive(patients, stays)
    assert expected["stays"].max() > 3 and 0.1 < expected["back"].mean() < 0.9
    for _ in range(2):
        files = {
            n: pd.DataFrame(r).sample(frac=1, random_state=rng)
            for n, r in (("patients", patients), ("stays", stays))
        }
        tables = checked(tmp_path, STUDY, **files)
        found = tables("episodes").sort_values(["patient", "admitted"], ignore_index=True)
        pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False)
    flow = tables("stay_flow")
    assert list(flow["stays"].iloc[[0, -2, -1]]) == [len(stays), expected["stays"].sum(), len(expected)]
    for name, provider in (("back", "provider"), ("dead", "first_provider")):
        assert tables("cohort_flow", outcome=name)["patients"].iloc[[0, -1]].tolist() == [
            len(found),
            found[name].count(),
        ]
        owners = tables("cohort", outcome=name).set_index("row")["provider"]
        assert list(owners) == list(found.set_index("row").loc[owners.index, provider])
