"""Errors that quote a patient stay out of Prefect, and still reach the user."""

import pickle
import traceback

import pytest

from casemix.common.errors import InputError
from casemix.flows.privacy import HiddenError, disclosing, withholding

CELL = "a patient's value"


def stand_in(**how):
    def work():
        raise InputError(CELL)

    with pytest.raises(HiddenError) as caught:
        withholding(work, **how)
    return caught.value


def test_neither_its_traceback_nor_its_pickle_holds_the_message():
    error = stand_in()
    assert CELL not in "".join(traceback.format_exception(error)) and CELL.encode() not in pickle.dumps(error)


def test_the_real_error_comes_back_from_a_worker():
    with pytest.raises(InputError, match=CELL), disclosing():
        raise pickle.loads(pickle.dumps(stand_in(travels=True)))
