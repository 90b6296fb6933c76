"""A condition matches what its writer meant, and nothing else."""

import numpy as np
import pandas as pd
import pytest

from casemix.common.conditions import Condition
from casemix.methods.core.matching import matches, unmatched_codes

CASES = [
    # With or without the dot, on either side.
    (["I214", "I2109", "I22", "I251"], {"prefix": "I21."}, [1, 1, 0, 0]),
    (["I214", "I2109", "I21.4"], "I21.4", [1, 0, 1]),
    (["I21.4", "i21.09", "I25.1"], {"prefix": "I210"}, [0, 1, 0]),
    (["4280", "42823", "428", "0389"], ["428.0", "038.9"], [1, 0, 0, 1]),
    (["428.0", "038.9", "38.9", "V45.1"], ["4280", "0389", "V451"], [1, 1, 0, 1]),
    (["C181", "C186", "C1839"], {"ranges": [["C18.0", "C18.3"]]}, [1, 0, 1]),
    (["8154", "8151", "3612"], "81.54", [1, 0, 0]),
    # In what is not a diagnosis, the dot matters.
    (["1.2", "12", "3"], "1.2", [1, 0, 0]),
    (["100.5", "1005", "2.5", "50", "7.5"], "100.5", [1, 0, 0, 0, 0]),
    (["1.2", "12", "1"], {"prefix": "1."}, [1, 0, 1]),
    # An exclusion reaches as far as what it stands beside.
    (["K70.1", "K70.3", "K70.31", "K7030"], {"prefix": "K70", "exclude": "K70.3"}, [1, 0, 0, 0]),
    (["K70.1", "K71.31", "K72"], {"ranges": [["K70", "K72"]], "exclude": "K713"}, [1, 0, 1]),
    (["1", "12", "2"], {"exclude": 1}, [0, 1, 1]),
    # Spellings that the reader merges.
    (["Unk", "other", "ｕｎｋ."], "unk.", [1, 0, 1]),
    (["St Mary", "Mary"], "st\xa0 MARY\u200b", [1, 0]),
    (["2", "20", "3"], "2.0", [1, 0, 0]),
    # Limits, for numbers that were once stored in single precision or worked out in a spreadsheet.
    ([float(np.float32(1.2)), 1.20000004768372, 0.4 * 3, 1.2000001], {"max": 1.2}, [1, 1, 1, 0]),
    ([float(np.float32(0.7)), 0.6999], {"min": 0.7}, [1, 0]),
]


@pytest.mark.parametrize(("values", "condition", "expected"), CASES)
def test_one_column(values, condition, expected):
    assert list(matches(pd.DataFrame({"x": values}), {"x": Condition.model_validate(condition)})) == expected


def test_a_pattern_means_any_of_its_columns_and_an_exclusion_none():
    data = pd.DataFrame({"DX_1": ["I21", "J18", "J18"], "DX_2": [None, "I21", None], "other": "I21"})
    assert list(matches(data, {"dx_*": Condition(prefix=("I21",))})) == [1, 1, 0]
    assert list(matches(data, {"dx_*": Condition(exclude=("I21",))})) == [0, 0, 1]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (["I21.4", "I2.51"], "lists 'I2.51' for x, which no row has. For 'I2.51', did you mean 'I25.1'"),
        ("I21", "did you mean it as a prefix?"),
        ({"prefix": ["I21", "Z99"]}, "lists 'Z99' for"),
        ({"exclude": "I21"}, "keeps 2 longer codes"),
        ({"prefix": "I2", "exclude": "I21"}, None),
    ],
)
def test_codes_that_match_nothing(condition, expected):
    data = pd.DataFrame({"x": ["I21.4", "I21.0", "I25.1"] * 2})
    found = " ".join(
        n.text for n in unmatched_codes(data, {"x": Condition.model_validate(condition)}, "where")
    )
    assert expected in found if expected else not found
