"""Public best estimates and bands, the one average, and an account of what the list leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.compare.tables import NO_CLEAR_GAP, NOT_JUDGED
from casemix.methods.compare.withheld import SENTENCES, in_words
from casemix.methods.core.targets import SYSTEM, Target
from casemix.methods.standardize.analysis import Analysis
from casemix.reports.disclosure.carrying import Carrier, Scale
from casemix.reports.disclosure.covers import Cover
from casemix.reports.disclosure.public_estimates import FEW_GROUPS, KEYS, NUMBERS, decimals_for
from casemix.reports.disclosure.public_summaries import FEW_UNKNOWNS, banded, significant
from casemix.reports.disclosure.recounting import BAND, Recount, recount, weaker
from casemix.reports.disclosure.tallies import Rule, Tally
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD

# Providers lean one way if this share of them are on one side of the average.
LEANING = 0.7
ROUGH_AVERAGE = (
    "The exact average would narrow a hidden count, so the one shown rests on the public figures alone."
)


@dataclass(frozen=True)
class Account:
    """Each Series holds some providers' best estimates less the average.

    withheld  no result is shown
    unjudged  a best estimate is shown, but no verdict, as that would depend on a small count
    unlisted  a best estimate is shown, but not the method's own result
    absent    how many providers were not analysed at all
    """

    better: str | None
    withheld: pd.Series
    unjudged: pd.Series
    unlisted: pd.Series
    approximate: int
    carried: int
    absent: int
    rough_average: bool

    def text(self) -> str:
        parts = [self._withheld() if len(self.withheld) else "Every analysed provider has a figure."]
        if self.absent:
            parts.append(f"Another {self.absent:,} had too few patients to be analysed, or none.")
        if self.carried:
            parts.append(
                f"For {count(self.carried, 'provider')}, a result from such patients alone could give away a "
                "small count, so the overall figure is carried to them by the model that all providers share."
            )
        if self.approximate:
            parts.append(
                f"For {count(self.approximate, 'provider')} with few events, or few patients without one, "
                "the best estimate is approximate, so that it gives away no count."
            )
        if len(self.unjudged):
            parts.append(f"No verdict is shown for {len(self.unjudged):,}, as it would depend on that count.")
            sides = self._lean(self.unjudged)
            if sides:
                who = "It is" if len(self.unjudged) == 1 else "Most of them are"
                parts.append(f"{who} {sides[0]} than average, so too few may stand out on that side.")
        if len(self.unlisted) > FEW_UNKNOWNS and (sides := self._lean(self.unlisted)):
            parts.append(
                f"The method's own result is withheld for {len(self.unlisted):,}, mostly {sides[0]} than "
                f"average, so that column looks {sides[1]} than the whole."
            )
        return " ".join(parts + ([ROUGH_AVERAGE] if self.rough_average else []))

    def _withheld(self) -> str:
        many = count(len(self.withheld), "provider")
        if self.withheld.count() <= FEW_UNKNOWNS:
            lean = "They are too few to say which way that tilts the list without giving their results away."
        elif sides := self._lean(self.withheld):
            lean = f"Most of them are {sides[0]} than average, so the list looks {sides[1]} than the whole."
        else:
            lean = "They lie on both sides of the average, so that tilts the list little."
        return f"Results are withheld for {many}, to hide a small count of patients. {lean}"

    def _lean(self, gaps: pd.Series) -> tuple[str, ...]:
        """The word for the side that most are on, and for the other; nothing if they lie on both."""
        lower = (gaps.dropna() < 0).mean()
        if not max(lower, 1 - lower) >= LEANING:
            return ()
        words = ("lower", "higher") if self.better is None else ("better", "worse")
        return words if (lower > 0.5) == (self.better != "higher") else words[::-1]


SPREAD = ["spread", "spread_lower", "spread_upper"]
# Every provider's figures lean a little on the hidden counts. That cannot be solved for them if so many
# providers are hidden, or if patients are of many kinds.
MANY_HIDDEN = 20
UNDECIDED, PRIVATE, CARRIED = "undecided", "private", "carried"
# Why a provider has no figure.
FEW_PATIENTS, FOLLOWS, FEW_OF_KIND, UNEVEN = "few_patients", "count_follows", "few_of_kind", "uneven"
NO_RESULT = "no_result"
PUBLIC_REASONS = {
    UNDECIDED: "Its verdict is not shown, because that would depend on a small count of patients.",
    PRIVATE: "It is not judged, because of a doubt about its data. The internal report gives the reason.",
    CARRIED: "A result from its own patients of this kind could give away a small count, so this is its "
    "overall figure, carried to such patients by the model that all providers share.",
    FEW_PATIENTS: "It has too few patients for any figure to be shown.",
    FOLLOWS: "Its figure is withheld, because a small count of patients could be worked out from it.",
    FEW_OF_KIND: "Its own figure for these patients could give away a small count. So could the average of "
    "all providers, without which its overall figure cannot be carried to them.",
    UNEVEN: "Its results differ by kind of patient, so a figure that does not rest on its own counts would "
    "mislead, and one that does could give away a small count.",
    NO_RESULT: "The data cannot give it a figure.",
}
JUDGED = [*BAND, "verdict"]


@dataclass(frozen=True)
class _View:
    """One target as it may be shown. `public` has a row a provider, and `summary` has one row.

    hidden  (providers,) the code for why it has no figure or a carried one, or else empty text
    """

    public: pd.DataFrame
    summary: pd.DataFrame
    hidden: np.ndarray


@dataclass(frozen=True)
class PublicBest:
    """One outcome. It has an analysis of each target, the whole cohort first. Arrays follow its providers."""

    results: Results
    analyses: Sequence[Analysis]
    rule: Rule
    providers: pd.Index
    tally: Tally
    cover: Cover

    @property
    def analysis(self) -> Analysis:
        return self.analyses[0]

    @cached_property
    def at(self) -> np.ndarray:
        return self.providers.get_indexer(self.analysis.cohort.providers)

    @cached_property
    def blocks(self) -> np.ndarray | None:
        """(2, providers) the ends of the block that holds each one's number of events."""
        if not self.tally.totalled:
            return None
        cohort, outcome = self.analysis.cohort, self.analysis.outcome
        most = cohort.sizes * (1 if np.isfinite(outcome.family.bounds[1]) else np.inf)
        events = cohort.sums(outcome.events).round().astype(int)
        return np.array([*map(self.rule.block, events, most)], float).T

    @cached_property
    def blocked(self) -> np.ndarray:
        return np.zeros(len(self.at), bool) if self.blocks is None else self.blocks[0] < self.blocks[1]

    @cached_property
    def sealed(self) -> np.ndarray:
        """Nothing is shown for these: they have few patients, or a small count that no block hides."""
        events, sizes = self.tally.events[self.at], self.tally.sizes[self.at]
        small = self.rule.small(events) | self.rule.small(sizes - events)
        bounded = np.isfinite(self.analysis.outcome.family.bounds[1])
        bare = self.cover.results[self.at] if self.blocks is None else small & ~self.blocked & bounded
        if self.blocks is not None:
            bare |= self.rule.small(self.blocks[0]) & ~self.blocked
        kinds = self.tally.patients.groupby("provider")["kind"].nunique()[self.analysis.cohort.providers]
        return (
            self.cover.sizes[self.at]
            | bare
            | (self.cover.clashes[self.at] & (kinds.to_numpy() <= FEW_GROUPS))
        )

    @cached_property
    def hidden(self) -> int:
        return int((self.sealed | self.blocked).sum())

    @cached_property
    def as_stored(self) -> bool:
        """Whether the providers with no small count may be shown with the run's own figures."""
        if self.tally.many_kinds:
            return True
        # A best estimate leans hard on its own group and its own past, so there many hidden are no cover.
        if any(map(self._has_small_count, self.analysis.singles)):
            return False
        return self.hidden == 0 or (self.hidden >= MANY_HIDDEN and not self.analysis.within)

    def _has_small_count(self, period: Analysis) -> bool:
        sizes, events = period.cohort.sizes, period.cohort.sums(period.outcome.events).round()
        counts = [sizes, events, sizes - events] if self.tally.totalled else [sizes]
        return bool(self.rule.small(np.array(counts)).any())

    @cached_property
    def total_is_safe(self) -> bool:
        """The hidden events could be `threshold` more or fewer within their blocks, so it narrows none."""
        if not self.tally.events.any():
            return True
        if self.hidden == 0 or not self.cover.total:
            return self.cover.total
        if self.blocks is None:
            return self.cover.rate
        events = self.analysis.cohort.sums(self.analysis.outcome.events)
        room = np.abs(self.blocks - events)[:, ~self.sealed].sum(axis=1)
        return bool(self.as_stored and room.min() >= self.rule.threshold)

    @property
    def widths_are_safe(self) -> bool:
        """Overdispersion and the likeness of a patient's rows are pooled, so they carry the hidden counts."""
        outcome = self.analysis.outcome
        own = outcome.family.known_variance and outcome.patient is None
        return self.as_stored or own or not self.tally.totalled

    @cached_property
    def recounted(self) -> Recount:
        return recount(self.analysis, self.blocks, self.sealed)

    @cached_property
    def specialists(self) -> np.ndarray:
        found = self.results.table("specialties", outcome=self.analysis.outcome.name)
        if not self.results.sought_specialties:
            found = self.analysis.specialties
        return np.isin(self.analysis.cohort.providers, list(found["provider"]))

    @cached_property
    def scale(self) -> Scale:
        return Scale.of(self.analysis)

    def tables(self, estimates: pd.DataFrame, absent: int) -> dict[str, pd.DataFrame]:
        """`estimates` is the public table, and `absent` the number of providers that were not analysed."""
        own, views = estimates[estimates["outcome"] == self.analysis.outcome.name], []
        overall = self._overall()
        for analysis in self.analyses:
            no_estimate = own["status"][own["target"] == analysis.target.name].eq(WITHHELD).to_numpy(bool)
            view = overall if analysis is self.analysis else self._narrow(analysis, overall, no_estimate)
            views.append(self._tables(analysis.target.name, view, no_estimate, absent))
        tables = {name: pd.concat([view[name] for view in views], ignore_index=True) for name in views[0]}
        return tables | {"estimates": own if self.widths_are_safe else own.assign(lower=np.nan, upper=np.nan)}

    def _stored(self, target: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The run's own rows of providers, and its summary."""
        smoothed, ranks, equality = (
            self.results.main(name, self.analysis.outcome.name, target)
            for name in ("smoothed", "ranks", "equality")
        )
        judged = ranks[[*JUDGED, "withheld_code"]].astype("string")
        summary = equality[[*KEYS[:3], "p_value", "average", *SPREAD]].copy()
        return smoothed[[*KEYS, *NUMBERS, "extrapolated"]].join(judged), summary

    def _overall(self) -> _View:
        """On the whole cohort, with recounted figures for those that rest too plainly on a small count."""
        stored, summary = self._stored(SYSTEM)
        public, rows = stored.copy(), self.blocked | (not self.as_stored)
        # A recount knows only each provider's total, which would misplace a specialist.
        cases = {
            FEW_PATIENTS: self.cover.sizes[self.at],
            FOLLOWS: self.sealed,
            UNEVEN: rows & self.specialists,
        }
        if self.sealed.all():
            summary[["p_value", "average", *SPREAD]] = np.nan
        else:
            if rows.any():
                self._recount(public, stored, rows)
            if not self.as_stored:
                summary[["p_value", *SPREAD]] = self.recounted.equality[["p_value", *SPREAD]].to_numpy(float)
            if not self.total_is_safe:
                summary["average"] = self._rough_average()
        public.loc[self.sealed, NUMBERS + JUDGED] = np.nan
        public.loc[cases[UNEVEN], NUMBERS] = np.nan
        return _rounded(public, summary, np.select(list(cases.values()), list(cases), ""))

    def _recount(self, public: pd.DataFrame, stored: pd.DataFrame, rows: np.ndarray) -> None:
        public.loc[rows, NUMBERS + JUDGED] = self.recounted.best.loc[rows, NUMBERS + JUDGED]
        # A recount tests against the average. A test against a standard does not lean on other providers.
        if self.analysis.standard is not None:
            public[JUDGED] = stored[JUDGED]
            public.loc[self.blocked, JUDGED] = pd.NA
        elif self.analysis.inference.against == "group":
            public.loc[rows, JUDGED] = pd.NA
        # Nobody is given a stronger band or verdict in public than the run itself gave.
        for name in ("flag", "signal"):
            upheld = public[name].eq("") | public[name].eq(stored[name]) | stored[name].eq("alarm")
            public[name] = public[name].where(upheld.fillna(False))
        ordinary = public["verdict"].eq(NO_CLEAR_GAP) & stored["verdict"].ne(NOT_JUDGED)
        upheld = weaker(public["verdict"], stored["verdict"])
        public["verdict"] = upheld.mask(ordinary.fillna(False), NO_CLEAR_GAP)

    def _rough_average(self) -> float:
        """From counts that are public, or blurred by their blocks."""
        unknown = self.sealed | (self.cover.clashes[self.at] & (not self.cover.rest))
        if unknown.all():
            return np.nan
        alike = (unknown == self.sealed).all()
        found = self.recounted if alike else recount(self.analysis, self.blocks, unknown)
        return found.equality["average"].item()

    def _narrow(self, analysis: Analysis, overall: _View, no_estimate: np.ndarray) -> _View:
        """A target splits a provider's count in two, which no block covers, so its figure may be carried."""
        public, summary = self._stored(analysis.target.name)
        withheld = no_estimate | self.sealed | (not self.as_stored)
        if not self.as_stored:
            summary[["p_value", *SPREAD]] = np.nan
        answered = public["estimate"].notna().to_numpy()
        carrier, carried = self._carrier(analysis, public, summary), np.full((len(public), 3), np.nan)
        if carrier is None:
            summary["average"] = np.nan
        else:
            carried = carrier.carried(overall.public)
            if carrier.modelled or not (self.as_stored and self.total_is_safe):
                # The exact averages of all kinds of patient would add up to that of the whole cohort.
                summary["average"] = carrier.average(overall.summary["average"].item())
        cases: list[tuple[np.ndarray, Any]] = [
            (~withheld, ""),
            (overall.hidden != "", overall.hidden),
            (~answered, NO_RESULT),
            (np.full(len(public), carrier is None), FEW_OF_KIND),
            (self.specialists, UNEVEN),
            (np.isnan(carried[:, 0]), NO_RESULT),
        ]
        hidden = np.select([case for case, _ in cases], [code for _, code in cases], CARRIED)
        public.loc[withheld, NUMBERS + JUDGED] = np.nan
        public.loc[hidden == CARRIED, NUMBERS] = carried[hidden == CARRIED]
        return _rounded(public, summary, hidden)

    def _carrier(self, analysis: Analysis, stored: pd.DataFrame, summary: pd.DataFrame) -> Carrier | None:
        """None if no average of the target can be shown, since every carried figure would give it."""
        target, (everyone, whole) = analysis.target, self._stored(SYSTEM)
        averages = whole["average"].item(), summary["average"].item()
        # Among many kinds of patient, what the model expects of one kind gives no count.
        safe = target.name in self.cover.averages or (target.rows is None and self.tally.many_kinds)
        if target.rows is not None and np.isin(analysis.cohort.means(1.0 * target.rows), (0, 1)).all():
            # The total of a few whole providers would narrow their blocks, or those of the rest.
            safe &= self.hidden == 0
        if np.isnan(averages).any() or not (safe or self._model_knows(target)):
            return None
        known = averages if safe else None
        return Carrier.of(self.scale, analysis, (everyone, stored), known, coarse=not self.as_stored)

    def _model_knows(self, target: Target) -> bool:
        """Whether the target is many people, told from the rest by covariates alone."""
        where = self.results.brief.targets[target.name].where
        if not (
            where and self.tally.many_kinds and set(where) <= set(self.analysis.cohort.coded.covariates())
        ):
            return False
        people = self.tally.patients["person"].iloc[self.analysis.cohort.positions[target.rows]]
        return people.nunique() >= self.rule.threshold

    def _tables(
        self, target: str, view: _View, no_estimate: np.ndarray, absent: int
    ) -> dict[str, pd.DataFrame]:
        (stored, equality), public, summary = self._stored(target), view.public.copy(), view.summary
        carried = view.hidden == CARRIED
        withheld = (view.hidden != "") & ~carried
        approximate = self.blocked & ~withheld & (target == SYSTEM)
        has_band = public[["flag", "signal"]].fillna("").ne("").any(axis=1)
        public["direction"] = public["direction"].where(has_band, "").mask(public["direction"].isna())
        reasons = self._reasons(public, stored, view.hidden)
        # Format 2 stored no verdict, and a reader's follows from the band.
        public["verdict"] = public["verdict"].fillna(NOT_JUDGED).mask(stored["verdict"].isna())
        # Whoever has a public best estimate is placed by it, so that the account adds nothing about them.
        gaps = public["estimate"] - summary["average"].item()
        account = Account(
            self.analysis.outcome.better,
            withheld=(stored["estimate"] - equality["average"].item())[withheld],
            unjudged=gaps[reasons == UNDECIDED],
            unlisted=gaps[no_estimate & ~withheld & ~carried],
            approximate=int(approximate.sum()),
            carried=int(carried.sum()),
            absent=absent,
            rough_average=not self.total_is_safe and summary["average"].notna().item(),
        )
        sentences = reasons.map(lambda codes: in_words(codes, PUBLIC_REASONS.get(codes, ""))).astype("string")
        counts = {"providers": int(withheld.sum()), "approximate": account.approximate}
        unlike = public["extrapolated"].astype("boolean").mask(withheld)
        marks = {"approximate": approximate, "carried": carried, "extrapolated": unlike}
        return {
            "smoothed": public[KEYS + NUMBERS].assign(**marks),
            "ranks": public[KEYS + JUDGED].assign(withheld=sentences, withheld_code=reasons),
            "equality": summary,
            "withheld": summary[KEYS[:2]].assign(**counts, carried=account.carried, tilt=account.text()),
        }

    def _reasons(self, public: pd.DataFrame, stored: pd.DataFrame, hidden: np.ndarray) -> pd.Series:
        """The codes for why a provider has no verdict, lest it be taken for one that is as expected."""
        codes = stored["withheld_code"].fillna("")
        # A reason with no fixed sentence quotes the provider's own data.
        quotes_data = codes.map(lambda each: any(code not in SENTENCES for code in each.split()))
        reasons = codes.mask(quotes_data.astype(bool), PRIVATE)
        by_band = public[["flag", "signal"]].isna().any(axis=1) & stored["verdict"].isna()
        undecided = (by_band | (public["verdict"].isna() & stored["verdict"].notna())) & reasons.eq("")
        if self.analysis.standard is not None or self.analysis.inference.against == "group":
            undecided |= self.blocked
        elif self.blocked.any() and not self.sealed.all():
            # Whether a signal is doubted could itself tell the counts of a block apart.
            undecided |= self.recounted.best["verdict"].isna() & self.blocked
        has_band = public[["flag", "signal"]].fillna("").ne("").any(axis=1)
        leans = ~public["verdict"].fillna(NOT_JUDGED).isin([NOT_JUDGED, NO_CLEAR_GAP])
        shown = leans | (has_band & stored["verdict"].isna())
        reasons = reasons.mask(undecided, UNDECIDED).mask(hidden != "", pd.Series(hidden))
        return reasons.mask(shown & (hidden == ""), "").astype("string")


def _rounded(public: pd.DataFrame, summary: pd.DataFrame, hidden: np.ndarray) -> _View:
    summary = summary.assign(
        p_value=banded(summary["p_value"]),
        average=significant(summary["average"], 3),
        **{name: significant(summary[name]) for name in SPREAD},
    )
    return _View(public.assign(**public[NUMBERS].round(decimals_for(public))), summary, hidden)
