"""Numbers as people write them, to one spelling."""

import pandas as pd

NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE](?:\+?0?[0-9]{1,2}|-[0-9]{1,3}))?$"
OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{OTHER[decimal]} '’][0-9]{{3}})+"
    return f"[+-]?(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def bare(texts: pd.Series) -> pd.Series:
    """Without currency signs, and with ordinary digits and minus signs."""
    odd = texts.str.contains("[^0-9.,eE+-]")
    plain = texts[odd].str.replace("[０-９．，]", lambda digit: chr(ord(digit[0]) - 0xFEE0), regex=True)
    plain = plain.str.replace("−", "-").str.replace("^(-?)[$€£] ?| ?[$€£]$", r"\1", regex=True)
    return texts.mask(odd, plain)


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
