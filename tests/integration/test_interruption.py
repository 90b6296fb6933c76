"""A run that is killed, or that runs out of disk, harms nothing and resumes."""

import json
import os
import signal
import subprocess
import sys

import pytest

from casemix.store.building import unfinished
from casemix.store.runs import list_runs
from casemix.store.sealing import verify
from tests.support import ROOT, SMALL_STUDY, run_study, write_study


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.long
def test_killed_at_each_stage_or_out_of_disk_a_run_resumes_to_the_same_tables(tmp_path):
    study, out = write_study(tmp_path, SMALL_STUDY), tmp_path / "out"
    line = [sys.executable, "-m", "tests.mishaps", study]
    seen = json.loads(subprocess.run(line, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    (earlier,) = list_runs(out)
    stages = earlier.manifest["stages"]
    assert list(seen["killed"]) == [*(stage["name"] for stage in stages), "seal"]
    assert {each["status"] for each in seen["killed"].values()} == {-signal.SIGKILL}
    assert all(each["status"] == 2 and "is full" in each["told"] for each in seen["full"]), seen["full"]
    assert all(each["listed"] == [earlier.id] for each in [*seen["killed"].values(), *seen["full"]])
    assert seen["killed"]["seal"]["unfinished"] == 1

    study.write_text('title = "A new title"\n' + study.read_text())
    resumed = run_study(study)
    assert resumed.manifest["tables"] == earlier.manifest["tables"]
    redone = [stage["name"] for stage in resumed.manifest["stages"] if not stage["reused_from"]]
    assert redone == [*(stage["name"] for stage in stages if stage["reads_files"]), "report"]
    assert verify(earlier) == verify(resumed) == []
    assert (list_runs(out), unfinished(out)) == ([earlier, resumed], [])
