"""How stays became episodes, and which conditions were recorded on them."""

from collections.abc import Iterator

from casemix.errors import count
from casemix.reports.blocks import Block, Field, Section, Table, Text
from casemix.reports.results import Results

FLOW = [Field("step", "Step"), Field("excluded", "Stays", "count"), Field("stays", "Remaining", "count")]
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


def sections(results: Results) -> Iterator[Section]:
    if results.has("stay_flow"):
        yield Section("From stays to episodes", list(_flow(results)))
    if results.has("comorbidity_counts"):
        yield Section("Comorbidities", list(_comorbidities(results)))


def _flow(results: Results) -> Iterator[Block]:
    flow = results.table("stay_flow")
    read, episodes = flow["stays"].iloc[[0, -1]]
    yield Text(
        f"{count(read, 'stay')} made {count(episodes, 'episode')} of care. A patient's stays are one episode "
        "if they share a day, or if the next begins at another provider on the day after a discharge. Where "
        "this report counts patients, it counts episodes, and its intervals allow for a patient having "
        "several."
    )
    flow = flow[(flow["excluded"] > 0) | (flow["step"] == "read")]
    flow = flow.assign(step=flow["step"].str.capitalize())
    reading = "Every stay in the input is either part of an episode or left out for one of these reasons."
    yield Table("From the file to episodes", flow, FLOW, reading)


def _comorbidities(results: Results) -> Iterator[Block]:
    settings, found = results.study.comorbidity, results.table("comorbidity_counts")
    assert settings is not None
    start = (
        "admission, and from the episode's secondary diagnoses" if results.study.stays else "the index date"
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
    if results.has("coding_depth") and len(deep := results.table("coding_depth", unusual=True)):
        reading = "Recording more diagnoses makes patients look sicker, which lowers an adjusted rate."
        yield Table("Providers that record far more diagnoses than others", deep, DEPTH, reading)
