"""The RHC example, against Table S4 and the raw differences of Li, Kuo and Li (2023)."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support import DATA, ROOT, needs_data, run_study

EXAMPLE = ROOT / "examples" / "rhc"


@needs_data
@pytest.mark.long
def test_counts_and_raw_differences_are_the_papers_and_what_is_not_relaxed_is_exact(tmp_path):
    runpy.run_path(str(EXAMPLE / "prepare.py"))["prepare"](DATA / "rhc.csv", tmp_path)
    with run_study(Path(shutil.copy(EXAMPLE / "six_subgroups.toml", tmp_path))).open() as database:
        assert database.read("subgroup_effects", method="kgsbps")["lower"].notna().all()
        effects, balance = (
            database.read(f"subgroup_{name}", method="gsbps") for name in ("effects", "balance")
        )
    assert list(effects["n_controls"][:6]) == [2028, 679, 844, 302, 1910, 1339]
    assert list(effects["n_treated"][:6]) == [1690, 229, 264, 238, 1296, 649]
    np.testing.assert_allclose(effects["raw"][:6], [4.20, 6.28, 8.22, 3.54, 5.59, 4.87], atol=0.005)
    assert effects["lower"].notna().all() and 0 < balance["relaxed"].mean() < 0.1
    assert balance["after"][~balance["relaxed"]].abs().max() < 1e-6
