"""Run checks through Great Expectations."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from casemix.errors import count
from casemix.tasks.intake.suite import Check

EXAMPLES = 5


def library() -> Any:
    """Imported late, as it takes seconds, and with its analytics off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations

    return great_expectations


def evaluate(checks: Sequence[Check], data: pd.DataFrame) -> pd.DataFrame:
    """A row for each check. `data` is indexed by row number, and supplies the values that are quoted."""
    gx = library()
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    # Columns are numbered because one column may be checked in several forms.
    frame = pd.DataFrame(
        {f"c{k}": c.values for k, c in enumerate(checks) if c.values is not None}, index=data.index
    )
    expectations = [
        getattr(gx.expectations, check.expectation)(column=f"c{k}", **check.arguments)
        for k, check in enumerate(checks)
    ]
    asset = context.data_sources.add_pandas("study").add_dataframe_asset("table")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    results = batch.validate(
        gx.ExpectationSuite(name="study", expectations=expectations),
        result_format={"result_format": "SUMMARY", "partial_unexpected_count": EXAMPLES},
    ).results
    by_column = {result.expectation_config.kwargs["column"]: result for result in results}
    return pd.DataFrame([_row(check, by_column[f"c{k}"], data) for k, check in enumerate(checks)])


def _row(check: Check, result: Any, data: pd.DataFrame) -> dict[str, Any]:
    if not result.success and not result.result and check.values is not None:
        raise RuntimeError(f"Great Expectations could not run {check.expectation}: {result.exception_info}")
    rows = [] if result.success else result.result.get("partial_unexpected_index_list", [])
    cells = [(row, data.at[row, check.column]) for row in rows]
    return {
        "column": check.column,
        "rule": check.rule,
        "expectation": check.expectation,
        "status": "passed" if result.success else "failed" if check.fatal else "warning",
        "unexpected": int(result.result.get("unexpected_count") or 0),
        "examples": ", ".join(f"row {row}" + ("" if pd.isna(v) else f" ({v[:40]!r})") for row, v in cells),
        "remedy": "" if result.success else check.remedy,
    }


def explain(file: str, results: pd.DataFrame) -> list[str]:
    lines = []
    for result in results.itertuples():
        rows = f" in {count(result.unexpected, 'row')}: {result.examples}" if result.unexpected else ""
        more = ", …" if result.unexpected > EXAMPLES else ""
        lines.append(f'{file}: column {result.column!r} fails "{result.rule}"{rows}{more}. {result.remedy}')
    return lines
