"""Withhold each flag that rests on missing outcomes, on immortal time or on who stayed enrolled."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.errors import count, listing
from casemix.feature_options import Features
from casemix.methods.biases.missing_outcomes import FEWER, MORE, extremes
from casemix.methods.biases.patients import Patients
from casemix.methods.compare.provider_tests import Reservations, Tests, outside
from casemix.methods.core import Note, Outcome
from casemix.methods.core.values import numbers
from casemix.methods.model.extremes import cut_at
from casemix.methods.model.outcome_model import OutcomeModel, Shaping
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.model.risk import RiskModel
from casemix.methods.numerics.design import orthonormal

# A flag is put to the worst case on weaker evidence than it takes to warn about a provider with no flag.
SOMEWHAT_UNUSUAL = 0.05
ITS_OWN = "Unusually many of its outcomes are missing, and the verdict depends on what they are."
OTHERS = "Other providers lack many more outcomes than it does, and those could explain its gap."
LANDMARK = "Its gap may be immortal time: it goes once the clock starts at a landmark (landmark_days)."
UNENROLLED = "Its gap goes once the patients who were left out for a break in enrolment are counted."
UNDATED = "Its gap may be immortal time, which only death_date and landmark_days can rule out."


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
class Doubts:
    """One outcome's doubts, which give the reservations for its test on any target.

    at_landmark  where immortal time matters, the outcome that a landmark would give; NaN for the dead
    pushed       where it matters but deaths have no dates, the side to which it moves each named provider
    unenrolled   where the outcome decides enrolment, the reason under which such patients were left out
    shaping      the setting of `shape`, for the models of other patients and outcomes
    """

    patients: Patients
    features: Features | None = None
    at_landmark: Outcome | None = None
    pushed: pd.Series | None = None
    unenrolled: str | None = None
    shaping: Shaping = "learned"
    _scenarios: dict[tuple[bytes, int], Scenario] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, plain: Tests, false_discovery_rate: float) -> Reservations:
        """`plain` is the test with every provider in the average."""
        found = self._about_missing_outcomes(plain, false_discovery_rate)
        scenarios = {LANDMARK: self._landmark} if self.at_landmark is not None else {}
        scenarios |= {UNENROLLED: self._with_the_unenrolled} if self.unenrolled else {}
        if not scenarios and self.pushed is None:
            return found
        tests = Tests.of(plain.risk, plain.rows, found.apart) if found.apart.any() else plain
        now, reason = Verdicts.of(tests, false_discovery_rate), found.reason.copy()
        for why, scenario in scenarios.items() if now.any.any() else ():
            then = self._retest(scenario(plain.risk), tests, found.apart, false_discovery_rate)
            reason[(reason == "") & now.lost_in(then)] = why
        if self.pushed is not None:
            pushed = self.pushed.reindex(plain.risk.cohort.providers).to_numpy(float)
            reason[(reason == "") & ((now.flag + now.signal) * pushed > 0)] = UNDATED
        return replace(found, reason=reason)

    def _about_missing_outcomes(self, plain: Tests, rate: float) -> Reservations:
        names, better = plain.risk.cohort.providers, plain.risk.outcome.better
        table = self.patients.completeness.set_index("provider").loc[names]
        more, fewer = ((table["unusual"] == kind).to_numpy(bool) for kind in (MORE, FEWER))
        suspect = more | (table["p_value"] <= SOMEWHAT_UNUSUAL).to_numpy(bool)
        if not (suspect | fewer).any():
            return Reservations.none(len(names))
        tests = Tests.of(plain.risk, plain.rows, more) if more.any() else plain
        now, reason = Verdicts.of(tests, rate), np.full(len(names), "", object)

        def filling(providers: np.ndarray, side: int) -> Verdicts:
            return self._retest(self._filled(plain.risk, names[providers], side), tests, more, rate)

        for side, word in ((-1, "lower"), (1, "higher")):
            if (more | (suspect & now.any)).any():
                then = filling(suspect, side)
                # To hide enough deaths to look ordinary is the likelier game, so no flag is in doubt too.
                reason[(suspect & now.lost_in(then)) | (more & (now.flag != then.flag))] = ITS_OWN
            # Where nearly all hide their bad outcomes, it is the honest who stand out.
            if (blamed := fewer & (now.signal == side) & (better != word)).any():
                reason[blamed & now.lost_in(filling(~fewer & ~more, side))] = OTHERS
        unannounced = list(names[(reason != "") & ~more & (now.flag != 0)])
        text = (
            f"Missing values of {self.patients.outcome.name} could explain the flag of "
            f"{count(len(unannounced), 'provider')}, so it is withheld: {listing(unannounced)}."
        )
        notes = (Note(text, warning=True),) * bool(unannounced)
        return Reservations(reason, more | (reason == ITS_OWN), notes)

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
        if (key := (b"unenrolled", 0)) not in self._scenarios:
            rows = np.flatnonzero(self._restored)
            self._scenarios[key] = self._fitted(original, rows, patients.outcome.take(rows))
        return self._scenarios[key]

    def _landmark(self, original: RiskModel) -> Scenario:
        assert self.at_landmark is not None
        if (key := (b"landmark", 0)) not in self._scenarios:
            rows = np.flatnonzero(self.patients.analysed & ~np.isnan(self.at_landmark.y))
            self._scenarios[key] = self._fitted(original, rows, self.at_landmark.take(rows))
        return self._scenarios[key]

    def _filled(self, original: RiskModel, providers: np.ndarray, side: int) -> Scenario:
        """These providers' patients who have no outcome take the lowest or the highest."""
        patients, outcome = self.patients, self.patients.outcome
        codes, names = patients.providers
        chosen = np.append(pd.Index(names).isin(providers), False)
        if (key := (chosen.tobytes(), side)) not in self._scenarios:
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

    def _retest(self, scenario: Scenario, tests: Tests, apart: np.ndarray, rate: float) -> Verdicts:
        """On the patients like the target, and for the providers, of the original `tests`."""
        original, found = tests.risk.cohort, np.zeros((2, len(apart)))
        if scenario.risk is None:
            return Verdicts(*found)
        like, cohort = self._placed(tests.risk, tests.rows), scenario.risk.cohort
        if (rows := _completed(like[scenario.rows], cohort.x)).any():
            at = pd.Index(original.providers).get_indexer(cohort.providers)
            then = Verdicts.of(Tests.of(scenario.risk, rows, apart[at]), rate)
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
