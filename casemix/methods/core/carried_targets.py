"""Apply an earlier cohort's target to this one, so that years can be compared."""

from collections.abc import Iterable, Mapping, Sequence

from casemix.errors import InputError, listing
from casemix.methods.core.cohort import Cohort
from casemix.methods.core.columns import MISSING, Column
from casemix.methods.core.notes import Note
from casemix.methods.core.targets import Target, of_columns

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
    if lost := [c.name for c in features if c.name not in means or not c.portable or {*c.sources} & changed]:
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
    if new := [c.name for c in own if c.name not in then]:
        notes.append(
            Note(f"Target {name} has no patients with {listing(new)}, which the earlier run lacked.")
        )
    return {key: share / left for key, share in shares.items()}, notes
