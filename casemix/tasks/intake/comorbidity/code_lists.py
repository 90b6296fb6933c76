"""The code lists of Quan et al. (2005), from pycomorb. A set of conditions is the bits of a number."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from casemix.errors import import_extra

SYSTEMS = ("icd9", "icd10")
# pycomorb's module for each index, and the weights that it uses by default.
INDICES = {
    "charlson": ("CharlsonComorbidityIndex", "charlson_weights"),
    "elixhauser": ("ElixhauserComorbidityIndex", "van_walraven_weights"),
}


@dataclass(frozen=True)
class CodeLists:
    """conditions  a row a bit: index, covariate, condition, weight
    prefixes    for each system, the bits that a code gains by starting with each prefix
    replaces    pairs of bits: a severe form, and the mild one that it replaces
    """

    conditions: pd.DataFrame
    prefixes: dict[str, dict[str, int]]
    replaces: list[tuple[int, int]]

    def bits(self, codes: Iterable[str], system: str) -> np.ndarray:
        """The conditions that each code shows. Codes are in capitals, with no dot."""
        known = self.prefixes[system]

        def of(code: str) -> int:
            found = 0
            for size in range(1, len(code) + 1):
                found |= known.get(code[:size], 0)
            return found

        return np.array([of(code) for code in codes], np.int64)

    def columns(self, bits: np.ndarray) -> dict[str, np.ndarray]:
        """Each index's score, with no points for age, and a 0/1 column for each condition."""
        places, sets = pd.factorize(bits)
        for severe, mild in self.replaces:
            sets = sets & ~((sets >> severe & 1) << mild)
        columns: dict[str, np.ndarray] = {}
        for index, conditions in self.conditions.groupby("index", sort=False):
            has = {row.covariate: (sets >> row.Index & 1).astype(np.int8) for row in conditions.itertuples()}
            weights = conditions["weight"].to_numpy(np.int16)
            columns[str(index)] = weights @ np.array([*has.values()])
            columns |= has
        return {name: each[places] for name, each in columns.items()}


@cache
def code_lists(indices: tuple[str, ...]) -> CodeLists:
    rows: list[tuple[str, str, str, int]] = []
    prefixes: dict[str, dict[str, int]] = {system: {} for system in SYSTEMS}
    replaces = []
    for index in dict.fromkeys(indices):
        name, weights = INDICES[index]
        module = import_extra(f"pycomorb.{name}", "comorbidity", "[comorbidity]")
        table, rules = module.weighted_definitions(
            index.upper(), module.DEFINITION_FILES["quan"], "quan", module.CANONICAL_RULES
        )
        bit_of = {}
        for row in (row for row in table.iter_rows(named=True) if row["category"] != "Age"):
            bit = bit_of[row["category"]] = len(rows)
            condition = row["category"].partition(",")[0]
            rows.append(
                (index, f"{index}_{re.sub('[^a-z]+', '_', condition.lower())}", condition, row[weights])
            )
            for system, known in prefixes.items():
                for prefix in map(str.strip, row[f"{system}_codes"].split("|")):
                    known[prefix] = known.get(prefix, 0) | 1 << bit
        replaces += [(bit_of[severe], bit_of[mild]) for severe, mild in rules]
    return CodeLists(
        pd.DataFrame(rows, columns=["index", "covariate", "condition", "weight"]), prefixes, replaces
    )
