"""Code the treatment column as 1 for treated patients and 0 for controls."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from casemix.errors import InputError, listing, suggest
from casemix.methods.core import Note
from casemix.methods.core.values import NO, YES, factorize, label, token


def code_treatment(
    values: pd.Series, treated: Sequence[Any] = (), missing: Sequence[Any] = ()
) -> tuple[np.ndarray, list[Note]]:
    """1 for the `treated` values, 0 for all others, NaN where missing. With none named, yes is treated."""
    codes, labels = factorize(values)
    absent = set(map(_spelling, missing))
    present = {text: spelt for text in labels if (spelt := _spelling(text)) not in absent}
    if not treated and not set(present.values()) <= YES | NO:
        raise InputError(
            f"Treatment {values.name!r} holds {listing(list(present))}, which is not 0/1, yes/no or "
            "true/false. Say in `treated` which values mean treated."
        )
    for value in treated:
        if _spelling(value) not in present.values():
            hint = suggest(label(value), present) or f" It holds {listing(list(present))}."
            raise InputError(f"No analysed patient has {value!r} in treatment {values.name!r}.{hint}")
    wanted = set(map(_spelling, treated)) or YES
    others = {spelt: text for text, spelt in present.items() if spelt not in wanted}
    notes = []
    if treated and len(others) > 1:
        notes.append(
            Note(f"The controls are all other values of {values.name}: {listing([*others.values()])}.")
        )
    arms = [present[text] in wanted if text in present else np.nan for text in labels]
    return np.array([*arms, np.nan], float)[codes], notes


def require_both_arms(treated: np.ndarray) -> None:
    if treated.all() or not treated.any():
        arm = "a control" if treated.any() else "treated"
        raise InputError(
            f"None of the {len(treated):,} patients with a treatment and an outcome is {arm}, "
            "so there is nothing to compare. Check how the treatment is defined."
        )


def _spelling(value: Any) -> str:
    # The treatment may be a provider, and provider 007 is not provider 7.
    text = label(value).strip()
    return text if re.fullmatch("0[0-9]+", text) else token(value)
