"""Recognise a claims extract from its column names: stays, claim lines, and files of patients."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile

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
    "diagnoses": ("icd(9|10)?_dgns_cd|dgnscd|diag_4|i10_dx", "dx|diag|diagnosis|icd(9|10)?(_code)?"),
    "procedures": ("icd(9|10)?_prcdr_cd|prcdrcd|opertn_4|i10_pr", "pr|proc|procedure"),
    "services": ("hcpcs(_cd)?|cpt(_code)?",),
}
NUMBERED = re.compile(r"(.*?[^0-9])([0-9]{1,3})")


@dataclass(frozen=True)
class Layout:
    header: Sequence[str]

    def column(self, role: str) -> str | None:
        return next(self._fitting(role, {name: name for name in self.header}), None)

    def group(self, role: str) -> str | list[str] | None:
        """Numbered columns as a pattern, or as a list if that would take in others. Else one column."""
        stems = {parts[1]: parts[1] for name in self.header if (parts := NUMBERED.fullmatch(name))}
        if (stem := next(self._fitting(role, stems), None)) is None:
            return self.column(role)
        starting = [name for name in self.header if name.casefold().startswith(stem.casefold())]
        numbered = [name for name in starting if name[len(stem) :].isdigit()]
        return f"{stem}*" if numbered == starting else numbered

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
