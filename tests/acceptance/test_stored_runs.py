"""What users have stored must always open, whole."""

import io
import tarfile

import pandas as pd
import pytest

from casemix.store.database import FORMAT
from casemix.store.runs import list_runs
from tests.support import ROOT


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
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
    stored = pd.read_csv(io.StringIO(printed("export", "estimates")))
    assert cli("rerun", "--out", tmp_path)[0] in (0, 1) and len(list_runs(tmp_path)) == 2
    again = pd.read_csv(
        io.StringIO(printed("export", "estimates", "--run", ({*list_runs(tmp_path)} - {run}).pop().id))
    )
    columns = ["provider", "n", "estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(again[columns], stored[columns], atol=1e-4)
