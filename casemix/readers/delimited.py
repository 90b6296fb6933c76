"""Comma-separated text."""

import csv
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from casemix.errors import InputError

MISSING = frozenset({"", "NA", "N/A", "NaN", "NULL", "#N/A", "."})


def read_csv(path: Path, wanted: Sequence[str] | None = None) -> tuple[list[str], pd.DataFrame]:
    """The header, and those of the wanted columns that it has: text, indexed by line number."""
    try:
        # Damaged bytes are harmless in a column that is not used.
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            lines = csv.reader(file, strict=True)
            header = [name.strip() for name in next(lines, [])]
            kept = [name for name in dict.fromkeys(header if wanted is None else wanted) if name in header]
            places = [header.index(name) for name in kept]
            rows = {}
            for cells in lines:
                if cells and len(cells) != len(header):
                    raise InputError(
                        f"{path}, row {lines.line_num}: {len(cells)} cells, but the header has {len(header)}."
                    )
                if cells:
                    rows[lines.line_num] = [cells[place].strip() for place in places]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except csv.Error as error:
        raise InputError(f"{path}, row {lines.line_num}: {error}.") from None
    if not rows:
        raise InputError(f"{path} is empty: it has no rows of data.")
    frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=kept, dtype="string")
    return header, frame.mask(frame.isin(MISSING))
