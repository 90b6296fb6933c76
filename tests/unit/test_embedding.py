"""The numbers that a page carries are short, and as exact as a chart needs."""

import json

import numpy as np
import pytest

from casemix.reports.render import Embedded


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([0.123456789, -2.0, np.nan, np.inf, 0.0], "[0.12346,-2,null,null,0]"),
        ([1.23456789e-7, 123456.789, 1e20], "[1.2346e-07,123457.0,100000000000000000000]"),
        # Their differences are what a chart shows.
        ([1000.123456789, 1000.987654321], "[1000.1235,1000.9877]"),
        ([np.nan], "[null]"),
    ],
)
def test_numbers_keep_five_digits_of_their_spread(values, text):
    embedded = Embedded()
    embedded.column(np.array(values))
    assert text in embedded.script() and len(json.loads(embedded.script())["columns"]) == 1
