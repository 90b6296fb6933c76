"""The first screen: a few questions, answered in plain words."""

from collections.abc import Iterator

import pandas as pd

from casemix.common.conditions import describe
from casemix.common.errors import count, listing
from casemix.methods.core.cohort import SMALL_PROVIDER
from casemix.reports import profiles
from casemix.reports.blocks import Answers, Block, Bullets, Section, Text, p_value
from casemix.reports.naming import target_in_words
from casemix.reports.results import Results
from casemix.reports.sections import monitoring
from casemix.reports.standings import (
    Standings,
    all_standings,
    dates_covered,
    lacking,
    repeated_signals,
    unjudged,
)

LEVEL = 0.05
NAMED = 5
PLURAL = {"the average": "average", "its group": "their group"}
LINKS = {"Who stands out?": "Who stands out, and why"}
RULES = {
    "flags": "These call for action: they are flagged, since chance hardly explains them even among so many.",
    "limits": "These call for action: they are outside the 99.8% limits for chance.",
    "spread": "These call for action: they are outside 99.8% limits that allow for the usual spread.",
}
ABSENT = {"too_small": "Too small to be analysed", "no_patients": "No patient could be analysed"}
CANNOT_SAY = "The data cannot say"
NOBODY_JUDGED = CANNOT_SAY, "No provider can be judged. Each one's details say why."
UNADJUSTED = (
    "These results are not adjusted: the study lists no covariates. A provider with sicker patients will "
    "look worse for that reason alone."
)
BY_CHOICE = "This outcome is not adjusted for case mix, since the study gives it no covariates."


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        blocks: list[Block] = [Answers(answers(standings), LINKS)]
        caution = (
            "Results are adjusted only for the patient characteristics listed under Methods. "
            "A provider that stands out deserves a closer look, but that alone proves nothing about its care."
        )
        if standings.adjusted:
            blocks.append(Text(caution, "aside"))
        else:
            blocks.append(Text(BY_CHOICE, "aside") if results.adjusted else Text(UNADJUSTED, "warning"))
        own = f"Monitoring {standings.measure.label}: "
        blocks += [
            Text(line.replace(own, "Monitoring: "))
            for line in monitoring.news(results)
            if line.startswith(own)
        ]
        hidden = results.table("withheld", outcome=standings.measure.name, target=standings.target)
        absent = results.table("not_analysed", outcome=standings.measure.name)
        for row in hidden.to_dict("records"):
            if row["providers"] or row["approximate"] or row["carried"] or len(absent):
                blocks.append(Text(row["tilt"], "warning" if row["providers"] else "plain"))
        for reason, rows in absent.groupby("reason") if standings.target == "system" else ():
            blocks.append(Bullets(f"{ABSENT[str(reason)]} ({len(rows):,})", list(rows["provider"]), True))
        blocks += [Text(text, "warning") for text in [*scatter(standings), *_warnings(standings)]]
        yield Section("What was found", blocks, standings.measure.name, standings.target)


def answers(standings: Standings) -> list[tuple[str, str, str]]:
    found = [
        ("What was measured?", *_measured(standings)),
        ("On whom?", *_patients(standings)),
        ("Do providers really differ?", *differences(standings)),
        ("Who stands out?", *standouts(standings)),
    ]
    found += _of_groups(standings) + _of_periods(standings)
    by_kind = profiles.specialties(standings.results, standings.measure)
    if by_kind is not None and standings.results.brief.covariates_of(standings.measure.name):
        found.append(("Is any better for some patients than for others?", *profiles.answer(by_kind)))
    return [
        *found,
        ("For how many can the data not say?", *_unanswered(standings)),
    ]


def _of_groups(standings: Standings) -> list[tuple[str, str, str]]:
    groups = standings.results.table("groups", outcome=standings.measure.name)
    if groups.empty or standings.target != "system":
        return []
    flagged = groups[groups["flag"].fillna("") != ""].sort_values("p_value", kind="stable")
    sentences = [
        f"{str(flag).capitalize()}: {listing(list(rows['group']), 3)}."
        for flag, rows in flagged.groupby("flag")
    ]
    table = standings.table
    if table["flag_within"].count():
        shared = int((table["remark_code"].str.contains("group_explains") & (table["side"] != "")).sum())
        if shared:
            sentences.append(f"The group explains most of the gap at {count(shared, 'flagged provider')}.")
        apart = list(table["provider"][table["flag_within"].fillna("") != ""])
        sentences.append(f"Apart from their own group: {listing(apart, 3) if apart else 'no provider'}.")
    headline = f"{len(flagged):,} of {count(len(groups), 'group')}"
    return [("Does any group stand out?", headline, " ".join(sentences))]


def _of_periods(standings: Standings) -> list[tuple[str, str, str]]:
    changes = standings.results.table("changes", outcome=standings.measure.name)
    if changes.empty or standings.target != "system":
        return []
    moving = changes[changes["flag"] != ""]
    sentences = [
        f"Getting {flag}: {listing(list(rows['provider']), 3)}." for flag, rows in moving.groupby("flag")
    ]
    again = repeated_signals(standings)
    if again:
        sentences.append(f"Standing out on the same side as in an earlier period: {listing(again, 3)}.")
    headline = count(len(moving), "provider") if len(moving) else "No clear sign"
    sentences = sentences or ["No provider's trend clearly differs from the national one."]
    return [("Is any changing faster than the rest?", headline, " ".join(sentences))]


def _measured(standings: Standings) -> tuple[str, str]:
    measure, average = standings.measure, standings.average
    parts = [f"{measure.better.capitalize()} is better."] if measure.better else []
    if average is not None:
        parts.append(
            f"The average{'' if standings.target == 'system' else ' on the target patients'} is "
            f"{measure.show(average)}."
        )
    if standings.standard is not None:
        parts.append(f"Verdicts are against {standings.yardstick}.")
    applies = standings.results.brief.outcomes.get(measure.name)
    if applies and applies.where:
        parts.append(f"It applies where {describe(applies.where)}.")
    return measure.label, " ".join(parts)


def _patients(standings: Standings) -> tuple[str, str]:
    results = standings.results
    flow = results.table("cohort_flow", outcome=standings.measure.name).dropna(subset="patients")
    providers = count(len(standings.table), "provider")
    headline = (
        f"{count(int(flow['patients'].iloc[-1]), results.row_noun)}, {providers}" if len(flow) else providers
    )
    if standings.target != "system":
        like = results.table("ranks", outcome=standings.measure.name, target=standings.target)["tested"]
        if like.count():
            headline = f"{like.sum():,} such {results.row_noun}s, of {headline.replace(', ', ' at ')}"
        else:
            headline = results.targets[standings.target]
    whom = "all of these patients" if standings.target == "system" else results.targets[standings.target]
    sentence = (
        f"Each provider is judged on the same target: {whom}."
        if standings.adjusted
        else "Each provider is judged on its own patients."
    )
    who = target_in_words(results.brief, standings.target)
    sentence = f"{dates_covered(results, standings.measure.name)} {sentence} {who}".strip()
    excluded = int(flow["excluded"].sum())
    if excluded:
        sentence += f" Another {excluded:,} were left out."
    members = results.table("clusters", outcome=standings.measure.name)
    if len(members):
        pools = count(members["provider"].nunique(), "cluster")
        sentence += f" {len(members):,} small providers count as {pools}."
    return headline, sentence


def differences(standings: Standings) -> tuple[str, str]:
    """The one source of this answer, wherever it appears."""
    results, test = standings.results, standings.overall("equality")
    if test is None:
        return CANNOT_SAY, "Too few providers can be compared."
    table, view = standings.table, {"outcome": standings.measure.name}
    if not (table["side"] != "").any():
        if results.table("immortal_time", **view)["matters"].any():
            return CANNOT_SAY, "Immortal time could explain the gaps; see the warning below."
        if test["p_value"] <= LEVEL and (unjudged(table) & ~lacking(table)).any():
            return CANNOT_SAY, "Some providers cannot be judged, and the gaps may be theirs alone."
    real, evidence = test["p_value"] <= LEVEL, p_value(test["p_value"])
    if results.public:
        evidence = f"p ≤ {test['p_value']:g}" if real else f"p > {LEVEL}"
    if not real:
        return (
            "No clear evidence",
            f"Chance could explain the gaps ({evidence}). Real ones may be too small to see.",
        )
    sentence = f"The gaps are larger than chance would make them ({evidence})."
    spread = test["spread"]
    if pd.notna(spread):
        sentence += f" True results typically lie {standings.measure.show_gap(spread)} from the average."
    return "Yes", sentence


def _named(rows: pd.DataFrame, average: float | None) -> str:
    """The most certain first, or in public the furthest from the average."""
    order = rows["p_value"] if rows["p_value"].count() else -(rows["best"] - (average or 0)).abs()
    return listing(list(rows["provider"][order.sort_values(kind="stable").index]), NAMED)


def standouts(standings: Standings) -> tuple[str, str]:
    table = standings.table
    if unjudged(table).all():
        return NOBODY_JUDGED
    groups = {flag: table[table["side"] == flag] for flag in standings.flags}
    sentences = [
        f"{flag.capitalize()}: {_named(rows, standings.average)}."
        for flag, rows in groups.items()
        if len(rows)
    ]
    sides = ", ".join(f"{len(rows):,} {flag}" for flag, rows in groups.items())
    headline = f"{sides} than {PLURAL.get(standings.yardstick, standings.yardstick)}"
    if sentences:
        sentences.append(RULES[standings.results.brief.inference.verdict])
    else:
        headline, sentences = "No provider", ["None is clearly apart, so none is asked to act."]
    doubtful = int((table["leaning"] != table["side"]).sum())
    if doubtful:
        another = "" if headline == "No provider" else "Another "
        sentences.append(f"{another}{doubtful:,} may differ by chance, and only need watching.")
    if table["hidden_result"].any() or table["approximate"].any():
        sentences.append("Some with small counts may go unnamed.")
    if standings.average is not None and standings.yardstick == "the average":
        sentences += _elsewhere(standings, standings.average)
    return headline, " ".join(sentences)


def _elsewhere(standings: Standings, average: float) -> list[str]:
    """A flag is about a provider's own patients, and must not be taken for its result on everyone's."""
    table, (good, bad) = standings.table, standings.flags
    above, below = table["best"] > average, table["best"] < average
    if standings.measure.better == "higher":
        above, below = below, above
    sentences = []
    for flag, other, beyond in ((good, bad, above), (bad, good, below)):
        names = list(table["provider"][(table["side"] == flag) & beyond])
        if names:
            own = f"{listing(names, 3)} did {flag} with its own patients"
            sentences.append(f"{own}, but would probably do {other} with these.")
    return sentences


def scatter(standings: Standings) -> list[str]:
    """A warning if the rule marks many providers only because all of them differ."""
    phi, table = standings.scatter, standings.table
    if phi is None:
        return []
    marked, extreme = (table["side"] != "").sum(), table["extreme"].sum()
    return [
        f"Providers scatter {phi:.0f} times more than chance explains, so standing out is ordinary here: "
        f'{marked:,} of {len(table):,} do. With verdict = "spread" in [inference], which marks only those '
        f"beyond the usual spread, {extreme:,} would."
    ]


def _unanswered(standings: Standings) -> tuple[str, str]:
    table = standings.table
    hidden, without = table["hidden_result"], lacking(table)
    missing = table["best_lower"].isna() & ~hidden
    kinds = {
        "{} without a result": int(missing.sum()),
        "{} with too few patients like the target's, so the result is extrapolated": int(
            (without & ~missing & ~hidden).sum()
        ),
        "{} not judged, for a reason that each one's details give": int(
            (unjudged(table) & ~without & ~missing).sum()
        ),
        "{} withheld to protect patients": int(hidden.sum()),
    }
    sentence = "; ".join(text.format(f"{number:,}") for text, number in kinds.items() if number)
    sentence = f"{sentence}." if sentence else "Every analysed provider has a result."
    flow = standings.results.table("cohort_flow", outcome=standings.measure.name)
    small = -flow["providers"].diff()[flow["step"] == SMALL_PROVIDER].sum()
    if standings.results.public:
        small = len(standings.results.table("not_analysed", outcome=standings.measure.name))
    if small:
        sentence += f" Another {small:,.0f} had too few patients to be analysed."
    return f"{sum(kinds.values()):,} of {count(len(table), 'provider')}", sentence


def _warnings(standings: Standings) -> list[str]:
    """All that bear on whether the flags can be believed, and the first few of the others."""
    notes = standings.results.table("notes", warning=True)
    view = {"outcome": standings.measure.name, "target": standings.target}
    for column, value in (view | {"method": standings.results.brief.estimation.method}).items():
        notes = notes[notes[column].isna() | (notes[column] == value)]
    grave = notes["stage"].isin(["biases", "inference"])
    first, rest = list(notes["text"][grave].unique()), list(notes["text"][~grave].unique())
    room = max(3 - len(first), 1)
    if len(rest) > room:
        rest = [*rest[: room - 1], f"{len(rest) - room + 1} more warnings are listed under Notes."]
    return first + rest
