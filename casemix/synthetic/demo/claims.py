"""Synthetic claims and enrolment for the registry, written as Medicare writes them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from casemix.readers.dates import NAMES
from casemix.synthetic.demo.registry import FIRST_DAY, Registry

WINDOW = 180
VISIT_CODES = ["99204", "99205", "99213", "99214", "99215"]
OTHER_CODES = ["36415", "80053", "85025", "96413", "J9045", "G0463"]
ONCOLOGY, OTHER_SPECIALTIES = ["83", "90"], ["08", "11", "30"]
# Every attributed patient needs two lines at their own practice, and may have one for a second opinion.
FEWEST_LINES = 3
PATIENTS_AT_ONCE = 40_000
EARLIEST = -120


def enrolment(rng: np.random.Generator, registry: Registry) -> tuple[pd.DataFrame, np.ndarray]:
    """Two spans a patient, and who has no gap between them."""
    patients, n = registry.patients, len(registry.patients)
    diagnosed = patients["diagnosis_date"].to_numpy("datetime64[D]")
    unbroken = rng.random(n) > 0.03
    renewed = diagnosed - rng.integers(1, 100, n)
    starts = [renewed - rng.integers(400, 2000, n), renewed]
    ends = [
        renewed - np.where(unbroken, 1, rng.integers(35, 90, n)),
        patients["death_date"].to_numpy("datetime64[D]"),
    ]
    ids = patients["patient_id"].repeat(2).array
    spans = {"BENE_ID": ids, "START_DT": np.ravel(starts, "F"), "END_DT": np.ravel(ends, "F")}
    return pd.DataFrame(spans), unbroken


def claim_lines(
    rng: np.random.Generator, registry: Registry, lines: int, seen: np.ndarray
) -> Iterator[pa.Table]:
    """By plurality, each patient who is `seen` goes to their own practice. The others have no visit."""
    weights = rng.gamma(3.0, size=len(seen)) * (seen | (rng.random(len(seen)) < 0.5))
    counts = FEWEST_LINES * seen + rng.multinomial(lines - FEWEST_LINES * seen.sum(), weights / weights.sum())
    days = pd.date_range(FIRST_DAY + EARLIEST, periods=2000)
    months = [name[:3].title() for name in NAMES.split()]
    written = pa.array([f"{day.day:02}-{months[day.month - 1]}-{day.year}" for day in days])
    for first in range(0, len(seen), PATIENTS_AT_ONCE):
        chunk = slice(first, first + PATIENTS_AT_ONCE)
        patient = first + np.repeat(np.arange(len(counts[chunk])), counts[chunk])
        yield _lines(rng, registry, patient, seen[patient], written, int(counts[:first].sum()))


def _lines(
    rng: np.random.Generator,
    registry: Registry,
    patient: np.ndarray,
    seen: np.ndarray,
    written: pa.Array,
    before: int,
) -> pa.Table:
    n, providers = len(patient), len(registry.practices)
    place = np.arange(n) - np.searchsorted(patient, patient)
    first, last = registry.first_visit[patient], registry.last_day[patient]
    # Patients take turns at the cases that tell the rules apart.
    once, asks_first, asks_later = patient % 25 == 0, patient % 10 == 0, patient % 10 == 1
    second_opinion = seen & (place == 2) & (asks_first | asks_later)
    own = seen & ~second_opinion & ((place < 2) | (rng.random(n) < 0.3))
    # The other lines are tests at the practice, or visits to other kinds of doctor.
    elsewhere = ~own & ~second_opinion & (rng.random(n) < 0.5)
    day = np.where(
        own, rng.integers(first, np.minimum(last, 300) + 1), rng.integers(EARLIEST, np.minimum(last, 300))
    )
    day = np.where(place == 1, rng.integers(first + 1, np.minimum(last, WINDOW) + 1), day)
    day = np.where(own & ((place == 0) | once), first, day)
    day = np.where(second_opinion, np.where(asks_first, first - 2, np.minimum(last, WINDOW)), day)
    away = second_opinion | elsewhere
    provider = (registry.practice[patient] + away * rng.integers(1, providers, n)) % providers
    visit = own | away
    code = np.where(
        visit, rng.integers(0, len(VISIT_CODES), n), len(VISIT_CODES) + rng.integers(0, len(OTHER_CODES), n)
    )
    specialty = np.where(elsewhere, len(ONCOLOGY) + rng.integers(0, len(OTHER_SPECIALTIES), n), provider % 2)
    diagnosed = (registry.patients["diagnosis_date"].to_numpy("datetime64[D]") - FIRST_DAY).astype(int)
    paid = np.where(second_opinion, 260, np.where(visit, 110, 45)) * rng.lognormal(0, 0.3, n)
    return pa.table(
        {
            "BENE_ID": pa.array(registry.patients["patient_id"].array).take(patient),
            "CLM_ID": 10**9 + before + np.arange(n),
            "CLM_FROM_DT": written.take(diagnosed[patient] + day - EARLIEST),
            "TAX_NUM": pa.array(registry.practices["practice"].array).take(provider),
            "PRVDR_SPCLTY": pa.array(ONCOLOGY + OTHER_SPECIALTIES).take(specialty),
            "HCPCS_CD": pa.array(VISIT_CODES + OTHER_CODES).take(code),
            "LINE_PLACE_OF_SRVC_CD": np.where(visit, 11, 22),
            "LINE_NCH_PMT_AMT": paid.round(2),
        }
    )
