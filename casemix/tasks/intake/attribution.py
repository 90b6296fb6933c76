"""Give each eligible patient a provider, from the lines of their claims."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.common.conditions import Where, columns_like
from casemix.common.errors import InputError, count
from casemix.methods.core import Note
from casemix.methods.core.matching import matches
from casemix.readers.request import VALUE
from casemix.store.database import quoted, registered, sql_file
from casemix.study.cohort import RULES
from casemix.study.sources import Claims
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input, InputColumn
from casemix.tasks.intake.dates import note_visits_outside_life
from casemix.tasks.intake.eligibility import ENROLMENT_GAP, link
from casemix.tasks.intake.inputs import LookUps, stored_input


@dataclass(frozen=True)
class ClaimLines:
    """`table` holds lines as text, with a column for each name in [claims], and `given` says what it means.

    Of the `read` lines, it lacks those that fail a condition on several columns; `where` has the others.
    """

    table: str
    given: Input
    where: Where
    read: int


def claim_lines(context: Context) -> ClaimLines:
    settings, given = context.study.claims, stored_input(context, "claims")
    assert settings is not None and settings.provider is not None
    single = [name for name in (settings.patient, settings.provider, settings.date, settings.cost) if name]
    names = list(dict.fromkeys([*single, *settings.where]))
    groups = {name: _by_number(name, given) for name in names if name in given.members}
    if not groups:
        return ClaimLines("input_claims", given, settings.where, given.size)
    leader = next((name for name in single if name in groups), None)
    numbers = list(groups[leader]) if leader else [""]
    in_lines = {name: each for name, each in groups.items() if leader and set(each) == set(numbers)}
    for name in (name for name in single if name in groups and name not in in_lines):
        raise InputError(
            f"In {given.name}, the columns {name} are not numbered as {leader} are. Check [claims]."
        )
    if settings.cost and leader and settings.cost not in in_lines:
        raise InputError(
            f"claims.cost is one amount for a whole claim, but {leader} makes several lines of each. "
            'Name the amounts of the lines, as in cost = "AMOUNT_*".'
        )
    anywhere = {name: settings.where[name] for name in groups if name not in in_lines}
    if leader:
        context.note([Note(f"Each numbered group of {', '.join(in_lines)} was read as a claim line.")])
        context.note(
            Note(
                f"{name} is not numbered as {leader} is, so any of its columns counts for every line.",
                None,
                True,
            )
            for name in anywhere
        )
    kept = [name for name in names if name not in anywhere]
    lines = [{name: in_lines[name][k] if name in in_lines else name for name in kept} for k in numbers]
    # Amounts are often written as 0 on lines that are not used.
    telling = [name for name in in_lines if name != settings.cost] or list(in_lines)
    read = _unfold(context, given, lines, telling, anywhere)
    columns = given.columns | {name: _pooled(name, given) for name in in_lines}
    where = {name: each for name, each in settings.where.items() if name not in anywhere}
    return ClaimLines("temp.unfolded_claims", replace(given, columns=columns), where, read)


def _by_number(name: str, given: Input) -> dict[str, str]:
    return {
        part.strip().lstrip("0"): column for column, part in columns_like(name, given.members[name]).items()
    }


def _unfold(
    context: Context, given: Input, lines: list[dict[str, str]], telling: list[str], anywhere: Where
) -> int:
    """Make the table of lines, and count them. A line is there if a `telling` column has a value."""
    connection, look_ups = context.database.connection, LookUps(given)

    def filled(column: str) -> str:
        return look_ups.value(column, np.ones(len(given.columns[column].raw), bool), "false")

    used = [" OR ".join(filled(line[name]) for name in telling) or "true" for line in lines]
    unfolded = {name: ", ".join(f"given.{quoted(VALUE + line[name])}" for line in lines) for name in lines[0]}
    select = ", ".join(f"unnest([{columns}]) AS {quoted(VALUE + name)}" for name, columns in unfolded.items())
    met = look_ups.meets_all(anywhere)
    with look_ups.joined(connection) as origin:
        connection.execute(
            f"CREATE OR REPLACE TEMP TABLE unfolded_claims AS FROM (SELECT {select}, {met} AS met, "
            f"unnest([{', '.join(used)}]) AS used FROM {origin}) WHERE used"
        )
    read = connection.execute("SELECT count(*) FROM unfolded_claims").fetchall()[0][0]
    connection.execute("DELETE FROM unfolded_claims WHERE NOT met")
    return read


def _pooled(name: str, given: Input) -> InputColumn:
    """The distinct texts of all the columns that this name stands for."""
    columns = [given.columns[each] for each in given.members[name]]
    parts = {
        part: pd.concat([getattr(column, part) for column in columns], ignore_index=True).rename(name)
        for part in ("raw", "text", "unread", "unknown")
    }
    every = replace(columns[0], **parts, stated=None)
    return every.take(np.flatnonzero(~every.raw.duplicated()))


NO_CLAIMS = "no claims"
NO_VISIT = "no qualifying visit"
NO_MAJORITY = "no provider has a majority of visits"
REASONS = (NO_CLAIMS, NO_VISIT, NO_MAJORITY)

# As visits.sql numbers them.
FAULTS = {1: "not for an eligible patient", 2: "no provider or no date", 3: "outside the window"}
FEWEST_LOST = 5


def attribute(context: Context, patients: Input, reasons: np.ndarray) -> pd.DataFrame:
    """The attributed patients' evidence, by position. Fills in `reasons` for the others."""
    study, connection = context.study, context.database.connection
    assert study.claims is not None
    lines = claim_lines(context)
    claims, eligible = lines.given, reasons == ""
    owners, found = link(context, claims, claims.columns[study.claims.patient], eligible)
    if study.enrolment and study.enrolment.window_days[1] > 0 and not study.patients.death_date:
        _store_unenrolled(context, patients, lines, np.where((reasons == ENROLMENT_GAP)[owners], owners, -1))
    owners = np.where(eligible[owners], owners, -1)
    names = _find_visits(context, study.claims, patients, lines, owners)
    _count_lines(context, study.claims, lines.read)
    note_visits_outside_life(context, patients)
    seen = connection.execute(sql_file("attribution"), {"rule": study.attribution.rule}).df()
    if any(study.attribution.immortal_time(outcome.after) for outcome in study.outcomes.values()):
        _store_spells(context, patients, names)
    connection.execute("DROP TABLE temp.visits")
    seen = seen.set_index("position").sort_index()
    _compare_rules(context, seen, [rule for rule in RULES if study.claims.cost or rule != "highest_cost"])
    won = seen[seen["provider"].notna()]
    if won.empty:
        raise InputError('No patient has a majority of visits with one provider. Try rule = "plurality".')
    reasons[eligible] = np.where(found[eligible], NO_VISIT, NO_CLAIMS)
    reasons[seen.index] = np.where(seen["provider"].isna(), NO_MAJORITY, "")
    context.note(
        _beyond_the_claims(context, patients, claims, eligible, np.isin(reasons, (NO_CLAIMS, NO_VISIT)))
    )
    evidence = won.drop(columns=[f"by_{rule}" for rule in RULES] + ([] if study.claims.cost else ["cost"]))
    evidence["provider"] = names.take(won["provider"].to_numpy(int))
    for day in ("first_visit", "last_visit"):
        evidence[day] = won[day].to_numpy("int64").astype("datetime64[D]")
    return evidence.astype(dict.fromkeys(("visits", "all_visits", "providers_seen"), "int64"))


def _beyond_the_claims(
    context: Context, patients: Input, claims: Input, eligible: np.ndarray, lost: np.ndarray
) -> Iterator[Note]:
    """Patients whose window reaches outside the dates of the claims can look as if they saw nobody."""
    study = context.study
    assert study.claims is not None
    index, days = (
        patients.columns[study.patients.index_date or ""].typed,
        claims.columns[study.claims.date].typed,
    )
    first, last = (pd.Timedelta(days=each) for each in study.attribution.counted_days)
    earliest, latest = days.min() - first, days.max() - last
    early, late = eligible & (index < earliest).to_numpy(), eligible & (index > latest).to_numpy()
    inside = eligible & ~early & ~late
    usual = lost[inside].mean() if inside.any() else 0
    for cut, edge, which, key, safe in (
        (early, f"begin on {days.min():%Y-%m-%d}, after some windows open", "first", "since", earliest),
        (late, f"end on {days.max():%Y-%m-%d}, before some windows close", "last", "until", latest),
    ):
        chance = usual * cut.sum()
        if lost[cut].sum() >= chance + max(FEWEST_LOST, 3 * np.sqrt(chance)):
            text = (
                f"The claims {edge}, so patients are lost for having no visit. The {which} index date "
                f"that is safe is {safe:%Y-%m-%d}. Extend the claims, or put "
                f"{index.name} = {{ {key} = {safe:%Y-%m-%d} }} in [eligibility.where]."
            )
            yield Note(text, int(lost[cut].sum()), warning=True)


def _day_numbers(dates: pd.Series) -> np.ndarray:
    return dates.to_numpy("datetime64[D]").astype(np.int32)


def _find_visits(
    context: Context, settings: Claims, patients: Input, lines: ClaimLines, owners: np.ndarray
) -> pd.Index:
    """Make the temporary table `visits`, and return the provider ids that its numbers stand for."""
    study, connection, columns = context.study, context.database.connection, lines.given.columns
    assert settings.provider is not None
    ids, providers, dates = (columns[name] for name in (settings.patient, settings.provider, settings.date))
    index_days = _day_numbers(patients.columns[study.patients.index_date or ""].typed)
    codes, names = pd.factorize(providers.text, sort=True)
    patient_of = {
        "patient_text": ids.raw,
        "position": owners.astype(np.int32),
        "index_day": index_days[owners],
    }
    provider_of = {"provider_text": providers.raw, "provider": codes.astype(np.int32)}
    look_ups = {
        "patient_of": pd.DataFrame(patient_of)[owners >= 0],
        "provider_of": pd.DataFrame(provider_of)[codes >= 0],
        "day_of": pd.DataFrame({"day_text": dates.raw, "day": _day_numbers(dates.typed)})[dates.text.notna()],
    }
    # Conditions are decided for each distinct text, so SQL only ever looks text up.
    joins = []
    for k, (name, condition) in enumerate(lines.where.items()):
        met = matches(columns[name].typed.to_frame(), {name: condition})
        look_ups[f"met_{k}"] = columns[name].raw[met].to_frame("text")
        joins.append(f"SEMI JOIN met_{k} ON {quoted(VALUE + name)} = met_{k}.text")
    if settings.cost:
        costs = columns[settings.cost]
        look_ups["cost_of"] = pd.DataFrame({"text": costs.raw, "amount": costs.typed}).dropna()
        joins.append(f"LEFT JOIN cost_of ON {quoted(VALUE + settings.cost)} = cost_of.text")
    patient, provider, day = (quoted(VALUE + str(each.raw.name)) for each in (ids, providers, dates))
    with registered(connection, **look_ups):
        connection.execute(
            f"CREATE TEMP VIEW claim_lines AS SELECT {patient} AS patient_text, {provider} AS provider_text, "
            f"{day} AS day_text, {'amount' if settings.cost else 'NULL'}::DECIMAL(18, 4) AS cost "
            f"FROM {lines.table} {' '.join(joins)}"
        )
        first, last = study.attribution.counted_days
        connection.execute(sql_file("visits"), {"first_day": first, "last_day": last})
        connection.execute("DROP VIEW claim_lines")
    return names


def _store_unenrolled(context: Context, patients: Input, lines: ClaimLines, owners: np.ndarray) -> None:
    """The providers whom these patients would have had. They may be the dead of only a few providers."""
    study, connection = context.study, context.database.connection
    assert study.claims is not None
    if (owners >= 0).any():
        names = _find_visits(context, study.claims, patients, lines, owners)
        won = connection.execute(sql_file("attribution"), {"rule": study.attribution.rule}).df()
        won = won[won["provider"].notna()].sort_values("position")
        rows, codes = (won[name].to_numpy(int) for name in ("position", "provider"))
        table = pd.DataFrame({"row": patients.row_numbers()[rows], "provider": names.take(codes)})
        context.database.append("unenrolled", table)


def _store_spells(context: Context, patients: Input, names: pd.Index) -> None:
    """Who would have had each patient from day to day, which is what immortal time is measured from."""
    study = context.study
    spells = context.database.connection.execute(sql_file("spells"), {"rule": study.attribution.rule}).df()
    at = spells["position"].to_numpy()
    index_days = _day_numbers(patients.columns[study.patients.index_date or ""].typed)[at]
    days = spells[["seen", "joined", "left"]].astype("Int32").sub(index_days, axis="index")
    keys = {"row": patients.row_numbers()[at], "provider": names.take(spells["provider"].to_numpy(int))}
    context.database.append("attribution_spells", pd.DataFrame(keys).join(days))


def _count_lines(context: Context, settings: Claims, read: int) -> None:
    query = "SELECT fault, sum(lines)::BIGINT, sum(costed)::BIGINT FROM temp.visits GROUP BY fault"
    found = {fault: counts for fault, *counts in context.database.connection.execute(query).fetchall()}
    lost = {"read": 0, "conditions not met": read - sum(lines for lines, _ in found.values())}
    lost |= {step: found.get(fault, [0])[0] for fault, step in FAULTS.items()}
    if 0 not in found:
        steps = "; ".join(f"{step}: {lines:,}" for step, lines in lost.items() if lines)
        raise InputError(
            f"None of {count(read, 'claim line')} is a qualifying visit ({steps}). "
            "Check claims.where, claims.date and attribution.window_days."
        )
    flow = pd.DataFrame({"step": list(lost), "excluded": list(lost.values())})
    context.database.append("claim_flow", flow.assign(lines=read - flow["excluded"].cumsum()))
    if lost[FAULTS[2]]:
        context.note([Note("Some claim lines have no provider or no date, and count as no visit.")])
    if settings.cost and found[0][1] < found[0][0]:
        text = f"Where {settings.cost} is missing, a qualifying claim line costs nothing."
        context.note([Note(text, warning=context.study.attribution.rule == "highest_cost")])


def _compare_rules(context: Context, seen: pd.DataFrame, rules: list[str]) -> None:
    ours, rows = seen["provider"].fillna(-1), []
    for rule in rules:
        theirs = seen[f"by_{rule}"].fillna(-1)
        rows.append(
            {
                "rule": rule,
                "chosen": rule == context.study.attribution.rule,
                "attributed": (theirs >= 0).sum(),
                "same": ((theirs >= 0) & (theirs == ours)).sum(),
                "moved": ((theirs >= 0) & (ours >= 0) & (theirs != ours)).sum(),
                "lost": ((theirs < 0) & (ours >= 0)).sum(),
                "gained": ((theirs >= 0) & (ours < 0)).sum(),
            }
        )
    context.database.append("attribution_rules", pd.DataFrame(rows))
    decided = seen.loc[ours >= 0, "decided_by"].value_counts().sort_index()
    context.database.append("attribution_ties", decided.reset_index(name="patients"))
