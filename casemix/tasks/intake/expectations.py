"""Run checks through Great Expectations."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from casemix.errors import count
from casemix.tasks.intake.columns import LONG, Input

EXAMPLES = 5


@dataclass(frozen=True)
class Check:
    """`values` is what the expectation sees: the column, or the form of it that will be analysed."""

    column: str
    rule: str
    remedy: str
    expectation: str
    values: pd.Series | None
    arguments: dict[str, Any] = field(default_factory=dict)
    fatal: bool = True


def library() -> Any:
    """Imported late, as it takes seconds, and with its analytics off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations
    from great_expectations.execution_engine import pandas_execution_engine

    # It fingerprints any table smaller than this, which takes half of its time. Runs have their own digests.
    pandas_execution_engine.HASH_THRESHOLD = 0
    return great_expectations


def evaluate(checks: Sequence[Check], given: Input) -> pd.DataFrame:
    """A row for each check."""
    gx = library()
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    asset = context.data_sources.add_pandas("study").add_dataframe_asset("table")
    table = asset.add_batch_definition_whole_dataframe("all")
    results: dict[str, Any] = {}
    # Columns are numbered because one may be checked in several forms. Those of one length make a table.
    by_length: dict[int, dict[str, Check]] = {}
    for k, check in enumerate(checks):
        by_length.setdefault(0 if check.values is None else len(check.values), {})[f"c{k}"] = check
    for group in by_length.values():
        columns = {name: c.values.reset_index(drop=True) for name, c in group.items() if c.values is not None}
        expectations = [
            getattr(gx.expectations, check.expectation)(column=name, **check.arguments)
            for name, check in group.items()
        ]
        found = table.get_batch({"dataframe": pd.DataFrame(columns)}).validate(
            gx.ExpectationSuite(name="study", expectations=expectations),
            result_format={"result_format": "SUMMARY", "partial_unexpected_count": EXAMPLES},
        )
        results |= {result.expectation_config.kwargs["column"]: result for result in found.results}
    return pd.DataFrame([_row(check, results[f"c{k}"], given) for k, check in enumerate(checks)])


def _row(check: Check, result: Any, given: Input) -> dict[str, Any]:
    if not result.success and not result.result and check.values is not None:
        raise RuntimeError(f"Great Expectations could not run {check.expectation}: {result.exception_info}")
    examples = []
    if not result.success and check.values is not None:
        for position in check.values.index[result.result.get("partial_unexpected_index_list", [])]:
            cell = given.columns[check.column].raw[position]
            examples.append(given.place(position) + ("" if pd.isna(cell) else f" ({cell[:40]!r})"))
    return {
        "column": check.column,
        "rule": check.rule,
        "expectation": check.expectation,
        "status": "passed" if result.success else "failed" if check.fatal else "warning",
        "unexpected": int(result.result.get("unexpected_count") or 0),
        "examples": ", ".join(examples),
        "remedy": "" if result.success else check.remedy,
    }


def explain(given: Input, results: pd.DataFrame) -> list[str]:
    lines = []
    for result in results.itertuples():
        amount = count(result.unexpected, "distinct value" if given.role in LONG else "row")
        rows = f" in {amount}: {result.examples}" if result.unexpected else ""
        more = ", …" if result.unexpected > EXAMPLES else ""
        file = given.absent[result.column][0] if result.column in given.absent else given.name
        lines.append(f'{file}: column {result.column!r} fails "{result.rule}"{rows}{more}. {result.remedy}')
    return lines
