"""Every patient who was read, as one outcome sees them, and the checks that need nothing more."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.biases import exclusions, missing_outcomes
from casemix.methods.biases.covariates import Covariates
from casemix.methods.core import Outcome, Output
from casemix.methods.core.cohort import LAST_STEPS, NO_OUTCOME, SMALL_PROVIDER
from casemix.methods.core.columns import code
from casemix.methods.core.values import factorize


@dataclass(frozen=True, eq=False)
class Patients:
    """`values`, `provider`, `reasons` and `outcome` have a row a patient.

    reasons       why each is left out; empty text for those who are analysed
    min_patients  the size below which a provider is not analysed
    """

    values: pd.DataFrame
    provider: pd.Series
    reasons: np.ndarray
    outcome: Outcome
    numeric: Sequence[str]
    categorical: Sequence[str]
    min_patients: int

    @cached_property
    def analysed(self) -> np.ndarray:
        return self.reasons == ""

    @cached_property
    def providers(self) -> tuple[np.ndarray, list[str]]:
        """Each patient's code, −1 where there is no provider, and the names that the codes stand for."""
        return factorize(self.provider)

    @cached_property
    def covariates(self) -> Covariates:
        return Covariates.of(self.values, self.numeric, self.categorical)

    @cached_property
    def due(self) -> np.ndarray:
        """Those who would be analysed if no outcome were missing."""
        codes, names = self.providers
        wanted = (self.analysed | (self.reasons == NO_OUTCOME) | (self.reasons == SMALL_PROVIDER)) & (
            codes >= 0
        )
        sizes, kept = (
            np.bincount(codes[rows] + 1, minlength=len(names) + 1) for rows in (wanted, self.analysed)
        )
        return wanted & ((sizes >= self.min_patients) | (kept > 0))[codes + 1]

    @cached_property
    def absent(self) -> np.ndarray:
        """Those who are due an outcome, and have none."""
        return self.due & np.isnan(self.outcome.y)

    @cached_property
    def completeness(self) -> pd.DataFrame:
        (codes, names), due = self.providers, self.due
        present, codes = np.unique(codes[due], return_inverse=True)
        outcome, gaps = self.outcome.take(due), self.covariates.gaps(due)
        table = missing_outcomes.completeness(codes, outcome, self.absent[due], gaps)
        table.insert(0, "provider", pd.array(names, "string")[present])
        return table

    def check_completeness(self) -> Output:
        name, table = self.outcome.name, self.completeness
        notes = list(missing_outcomes.completeness_notes(table, name, self.outcome.family))
        return Output({"outcome": name}, {"completeness": table}, notes)

    def check_covariates(self) -> Output:
        kept = self.analysed
        found = self.covariates.suspects(
            np.where(kept, self.providers[0], -1), np.where(kept, self.outcome.y, np.nan)
        )
        types = {"covariate": "string", "problem": "string", "share": "float"}
        table = pd.DataFrame(
            [(str(each.name), each.remark, each.share) for each in found], columns=list(types)
        )
        notes = [each.note for each in found]
        return Output({"outcome": self.outcome.name}, {"suspect_covariates": table.astype(types)}, notes)

    def check_exclusions(
        self,
        steps: Sequence[str] = LAST_STEPS,
        outcome: Outcome | None = None,
        advice: Mapping[str, str | None] | None = None,
    ) -> Output:
        """`outcome` replaces its own. `advice` says what to do about a step; None means never warn of it."""
        name, advice = self.outcome.name, advice or {}
        y = self._comparable(outcome or self.outcome)
        table = exclusions.excluded_outcomes(y, self.reasons, steps, self.providers[0], self._columns)
        table["differs"] &= np.array([advice.get(step, "") is not None for step in table["step"]], bool)
        notes = list(exclusions.exclusion_notes(table, name, self.outcome.family, advice))
        return Output({"outcome": name}, {"excluded_outcomes": table}, notes)

    def _comparable(self, outcome: Outcome) -> np.ndarray:
        """A number a patient, whose mean for each reason allows for censoring and for exposure."""
        y = np.where(self.reasons == NO_OUTCOME, np.nan, outcome.y)
        if not outcome.censored and outcome.exposure is None:
            return y
        codes = pd.factorize(self.reasons)[0]
        plain = pd.Series(y).groupby(codes).mean().to_numpy()
        return y + (missing_outcomes.crude(outcome, codes, ~np.isnan(y)) - plain)[codes]

    def _columns(self, rows: np.ndarray) -> np.ndarray:
        try:
            return code(self.values[rows], self.numeric, self.categorical).x
        except InputError:
            # Patients who are not analysed may hold too many levels to code.
            return code(self.values[rows], self.numeric, ()).x
