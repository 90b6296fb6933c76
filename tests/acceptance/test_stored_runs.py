"""What users have stored must always open, whole."""

import io
import tarfile

import pandas as pd
import pytest

from casemix.store.database import FORMAT
from casemix.store.runs import list_runs
from tests.support import ROOT, without_the_report


# Today's format is also written and read by every other test.
@pytest.mark.parametrize("version", [*range(1, FORMAT), pytest.param(FORMAT, marks=pytest.mark.long)])
def test_a_stored_run_opens_verifies_exports_reports_and_repeats(version, tmp_path, cli):
    with tarfile.open(ROOT / "tests" / "stored" / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    (run,) = list_runs(tmp_path)
    assert run.manifest["format"] == version

    def printed(*arguments):
        status, output, errors = cli(*arguments, "--out", tmp_path)
        assert status == 0, errors
        return output

    assert run.id in printed("runs") and "intact" in printed("verify", "--expect", run.manifest["digest"])
    for table, entry in run.manifest["tables"].items():
        assert (
            len(pd.read_csv(io.StringIO(printed("export", table)), skip_blank_lines=False)) == entry["rows"]
        )
    for switches in ([], ["--public"], ["--all-providers"]):
        assert printed("report", *switches).strip().endswith(".html")

    # Other versions and processors round differently, so the status may be 1.
    with without_the_report():
        status, output, _ = cli("rerun", "--out", tmp_path)
    assert status in (0, 1) and ("earlier release" in output) == (version < FORMAT)
    (rerun,) = {*list_runs(tmp_path)} - {run}
    stored, again = (
        pd.read_csv(io.StringIO(printed("export", "estimates", "--run", each.id))) for each in (run, rerun)
    )
    assert printed("diff", run.id, rerun.id)
    if version > 1:
        columns = ["provider", "n", "estimate", "lower", "upper"]
        # Since format 2, `adaptive` allows for specialists, and `hierarchical` has a new baseline for times.
        moved = ((stored["method"] == "adaptive") | (stored["outcome"] == "three_years")) & (version == 2)
        pd.testing.assert_frame_equal(again[columns][~moved], stored[columns][~moved], atol=1e-4)
        assert not ((again["estimate"] - stored["estimate"]).abs() > stored["se"] / 2).any()
        return

    # Format 1 left out the patients who were lost to follow-up, and a rerun censors them.
    lost = pd.read_csv(io.StringIO(printed("export", "exclusions", "--run", run.id)))["reason"]
    stored, again = (each.query("target == 'system' and method == 'layered'") for each in (stored, again))
    assert again["provider"].tolist() == stored["provider"].tolist()
    assert again["n"].sum() - stored["n"].sum() == (lost == "outcome missing").sum() == 4
    moved, gained = (again["estimate"] - stored["estimate"]).abs(), again["n"] > stored["n"]
    assert (moved[~gained] < 0.005).all() and (moved[gained] < stored["se"][gained]).all()
