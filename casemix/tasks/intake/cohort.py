"""For each outcome, put every patient in `cohort` or in `exclusions`, and cluster small providers."""

import numpy as np
import pandas as pd

from casemix.common.conditions import describe
from casemix.common.errors import InputError, count, listing
from casemix.methods.clustering.clusters import find_clusters
from casemix.methods.core import Note
from casemix.methods.core.cohort import LAST_STEPS, NO_OUTCOME, OTHER_PERIOD, cohort_flow, exclusion_reasons
from casemix.methods.core.matching import unmatched_codes
from casemix.methods.core.outcome import require_variation
from casemix.methods.core.values import natural
from casemix.study.periods import Span
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake import attribution, eligibility
from casemix.tasks.intake.eligibility import EPISODE_STEPS
from casemix.tasks.stored_patients import OUTCOME, all_patients, applies_to, user_columns

STEPS = (*eligibility.REASONS, *attribution.REASONS, eligibility.EARLY_EVENT, *EPISODE_STEPS, *LAST_STEPS)
CLUSTERED, UNANALYSED = "providers clustered", "outcome not analysed"


def select(context: Context) -> None:
    study, patients = context.study, all_patients(context)
    span, numbers = _periods(context, patients)
    errors = []
    for name, outcome in study.outcomes.items():
        values, rows = user_columns(patients), applies_to(study, name, patients)
        context.note(unmatched_codes(values, outcome.where, f"outcomes.{name}.where"), name)
        own = patients if rows.all() else patients[rows].reset_index(drop=True)
        try:
            if own.empty:
                raise InputError(f"Outcome {name!r} applies to nobody. Check that {describe(outcome.where)}.")
            _select(context, name, own, span, numbers[rows])
        except InputError as error:
            errors.append(error)
            _set_aside(context, name, own, error)
    if len(errors) == len(study.outcomes):
        raise errors[0]


def _set_aside(context: Context, name: str, patients: pd.DataFrame, error: InputError) -> None:
    """An outcome that cannot be analysed says why, and the others run."""
    known = patients[OUTCOME + name][patients["reason"].isna()].dropna()
    constant = float(known.iloc[0]) if known.nunique() == 1 else np.nan
    row = {"outcome": name, "reason": str(error), "constant": constant}
    context.database.append("unanalysed", pd.DataFrame([row]))
    left_out = patients[["row", "patient", "provider"]].assign(reason=UNANALYSED)
    context.database.append("exclusions", left_out, {"outcome": name})
    context.note([Note(f"{error} The other outcomes are not affected.", warning=True)])


def _select(
    context: Context, name: str, patients: pd.DataFrame, span: Span | None, numbers: np.ndarray
) -> None:
    """`patients` are those whom the outcome applies to, and `numbers` their periods."""
    study, database, small = context.study, context.database, context.study.small_providers_of(name)
    earlier = np.zeros(len(patients), bool) if span is None else numbers < span.window.start
    provider, reason = (patients.get(f"{each}.{name}", patients[each]) for each in ("provider", "reason"))
    early = eligibility.ended_by_the_landmark(study, name, user_columns(patients))
    reason = reason.mask(reason.isna() & early, eligibility.EARLY_EVENT)
    keys, eligible = patients[["row", "patient"]].assign(provider=provider), reason.isna().to_numpy()
    reason = reason.astype("string").mask(earlier, OTHER_PERIOD)
    linked = reason.isna().to_numpy()
    y = patients[OUTCOME + name].to_numpy(float, na_value=np.nan)
    if np.isnan(y[linked]).all():
        column = study.outcomes[name].column
        cause = f"Column {column!r} is empty for them." if column else "Check its definition."
        raise InputError(f"Outcome {name!r} is missing for every eligible patient. {cause}")
    reasons = reason.to_numpy(object, copy=True)
    if study.has_providers:
        smallest = small.min_patients if small.action == "exclude" else 0
        provider = provider[linked].rename((study.stays or study.patients).provider)
        reasons[linked] = exclusion_reasons(provider, y[linked], smallest, name)
    else:
        reasons[linked] = np.where(np.isnan(y[linked]), NO_OUTCOME, "")
    kept = reasons == ""
    require_variation(y[kept], name)
    cohort, flow = keys[kept], cohort_flow(keys["provider"], reasons, STEPS)
    pooled = pd.Series(dtype="string")
    if study.characteristics:
        sizes = cohort["provider"].value_counts()
        sizes = sizes[sorted(sizes.index, key=natural)]
        described = _described(context, name, sizes.index)
        if small.action == "cluster":
            pooled = _cluster(context, name, described, sizes)
            cohort = cohort.assign(provider=cohort["provider"].map(pooled))
            if pooled.duplicated().any():
                flow.loc[len(flow)] = [CLUSTERED, 0, len(cohort), pooled.nunique()]
    database.append("cohort", cohort, {"outcome": name})
    database.append("exclusions", keys.assign(reason=reasons)[~kept], {"outcome": name})
    database.append("cohort_flow", flow, {"outcome": name})
    if span is not None and span.periods.several:
        # Earlier patients follow their provider into today's clusters.
        rows = keys.assign(
            provider=keys["provider"].map(pooled).astype("string").fillna(keys["provider"]), time=numbers
        )
        database.append("period_cohort", rows[eligible], {"outcome": name})


def _periods(context: Context, patients: pd.DataFrame) -> tuple[Span | None, np.ndarray]:
    """The run's periods, which are stored, and each row's number among all periods."""
    study, numbers = context.study, np.full(len(patients), np.nan)
    if not (context.period or study.periods):
        return None, numbers
    dates = np.full(len(patients), np.datetime64("NaT"), "datetime64[D]")
    if study.stays:
        dates = context.database.column("episodes", "admitted").to_numpy()
    elif study.period_column:
        dates = user_columns(patients)[study.period_column].to_numpy()
    calendar, span = study.calendar, study.calendar.span(context.period, dates)
    numbers, labels = calendar.numbers(dates), [calendar.label(number) for number in span.numbers]
    table = {
        "period": labels,
        "time": np.array(span.numbers, float),
        "in_window": np.isin(span.numbers, span.window),
    }
    context.database.append("periods", pd.DataFrame(table))
    if context.period is None:
        text = f"The latest period is taken to be {labels[-1]}. To choose another, give --period."
        context.note([Note(text)])
    empty = [label for label, number in zip(labels, span.numbers, strict=True) if number not in numbers]
    if empty and calendar.several:
        if not np.isin(numbers, span.window).any():
            raise InputError(f"No patient is in the window. {span.advice(dates, 'the dates run')}")
        context.note([Note(f"There are no patients in {listing(empty, 12)}.", warning=True)])
    return span, numbers


def _described(context: Context, outcome: str, providers: pd.Index) -> pd.DataFrame:
    listed = user_columns(context.database.read("providers").set_index("provider"))
    unlisted = providers.difference(listed.index, sort=False)
    if len(unlisted) == len(providers):
        raise InputError(
            f"None of the patients' providers ({listing(list(providers), 3)}) is in the providers file "
            f"({listing(list(listed.index), 3)}). Check providers.id."
        )
    if len(unlisted):
        text = (
            f"The providers file lacks {count(len(unlisted), 'provider')}, whose characteristics are missing."
        )
        context.note([Note(text, warning=True)], outcome)
    return listed.reindex(providers)


def _cluster(context: Context, outcome: str, described: pd.DataFrame, sizes: pd.Series) -> pd.Series:
    small, listed = context.study.small_providers_of(outcome), context.study.providers
    everyone = context.database.connection.sql("SELECT DISTINCT provider FROM patients").df()
    labels, notes = find_clusters(
        described,
        sizes.to_numpy(),
        numeric=listed.numeric if listed else (),
        categorical=listed.categorical if listed else (),
        taken=everyone["provider"].dropna(),
        **small.model_dump(exclude={"action"}),
    )
    if labels.nunique() == 1 and len(labels) > 1:
        raise InputError(
            f"For outcome {outcome!r}, all providers fall in one cluster, so there is nothing to compare. "
            "Lower small_providers.min_patients."
        )
    context.note(notes, outcome)
    members = pd.DataFrame({"provider": labels.array, "member": sizes.index, "patients": sizes.to_numpy()})
    members = members[members["provider"].duplicated(keep=False)]
    order = sorted(members.index, key=lambda k: natural(members["provider"][k]))
    context.database.append("clusters", members.loc[order], {"outcome": outcome})
    return labels


STAGE = Stage("cohort", "Select the cohort", select)
