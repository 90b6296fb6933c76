"""Who was analysed: episodes, the flow from files to cohort, the checks, attribution and clusters."""

from collections.abc import Iterator

from casemix.common.errors import count
from casemix.reports.blocks import Block, Field, Section, Table, Text
from casemix.reports.results import Results

STAY_FLOW = [Field("step", "Step"), Field("excluded", "Stays", "count"), Field("stays", "Remaining", "count")]
CONDITIONS = [
    Field("index", "Index"),
    Field("condition", "Condition"),
    Field("weight", "Points"),
    Field("share", "Present in", "percent"),
    Field("covariate", "Covariate"),
]
DEPTH = [
    Field("provider", "Provider"),
    Field("role", "File"),
    Field("rows", "Rows", "count"),
    Field("diagnoses", "Diagnoses a row", "number"),
    Field("elsewhere", "Elsewhere", "number"),
]


def _episodes(results: Results) -> Iterator[Section]:
    if results.brief.stays and not results.public:
        yield Section("From stays to episodes", list(_flow(results)))
    if len(results.table("comorbidity_counts")):
        yield Section("Comorbidities", list(_comorbidities(results)))


def _flow(results: Results) -> Iterator[Block]:
    flow = results.table("stay_flow")
    read, episodes = flow["stays"].iloc[[0, -1]]
    yield Text(
        f"{count(read, 'stay')} made {count(episodes, 'episode')} of care. A patient's stays are one episode "
        "if they share a day, or if the next begins at another provider on the day after a discharge. A "
        "same-day return with another principal diagnosis is a new one. Where this report counts patients, "
        "it counts episodes, and its intervals allow for a patient having several."
    )
    flow = flow[(flow["excluded"] > 0) | (flow["step"] == "read")]
    flow = flow.assign(step=flow["step"].str.capitalize())
    reading = "Every stay in the input is either part of an episode or left out for one of these reasons."
    yield Table("From the file to episodes", flow, STAY_FLOW, reading)


def _comorbidities(results: Results) -> Iterator[Block]:
    settings, found = results.brief.comorbidity, results.table("comorbidity_counts")
    assert settings is not None
    start = (
        "admission, and from the episode's secondary diagnoses" if results.brief.stays else "the index date"
    )
    yield Text(
        f"Conditions come from the {settings.lookback_days} days before {start}. A severe form replaces the "
        "mild one, and scores have no points for age."
    )
    found = found.assign(
        index=found["index"].str.capitalize(),
        share=found["rows"] / found["total"],
        weight=found["weight"].astype(str),
    )
    yield Table("How common is each condition?", found, CONDITIONS, folded=True)
    deep = results.table("coding_depth", unusual=True)
    if len(deep):
        reading = "Recording more diagnoses makes patients look sicker, which lowers an adjusted rate."
        yield Table("Providers that record far more diagnoses than others", deep, DEPTH, reading)


CHECKS = [
    Field("role", "File"),
    Field("column", "Column"),
    Field("rule", "Check"),
    Field("status", "Result"),
    Field("unexpected", "Rows affected", "count"),
]


def _cohort_flow(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        flow = results.table("cohort_flow", outcome=measure.name)
        flow = flow.assign(step=flow["step"].str[0].str.upper() + flow["step"].str[1:])
        fields = [
            Field("step", "Step"),
            Field("excluded", "Left out", "count"),
            Field("patients", f"{results.row_noun.capitalize()}s remaining", "count"),
        ]
        if results.brief.has_providers:
            fields.append(Field("providers", "Providers remaining", "count"))
        reading = (
            f"Every {results.row_noun} in the input is either analysed or left out for one of these reasons."
        )
        if results.public:
            reading = "Steps that left out few patients are combined, or not shown."
        blocks: list[Block] = [Table("From the files to the cohort", flow, fields, reading)]
        if flow["patients"].isna().all():
            blocks = [Text("The number analysed is withheld, as a small count could be worked out from it.")]
        checks = results.table("validation")
        if len(checks):
            passed = checks["status"] == "passed"
            blocks.append(Text(f"The data passed {passed.sum():,} of {count(len(checks), 'check')}."))
            first = checks.loc[passed.sort_values(kind="stable").index]
            blocks.append(Table("Checks on the data", first, CHECKS, folded=bool(passed.all())))
        yield Section("Who was analysed", blocks, measure.name)


RULES = {
    "plurality": "the provider with the most visits",
    "majority": "the provider with over half of the visits",
    "first_visit": "the provider seen first",
    "most_recent": "the provider seen last",
    "highest_cost": "the provider that billed the most",
}
MATCHES = [
    Field("role", "File"),
    Field("patients", "Patients sought", "count"),
    Field("patients_matched", "Found", "count"),
    Field("match_rate", "Match rate", "percent"),
]
OTHER_RULES = [
    Field("rule", "Had patients gone to"),
    Field("same", "Same provider", "count"),
    Field("moved", "Another provider", "count"),
    Field("lost", "None", "count"),
    Field("gained", "Newly given one", "count"),
]
LINES = [
    Field("step", "Step"),
    Field("excluded", "Lines left out", "count"),
    Field("lines", "Lines remaining", "count"),
]
MEMBERS = [
    Field("provider", "Cluster", "provider"),
    Field("members", "Its providers"),
    Field("patients", "Patients", "count"),
]


def _linkage(results: Results) -> Iterator[Section]:
    blocks = list(_attribution(results))
    if blocks:
        yield Section("Whose patients are they?", blocks)
    for measure in results.measures:
        members = results.table("clusters", outcome=measure.name)
        if len(members):
            groups = members.groupby("provider", sort=False)
            table = groups["member"].agg(", ".join).rename("members").to_frame()
            if members["patients"].count():
                table["patients"] = groups["patients"].sum()
            lead = (
                f"{count(len(members), 'provider')} were pooled with similar ones into "
                f"{count(len(table), 'cluster')}. A cluster's result says little about any one member."
            )
            listed = Table("Clusters", table.reset_index(), MEMBERS, folded=len(table) > 5)
            yield Section("Providers too small to judge alone", [Text(lead), listed], measure.name)


def _attribution(results: Results) -> Iterator[Block]:
    if results.brief.attributes:
        settings = results.brief.attribution
        first, last = settings.counted_days
        yield Text(
            f"Each patient was given to {RULES[settings.rule]}, counting qualifying visits from day {first} "
            f"to day {last} after the index date."
        )
        if settings.landmark_days is not None:
            yield Text(
                f"Day {settings.landmark_days} is the landmark. Patients who died by then are left out, and "
                "for the others the outcome's clock starts there."
            )
    rules, ties = results.table("attribution_rules"), results.table("attribution_ties")
    if len(rules):
        tied = int(ties["patients"][ties["decided_by"].str.startswith("tie")].sum())
        others = rules[~rules["chosen"]]
        yield Table(
            "Would another rule change much?",
            others.assign(rule=others["rule"].map(RULES).str.capitalize()),
            OTHER_RULES,
            f"Of {ties['patients'].sum():,} patients with a provider, {tied:,} had a tie, which went to the "
            "most recent visit and then to the lowest provider id.",
        )
    matches = results.table("linkage")
    if len(matches):
        yield Table(
            "Patients found in other files", matches.assign(role=matches["role"].str.capitalize()), MATCHES
        )
    flow = results.table("claim_flow")
    if len(flow):
        reading = "A visit is one patient, provider and day, however many of the remaining lines bill it."
        flow = flow.assign(step=flow["step"].str.capitalize())
        yield Table("From claim lines to visits", flow, LINES, reading, folded=True)


def sections(results: Results) -> Iterator[Section]:
    yield from _episodes(results)
    yield from _cohort_flow(results)
    yield from _linkage(results)
