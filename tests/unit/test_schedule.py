"""Periods, schedules and the cluster setting."""

import subprocess
import sys
from datetime import UTC, datetime

import pytest

from casemix.cli.running import periods
from casemix.common.errors import InputError
from casemix.flows.isolation import checked_dask, is_on_this_machine
from casemix.study.operations import Schedule
from casemix.study.periods import Periods
from tests.support import ROOT


def test_a_backfill_goes_oldest_first_and_once_each():
    assert periods("2024, 2019-2021,2020", Periods()) == ["2019", "2020", "2021", "2024"]
    assert periods(None, Periods()) == [None]


@pytest.mark.parametrize("given", ["", "23", "2024-2021", "2021-", "../2021", "2021,", "1000-9999", "२०२१"])
def test_a_period_is_a_year(given):
    with pytest.raises(InputError, match="Give a year"):
        periods(given, Periods())


def test_the_period_follows_the_schedules_own_calendar():
    late = datetime(2024, 12, 31, 20, tzinfo=UTC)
    assert Schedule().period_at(late, Periods()) == "2023"
    assert Schedule(timezone="Pacific/Auckland").period_at(late, Periods()) == "2024"
    assert Schedule(years_back=2).period_at(late, Periods()) == "2022"


@pytest.mark.parametrize(
    ("given", "message"), [({"cron": "yearly"}, "minute, hour"), ({"timezone": "London"}, "no time zone")]
)
def test_a_bad_schedule_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        Schedule.checked(given)


def test_the_cluster_is_an_address_or_a_number():
    assert checked_dask("") is None
    assert all(is_on_this_machine(checked_dask(each)) for each in ("2", "tcp://127.0.0.1:1", "tls://[::1]:1"))
    assert not is_on_this_machine("tcp://scheduler.invalid:1")
    for bad in ("0", "two", "127.0.0.1", "http://127.0.0.1:1"):
        with pytest.raises(InputError, match="scheduler's address"):
            checked_dask(bad)


def test_help_imports_nothing_slow():
    code = "import sys, casemix.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    )
    slow = {"prefect", "great_expectations", "pandas", "scipy", "numba", "duckdb", "altair"}
    assert not slow & set(loaded.stdout.split())
