"""Numbers as people write them, to one spelling."""

import re

import pandas as pd

NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE](?:\+?0?[0-9]{1,2}|-[0-9]{1,3}))?$"
OTHER = {".": ",", ",": "."}
ORDINARY = dict(zip("０１２３４５６７８９．，−", "0123456789.,-", strict=True))
# Accounts write a refund as (500.00), 500.00- or 500.00 CR.
CREDIT = r"^([$€£]? ?)\( ?([^()-]+?) ?\)( ?[$€£]?)$|^([^()-]+?) ?(?:-|CR|Cr|cr)$"
CREDIT_SIGN = r"[0-9] ?[$€£]? ?(?:\)|-$|CR$|Cr$|cr$)"
MONEY = r"[$€£]|[.,][0-9]{2}"
BOUND = re.compile(
    r"(?P<sign>[<>≤≥]=?|over|under|above|below)? ?(?P<number>[0-9]+(?:\.[0-9]+)?) ?"
    r"(?P<more>\+|(?:or|and|&) (?:more|over|older|above|less|under|younger|below))?",
    re.IGNORECASE,
)


def _pattern(decimal: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{OTHER[decimal]} '’][0-9]{{3}})+"
    return f"[+-]?(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def bare(texts: pd.Series, amounts: bool = False) -> pd.Series:
    """Without currency signs, and with ordinary digits and minus signs.

    Brackets make a number negative only among `amounts`, or in a column that is written like money.
    """
    odd = texts.str.contains("[^0-9.,eE+-]|-$")
    plain = texts[odd]
    if plain.str.contains(f"[{''.join(ORDINARY)}]").any():
        for character, ordinary in ORDINARY.items():
            plain = plain.str.replace(character, ordinary)
    credits = plain.str.contains(CREDIT_SIGN)
    if credits.any() and (amounts or plain[credits].str.contains(MONEY).any()):
        negative = plain[credits].map(lambda text: re.sub(CREDIT, r"-\1\2\3\4", text))
        plain = plain.mask(credits, negative)
    plain = plain.str.replace("^(-?)[$€£] ?| ?[$€£]$", r"\1", regex=True)
    return texts.mask(odd, plain)


def bounds(texts: pd.Series) -> dict[str, str]:
    """The first few texts that give only a bound, such as "> 89" or "120 +", each with a likely number."""
    found: dict[str, str] = {}
    for text in texts.unique()[:1000]:
        if (parts := BOUND.fullmatch(text)) and (parts["sign"] or parts["more"]) and len(found) < 4:
            above = (parts["sign"] or "").lower() in (">", "over", "above") and parts["number"].isdigit()
            found[text] = f"{float(parts['number']) + above:.12g}"
    return found


def fits(texts: pd.Series) -> pd.DataFrame:
    """Whether each text is a number if the decimal mark is a point, and if it is a comma."""
    return pd.DataFrame({mark: texts.str.fullmatch(_pattern(mark)).astype(bool) for mark in OTHER})


def shown_mark(fit: pd.DataFrame) -> str | None:
    """The decimal mark that some of the texts leave no doubt about. If both, the commoner."""
    points, commas = (fit["."] & ~fit[","]).sum(), (fit[","] & ~fit["."]).sum()
    return "," if commas > points else "." if points else None


def doubtful(texts: pd.Series, fit: pd.DataFrame, mark: str) -> pd.Series:
    """Texts like 1,234, whose value depends on what `mark` means."""
    return fit["."] & fit[","] & texts.str.contains(mark, regex=False).astype(bool)


def respell(texts: pd.Series, fit: pd.DataFrame, decimal: str) -> pd.Series:
    """With a decimal point and no grouping. Missing where the text is not a number."""
    spelt = texts.str.replace(f"[{OTHER[decimal]} '’]", "", regex=True).str.replace(",", ".")
    return spelt.where(fit[decimal] & spelt.str.fullmatch(NUMBER))
