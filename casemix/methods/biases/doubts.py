"""Withhold each flag that rests on missing values, on immortal time or on who stayed enrolled."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing
from casemix.methods.biases.coding import coding_notes
from casemix.methods.biases.patients import FEWER, MORE, PatientsRead, extremes
from casemix.methods.compare.provider_tests import Tests, outside
from casemix.methods.compare.withheld import MOVED, Reason, Withheld
from casemix.methods.core import Note, Outcome
from casemix.methods.core.columns import MISSING
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.features import Features
from casemix.methods.core.values import numbers
from casemix.methods.model.extremes import cut_at
from casemix.methods.model.outcome_model import OutcomeModel, Shaping
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.model.risk import RiskModel
from casemix.methods.numerics.design import orthonormal

# A flag is put to the worst case on weaker evidence than it takes to warn about a provider with no flag.
SOMEWHAT_UNUSUAL = 0.05
# Weaker still for losses to follow-up, since ordinary censoring hides the few that it takes to make a flag.
MORE_LOST = 0.15
# Complete patients contradict a verdict if they fall short of it by this many standard errors.
SHORT = 1.645
# Leaving a provider out of the average can uncover another like it.
ROUNDS = 3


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
        found = self._about_blank_covariates(plain, found, false_discovery_rate)
        tests = Tests.of(plain.risk, plain.rows, found.uncounted) if found.uncounted.any() else plain
        found = self._about_survival(tests, found, false_discovery_rate)
        return replace(found, notes=(*found.notes, *coding_notes(tests, ~found.providers)))

    def _about_survival(self, tests: Tests, found: Withheld, false_discovery_rate: float) -> Withheld:
        """Where it may decide a patient's provider, or their enrolment."""
        scenarios = {}
        if self.at_landmark is not None:
            scenarios[Reason.LANDMARK] = self._landmark
        if self.unenrolled:
            scenarios[Reason.UNENROLLED] = self._with_the_unenrolled
        if not scenarios and self.pushed is None:
            return found
        now = Verdicts.of(tests, false_discovery_rate)
        if not now.any.any():
            return found
        for reason, scenario in scenarios.items():
            then = self._retest(scenario(tests.risk), tests, found.uncounted, false_discovery_rate)
            found = found.adding(now.lost_in(then), reason)
        if self.pushed is not None:
            pushed = self.pushed.reindex(tests.risk.cohort.providers).to_numpy(float)
            found = found.adding((now.flag + now.signal) * pushed > 0, Reason.UNDATED)
        return found

    def _about_missing_outcomes(self, plain: Tests, rate: float) -> Withheld:
        names, better = plain.risk.cohort.providers, plain.risk.outcome.better
        table = self.patients.completeness.set_index("provider").loc[names]
        more, fewer = ((table["unusual"] == kind).to_numpy(bool) for kind in (MORE, FEWER))
        lost = (2 * table["lost"] > table["missing"]).to_numpy(bool)
        # Where all lose patients, the worst case would end one chance signal in twenty. Only a flag meets it.
        for_losses = np.where(Verdicts.of(plain, rate).flag != 0, MORE_LOST, -1)
        suspect = more | (table["p_value"].to_numpy() <= np.where(lost, for_losses, SOMEWHAT_UNUSUAL))
        if not (suspect | fewer).any():
            return Withheld.none(len(names))
        tests = Tests.of(plain.risk, plain.rows, more) if more.any() else plain
        now, reason = Verdicts.of(tests, rate), np.full(len(names), "", object)

        def filling(shares: np.ndarray, side: int) -> Verdicts:
            return self._retest(self._filled(plain.risk, pd.Series(shares, names), side), tests, more, rate)

        # Losses that are only somewhat high are mostly ordinary, so only their excess can hide anything.
        ordinary = (table["elsewhere"] * table["patients"]).to_numpy(float)
        beyond = 1 - (ordinary - np.sqrt(ordinary)) / table["missing"].clip(lower=1).to_numpy(float)
        in_doubt = suspect * np.where(lost & ~more, np.nan_to_num(beyond, nan=1).clip(0, 1), 1)

        for side, word in ((-1, "lower"), (1, "higher")):
            if (more | (suspect & now.any)).any():
                then = filling(in_doubt, side)
                # To hide enough deaths to look ordinary is the likelier game, so no flag is in doubt too.
                reason[(suspect & now.lost_in(then)) | (more & (now.flag != then.flag))] = Reason.OWN_MISSING
            # Where nearly all hide their bad outcomes, it is the honest who stand out.
            blamed = fewer & (now.signal == side) & (better != word)
            if blamed.any():
                reason[blamed & now.lost_in(filling(1.0 * (~fewer & ~more), side))] = Reason.OTHERS_MISSING
        unannounced = list(names[(reason != "") & ~more & (now.flag != 0)])
        text = (
            f"Missing values of {self.patients.outcome.name} could explain the flag of "
            f"{count(len(unannounced), 'provider')}, so it is withheld: {listing(unannounced)}."
        )
        notes = (Note(text, warning=True),) if unannounced else ()
        found = Withheld.none(len(names)).adding(lost & (reason == Reason.OWN_MISSING), Reason.OWN_LOST)
        for each in (Reason.OWN_MISSING, Reason.OTHERS_MISSING):
            found = found.adding(reason == each, each)
        return replace(found, uncounted=more | (reason == Reason.OWN_MISSING), notes=notes)

    def _about_blank_covariates(self, plain: Tests, found: Withheld, rate: float) -> Withheld:
        """Imputation fails where a value decides whether it is recorded, but a test of the complete holds.

        If they hold a share f of the information, and the deviate of all patients is z, theirs should be
        normal about z √f with variance 1 − f. A verdict that they do not repeat is withheld if theirs falls
        clearly short. So is the lack of a signal, if theirs is a flag and goes clearly beyond. And where a
        provider's blanks are plainly not by lot, they must repeat its flag outright.
        """
        if plain.risk.imputed is None:
            return found
        names, scenario = plain.risk.cohort.providers, self._complete(plain.risk)
        if scenario.risk is None:
            text = (
                "Too few patients have every covariate for them to confirm the verdicts, which are imputed."
            )
            return replace(found, notes=(*found.notes, Note(text, warning=True)))
        has_blanks = plain.risk.cohort.sums(plain.risk.imputed.rows & plain.rows) > 0
        uneven = _blank_against_complete(plain)
        uncounted, doubted = found.uncounted, np.zeros(len(names), bool)
        for _ in range(ROUNDS):
            tests = Tests.of(plain.risk, plain.rows, uncounted) if uncounted.any() else plain
            complete, at = self._tests_of(scenario, tests, uncounted)
            if complete is None:
                break
            z, share, flagged = np.full(len(names), np.nan), np.zeros(len(names)), np.zeros(len(names), bool)
            z[at], flagged[at] = complete.deviates, complete.q_values <= rate
            share[at] = np.clip(complete.precision / tests.precision[at], 0, 1)
            gap, margin = z - tests.deviates * np.sqrt(share), np.maximum(SHORT * np.sqrt(1 - share), MOVED)
            now = Verdicts.of(tests, rate)
            side, then = now.signal, Verdicts(np.sign(z) * flagged, np.sign(z) * (outside(z) > 0))
            falls_short = (now.lost_in(then) & (-gap * side > margin)) | (
                (now.flag != then.flag) & (now.flag * uneven > SHORT)
            )
            goes_beyond = has_blanks & flagged & (side != np.sign(z)) & (gap * np.sign(z) > margin)
            doubted |= falls_short | goes_beyond
            if not (doubted & has_blanks & ~uncounted).any():
                break
            uncounted = uncounted | (doubted & has_blanks)
        new = list(names[doubted & ~found.providers])
        text = (
            f"The patients with every covariate recorded contradict the verdict on "
            f"{count(len(new), 'provider')}, so it is withheld: {listing(new)}. Blanks may be commoner for "
            "some values or outcomes than for others. Ask for the missing values."
        )
        notes = (*found.notes, Note(text, warning=True)) if new else found.notes
        return replace(found.adding(doubted, Reason.CONTRADICTED), uncounted=uncounted, notes=notes)

    def _complete(self, original: RiskModel) -> Scenario:
        assert original.imputed is not None
        key = (b"complete", 0)
        if key not in self._scenarios:
            rows = np.flatnonzero(self._placed(original, original.imputed.rows) == 0)
            try:
                self._scenarios[key] = self._fitted(original, rows, self.patients.outcome.take(rows))
            except InputError:
                # They are too few for the study's features.
                self._scenarios[key] = Scenario(None, rows)
        return self._scenarios[key]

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

    def _filled(self, original: RiskModel, shares: pd.Series, side: int) -> Scenario:
        """This share of each provider's patients who have no outcome take the lowest or the highest."""
        patients, outcome = self.patients, self.patients.outcome
        codes, names = patients.providers
        chosen = np.append(shares.reindex(names, fill_value=0.0), 0.0)
        key = (chosen.tobytes(), side)
        if key not in self._scenarios:
            # A provider may have both faults, and a flag may outlast the remedy for either alone.
            absent = _part_of(patients.absent | (self._lapsed & np.isnan(outcome.y)), codes, chosen, outcome)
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
        coded, covariates = original.cohort.coded, (*given.numeric, *given.categorical)
        # A blank that the original kept as a level stays one.
        with_blanks = {column.covariate for column in coded.columns if column.level == MISSING}
        as_level = with_blanks.difference(coded.imputed)
        specification = Specification(
            given.numeric,
            given.categorical,
            self.features,
            expected,
            blank_as_level=[name for name in covariates if name in as_level],
            seed=coded.seed,
        )
        found = prepare(values, provider, cut_at(outcome, original.outcome.cap), specification)
        risk = OutcomeModel(found.cohort, found.outcome, self.shaping).risk
        return Scenario(risk, rows[found.cohort.positions])

    def _placed(self, original: RiskModel, values: np.ndarray) -> np.ndarray:
        """Values of the cohort's rows, among all patients; NaN for the others."""
        placed = np.full(len(self.patients.reasons), np.nan)
        placed[np.flatnonzero(self.patients.analysed)[original.cohort.positions]] = values
        return placed

    def _tests_of(
        self, scenario: Scenario, tests: Tests, uncounted: np.ndarray
    ) -> tuple[Tests | None, np.ndarray]:
        """On the patients like the target of the original `tests`, with each provider's place in those."""
        if scenario.risk is None:
            return None, np.zeros(0, int)
        like, cohort = self._placed(tests.risk, tests.rows), scenario.risk.cohort
        rows = _completed(like[scenario.rows], cohort.x)
        at = pd.Index(tests.risk.cohort.providers).get_indexer(cohort.providers)
        return Tests.of(scenario.risk, rows, uncounted[at]) if rows.any() else None, at

    def _retest(self, scenario: Scenario, tests: Tests, uncounted: np.ndarray, rate: float) -> Verdicts:
        """For the providers of the original `tests`."""
        again, at = self._tests_of(scenario, tests, uncounted)
        found = np.zeros((2, len(uncounted)))
        if again is not None:
            then = Verdicts.of(again, rate)
            found[:, at] = then.flag, then.signal
        return Verdicts(*found)


def _blank_against_complete(tests: Tests) -> np.ndarray:
    """(providers,) the rank-sum deviate of its blank patients' outcomes, against its complete patients'."""
    risk, cohort = tests.risk, tests.risk.cohort
    assert risk.imputed is not None
    ranks = cohort.centred(pd.Series(risk.outcome.y.round(9)).rank().to_numpy())
    blank = cohort.centred(risk.imputed.rows.astype(float))
    variance = cohort.sums(blank**2) * cohort.means(ranks**2)
    return cohort.sums(blank * ranks) / np.sqrt(variance + 1e-9)


def _part_of(rows: np.ndarray, codes: np.ndarray, shares: np.ndarray, outcome: Outcome) -> np.ndarray:
    """Of each provider's rows in a mask, its share. Those lost soonest come first, and can hide most."""
    time = np.zeros(len(rows)) if outcome.follow_up is None else np.nan_to_num(outcome.follow_up.time)
    places = pd.Series(time[rows]).groupby(codes[rows]).rank(method="min", pct=True).to_numpy()
    kept = rows.copy()
    kept[rows] = (places <= shares[codes[rows]]) & (shares[codes[rows]] > 0)
    return kept


def _with_donor(outcome: Outcome, rows: np.ndarray, absent: np.ndarray, donor: int) -> Outcome:
    """The absent take the donor's outcome, and keep whatever else is known of them."""
    filled, own = outcome.take(np.where(absent, donor, rows)), outcome.take(rows)
    if isinstance(outcome.family, TimeToEvent) and own.follow_up and filled.follow_up:
        # The lost are known to have had no event while they were followed.
        follow_up = replace(filled.follow_up, time=np.fmax(own.follow_up.time, filled.follow_up.time))
        filled = replace(filled, y=outcome.family.values(follow_up), follow_up=follow_up)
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
