"""Stand-ins for CMS's synthetic Medicare files."""

import numpy as np
import pandas as pd

PEOPLE = [f"P{k:05}" for k in range(700)]


def _days(start, offsets):
    return (pd.Timestamp(start) + pd.to_timedelta(offsets, "D")).strftime("%Y%m%d")


def beneficiaries():
    rng, n = np.random.default_rng(5), len(PEOPLE)
    died = np.where(rng.random(n) < 0.1, _days("2010-12-15", rng.integers(0, 15, n)), "")
    columns = {"BENE_BIRTH_DT": _days("1920-01-01", rng.integers(0, 8000, n)), "BENE_DEATH_DT": died}
    return pd.DataFrame({"DESYNPUF_ID": PEOPLE, **columns, "BENE_SEX_IDENT_CD": rng.integers(1, 3, n)})


def inpatient_claims(n=1800):
    rng = np.random.default_rng(6)
    day, codes = rng.integers(0, 1065, n), ["4280", "486", "25000", "4019", "5849", "496", "41071", "V5789"]
    return pd.DataFrame(
        {
            "DESYNPUF_ID": rng.choice(PEOPLE, n),
            "CLM_ID": np.arange(n) + 10**9,
            "PRVDR_NUM": rng.choice([f"{k}00AB" for k in range(10, 20)], n),
            "CLM_PMT_AMT": rng.lognormal(9, 0.7, n).round(-2),
            "CLM_ADMSN_DT": _days("2008-01-01", day),
            "NCH_BENE_DSCHRG_DT": _days("2008-01-01", day + rng.integers(1, 10, n)),
            **{f"ICD9_DGNS_CD_{k}": rng.choice(codes, n) for k in (1, 2, 3)},
            **{f"ICD9_PRCDR_CD_{k}": rng.choice(["8154", "3995", ""], n) for k in (1, 2)},
        }
    )


FILES = {
    "DE1_0_2008_Beneficiary_Summary_File_Sample_1.csv.gz": beneficiaries,
    "DE1_0_2008_to_2010_Inpatient_Claims_Sample_1.csv.gz": inpatient_claims,
}
