"""How patients were linked to claims and given a provider, and which providers were pooled."""

from collections.abc import Iterator

from casemix.errors import count
from casemix.reports.blocks import Block, Field, Section, Table, Text
from casemix.reports.results import Results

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


def sections(results: Results) -> Iterator[Section]:
    if blocks := list(_attribution(results)):
        yield Section("Whose patients are they?", blocks)
    for measure in results.measures if results.has("clusters") else ():
        if len(members := results.table("clusters", outcome=measure.name)):
            groups = members.groupby("provider", sort=False)
            table = groups["member"].agg(", ".join).rename("members").to_frame()
            if "patients" in members:
                table["patients"] = groups["patients"].sum()
            lead = (
                f"{count(len(members), 'provider')} were pooled with similar ones into "
                f"{count(len(table), 'cluster')}. A cluster's result says little about any one member."
            )
            listed = Table("Clusters", table.reset_index(), MEMBERS, folded=len(table) > 5)
            yield Section("Providers too small to judge alone", [Text(lead), listed], measure.name)


def _attribution(results: Results) -> Iterator[Block]:
    if results.study.attributes:
        settings = results.study.attribution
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
    if results.has("attribution_rules"):
        rules, ties = results.table("attribution_rules"), results.table("attribution_ties")
        tied = int(ties["patients"][ties["decided_by"].str.startswith("tie")].sum())
        others = rules[~rules["chosen"]]
        yield Table(
            "Would another rule change much?",
            others.assign(rule=others["rule"].map(RULES).str.capitalize()),
            OTHER_RULES,
            f"Of {ties['patients'].sum():,} patients with a provider, {tied:,} had a tie, which went to the "
            "most recent visit and then to the lowest provider id.",
        )
    if results.has("linkage"):
        matches = results.table("linkage")
        yield Table(
            "Patients found in other files", matches.assign(role=matches["role"].str.capitalize()), MATCHES
        )
    if results.has("claim_flow"):
        flow = results.table("claim_flow")
        reading = "A visit is one patient, provider and day, however many of the remaining lines bill it."
        flow = flow.assign(step=flow["step"].str.capitalize())
        yield Table("From claim lines to visits", flow, LINES, reading, folded=True)
