"""Read a sample of a file for a draft, and recognise a claims extract from its column names."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from casemix.common.conditions import columns_like
from casemix.common.errors import InputError, suggest
from casemix.readers.cells import Cells, clean
from casemix.readers.request import VALUE, find_columns
from casemix.readers.sources import load, parts_of, refuse_empty
from casemix.store.database import Database
from casemix.study.sources import Source


class FileSample:
    """The `named` columns of a source as text and, with `everything`, the others too."""

    def __init__(self, source: Source, named: list[str], everything: bool = False) -> None:
        self.source = source
        with Database.create(None) as database:
            parts = parts_of(source, "patients", Path())
            readings = load(database, "data", source, "patients", parts, named, everything)
            data = database.read("data")
        for name, reading in readings.items():
            for column in set(named) - set(find_columns(reading.header, named)):
                raise InputError(f"{name} has no column {column!r}.{suggest(column, reading.header)}")
        refuse_empty(readings)
        self.separators = {reading.separator or "" for reading in readings.values()}
        # For each column, each row's place among the distinct texts, and those texts.
        self.columns = {
            str(name).removeprefix(VALUE): pd.factorize(data[name].astype("string"), use_na_sentinel=False)
            for name in data
        }

    def read_as(self, kinds: dict[str, str]) -> dict[str, Cells]:
        cells = {
            name: Cells(pd.Series(self.columns[name][1]), np.bincount(self.columns[name][0]), {kind})
            for name, kind in kinds.items()
        }
        clean(cells, self.source, "patients", self.separators)
        return cells

    def by_row(self, name: str, values: pd.Series) -> pd.Series:
        """From a value for each of the column's distinct texts."""
        return values.take(self.columns[name][0]).reset_index(drop=True)


def toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def table_name(name: str) -> str:
    return name if name.isascii() and name.replace("_", "").replace("-", "").isalnum() else toml(name)


# Medicare's names, England's, MIMIC's, and plain words. Each is matched in full, in order of preference.
NAMES = {
    "patient": (
        "desynpuf_id|bene_id|dsysrtky|token_person_id|hesid|subject_id|enrolid",
        "(patient|pat|person|member|beneficiary)_?(id|key|no|number)?|mrn|pid",
        "id",
    ),
    "provider": (
        "prvdr_num|provider_number|procode[3t]?|ccn|tax_num",
        "(provider|hospital|facility|practice|site|hosp|prov)_?(id|code|no|num|number|name)?|tin",
    ),
    "admitted": (
        "(clm_)?admsn_?dt|admidate|admittime|admdate",
        "(admitted|admission|admit|adm)(_?(date|dt|on))?|date_(of_)?admi.*",
    ),
    "discharged": (
        "(nch_bene_)?dschrg_?dt|disdate|dischtime",
        "(discharged|discharge|disch)(_?(date|dt|on))?|date_(of_)?discharge.?",
    ),
    "date": ("clm_from_dt", "(service|claim|visit)_?(date|dt)|svcdate|date"),
    "index_date": ("index(_?(date|dt))?|diagnosed|(date_of_)?diagnosis(_?(date|dt))?|(dx|diag)_?(date|dt)",),
    "birth_date": ("bene_birth_dt|dob|born|(date_of_)?birth(_?(date|dt))?",),
    "death_date": ("(bene_)?death_dt|dod|(date_of_)?death(_?(date|dt))?|died(_on)?",),
    "sex": ("(bene_)?sex(_ident_cd)?|gender",),
    "cost": ("clm_pmt_amt|line_nch_pmt_amt", "cost|paid|amount|payment"),
    "diagnoses": ("icd(9|10)?_dgns_cd|dgnscd|dgns_cd|diag_4|i10_dx", "dx|diag|diagnosis|icd(9|10)?(_code)?"),
    "procedures": ("icd(9|10)?_prcdr_cd|prcdrcd|(srgcl_)?prcdr_cd|opertn_4|i10_pr", "pr|proc|procedure"),
    "order": ("epiorder|episode_(order|number)",),
    "services": ("hcpcs(_cd)?|cpt(_code)?",),
}
NUMBERED = re.compile(r"(.*?[^0-9])([0-9]{1,3})(_(?i:cd|code))?")


@dataclass(frozen=True)
class Layout:
    header: Sequence[str]

    def column(self, role: str) -> str | None:
        return next(self._fitting(role, {name: name for name in self.header}), None)

    def group(self, role: str) -> str | list[str] | None:
        """Numbered columns as a pattern, or as a list if that would take in others. Else one column."""
        # MedPAR has the number inside the name, as in DGNS_1_CD.
        patterns = {
            name: f"{parts[1]}*{parts[3] or ''}"
            for name in self.header
            if (parts := NUMBERED.fullmatch(name))
        }
        pattern = next(self._fitting(role, dict.fromkeys(patterns.values(), "")), None)
        if pattern is None:
            return self.column(role)
        numbered = [name for name, own in patterns.items() if own.casefold() == pattern.casefold()]
        return pattern if set(numbered) == set(columns_like(pattern, self.header)) else numbered

    def _fitting(self, role: str, names: dict[str, str]) -> Iterator[str]:
        for pattern in NAMES[role]:
            for name in names:
                if re.fullmatch(pattern, re.sub("[^a-z0-9]+", "_", name.lower()).strip("_")):
                    yield name

    @property
    def kind(self) -> str | None:
        """The study table that a file with this header belongs in."""
        if not self.column("patient"):
            return None
        if self.column("admitted") and self.column("discharged"):
            return "stays"
        if (
            self.column("date")
            and self.group("provider")
            and (self.group("services") or self.group("diagnoses"))
        ):
            return "claims"
        return "patients" if self.column("birth_date") or self.column("death_date") else None


def one_pattern(names: Sequence[str]) -> str:
    """A glob for file names that differ only in their numbers, or else in one stretch."""
    parts = [re.split("([0-9]+)", name) for name in names]
    if len({tuple(each[::2]) for each in parts}) == 1:
        return "".join(same[0] if len(set(same)) == 1 else "*" for same in zip(*parts, strict=True))
    start = _shared_start(names)
    return f"{start}*{_shared_start([name[len(start) :][::-1] for name in names])[::-1]}"


def _shared_start(texts: Sequence[str]) -> str:
    return "".join(same[0] for same in takewhile(lambda each: len(set(each)) == 1, zip(*texts, strict=False)))
