"""The first screen: five questions, answered in plain words."""

from collections.abc import Iterator

from casemix.errors import count, listing
from casemix.methods.core.cohort import SMALL_PROVIDER
from casemix.reports.blocks import Answers, Block, Section, Text
from casemix.reports.formats import p_value
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD, Standings, all_standings

LEVEL = 0.05


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        blocks: list[Block] = [Answers(answers(standings))]
        caution = (
            "Results are adjusted only for the patient characteristics listed under Methods. "
            "A provider that stands out deserves a closer look, but that alone proves nothing about its care."
        )
        blocks += [Text(caution, "aside"), *(Text(text, "warning") for text in _warnings(standings))]
        yield Section("What was found", blocks, standings.measure.name, standings.target)


def answers(standings: Standings) -> list[tuple[str, str, str]]:
    return [
        ("What was measured?", *_measured(standings)),
        ("On whom?", *_patients(standings)),
        ("Do providers really differ?", *differences(standings)),
        ("Who stands out?", *standouts(standings)),
        ("For how many can the data not say?", *_unanswered(standings)),
    ]


def _measured(standings: Standings) -> tuple[str, str]:
    measure, average = standings.measure, standings.average
    parts = [f"{measure.better.capitalize()} is better."] if measure.better else []
    if average is not None:
        parts.append(f"The average on the target patients is {measure.show(average)}.")
    return measure.label, " ".join(parts)


def _patients(standings: Standings) -> tuple[str, str]:
    results = standings.results
    flow = results.table("cohort_flow", outcome=standings.measure.name).dropna(subset="patients")
    providers = count(len(standings.table), "provider")
    headline = f"{count(int(flow['patients'].iloc[-1]), 'patient')}, {providers}" if len(flow) else providers
    target = results.study.targets.get(standings.target)
    whom = "all of these patients" if standings.target == "system" else results.targets[standings.target]
    sentence = f"Each provider is judged on the same target: {whom}."
    if target is not None:
        sentence += f" {target.describe()}"
    if excluded := int(flow["excluded"].sum()):
        sentence += f" Another {excluded:,} were left out."
    return headline, sentence


def differences(standings: Standings) -> tuple[str, str]:
    test, spread = standings.overall("equality"), standings.overall("heterogeneity")
    if test is None:
        return "The data cannot say", "Too few providers have a result with an interval."
    real, evidence = test["p_value"] <= LEVEL, p_value(test["p_value"])
    if standings.results.public:
        evidence = f"p ≤ {test['p_value']:g}" if real else f"p > {LEVEL}"
    if spread is not None and (spread["p_value"] <= LEVEL) != real:
        other = p_value(spread["p_value"])
        return "Perhaps", f"Two tests disagree on whether chance explains the gaps ({evidence}; {other})."
    if not real:
        return (
            "No clear evidence",
            f"Chance could explain the gaps ({evidence}). Real ones may be too small to see.",
        )
    sentence = f"The gaps are larger than chance would make them ({evidence})."
    if spread is not None and spread["tau"] > 0:
        sentence += (
            f" True results typically lie {standings.measure.show_gap(spread['tau'])} from the average."
        )
    return "Yes", sentence


def standouts(standings: Standings) -> tuple[str, str]:
    table = standings.table
    groups = {flag: table[table["flag"] == flag] for flag in standings.flags}
    among = " Withheld results are not counted." if (table["status"] == WITHHELD).any() else ""
    if not any(map(len, groups.values())):
        return "No provider", f"None is clearly apart from the average, given how many were compared.{among}"
    sentences = []
    for flag, rows in groups.items():
        if len(rows):
            distance = (rows["estimate"] - (standings.average or 0)).abs()
            names = rows["provider"].mask(rows["extrapolated"], rows["provider"] + " (extrapolated)")
            furthest = listing(list(names[distance.sort_values().index[::-1]]), 4)
            sentences.append(f"{flag.capitalize()}: provider{'s' * (len(rows) > 1)} {furthest}.")
    headline = ", ".join(f"{len(rows):,} {flag}" for flag, rows in groups.items())
    return f"{headline} than average", " ".join(sentences) + among


def _unanswered(standings: Standings) -> tuple[str, str]:
    table = standings.table
    withheld = table["status"] == WITHHELD
    missing = table["lower"].isna() & ~withheld
    doubtful = (table["extrapolated"] | table["unbalanced"].astype(bool)) & ~missing & ~withheld
    kinds = {
        "{} without a result and its interval": int(missing.sum()),
        "{} with too few patients like the target's, so the result is extrapolated": int(doubtful.sum()),
        "{} withheld to protect patients": int(withheld.sum()),
    }
    sentence = "; ".join(text.format(f"{number:,}") for text, number in kinds.items() if number)
    sentence = f"{sentence}." if sentence else "Every analysed provider has patients like the target's."
    flow = standings.results.table("cohort_flow", outcome=standings.measure.name)
    if "providers" in flow and (small := -flow["providers"].diff()[flow["step"] == SMALL_PROVIDER].sum()):
        sentence += f" Another {small:,.0f} had too few patients to be analysed."
    return f"{sum(kinds.values()):,} of {count(len(table), 'provider')}", sentence


def _warnings(standings: Standings) -> list[str]:
    notes = standings.results.table("notes", warning=True)
    view = {"outcome": standings.measure.name, "target": standings.target}
    for column, value in (view | {"method": standings.results.study.estimation.method}).items():
        notes = notes[notes[column].isna() | (notes[column] == value)]
    texts = list(notes["text"].unique())
    return (
        texts if len(texts) <= 3 else [*texts[:2], f"{len(texts) - 2} more warnings are listed under Notes."]
    )
