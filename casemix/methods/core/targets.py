"""The patients on whom every provider is judged, whether of this cohort or carried from an earlier one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core.cohort import Cohort
from casemix.methods.core.columns import MISSING, Column
from casemix.methods.core.output import Note
from casemix.methods.core.values import factorize, token

SYSTEM = "system"
# Published shares are rounded, so they may miss 1 by this much.
ROUNDING = 0.011
# Each kind of patient is a target with a fit of its own, which takes about a second.
MOST_KINDS = 200


@dataclass(frozen=True)
class Target:
    """`means` is (columns,), on the cohort's scale. `rows` marks the target's patients, if it has any.

    For one kind of patient, `exact` marks the columns on which all such patients have just the mean.
    If it is one of those that `each` makes, `each` is their common name and `levels` its value by column.
    """

    name: str
    means: np.ndarray
    rows: np.ndarray | None
    notes: tuple[Note, ...] = ()
    exact: np.ndarray | None = None
    each: str = ""
    levels: Mapping[str, str] = field(default_factory=dict)


def of_system(cohort: Cohort) -> Target:
    return Target(SYSTEM, np.zeros(cohort.x.shape[1]), np.ones(len(cohort.x), bool))


def of_rows(name: str, cohort: Cohort, rows: np.ndarray) -> Target:
    if not rows.any():
        raise InputError(f"Target {name!r} selects none of the analysed patients. Widen its condition.")
    return Target(name, cohort.x[rows].mean(axis=0), rows)


def of_each(name: str, cohort: Cohort, values: pd.DataFrame) -> list[Target]:
    """A target for every combination that some patient has. `values` is in the order of the cohort's rows."""
    codes, levels = zip(*(factorize(values[column]) for column in values), strict=True)
    combinations, of_patient = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    # A patient with a blank is of no kind.
    complete = np.flatnonzero((combinations >= 0).all(axis=1))
    columns = listing(list(values))
    if not len(complete):
        raise InputError(f"Target {name!r}: no analysed patient has a value for all of {columns}.")
    if len(complete) > MOST_KINDS:
        raise InputError(
            f"Target {name!r}: {columns} make {len(complete):,} combinations, and the limit is {MOST_KINDS}. "
            "List fewer columns in each, or ones with fewer values, such as bands of age in place of age."
        )
    found = []
    for number in complete:
        own = {column: levels[k][combinations[number, k]] for k, column in enumerate(values)}
        written = ", ".join(f"{column}={level}" for column, level in own.items())
        target = of_rows(f"{name}: {written}", cohort, of_patient.ravel() == number)
        found.append(replace(target, each=name, levels=own))
    return found


def of_provider(name: str, cohort: Cohort, provider: str) -> Target:
    known = list(cohort.providers)
    if provider not in known:
        raise InputError(
            f"Target {name!r}: {provider!r} is not an analysed provider.{suggest(provider, known)} "
            "One that is too small may have been excluded, or merged into a cluster."
        )
    return of_rows(name, cohort, cohort.spread(cohort.providers == provider))


def of_values(name: str, cohort: Cohort, values: Mapping[str, Any]) -> Target:
    """One patient's values. Covariates left out take the cohort's means."""
    wanted: dict[str, float] = {}
    for covariate, value in values.items():
        own, where = _own(name, cohort, covariate), f"Target {name!r}: {covariate}"
        if value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
            raise InputError(f"{where} has no value. Leave it out, and it takes the cohort's mean.")
        if own[0].level is None:
            wanted |= {c.name: _number(where, value) if c.level is None else 0.0 for c in own}
        else:
            wanted |= dict.fromkeys((c.name for c in own), 0.0) | {_level(where, own, value).name: 1.0}
    coded = cohort.coded
    if coded.formulas:
        # Averaged over the cohort's patients, each given these values.
        given = np.array([c.name in wanted for c in coded.columns], bool)
        x = np.where(given, _scaled(cohort, wanted), cohort.x)
        wanted |= {feature: float(formula(x).mean()) for feature, formula in coded.formulas.items()}
    exact = [all(source in values for source in c.sources or [c.covariate]) for c in coded.columns]
    return of_columns(name, cohort, wanted, (), np.array(exact, bool))


def of_means(name: str, cohort: Cohort, means: Mapping[str, Any]) -> Target:
    """A number's mean, or a category's share by level. Other levels divide the rest as in the cohort."""
    coded, wanted = cohort.coded, dict[str, float]()
    features = [c for c in coded.columns + coded.constant if c.sources]
    for key, value in means.items():
        where = f"Target {name!r}: {key}"
        if key in coded.formulas:
            wanted[key] = _number(where, value)
        elif (own := _own(name, cohort, key))[0].level is None:
            wanted[own[0].name] = _number(where, value)
        else:
            wanted |= _shares(where, own, value)
    unknown = [c.name for c in features if c.sd and c.name not in wanted and {*c.sources} & {*means}]
    if unknown:
        raise InputError(
            f"Target {name!r}: the covariates' means do not give those of the features made from them. "
            f"State these too, or remove them: {listing([repr(each) for each in unknown], 12)}."
        )
    return of_columns(name, cohort, wanted, ())


def null_case_table(cohort: Cohort, target: Target) -> pd.DataFrame:
    """For each column, how many providers' patients all share a value other than the target's (Table A5)."""
    return pd.DataFrame(
        {
            "column": pd.array(cohort.coded.names, "string"),
            "target_mean": cohort.coded.in_units(target.means),
            "providers": cohort.null_cases(target.means).sum(axis=0),
        }
    )


def kind_table(target: Target) -> pd.DataFrame:
    """What defines one of the targets that `each` makes."""
    return pd.DataFrame({"each": target.each, "column": list(target.levels), "level": target.levels.values()})


def _own(name: str, cohort: Cohort, covariate: str) -> list[Column]:
    covariates = cohort.coded.covariates()
    if covariate not in covariates:
        raise InputError(
            f"Target {name!r}: {covariate!r} is not a covariate.{suggest(covariate, covariates)}"
        )
    return covariates[covariate]


def _number(where: str, value: Any) -> float:
    if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
        raise InputError(f"{where} must be a number, not {value!r}.")
    return float(value)


def _level(where: str, own: Sequence[Column], value: Any) -> Column:
    found = [c for c in own if c.level == value] or [c for c in own if token(c.level) == token(value)]
    if len(found) != 1:
        levels = listing([c.level for c in own], 12)
        raise InputError(f"{where} has no level {value!r} among analysed patients. It has {levels}.")
    return found[0]


def _shares(where: str, own: Sequence[Column], given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'{where} is categorical, so give a share by level, such as "{own[0].level}" = 0.5.')
    shares = {_level(where, own, key).name: _number(f"{where}.{key}", each) for key, each in given.items()}
    total, others = sum(shares.values()), [c for c in own if c.name not in shares]
    if len(shares) < len(given):
        raise InputError(f"{where} names one level twice. Remove one.")
    if min(shares.values()) < 0 or total > 1 + ROUNDING or (not others and total < 1 - ROUNDING):
        raise InputError(f"{where} has shares that sum to {total:g}. Each is from 0 to 1, and all sum to 1.")
    if not others or total > 1:
        return {c.name: shares.get(c.name, 0.0) / total for c in own}
    return shares | {c.name: (1 - total) * c.mean / sum(c.mean for c in others) for c in others}


def _scaled(cohort: Cohort, wanted: Mapping[str, float]) -> np.ndarray:
    return np.array([(wanted.get(c.name, c.mean) - c.mean) / c.sd for c in cohort.coded.columns])


def of_columns(
    name: str,
    cohort: Cohort,
    wanted: Mapping[str, float],
    notes: Sequence[Note],
    exact: np.ndarray | None = None,
) -> Target:
    """From means in units, by column name. Columns that `wanted` leaves out take the cohort's means."""
    coded, means, notes = cohort.coded, _scaled(cohort, wanted), list(notes)
    for column in coded.constant:
        if not np.isclose(wanted.get(column.name, column.mean), column.mean, rtol=1e-9, atol=1e-12):
            raise InputError(
                f"Target {name!r}: {column.name} never varies in the cohort, "
                "so the data say nothing about another value."
            )
    omitted = [key for key, own in coded.covariates().items() if own[0].name not in wanted]
    if omitted:
        notes.append(Note(f"Target {name} takes the cohort's means for {listing(omitted, 20)}."))
    beyond = (means < cohort.x.min(axis=0) - 1e-9) | (means > cohort.x.max(axis=0) + 1e-9)
    if beyond.any():
        columns = listing([*np.array(coded.names)[beyond]])
        text = (
            f"Target {name} lies beyond every analysed patient in {columns}. "
            "Any estimate for it is pure extrapolation: check the value and its units."
        )
        notes.append(Note(text, warning=True))
    return Target(name, means, None, tuple(notes), exact)


# An earlier target is no longer the same one if more than this share of it has a level that has gone.
MOST_LOST = 0.1


def of_earlier(name: str, cohort: Cohort, means: Mapping[str, float]) -> Target:
    """Another cohort's target, as `in_units` gave it. Levels may have come or gone since."""
    coded, wanted, notes = cohort.coded, dict[str, float](), []
    unused = {key: mean for key, mean in means.items() if key not in coded.formulas}
    changed = set()
    covariates = coded.covariates()
    owners = {key: _owner(key, covariates) for key in unused}
    for covariate, own in covariates.items():
        then = {key: unused.pop(key) for key, owner in owners.items() if owner == covariate}
        if not then:
            text = f"Target {name} was set without {covariate}, so it is not quite the earlier one."
            notes.append(Note(text, warning=True))
            changed.add(covariate)
        elif (covariate in then) != (own[0].level is None):
            raise InputError(
                f"Target {name!r}: {covariate} is numeric in only one of the two runs. Make them agree."
            )
        elif own[0].level is None:
            wanted |= {c.name: then.get(c.name, 0.0) for c in own}
            if then.get(f"{covariate}={MISSING}", 0) > 1e-9 and len(own) == 1:
                notes.append(Note(f"Target {name} had patients with {covariate} missing, and none has now."))
        else:
            kept, found = _carried_levels(name, own, then)
            wanted, notes = wanted | kept, notes + found
            changed |= {covariate} if any(note.warning for note in found) else set()
    features = [c for c in coded.columns + coded.constant if c.sources and (c.sd or c.name in means)]
    lost = [c.name for c in features if c.name not in means or not c.portable or {*c.sources} & changed]
    if lost:
        raise InputError(
            f"Target {name!r}: the earlier run does not give the means of {listing(lost)}. "
            "Components, products with a number, and cut points or knots at quantiles all change with the "
            "cohort. List the same cut points and knots in both runs, and remove the other features."
        )
    if unused:
        notes.append(
            Note(f"Target {name} also fixed {listing(list(unused))}, for which this study does not adjust.")
        )
    return of_columns(name, cohort, wanted | {c.name: means[c.name] for c in features}, notes)


def in_units(cohort: Cohort, target: Target) -> dict[str, float]:
    """Each column's mean in the covariate's own units, by name, with the columns that never vary."""
    coded = cohort.coded
    # Rounding in and out of the cohort's scale would leave a share of 0 at 1e-17.
    means = [
        mean if c.level is None else round(mean, 14) + 0.0
        for c, mean in zip(coded.columns, coded.in_units(target.means).tolist(), strict=True)
    ]
    return dict(zip(coded.names, means, strict=True)) | {c.name: c.mean for c in coded.constant}


def _owner(column: str, covariates: Iterable[str]) -> str | None:
    """The covariate whose own column has this name; the longest, as one's name may begin with another's."""
    found = [each for each in covariates if column == each or column.startswith(f"{each}=")]
    return max(found, key=len, default=None)


def _carried_levels(
    name: str, own: Sequence[Column], then: Mapping[str, float]
) -> tuple[dict[str, float], list[Note]]:
    covariate, shares = own[0].covariate, {c.name: then.get(c.name, 0.0) for c in own}
    left, notes = sum(shares.values()), []
    if 1 - left > 1e-9:
        gone = listing(
            [key for key, share in then.items() if share and key not in shares and " × " not in key]
        )
        if 1 - left > MOST_LOST:
            raise InputError(
                f"Target {name!r}: over {MOST_LOST:.0%} of it has {gone}, which no analysed patient has now. "
                f"If {covariate} was recoded, use the earlier codes."
            )
        text = (
            f"No analysed patient now has {gone}, so target {name} spreads that share over the other levels."
        )
        notes.append(Note(text, warning=True))
    new = [c.name for c in own if c.name not in then]
    if new:
        notes.append(
            Note(f"Target {name} has no patients with {listing(new)}, which the earlier run lacked.")
        )
    return {key: share / left for key, share in shares.items()}, notes
