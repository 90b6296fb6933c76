"""Further subgroup tables: precision, other methods, the tuning of the kernel, and notes."""

from collections.abc import Iterator

import pandas as pd

from casemix.conditions import describe
from casemix.methods.subgroups.subgroup_options import METHODS
from casemix.reports.blocks import Block, Bullets, Field, Table
from casemix.reports.formats import formatted
from casemix.reports.sections.subgroups.labelled_tables import SubgroupTables


def blocks(view: SubgroupTables) -> Iterator[Block]:
    yield _precision(view)
    if len(view.settings.methods) > 1 and not view.results.public:
        yield _other_methods(view)
    if view.results.has("subgroup_bandwidths"):
        yield _bandwidths(view)
    yield Bullets("Method, definitions and notes", list(_notes(view)), folded=True)


def _precision(view: SubgroupTables) -> Table:
    table, kind = view.rows("subgroup_effects"), view.measure.gap_kind
    fields = [
        Field("label", "Subgroup"),
        Field("treated_mean", "Treated, weighted", view.measure.kind),
        Field("control_mean", "Controls, weighted", view.measure.kind),
        Field(
            "estimate", "Effect (simultaneous interval)", kind, ("simultaneous_lower", "simultaneous_upper")
        ),
        Field("bootstrap", "Effect (bootstrap interval)", kind, ("bootstrap_lower", "bootstrap_upper")),
        Field("ess_treated", "Effective treated", "count"),
        Field("ess_controls", "Effective controls", "count"),
    ]
    if "bootstrap_lower" in table:
        table = table.assign(bootstrap=table["estimate"])
    reading = "Uneven weights make patients count for fewer. The effective number says for how many."
    return Table("Weighted outcomes and other intervals", table, fields, reading, folded=True)


def _other_methods(view: SubgroupTables) -> Table:
    table = pd.concat([view.rows("subgroup_effects", method) for method in view.settings.methods])
    table = table.assign(imbalance=table["imbalance"].round(3)).sort_index(kind="stable")
    fields = [
        Field("label", "Subgroup"),
        Field("method", "Method"),
        Field("estimate", "Effect (interval)", view.measure.gap_kind, ("lower", "upper")),
        Field("imbalance", "Largest difference left", "number"),
        Field("status", "Status"),
    ]
    reading = "Where methods disagree, prefer one that leaves small differences between the groups."
    return Table("The same effects by other methods", table, fields, reading, folded=True)


def _bandwidths(view: SubgroupTables) -> Table:
    table = view.rows("subgroup_bandwidths", "kgsbps")
    fields = [
        Field("bandwidth", "Bandwidth", "number"),
        Field("features", "Features", "number"),
        Field("trace_share", "Share of the kernel", "percent"),
        Field("overall", "Largest difference overall", "number"),
        Field("in_subgroups", "Mean difference in subgroups", "number"),
        Field("chosen", "Chosen"),
    ]
    table = table.assign(features=table["features"].astype(str), chosen=table["chosen"].map({True: "yes"}))
    return Table("How kgsbps chose its bandwidth", table, fields, folded=True)


def _notes(view: SubgroupTables) -> Iterator[str]:
    method = view.settings.method
    yield f"Weights: {METHODS[method]} ({method}). Intervals allow for the weights having been estimated."
    for name, group in view.settings.groups.items():
        yield f"{view.labels.get(name, name)}: {describe(group.where)}."
    if view.results.has("notes"):
        for note in view.results.table("notes", stage="subgroups", outcome=view.measure.name).to_dict(
            "records"
        ):
            patients = note.get("patients")
            yield note["text"] + ("" if pd.isna(patients) else f" Patients: {formatted(patients, 'count')}.")
