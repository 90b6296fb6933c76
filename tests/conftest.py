import gc
import importlib
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.remembered_checks import remembering

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# The libraries leave a million lasting objects, and walking them all again and again is a tenth of the time.
gc.set_threshold(100_000, 20, 20)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    # Test processes already fill the cores.
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True, scope="session")
def _each_check_once():
    validate = importlib.import_module("casemix.tasks.intake.validate")
    with mock.patch.object(validate, "evaluate", remembering(validate.evaluate)):
        yield


@pytest.fixture(autouse=True, scope="session")
def _declarations():
    from tests.declarations import declarations_checked

    with declarations_checked():
        yield


@pytest.fixture
def cli(monkeypatch, capsys):
    """A command in this process: (exit status, standard output, standard error)."""
    from casemix.cli import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["casemix", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def without_prefect(monkeypatch):
    """Let `cli("run", ...)` work in this process. Prefect keeps state, and takes seconds to start."""
    from casemix.tasks.execution import execute

    @contextmanager
    def direct(progress, *_):
        def call(_flow, study, out, period):
            return execute(Path(study), Path(out), period, progress=progress).id

        yield SimpleNamespace(call=call)

    monkeypatch.setattr("casemix.cli.running.orchestrated", direct)
