"""Up-coding: a provider that records its patients as sicker than they are looks better than it is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.common.errors import count, listing
from casemix.methods.compare.provider_tests import Tests, outside
from casemix.methods.core import Note

# A slope is flat if it is under this share of the others', and this many standard errors short of theirs.
FLAT, CLEAR = 0.85, 1.645
# A slope with a larger standard error than this rests on a handful of events, and is not judged.
VAGUE = 0.4


@dataclass(frozen=True)
class Slopes:
    """Arrays are (providers,).

    ratio     the slope of its outcomes on the risk score, over that at all other providers
    deviate   the gap between the two slopes, in standard errors; NaN where its own is too vague
    severity  its mean score less the cohort's
    """

    ratio: np.ndarray
    deviate: np.ndarray
    severity: np.ndarray

    @classmethod
    def of(cls, tests: Tests) -> Self:
        """Cox's (1958) calibration slope, by one step of Fisher scoring from 1 at each provider's own level.

        With information w, working residual r, and the score c centred within the provider, the slope is
        1 + Σwcr / Σwc², and its variance is the dispersion over Σwc².
        """
        risk, cohort = tests.risk, tests.risk.cohort
        score = risk.score + cohort.spread(tests.plain.offset + tests.plain.undispersed().peak())
        weights = risk.information(score) * tests.rows
        expected = risk.mean(score)
        steepness = (risk.mean(score + 1e-5) - expected) / 1e-5
        weighted_residuals = (
            weights * (risk.observed - expected) / np.where(steepness == 0, np.inf, steepness)
        )
        dispersion = (weighted_residuals**2).sum() / weights.sum()

        centres = cohort.sums(weights * score) / cohort.sums(weights).clip(min=1e-12)
        centred = score - cohort.spread(centres)
        excess = cohort.sums(centred * weighted_residuals)
        information = cohort.sums(weights * centred**2).clip(min=1e-9)
        others = (information.sum() - information).clip(min=1e-9)
        own = 1 + excess / information
        elsewhere = 1 + (excess.sum() - excess) / others
        error = np.sqrt(dispersion * (1 / information + 1 / others)) + 1e-12

        mean_scores = cohort.sums(risk.score * tests.rows) / tests.patients.clip(min=1)
        severity = mean_scores - risk.score[tests.rows].mean()
        deviate = np.where(error <= VAGUE, (own - elsewhere) / error, np.nan)
        return cls(own / elsewhere.clip(min=1e-9), deviate, severity)


def upcoded(tests: Tests) -> np.ndarray:
    """(providers,) looks better than expected, records sicker patients than most, and has a flat slope.

    Only those that up-coding could have helped are tested, so there is no need to allow for testing many.
    """
    better = tests.risk.outcome.better
    good_side = {"lower": -1, "higher": 1}.get(better or "", 0)
    favoured = outside(np.maximum(good_side * tests.deviates, 0)) > 0
    if not favoured.any():
        return favoured
    slopes = Slopes.of(tests)
    sicker = good_side * tests.sign * slopes.severity < 0
    return favoured & sicker & (slopes.ratio < FLAT) & (slopes.deviate < -CLEAR)


def coding_notes(tests: Tests, judged: np.ndarray) -> tuple[Note, ...]:
    """Only a warning, since a provider that truly does well by its sickest patients looks the same."""
    names = list(tests.risk.cohort.providers[upcoded(tests) & judged])
    if not names:
        return ()
    text = (
        f"Recorded severity predicts {tests.risk.outcome.name} clearly less than it does elsewhere at "
        f"{count(len(names), 'provider')} with good results and a severe case mix: {listing(names)}. Such a "
        "provider may do well by its sickest patients, or may record them as sicker than they are. Audit its "
        "coding before you praise it."
    )
    return (Note(text, warning=True, code="upcoding"),)
