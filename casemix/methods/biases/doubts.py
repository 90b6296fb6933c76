"""Withhold each flag that rests on missing outcomes, on immortal time or on who stayed enrolled."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.biases.patients import FEWER, MORE, PatientsRead, extremes
from casemix.methods.compare.provider_tests import Tests, outside
from casemix.methods.compare.withheld import Reason, Withheld
from casemix.methods.core import Note, Outcome
from casemix.methods.core.features import Features
from casemix.methods.core.values import numbers
from casemix.methods.model.extremes import cut_at
from casemix.methods.model.outcome_model import OutcomeModel, Shaping
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.model.risk import RiskModel
from casemix.methods.numerics.design import orthonormal

# A flag is put to the worst case on weaker evidence than it takes to warn about a provider with no flag.
SOMEWHAT_UNUSUAL = 0.05


@dataclass(frozen=True)
class Verdicts:
    """(providers,) the side on which each has a flag, and a signal: −1 lower, 1 higher, 0 neither."""

    flag: np.ndarray
    signal: np.ndarray

    @classmethod
    def of(cls, tests: Tests, false_discovery_rate: float) -> "Verdicts":
        side = np.nan_to_num(np.sign(tests.deviates))
        return cls(side * (tests.q_values <= false_discovery_rate), side * (outside(tests.deviates) > 0))

    @property
    def any(self) -> np.ndarray:
        return (self.flag != 0) | (self.signal != 0)

    def lost_in(self, other: "Verdicts") -> np.ndarray:
        flag, signal = self.flag != other.flag, self.signal != other.signal
        return (flag & (self.flag != 0)) | (signal & (self.signal != 0))


@dataclass(frozen=True)
class Scenario:
    """The risk model on other patients or outcomes; None if those do not vary. `rows` index all patients."""

    risk: RiskModel | None
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class BiasChecks:
    """Puts one outcome's flags to the worst case, on any target.

    at_landmark  where immortal time matters, the outcome that a landmark would give; NaN for the dead
    pushed       where it matters but deaths have no dates, the side to which it moves each named provider
    unenrolled   where the outcome decides enrolment, the reason under which such patients were left out
    shaping      the setting of `shape`, for the models of other patients and outcomes
    """

    patients: PatientsRead
    features: Features | None = None
    at_landmark: Outcome | None = None
    pushed: pd.Series | None = None
    unenrolled: str | None = None
    shaping: Shaping = "learned"
    _scenarios: dict[tuple[bytes, int], Scenario] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, plain: Tests, false_discovery_rate: float) -> Withheld:
        """`plain` is the test with every provider in the average."""
        found = self._about_missing_outcomes(plain, false_discovery_rate)
        scenarios = {}
        if self.at_landmark is not None:
            scenarios[Reason.LANDMARK] = self._landmark
        if self.unenrolled:
            scenarios[Reason.UNENROLLED] = self._with_the_unenrolled
        if not scenarios and self.pushed is None:
            return found
        tests = Tests.of(plain.risk, plain.rows, found.uncounted) if found.uncounted.any() else plain
        now = Verdicts.of(tests, false_discovery_rate)
        if not now.any.any():
            return found
        for reason, scenario in scenarios.items():
            then = self._retest(scenario(plain.risk), tests, found.uncounted, false_discovery_rate)
            found = found.adding(now.lost_in(then), reason)
        if self.pushed is not None:
            pushed = self.pushed.reindex(plain.risk.cohort.providers).to_numpy(float)
            found = found.adding((now.flag + now.signal) * pushed > 0, Reason.UNDATED)
        return found

    def _about_missing_outcomes(self, plain: Tests, rate: float) -> Withheld:
        names, better = plain.risk.cohort.providers, plain.risk.outcome.better
        table = self.patients.completeness.set_index("provider").loc[names]
        more, fewer = ((table["unusual"] == kind).to_numpy(bool) for kind in (MORE, FEWER))
        suspect = more | (table["p_value"] <= SOMEWHAT_UNUSUAL).to_numpy(bool)
        if not (suspect | fewer).any():
            return Withheld.none(len(names))
        tests = Tests.of(plain.risk, plain.rows, more) if more.any() else plain
        now, reason = Verdicts.of(tests, rate), np.full(len(names), "", object)

        def filling(providers: np.ndarray, side: int) -> Verdicts:
            return self._retest(self._filled(plain.risk, names[providers], side), tests, more, rate)

        for side, word in ((-1, "lower"), (1, "higher")):
            if (more | (suspect & now.any)).any():
                then = filling(suspect, side)
                # To hide enough deaths to look ordinary is the likelier game, so no flag is in doubt too.
                reason[(suspect & now.lost_in(then)) | (more & (now.flag != then.flag))] = Reason.OWN_MISSING
            # Where nearly all hide their bad outcomes, it is the honest who stand out.
            blamed = fewer & (now.signal == side) & (better != word)
            if blamed.any():
                reason[blamed & now.lost_in(filling(~fewer & ~more, side))] = Reason.OTHERS_MISSING
        unannounced = list(names[(reason != "") & ~more & (now.flag != 0)])
        text = (
            f"Missing values of {self.patients.outcome.name} could explain the flag of "
            f"{count(len(unannounced), 'provider')}, so it is withheld: {listing(unannounced)}."
        )
        notes = (Note(text, warning=True),) if unannounced else ()
        found = Withheld.none(len(names))
        for each in (Reason.OWN_MISSING, Reason.OTHERS_MISSING):
            found = found.adding(reason == each, each)
        return replace(found, uncounted=more | (reason == Reason.OWN_MISSING), notes=notes)

    @cached_property
    def _lapsed(self) -> np.ndarray:
        """The analysed providers' patients who were left out by an enrolment that the outcome decides."""
        patients = self.patients
        known = patients.provider.isin(patients.provider[patients.analysed].unique()).to_numpy(bool)
        return known & (patients.reasons == self.unenrolled)

    @cached_property
    def _restored(self) -> np.ndarray:
        return self.patients.analysed | (self._lapsed & ~np.isnan(self.patients.outcome.y))

    def _with_the_unenrolled(self, original: RiskModel) -> Scenario:
        patients = self.patients
        key = (b"unenrolled", 0)
        if key not in self._scenarios:
            rows = np.flatnonzero(self._restored)
            self._scenarios[key] = self._fitted(original, rows, patients.outcome.take(rows))
        return self._scenarios[key]

    def _landmark(self, original: RiskModel) -> Scenario:
        assert self.at_landmark is not None
        key = (b"landmark", 0)
        if key not in self._scenarios:
            rows = np.flatnonzero(self.patients.analysed & ~np.isnan(self.at_landmark.y))
            self._scenarios[key] = self._fitted(original, rows, self.at_landmark.take(rows))
        return self._scenarios[key]

    def _filled(self, original: RiskModel, providers: np.ndarray, side: int) -> Scenario:
        """These providers' patients who have no outcome take the lowest or the highest."""
        patients, outcome = self.patients, self.patients.outcome
        codes, names = patients.providers
        chosen = np.append(pd.Index(names).isin(providers), False)
        key = (chosen.tobytes(), side)
        if key not in self._scenarios:
            # A provider may have both faults, and a flag may outlast the remedy for either alone.
            absent = (patients.absent | (self._lapsed & np.isnan(outcome.y))) & chosen[codes]
            donor = extremes(outcome, patients.due & ~patients.absent)[side > 0]
            rows = np.flatnonzero(self._restored | absent)
            self._scenarios[key] = self._fitted(
                original, rows, _with_donor(outcome, rows, absent[rows], donor)
            )
        return self._scenarios[key]

    def _fitted(self, original: RiskModel, rows: np.ndarray, outcome: Outcome) -> Scenario:
        if not len(rows) or not np.ptp(outcome.y):
            return Scenario(None, rows)
        given = self.patients
        values, provider = given.values.iloc[rows], given.provider.iloc[rows]
        supplied = original.outcome.supplied
        expected = None if supplied is None else supplied.column
        if expected is not None:
            # A blank takes the mean of the provider's others. An indicator would explain the outcome away.
            risks = pd.Series(numbers(values[expected]))
            risks = risks.fillna(risks.groupby(given.providers[0][rows]).transform("mean"))
            values = values.assign(**{expected: risks.to_numpy()})
        specification = Specification(given.numeric, given.categorical, self.features, expected)
        found = prepare(values, provider, cut_at(outcome, original.outcome.cap), specification)
        risk = OutcomeModel(found.cohort, found.outcome, self.shaping).risk
        return Scenario(risk, rows[found.cohort.positions])

    def _placed(self, original: RiskModel, values: np.ndarray) -> np.ndarray:
        """Values of the cohort's rows, among all patients; NaN for the others."""
        placed = np.full(len(self.patients.reasons), np.nan)
        placed[np.flatnonzero(self.patients.analysed)[original.cohort.positions]] = values
        return placed

    def _retest(self, scenario: Scenario, tests: Tests, uncounted: np.ndarray, rate: float) -> Verdicts:
        """On the patients like the target, and for the providers, of the original `tests`."""
        original, found = tests.risk.cohort, np.zeros((2, len(uncounted)))
        if scenario.risk is None:
            return Verdicts(*found)
        like, cohort = self._placed(tests.risk, tests.rows), scenario.risk.cohort
        rows = _completed(like[scenario.rows], cohort.x)
        if rows.any():
            at = pd.Index(original.providers).get_indexer(cohort.providers)
            then = Verdicts.of(Tests.of(scenario.risk, rows, uncounted[at]), rate)
            found[:, at] = then.flag, then.signal
        return Verdicts(*found)


def _with_donor(outcome: Outcome, rows: np.ndarray, absent: np.ndarray, donor: int) -> Outcome:
    """The absent take the donor's outcome, and keep whatever else is known of them."""
    filled, own = outcome.take(np.where(absent, donor, rows)), outcome.take(rows)
    if own.exposure is None or filled.exposure is None:
        return replace(filled, patient=own.patient)
    exposure = np.where(np.isnan(own.exposure), filled.exposure, own.exposure)
    return replace(filled, patient=own.patient, exposure=exposure)


def _completed(like: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A mask with its gaps filled: covariates say whether a patient with no outcome is like the target."""
    known = ~np.isnan(like)
    if known.all() or not np.ptp(like[known]):
        return np.where(known, like, like[known][0]) > 0
    basis = orthonormal(x[known])
    slopes = basis.back @ (basis.columns.T @ like[known])
    score = (x @ slopes[1:] / known.sum()).round(9)
    return np.where(known, like > 0, score >= np.sort(score[known])[-int(like[known].sum())])
