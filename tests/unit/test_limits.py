"""No setting can ask for unbounded work."""

import tomllib
from unittest import mock

import pytest

import casemix
from casemix.common.errors import InputError
from casemix.study import Study
from tests.support import SMALL, SMALL_STUDY, small_data

BILLION = 1_000_000_000
MANY = [0.1] * 51


@pytest.mark.parametrize(
    "asked",
    [
        {"bootstrap": {"replicates": BILLION}},
        {"variation": {"permutations": BILLION}},
        {"variation": {"model": "binomial", "draws": BILLION}},
        {"variation": {"penalties": MANY}},
        {"estimation": {"penalty_curve": MANY}},
        {"decomposition": {"draws": BILLION}},
        {"decomposition": {"bootstrap": BILLION}},
        {"subgroups": {"treatment": "drug", "by": "c1", "bootstrap": BILLION}},
        {"periods": {"window": BILLION}},
        {"periods": {"history": BILLION}},
        {"providers": {"within": list("abcdef")}},
        {"outcomes": {f"o{k}": {"column": "y"} for k in range(201)}},
        {"targets": {f"t{k}": {"provider": k} for k in range(501)}},
    ],
    ids=lambda asked: str(asked)[:40],
)
def test_a_study_is_refused_with_the_limit(asked):
    with pytest.raises(InputError, match=r"the limit is \d|less than or equal to \d"):
        Study.checked(tomllib.loads(SMALL_STUDY) | asked)


def test_a_call_is_refused_too():
    with pytest.raises(InputError, match="less than or equal to 100000"):
        casemix.standardize(small_data(), **SMALL, bootstrap=BILLION)


def test_the_ipw_methods_name_what_to_use_beyond_their_limit():
    with (
        mock.patch("casemix.methods.standardize.estimators.ipw.MOST_PROPENSITIES", 1000),
        pytest.raises(InputError, match='Use the method "layered"'),
    ):
        casemix.standardize(small_data(), **SMALL, method="ipw")
