"""Every patient who was read, as one outcome sees them: who lacks the outcome, and who was left out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from casemix.common.errors import InputError, count, listing
from casemix.methods.biases.covariates import CovariateCheck
from casemix.methods.core import Family, Groups, Note, Outcome, Output
from casemix.methods.core.cohort import LAST_STEPS, NO_OUTCOME, SMALL_PROVIDER
from casemix.methods.core.columns import code
from casemix.methods.core.values import factorize
from casemix.methods.numerics.design import orthonormal


def percent(share: float) -> str:
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.095 else f"{share:.0%}"


def shown(value: float, family: Family) -> str:
    if family.wording.value == "percent":
        return percent(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


LEVEL = 0.001
# In standard deviations of the outcome: the gap between the two groups, and how far it moves the average.
LARGE_GAP, LARGE_SHIFT = 0.3, 0.02
# In standard errors of one provider's result.
LARGE_PROVIDER_SHIFT = 1.0
FEWEST = 5
# The relative standard error of a median absolute deviation, times the root of the number of values.
MEDIAN_ERROR = 1.17
COLUMNS = {
    "step": "string",
    "excluded": "int64",
    "known": "int64",
    "among_excluded": float,
    "among_kept": float,
    "together": float,
    "differs": bool,
}


def excluded_outcomes(
    y: np.ndarray,
    reasons: np.ndarray,
    steps: Sequence[str],
    provider: np.ndarray,
    covariates: Callable[[np.ndarray], np.ndarray],
) -> pd.DataFrame:
    """A row for each of `steps` that left anyone out. `known` counts those of them who have an outcome.

    `provider` holds codes, −1 where there is none. `covariates` gives the coded columns of a mask of rows.
    """
    rows, remaining = [], ~np.isnan(y)
    at = pd.Index(steps).get_indexer(reasons)
    for k in np.unique(at[at >= 0]):
        values, gone = y[remaining], at[remaining] == k
        means = [each.mean() if len(each) else np.nan for each in (values[gone], values[~gone], values)]
        differs = _differs(values, gone, provider[remaining], partial(covariates, remaining))
        rows.append((steps[k], (at == k).sum(), gone.sum(), *means, differs))
        remaining = remaining & (at != k)
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _differs(
    y: np.ndarray, gone: np.ndarray, provider: np.ndarray, covariates: Callable[[], np.ndarray]
) -> bool:
    if gone.sum() < FEWEST or gone.all() or not np.ptp(y) or not _matters(y, gone, provider, y.std()):
        return False
    # To study only the old is no bias, though they die more: a gap that case mix explains does not count.
    columns = orthonormal(covariates()).columns
    left = y - columns @ (columns.T @ y) / len(y)
    return _matters(left, gone, provider, y.std())


def _matters(y: np.ndarray, gone: np.ndarray, provider: np.ndarray, sd: float) -> bool:
    """In the whole cohort, or at any one provider, where others' harmless exclusions could dilute it."""
    gap, shift, p, _ = _gaps(y / sd, gone, np.zeros(len(y), int))
    if ((gap >= LARGE_GAP) & (shift >= LARGE_SHIFT) & (p <= LEVEL)).any():
        return True
    known = provider >= 0
    if not known.any():
        return False
    gap, shift, p, kept = _gaps(y[known] / sd, gone[known], provider[known])
    large = (gap >= LARGE_GAP) & (shift * np.sqrt(kept) >= LARGE_PROVIDER_SHIFT)
    return bool((large & (p * len(p) <= LEVEL)).any())


def _gaps(y: np.ndarray, gone: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, ...]:
    """For groups with enough on both sides: the gap, the shift in the mean, its p-value, and those kept."""
    lost, kept = (np.bincount(groups, side) for side in (gone, ~gone))
    enough = (lost >= FEWEST) & (kept > 0)
    lost, kept = lost[enough], kept[enough]
    sums = [np.bincount(groups, y * side)[enough] for side in (gone, ~gone)]
    gap = np.abs(sums[0] / lost - sums[1] / kept)
    # A provider with a high rate of a rare outcome varies more than the cohort does.
    variance = np.bincount(groups, y**2)[enough] / (lost + kept) - (sum(sums) / (lost + kept)) ** 2
    z = gap / np.sqrt(np.maximum(variance, 1) * (1 / lost + 1 / kept))
    # One patient with an extreme value is no pattern, however small the normal tail says its chance is.
    reach = pd.Series(np.abs(y - np.median(y))).groupby(groups).max()
    reach = reach[np.flatnonzero(enough)].to_numpy()
    p = np.where(gap * np.minimum(lost, kept) > 2 * reach, 2 * ndtr(-z), 1.0)
    return gap, gap * lost / (lost + kept), p, kept


def exclusion_notes(
    table: pd.DataFrame, outcome: str, family: Family, advice: Mapping[str, str | None]
) -> Iterator[Note]:
    """`advice` says what to do about each step."""
    show = partial(shown, family=family)
    for row in table[table["differs"]].to_dict("records"):
        text = (
            f"Who is left out as {row['step']!r} depends on the outcome: {outcome} is "
            f"{show(row['among_excluded'])} among them and {show(row['among_kept'])} among those kept "
            f"({show(row['together'])} together). "
        )
        usual = "Results describe only those kept, and favour a provider that loses more of its bad outcomes."
        yield Note(text + (advice.get(row["step"]) or usual), row["known"], warning=True)


MORE, FEWER = "more missing", "fewer missing"
FALSE_DISCOVERY_RATE = 0.01
# An outcome with no bounds is filled from this far into each tail, so that one wild value decides nothing.
TAIL = 0.01
NAMED = 3


def extremes(outcome: Outcome, known: np.ndarray) -> tuple[int, int]:
    """The places of two patients in a mask whose outcomes stand for the lowest and the highest case."""
    rows, y = np.flatnonzero(known), outcome.y
    keys = [] if outcome.exposure is None else [outcome.exposure[rows]]
    if outcome.follow_up is not None:
        # The extremes are the earliest event, and the longest time without one.
        keys.append(outcome.follow_up.time[rows] * (-1 if getattr(outcome.family, "rises", False) else 1))
    order = rows[np.lexsort([*keys, y[rows]])]
    inward = int(TAIL * len(order))
    # With a rare event, the percentile is the usual value, and the event itself is the extreme.
    usual = y[order[len(order) // 2]]
    low, high = order[inward], order[-1 - inward]
    return int(low if y[low] < usual else order[0]), int(high if y[high] > usual else order[-1])


def crude(outcome: Outcome, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The unadjusted result for each code, on the patients in a mask; NaN for a code that has none."""
    sizes = np.bincount(codes[rows], minlength=codes.max() + 1)
    found, order = np.full(len(sizes), np.nan), np.flatnonzero(rows)[np.argsort(codes[rows], kind="stable")]
    if rows.any():
        found[sizes > 0] = outcome.take(order).raw(Groups.of_sizes(sizes[sizes > 0]))
    return found


def completeness(
    codes: np.ndarray, outcome: Outcome, absent: np.ndarray, gaps: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each provider's code, from every patient who should have an outcome, with one or not.

    The `absent` are those with no outcome, and those who were lost to follow-up.
    """
    lost = absent & ~np.isnan(outcome.y)
    censored = lost if outcome.follow_up is None else outcome.follow_up.lost
    patients, missing = np.bincount(codes), np.bincount(codes, absent).astype(int)
    known, (low, high) = outcome.y[~absent], outcome.y[list(extremes(outcome, ~absent))]
    # The outcomes that would have to be hidden to move a result by its standard error.
    enough = known.std() * np.sqrt(patients) / max(high - known.mean(), known.mean() - low, 1e-300)
    share = missing / patients
    rest = (1 - share) * np.nan_to_num(crude(outcome, codes, ~absent))
    table = {
        "patients": patients,
        "missing": missing,
        "missing_share": share,
        "lost": np.bincount(codes, lost).astype(int),
        "censored": np.bincount(codes, censored).astype(int),
        **_against_the_others(codes, outcome, absent, enough),
        "raw": crude(outcome, codes, ~np.isnan(outcome.y)),
        "lowest": rest + low * share,
        "highest": rest + high * share,
        "low_fill": low,
        "high_fill": high,
    }
    return pd.DataFrame(table | _covariate_gaps(codes, gaps))


def _against_the_others(
    codes: np.ndarray, outcome: Outcome, absent: np.ndarray, enough: np.ndarray
) -> dict[str, np.ndarray]:
    """Each provider against the usual ones. A second round finds those whom the first hid."""
    patients, missing = np.bincount(codes), np.bincount(codes, absent)
    more = np.zeros(len(patients), bool)
    if not missing.any():
        return {"elsewhere": 0.0 * more, "p_value": 1.0 + more, "unusual": np.full(len(more), "")}
    # Slow to load, and needed only here.
    from scipy.stats import false_discovery_control

    unknown = np.isnan(outcome.y)
    for _ in range(2):
        others, lacking = (each[~more].sum() - each * ~more for each in (patients, missing))
        tests = [_fisher(patients, np.bincount(codes, unknown), ~more)] if unknown.any() else []
        if outcome.follow_up is not None and (absent & ~unknown).any():
            tests.append(_log_rank(codes, outcome.follow_up.time, absent & ~unknown, ~more))
        excess = np.sum([each[0] for each in tests], axis=0)
        p, at_most = (np.clip(len(tests) * np.min([each[k] for each in tests], axis=0), 0, 1) for k in (1, 2))
        more = more | ((false_discovery_control(p) <= FALSE_DISCOVERY_RATE) & (excess >= enough))
    fewer = false_discovery_control(at_most) <= FALSE_DISCOVERY_RATE
    unusual = np.select([more, fewer & (-excess >= enough)], [MORE, FEWER], "")
    elsewhere = np.where(others > 0, lacking / np.maximum(others, 1), np.nan)
    return {"elsewhere": elsewhere, "p_value": p, "unusual": unusual}


def _fisher(patients: np.ndarray, missing: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each one's excess over the `usual` others, and Fisher's exact chances of so many and of so few."""
    from scipy.stats import hypergeom

    others, lacking = (each[usual].sum() - each * usual for each in (patients, missing))
    margins = others + patients, lacking + missing, patients
    at_least = hypergeom.sf(missing - 1, *margins)
    excess = missing - patients * lacking / np.maximum(others, 1)
    return excess, at_least, 1 - at_least + hypergeom.pmf(missing, *margins)


def _log_rank(
    codes: np.ndarray, time: np.ndarray, lost: np.ndarray, usual: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The same for losses, given the time for which patients could be lost (Peto and Peto 1972).

    A share would blame the provider whose patients live longest. The expected are the pooled Nelson-Aalen
    hazard of loss, summed over its patients, and its part of all losses is then binomial.
    """
    from scipy.stats import binom

    known = ~np.isnan(time)
    place = np.unique(time[known], return_inverse=True)[1]
    at_risk = np.bincount(place)[::-1].cumsum()[::-1]
    hazard = np.cumsum(np.bincount(place, lost[known]) / at_risk)
    observed, expected = np.bincount(codes, lost), np.bincount(codes[known], hazard[place], len(usual))
    others_observed, others_expected = (each[usual].sum() - each * usual for each in (observed, expected))
    others_expected = others_expected.clip(min=1e-12)
    draws = np.rint(observed + others_observed).astype(int), expected / (expected + others_expected)
    excess = observed - expected * others_observed / others_expected
    tails = binom.sf(observed - 1, *draws), binom.cdf(observed, *draws)
    variances = (draws[0] * draws[1] * (1 - draws[1])).clip(min=1e-12)
    deviates = (observed - draws[0] * draws[1]) / np.sqrt(variances)
    scatter = _usual_scatter(deviates[variances >= FEWEST])
    return excess, *(ndtr(ndtri(tail.clip(1e-300, 1)) / scatter) for tail in tails)


def _usual_scatter(deviates: np.ndarray) -> float:
    """How many times wider than chance most providers' losses vary, so that ordinary ones are not doubted.

    This is the median absolute deviation, less its own standard error lest noise hide an unusual provider.
    """
    if len(deviates) < FEWEST:
        return 1.0
    spread = np.median(np.abs(deviates - np.median(deviates))) / ndtri(0.75)
    return max(float(spread) * (1 - MEDIAN_ERROR / np.sqrt(len(deviates))), 1.0)


def _covariate_gaps(codes: np.ndarray, lacking: Mapping[str, np.ndarray]) -> dict[str, object]:
    patients, any_gap = np.bincount(codes), np.zeros(len(codes), bool)
    most, worst = np.zeros(len(patients)), np.full(len(patients), "", object)
    for name, gap in lacking.items():
        gaps = np.bincount(codes, gap)
        worst[gaps > most] = str(name)
        most, any_gap = np.maximum(most, gaps), any_gap | gap
    return {
        "incomplete_share": np.bincount(codes, any_gap) / patients,
        "least_complete": pd.array(worst, "string"),
        "least_complete_share": most / patients,
    }


def completeness_notes(table: pd.DataFrame, outcome: str, family: Family) -> Iterator[Note]:
    more = table[table["unusual"] == MORE].sort_values("missing_share", ascending=False, kind="stable")
    if len(more):
        each = [
            f"{row['provider']} ({percent(row['missing_share'])} missing, so its raw result could be "
            f"{shown(row['lowest'], family)} to {shown(row['highest'], family)})"
            for row in more.to_dict("records")
        ]
        usual = table[table["unusual"] != MORE]
        how = "missing, or lost to follow-up," if more["lost"].any() else "missing"
        text = (
            f"Outcome {outcome} is {how} unusually often at {count(len(more), 'provider')}: "
            f"{listing(each, NAMED)}. Elsewhere {percent(usual['missing'].sum() / usual['patients'].sum())} "
            "are missing. Such a provider is left out of the average, and is flagged only if it would be "
            "whatever the missing outcomes are. Ask it for them or, if the outcome applies only to some "
            f"patients, say which with where in [outcomes.{outcome}]."
        )
        yield Note(text, int(more["missing"].sum()), warning=True)


@dataclass(frozen=True, eq=False)
class PatientsRead:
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
    def covariates(self) -> CovariateCheck:
        return CovariateCheck.of(self.values, self.numeric, self.categorical)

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
    def too_recent(self) -> np.ndarray:
        """Those whose horizon falls after the end of follow-up. Only dates can tell who they are."""
        return np.zeros(len(self.reasons), bool)

    @cached_property
    def absent(self) -> np.ndarray:
        """Those who are due an outcome, and have none. To be lost early may hide a death too."""
        absent, follow_up = np.isnan(self.outcome.y), self.outcome.follow_up
        if follow_up is not None:
            absent = absent | (follow_up.lost_early & ~self.too_recent)
        return self.due & absent

    @cached_property
    def completeness(self) -> pd.DataFrame:
        (codes, names), due = self.providers, self.due
        present, codes = np.unique(codes[due], return_inverse=True)
        outcome, gaps = self.outcome.take(due), self.covariates.gaps(due)
        table = completeness(codes, outcome, self.absent[due], gaps)
        table.insert(0, "provider", pd.array(names, "string")[present])
        return table

    def check_completeness(self) -> Output:
        name, table = self.outcome.name, self.completeness
        notes = list(completeness_notes(table, name, self.outcome.family))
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
        table = excluded_outcomes(y, self.reasons, steps, self.providers[0], self._columns)
        table["differs"] &= np.array([advice.get(step, "") is not None for step in table["step"]], bool)
        notes = list(exclusion_notes(table, name, self.outcome.family, advice))
        return Output({"outcome": name}, {"excluded_outcomes": table}, notes)

    def _comparable(self, outcome: Outcome) -> np.ndarray:
        """A number a patient, whose mean for each reason allows for censoring and for exposure."""
        y = np.where(self.reasons == NO_OUTCOME, np.nan, outcome.y)
        if not outcome.censored and outcome.exposure is None:
            return y
        codes = pd.factorize(self.reasons)[0]
        plain = pd.Series(y).groupby(codes).mean().to_numpy()
        return y + (crude(outcome, codes, ~np.isnan(y)) - plain)[codes]

    def _columns(self, rows: np.ndarray) -> np.ndarray:
        try:
            return code(self.values[rows], self.numeric, self.categorical).x
        except InputError:
            # Patients who are not analysed may hold too many levels to code.
            return code(self.values[rows], self.numeric, ()).x
