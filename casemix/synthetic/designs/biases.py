"""Equal providers that differ only in the timing of visits, in missing outcomes or in enrolment.

Cohorts are selected here on arrays, as a run's files would take over ten times as long. The checks and the
flags are a run's own, and a test confirms that files give the same.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from casemix.methods.biases.doubts import BiasChecks
from casemix.methods.biases.immortal_time import Hazard, Spells, pushed_sides, timing
from casemix.methods.biases.patients import PatientsRead
from casemix.methods.core import Outcome, targets
from casemix.methods.core.cohort import NO_OUTCOME, assemble
from casemix.methods.core.families.binary import BINARY
from casemix.methods.standardize.analysis import Analysis
from casemix.synthetic.designs.plan import Plan
from casemix.tasks.intake.attribution import NO_CLAIMS
from casemix.tasks.intake.eligibility import EARLY_DEATH, ENROLMENT_GAP

FIRST_VISIT, TRANSFERS, MISSINGNESS, ENROLMENT = "first_visit", "transfers", "missingness", "enrolment"
FAULTS = {
    **{name: (name,) for name in (FIRST_VISIT, TRANSFERS, MISSINGNESS, ENROLMENT)},
    "together": (FIRST_VISIT, MISSINGNESS, ENROLMENT),
    "none": (),
}
STEPS = (EARLY_DEATH, ENROLMENT_GAP, NO_CLAIMS, NO_OUTCOME)
WINDOW, HORIZON, MOVE_AFTER = 180, 365, 90
# The last provider never has a fault, and may be given worse care.
NAMES, MOST_AFFECTED = np.array([f"P{k + 1}" for k in range(20)]), 4
HAZARD_RATIOS = {"equal": 1.0, "one_worse": 1.5}
TITLES = {
    "equal": "20 equal providers: the share of data sets with any flag, and with the fault's warning",
    "one_worse": "One provider's hazard is 1.5 times the others': the share of data sets that flag it",
}


@dataclass(frozen=True)
class FlawedRegistry:
    """Arrays are (patients,), and days count from diagnosis.

    first, later  the provider seen first, on day `seen`, and the one seen 90 days on by those who live
    hidden        the outcome is not reported
    lapses        enrolment ends at death
    latecomer     enrolment begins late, whatever the patient's health
    """

    faults: Collection[str]
    age: np.ndarray
    death: np.ndarray
    first: np.ndarray
    later: np.ndarray
    seen: np.ndarray
    hidden: np.ndarray
    lapses: np.ndarray
    latecomer: np.ndarray

    @classmethod
    def drawn(cls, rng: np.random.Generator, faults: Collection[str], hazard_ratio: float = 1.0) -> Self:
        """Each fault is at one to four providers, and anything from slight to gross."""
        first = np.repeat(np.arange(len(NAMES)), rng.integers(100, 400, len(NAMES)))
        n, last = len(first), len(NAMES) - 1
        age = (rng.normal(70, 2, len(NAMES))[first] + rng.normal(0, 9, n)).round()
        risk = np.exp(0.04 * (age - 70)) * np.where(first == last, hazard_ratio, 1)
        # As after most diagnoses, the hazard falls with time. Half die within the year.
        death = (HORIZON * (rng.exponential(size=n) / (0.7 * risk)) ** 1.25).clip(max=5000).astype(int)

        def strength(fault: str) -> np.ndarray:
            affected = rng.choice(last, rng.integers(1, MOST_AFFECTED + 1), replace=False)
            return np.isin(first, affected) * rng.uniform(0.1, 1) * (fault in faults)

        seen = rng.integers(0, 21, n) + (150 * strength(FIRST_VISIT)).astype(int)
        later = np.where(rng.random(n) < 0.8 * strength(TRANSFERS), rng.integers(last, size=n), first)
        hidden = rng.random(n) < 0.02 + 0.6 * strength(MISSINGNESS) * (death <= HORIZON)
        lapses, latecomer = rng.random(n) < strength(ENROLMENT), rng.random(n) < 0.03
        return cls(faults, age, death, first, later, seen, hidden, lapses, latecomer)

    @property
    def attributed(self) -> bool:
        """Whether claims decide the provider. Otherwise the registry names it."""
        return not self.faults or bool({FIRST_VISIT, TRANSFERS} & {*self.faults})

    @property
    def moved(self) -> np.ndarray:
        return (self.later != self.first) & (self.death >= self.seen + MOVE_AFTER)

    def patients(self, remedied: bool) -> PatientsRead:
        """The remedies are those that the warnings name: a landmark, the missing outcomes, `death_date`."""
        undated = ENROLMENT in self.faults and not remedied
        y = np.where(self.hidden & (not remedied), np.nan, self.death <= HORIZON)
        fails = [
            (self.death <= WINDOW) & remedied & self.attributed,
            self.latecomer | (self.lapses & (self.death < WINDOW) & undated),
            (self.death < self.seen) & self.attributed,
            np.isnan(y),
        ]
        reasons = np.select(fails, STEPS, "").astype(object)
        provider = pd.Series(NAMES[np.where(self.moved, self.later, self.first)])
        provider = provider.mask((fails[0] | (fails[1] & (not undated)) | fails[2]) & self.attributed)
        outcome = Outcome(y, BINARY, "result", "lower")
        return PatientsRead(pd.DataFrame({"age": self.age}), provider, reasons, outcome, ["age"], [], 0)

    def timing(self, patients: PatientsRead) -> pd.DataFrame:
        kept, moved = patients.analysed, self.moved
        linked = kept | (patients.reasons == NO_OUTCOME)
        leaving, day = linked & moved, self.seen + MOVE_AFTER * moved
        spells = Spells(
            np.r_[np.where(moved, self.later, self.first)[kept], self.first[leaving]],
            np.r_[day[kept], self.seen[leaving]],
            np.r_[np.full(kept.sum(), np.nan), day[leaving]],
            np.full(kept.sum() + leaving.sum(), WINDOW),
        )
        hazard = Hazard.of(self.seen[linked], self.death[linked], np.ones(linked.sum(), bool))
        return timing(spells, None if ENROLMENT in self.faults else hazard, len(NAMES)).assign(provider=NAMES)


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(providers=list(HAZARD_RATIOS), fault=list(FAULTS))
    plan.progress.expect(len(cells))
    for providers, title in TITLES.items():
        usual = 200 if providers == "equal" else 40
        rows = [
            {"fault": cell["fault"], **pd.DataFrame(plan.repeat(_once, cell, usual)).astype(float).mean()}
            for cell in cells
            if cell["providers"] == providers
        ]
        if rows:
            yield title, pd.DataFrame(rows)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    """`unguarded` is the test with no flag withheld and every provider in the average."""
    registry = FlawedRegistry.drawn(rng, FAULTS[cell["fault"]], HAZARD_RATIOS[cell["providers"]])
    unguarded, guarded, warnings = judged(registry, remedied=False)
    _, remedied, left = judged(registry, remedied=True)
    flags = {"unguarded": unguarded, "as_run": guarded, "remedied": remedied}
    if cell["providers"] != "equal":
        return {name: each[NAMES[-1]] == "worse" for name, each in flags.items()}
    found: dict[str, float] = {name: bool((each != "").any()) for name, each in flags.items()}
    wanted = {FIRST_VISIT if fault == TRANSFERS else fault for fault in registry.faults}
    warned = bool(warnings & wanted if wanted else warnings)
    return found | {
        "warned": warned,
        "warned_if_flag": warned if found["unguarded"] else np.nan,
        "warned_remedied": bool(left),
    }


def judged(registry: FlawedRegistry, remedied: bool) -> tuple[pd.Series, pd.Series, set[str]]:
    """The flags without and with the doubts, and the faults that are warned of."""
    patients, at_landmark, pushed = registry.patients(remedied), None, None
    steps = patients.check_exclusions(STEPS, advice={EARLY_DEATH: None}).tables["excluded_outcomes"]
    table = registry.timing(patients) if registry.attributed and not remedied else None
    matters = table is not None and table["matters"].any()
    if matters:
        if ENROLMENT in registry.faults:
            pushed = pushed_sides(table, steps[steps["step"] == NO_CLAIMS])
        else:
            at_landmark = Outcome(np.where(registry.death <= WINDOW, np.nan, patients.outcome.y), BINARY)
    kept = np.flatnonzero(patients.analysed)
    outcome = patients.outcome.take(kept)
    cohort = assemble(patients.values.iloc[kept], patients.provider.iloc[kept], ["age"], [], outcome.y)
    plain = Analysis(cohort, outcome.take(cohort.positions), targets.of_system(cohort))
    lapsing = steps["differs"][steps["step"] == ENROLMENT_GAP].any()
    bias_checks = BiasChecks(patients, None, at_landmark, pushed, ENROLMENT_GAP if lapsing else None)
    guarded = plain.varied(bias_checks=bias_checks)
    guarded.given(plain_tests=plain.plain_tests)
    about_flags = [note for note in guarded.withheld_for_bias.notes if note.code != "upcoding"]
    warned = {
        FIRST_VISIT: matters,
        MISSINGNESS: patients.check_completeness().notes or about_flags,
        ENROLMENT: lapsing,
    }
    first, second = (each.flags.set_index("provider")["flag"] for each in (plain, guarded))
    return first, second, {fault for fault, found in warned.items() if found}
