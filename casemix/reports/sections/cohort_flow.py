"""Who was analysed, and how the data were checked."""

from collections.abc import Iterator

from casemix.errors import count
from casemix.reports.blocks import Block, Field, Section, Table, Text
from casemix.reports.results import Results

CHECKS = [
    Field("role", "File"),
    Field("column", "Column"),
    Field("rule", "Check"),
    Field("status", "Result"),
    Field("unexpected", "Rows affected", "count"),
]


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        flow = results.table("cohort_flow", outcome=measure.name)
        flow = flow.assign(step=flow["step"].str[0].str.upper() + flow["step"].str[1:])
        fields = [
            Field("step", "Step"),
            Field("excluded", "Left out", "count"),
            Field("patients", f"{results.row_noun.capitalize()}s remaining", "count"),
            *[Field("providers", "Providers remaining", "count")] * results.study.has_providers,
        ]
        reading = (
            f"Every {results.row_noun} in the input is either analysed or left out for one of these reasons."
        )
        if results.public:
            reading = "Steps that left out few patients are combined, or not shown."
        blocks: list[Block] = [Table("From the files to the cohort", flow, fields, reading)]
        if flow["patients"].isna().all():
            blocks = [Text("The number analysed is withheld, as a small count could be worked out from it.")]
        if results.has("validation"):
            checks = results.table("validation")
            passed = checks["status"] == "passed"
            blocks.append(Text(f"The data passed {passed.sum():,} of {count(len(checks), 'check')}."))
            first = checks.loc[passed.sort_values(kind="stable").index]
            blocks.append(Table("Checks on the data", first, CHECKS, folded=bool(passed.all())))
        yield Section("Who was analysed", blocks, measure.name)
