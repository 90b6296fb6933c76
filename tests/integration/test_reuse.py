"""A stage is reused when nothing that it depends on is new, and never otherwise.

Small stages stand in for the real ones, which test_interruption.py reuses.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Barrier

import duckdb
import pandas as pd
import pytest

from casemix.common.errors import InputError
from casemix.store.building import unfinished
from casemix.store.runs import REPORT, list_runs
from casemix.store.sealing import verify
from casemix.tasks import execution, finishing, ledger
from casemix.tasks.context import Stage
from tests.support import SMALL_STUDY, run_study


def read(context):
    text = (context.base / "patients.csv").read_text()
    context.database.append("input_files", pd.DataFrame({"text": [text]}))


def storing(table, value):
    return lambda context: context.database.append(table, pd.DataFrame({"value": [str(value(context))]}))


def report(context):
    (context.folder / REPORT).write_text(context.study.title)


STAGES = [
    Stage("read", "", read, ("patients",), reads_files=True),
    Stage("first", "", storing("shared", lambda context: context.study.covariates.names), ("covariates",)),
    Stage("second", "", storing("shared", lambda context: list(context.study.uses(""))), ("estimation",)),
    Stage("third", "", storing("own", lambda context: 0), ("bootstrap",)),
    Stage("report", "", report, ("title",), writes_files=True),
    finishing.SEAL,
]


@pytest.fixture
def pipeline(monkeypatch):
    own = list(STAGES)
    monkeypatch.setattr(execution, "PATIENT_STAGES", own)
    monkeypatch.setattr(execution, "STAGES", own)
    return own


@pytest.fixture
def study(tmp_path, pipeline):
    (tmp_path / "patients.csv").write_text("one")
    (tmp_path / "study.toml").write_text(SMALL_STUDY)
    return tmp_path / "study.toml"


def reused(run):
    return [stage["name"] for stage in run.manifest["stages"] if stage["reused_from"]]


def test_a_setting_redoes_the_stages_from_the_first_that_could_depend_on_it(study):
    run_study(study)
    cases = {
        'title = "New"\n' + SMALL_STUDY: ["first", "second", "third"],
        SMALL_STUDY + '[schedule]\ncron = "0 0 1 1 *"': ["first", "second", "third"],
        SMALL_STUDY + "[estimation]\ntolerance = 0.1": ["first"],
        SMALL_STUDY + "[bootstrap]\nreplicates = 7": ["first", "second"],
        SMALL_STUDY + "[small_providers]\nmin_patients = 7": [],
        "seed = 9\n" + SMALL_STUDY: [],
    }
    for text, expected in cases.items():
        study.write_text(text)
        assert reused(run_study(study)) == expected, text


def test_a_setting_that_counts_in_some_studies_counts_for_the_later_stages_too(study, pipeline):
    pipeline[1] = replace(pipeline[1], more_settings=lambda study: ("title",))
    run_study(study)
    study.write_text(SMALL_STUDY + "[estimation]\ntolerance = 0.1")
    assert reused(run_study(study)) == ["first"]
    study.write_text('title = "New"\n' + study.read_text())
    assert reused(run_study(study)) == []


def test_the_tests_notice_a_stage_that_reads_a_setting_before_it_is_declared(study, pipeline):
    pipeline[1] = Stage("first", "", storing("shared", lambda context: context.study.bootstrap.replicates))
    with pytest.raises(AssertionError, match=r"first reads .*bootstrap"):
        run_study(study)


def test_new_data_period_code_or_packages_redo_everything(study, monkeypatch):
    first = run_study(study)
    assert run_study(study).manifest["tables"] == first.manifest["tables"]
    assert reused(run_study(study, period="2020")) == []
    now = ledger.environment()
    for change in ({"code": "other"}, {"dependencies": now["dependencies"] | {"numpy": "0.1"}}):
        with monkeypatch.context() as patch:
            patch.setattr(ledger, "environment", lambda change=change: now | change)
            assert reused(run_study(study)) == []
    study.with_name("patients.csv").write_text("two")
    assert reused(run_study(study)) == []


def test_nothing_is_taken_from_a_run_that_fails_verification(study):
    (run_study(study).folder / REPORT).write_text("changed")
    second = run_study(study)
    assert reused(second) == []
    with duckdb.connect(second.folder / "run.duckdb") as connection:
        connection.execute("UPDATE own SET value = 'changed'")
    assert reused(run_study(study)) == []


def test_nothing_is_taken_from_a_run_in_which_a_stage_changed_anothers_rows(study, pipeline):
    change = "UPDATE shared SET value = 'changed'"
    pipeline[3] = Stage("third", "", lambda context: context.database.connection.execute(change))
    first, second = run_study(study), run_study(study)
    assert reused(second) == []
    assert second.manifest["tables"] == first.manifest["tables"]


@pytest.mark.parametrize(("error", "kept"), [(KeyboardInterrupt, 1), (MemoryError, 1), (InputError, 0)])
def test_a_run_that_stopped_is_kept_unless_its_input_was_at_fault(study, cli, error, kept):
    def stop(stage, context):
        if stage.name == "third":
            raise error
        stage.run(context)

    out = study.parent / "out"
    with pytest.raises(error):
        run_study(study, call=stop)
    assert (list_runs(out), len(unfinished(out))) == ([], kept)
    assert ("Not listed: 1 run" in cli("runs", "--out", out)[2]) == bool(kept)
    assert reused(run_study(study)) == ["first", "second"] * kept
    assert unfinished(out) == []


def test_two_runs_at_once_into_one_folder_both_succeed(study):
    in_step = Barrier(2, timeout=60)

    def call(stage, context):
        in_step.wait()
        stage.run(context)

    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(lambda _: run_study(study, call=call), range(2))
    assert len(list_runs(study.parent / "out")) == 2
    assert verify(one) == verify(other) == []
    assert one.manifest["tables"] == other.manifest["tables"]


def test_a_run_under_way_is_not_mistaken_for_an_interrupted_one(study):
    inner = []

    def call(stage, context):
        if stage.name == "third":
            inner.append(run_study(study))
        stage.run(context)

    assert verify(run_study(study, call=call)) == []
    assert reused(inner[0]) == []
