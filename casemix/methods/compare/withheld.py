"""Why a provider is given no flag and no signal. Logic reads the codes, and readers get the sentences."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Self

import numpy as np

from casemix.common.errors import listing
from casemix.methods.compare.provider_tests import SIGNALS, Tests, outside
from casemix.methods.core import Note
from casemix.methods.core.fit import NEGLIGIBLE
from casemix.methods.numerics.short_follow_up import too_short

# A signal is not a provider's own if another reading ends it, and moves it by this many deviates.
MOVED = 1.0


class Reason(StrEnum):
    """Runs store these codes, so none may change."""

    NO_PATIENTS = "no_patients"
    NO_TEST = "no_test"
    SHORT_FOLLOW_UP = "short_follow_up"
    CONFOUNDED = "confounded"
    FEW_CASES = "few_cases"
    PULLED_AVERAGE = "pulled_average"
    EXTREME_VALUE = "extreme_value"
    OWN_MISSING = "own_missing"
    OTHERS_MISSING = "others_missing"
    LANDMARK = "landmark"
    UNENROLLED = "unenrolled"
    UNDATED = "undated"


# The other reasons have a sentence for each provider, which quotes its data.
SENTENCES: dict[str, str] = {
    Reason.NO_PATIENTS: "It has no patients of this kind.",
    Reason.NO_TEST: "There is no other provider to compare it with, or no variation from which to measure "
    "chance.",
    Reason.FEW_CASES: "It sent in too few of its expected cases for them to stand for the rest.",
    Reason.PULLED_AVERAGE: "It differs from the average only because an extreme provider pulls the average "
    "the other way.",
    Reason.EXTREME_VALUE: "Its gap goes if its extreme value is taken as it stands.",
    Reason.OWN_MISSING: "Unusually many of its outcomes are missing, and the verdict depends on what they "
    "are.",
    Reason.OTHERS_MISSING: "Other providers lack many more outcomes than it does, and those could explain "
    "its gap.",
    Reason.LANDMARK: "Its gap may be immortal time: it goes once the clock starts at a landmark "
    "(landmark_days).",
    Reason.UNENROLLED: "Its gap goes once the patients who were left out for a break in enrolment are "
    "counted.",
    Reason.UNDATED: "Its gap may be immortal time, which only death_date and landmark_days can rule out.",
}


def in_words(codes: str, otherwise: str) -> str:
    """The sentences for one provider's codes, or `otherwise` if any of them has no fixed sentence."""
    if codes and all(code in SENTENCES for code in codes.split()):
        return " ".join(SENTENCES[code] for code in codes.split())
    return otherwise


@dataclass(frozen=True)
class Withheld:
    """Arrays are (providers,). The first two are empty text where a verdict is given.

    codes      its reasons, with spaces between them
    sentences  the same in words
    uncounted  it is also left out of the average that the others are judged against
    """

    codes: np.ndarray
    sentences: np.ndarray
    uncounted: np.ndarray
    notes: tuple[Note, ...] = ()

    @classmethod
    def none(cls, providers: int) -> Self:
        return cls(np.full(providers, "", object), np.full(providers, "", object), np.zeros(providers, bool))

    @property
    def providers(self) -> np.ndarray:
        """A mask of those whose verdict is withheld."""
        return self.codes != ""

    def adding(self, providers: np.ndarray, reason: Reason, sentences: np.ndarray | None = None) -> Self:
        """With this reason for those in the mask that have none yet."""
        new = providers & ~self.providers
        words = SENTENCES[reason] if sentences is None else sentences
        return replace(
            self,
            codes=np.where(new, reason.value, self.codes),
            sentences=np.where(new, words, self.sentences),
        )

    def joined(self, other: Self) -> Self:
        """With the reasons of both."""
        return type(self)(
            _joined(self.codes, other.codes),
            _joined(self.sentences, other.sentences),
            self.uncounted | other.uncounted,
            self.notes + other.notes,
        )


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([f"{one} {two}".strip() for one, two in zip(first, second, strict=True)], object)


def without_a_test(tests: Tests) -> Withheld:
    """The providers whose test does not exist, or cannot be trusted."""
    cohort = tests.risk.cohort
    short = too_short(tests.risk.outcome, cohort, extrapolates=True)
    confounded = _confounded(tests)
    return (
        Withheld.none(len(cohort))
        .adding(short != "", Reason.SHORT_FOLLOW_UP, short)
        .adding(tests.patients == 0, Reason.NO_PATIENTS)
        .adding(np.isnan(tests.deviates), Reason.NO_TEST)
        .adding(confounded != "", Reason.CONFOUNDED, confounded)
    )


def _confounded(tests: Tests) -> np.ndarray:
    """(providers,) a sentence for each whose case mix differs in a direction that has no known slope."""
    cohort, unknown = tests.risk.cohort, tests.risk.unknown
    means = cohort.weighted_case_mix(1.0 * tests.rows) / tests.patients.clip(min=1)[:, None]
    gaps = means - tests.patients @ means / max(tests.patients.sum(), 1)
    beyond = np.abs(gaps @ unknown @ unknown.T) > NEGLIGIBLE
    sentences = np.full(len(cohort), "", object)
    for j in np.flatnonzero(beyond.any(axis=1)):
        sentences[j] = (
            f"It differs from the others in {listing(cohort.names_of(beyond[j]))}, whose effect cannot "
            "be told from that of the provider."
        )
    return sentences


def withheld_by_the_test(tests: Tests, false_discovery_rate: float, of_average: bool) -> Withheld:
    """Those without a test, and those whose signal rests on something other than their own care.

    `of_average` says that the tests are against the average of all, which an extreme provider can pull.
    """
    found = without_a_test(tests)
    signalled = outside(tests.deviates) > 0
    if tests.risk.outcome.excess is not None:
        reverses = (tests.observed - tests.expected) * tests.deviates < 0
        found = found.adding(signalled & reverses, Reason.EXTREME_VALUE)
    extreme = outside(tests.beyond_usual) == SIGNALS["alarm"]
    if not (of_average and extreme.any()):
        return found
    without = Tests.of(tests.risk, tests.rows, extreme | ~tests.counted)
    towards = without.deviates * np.sign(tests.deviates)
    gone = (outside(np.maximum(towards, 0)) == 0) & (np.abs(tests.deviates) - towards > MOVED)
    # One in twenty of the others is still outside the 95% limits by chance, and must not keep a flag.
    unflagged = (tests.q_values <= false_discovery_rate) & (without.q_values > false_discovery_rate)
    moved = np.abs(tests.deviates - without.deviates) > MOVED
    return found.adding((signalled & gone) | (unflagged & moved), Reason.PULLED_AVERAGE)
