import sys

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    # Test processes already fill the cores.
    with threadpool_limits(1, "blas"):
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
