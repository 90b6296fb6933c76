"""SAS, Stata and SPSS files, with their dates and the values that they declare to be missing."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from casemix.methods.core.values import label
from casemix.readers.missing import DECLARED
from casemix.readers.request import Reading, Request
from casemix.readers.typed import insert_arrow, named_columns

CHUNK = 2_000_000
STATISTICAL = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
# pyreadstat's other two readers cannot tell a declared code from a blank.
WITH_CODES = ("read_sas7bdat", "read_dta", "read_sav")
# pyreadstat knows formats by their exact spelling, so it misses most widths and separators.
DAYS = re.compile(
    r"%-?t?d.*|([AEJS]?DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM)[BCDNPS]?|(B|E|IS)8601DA|W(ORD|EEK)DAT[EX]"
    r"|MONYY|YYMON|JULIAN|NLDATE[LMSW]?|EURDF(DD|DE|WDX|WKX))[0-9.]*"
)
MOMENTS = re.compile(r"%-?tc.*|(DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM|YMDHMS|(B|E|IS)8601D[TNZ])[0-9.]*")


def read_statistical(request: Request) -> Reading:
    """Dates arrive as dates where the file formats them so. Labelled values arrive as their codes."""
    import pyreadstat

    reader = STATISTICAL[request.path.suffix.lower()]
    read = getattr(pyreadstat, reader)
    options: dict[str, Any] = {"filename_path": str(request.path)}
    if request.source.encoding and read is not pyreadstat.read_por:
        options["encoding"] = request.source.encoding
    with_codes = {"user_missing": True} if reader in WITH_CODES else {}
    try:
        about = read(**options, metadataonly=True)[1]
        reading = Reading(list(about.column_names))
        columns = named_columns(request, reading.header)
        formats = sorted({each for each in about.original_variable_types.values() if each})
        options["extra_date_formats"] = list(filter(DAYS.fullmatch, formats))
        options["extra_datetime_formats"] = list(filter(MOMENTS.fullmatch, formats))
        options |= {"usecols": [*columns.values()], "row_limit": CHUNK}
        while reading.rows % CHUNK == 0:
            frame, about = read(**options, **with_codes, row_offset=reading.rows)
            if frame.empty:
                break
            codes = {}
            if about.missing_ranges or about.missing_user_values:
                coded, frame = frame, read(**options, row_offset=reading.rows)[0]
                codes = _declared(coded, frame, about.missing_ranges, about.missing_user_values)
            for name in frame.select_dtypes("float64"):
                if about.readstat_variable_types[name] == "float":
                    # In its own precision, a Stata float is written as 1.2 and not as 1.2000000477.
                    frame[name] = frame[name].astype("float32")
                elif read is pyreadstat.read_sas7bdat and 0 < about.variable_storage_width[name] < 8:
                    frame[name] = as_entered(frame[name], about.variable_storage_width[name])
            # No variable's name can have a space, so these cannot clash.
            instead = {name: f"code of {name}" for name in codes}
            frame = frame.assign(**{instead[name]: each for name, each in codes.items()})
            reading.rows += insert_arrow(request, columns, pa.Table.from_pandas(frame), instead)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise request.refuse(
            f"cannot be read: {error}. Export it again or, if its text is at fault, set encoding in "
            f"[{request.key}]."
        ) from None
    return reading


def _declared(
    coded: pd.DataFrame, plain: pd.DataFrame, ranges: Mapping[str, Any], letters: Mapping[str, Any]
) -> dict[str, pd.Series]:
    """The marked code of each cell that has one. SPSS declares `ranges`; SAS and Stata use `letters`."""
    found = {}
    for name in (name for name in plain if name in ranges or name in letters):
        hidden = coded[name][coded[name].notna() & (plain[name].isna() | (plain[name] == ""))]
        codes = hidden.map(label).astype("string")
        mark = f"{DECLARED}." if name in letters else DECLARED
        found[name] = (mark + codes[codes != ""]).reindex(plain.index)
    return found


def as_entered(values: pd.Series, width: int) -> pd.Series:
    """The shortest decimals that SAS would cut to these, in a variable of fewer than eight bytes."""

    def shortest(value: float) -> float:
        step = np.spacing(abs(value)) * 256 ** (8 - width)
        candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
        return next(each for each in candidates if 0 <= abs(each) - abs(value) < step)

    fractions = values[np.isfinite(values) & (values % 1 != 0)]
    return fractions.map({value: shortest(value) for value in fractions.unique()}).combine_first(values)
