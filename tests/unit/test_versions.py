"""Each format has a version of its own, and old runs are read by their codes and not by today's sentences."""

import importlib.metadata

import pandas as pd
import pytest

import casemix
from casemix.methods.compare import withheld
from casemix.store.formats import FORMAT, RELEASES, adapted, release_of
from casemix.store.tables import TABLES


def numbers(version):
    return tuple(map(int, version.split(".")))


def test_a_new_format_needs_a_new_version():
    assert list(RELEASES) == list(range(1, FORMAT + 1))
    versions = [numbers(version) for version in RELEASES.values()]
    assert versions == sorted(set(versions))
    assert numbers(casemix.__version__) >= versions[-1]
    assert max(table.since for table in TABLES.values()) <= FORMAT


def test_the_installed_version_is_the_packages_own():
    assert importlib.metadata.version("casemix") == casemix.__version__


@pytest.mark.parametrize(
    ("stored", "recorded", "release"), [(1, "0.1.0", "0.1.0"), (2, "0.1.0", "0.2.0"), (3, "0.3.1", "0.3.1")]
)
def test_the_first_two_releases_are_told_apart_by_their_format(stored, recorded, release):
    assert release_of({"format": stored, "casemix": recorded}) == release


def test_rewording_a_reason_changes_only_the_words_of_an_old_run(monkeypatch):
    then = "It differs from the average only because an extreme provider pulls the average the other way."
    monkeypatch.setitem(withheld.SENTENCES, withheld.Reason.PULLED_AVERAGE, "An outlier moved the average.")
    ranks = adapted("ranks", pd.DataFrame({"withheld": [then, ""], "remark": ""}), 2)
    assert list(ranks["withheld_code"]) == [withheld.Reason.PULLED_AVERAGE, ""]
    assert withheld.in_words(ranks["withheld_code"][0], then) == "An outlier moved the average."
