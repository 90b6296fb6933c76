"""The common forms of a check, and how Great Expectations runs them."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from casemix.common.errors import count
from casemix.methods.core.values import snapped
from casemix.study import Study
from casemix.tasks.intake.columns import LONG, Input, InputColumn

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


USUAL_MISSING = 0.2
LONG_COLUMN = 50_000


def present(columns: Mapping[str, InputColumn], names: Iterable[str | None]) -> list[InputColumn]:
    return [columns[name] for name in names if name and name in columns]


def suspects(values: pd.Series, doubtful: Callable[[], pd.Series]) -> pd.Series:
    """Of a long column, only the doubtful values. Great Expectations matches patterns one value at a time."""
    return values[doubtful().to_numpy(bool)] if len(values) > LONG_COLUMN else values


def written_as(column: InputColumn, rule: str, regex: str, remedy: str) -> Check:
    # What could not be read may still look right, as 2015-02-30 does.
    values = column.text.mask(column.unread, "?")
    values = suspects(values, lambda: ~values.str.match(regex).fillna(True))
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToMatchRegex", values, {"regex": regex})


def one_of(values: pd.Series, allowed: set[str], rule: str, remedy: str) -> Check:
    arguments = {"value_set": sorted(allowed)}
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToBeInSet", values, arguments)


def between(values: pd.Series, low: float | None, high: float | None, remedy: str) -> Check:
    ends = {"at least": low, "at most": high}
    rule = "is " + " and ".join(f"{word} {end:g}" for word, end in ends.items() if end is not None)
    for end in filter(None, ends.values()):
        values = pd.Series(snapped(values.to_numpy(float), end), values.index, name=values.name)
    arguments = {"min_value": low, "max_value": high}
    return Check(str(values.name), rule, remedy, "ExpectColumnValuesToBeBetween", values, arguments)


def not_before(columns: Mapping[str, InputColumn], later: str | None, earlier: str | None) -> Iterator[Check]:
    if later and earlier and later in columns and earlier in columns:
        days = (columns[later].typed - columns[earlier].typed).dt.days
        rule, remedy = f"is not before {earlier}", "Correct one of the two dates, or remove the row."
        yield Check(later, rule, remedy, "ExpectColumnValuesToBeBetween", days, {"min_value": 0})


def missingness(values: pd.Series, study: Study, advice: str = "") -> Check:
    limit = study.validation.max_missing
    check = missing(values, USUAL_MISSING if limit is None else limit, limit is not None)
    return replace(check, remedy=advice or check.remedy)


def missing(values: pd.Series, share: float, fatal: bool) -> Check:
    return Check(
        str(values.name),
        f"is missing for at most {100 * share:g}% of patients" if share else "is never missing",
        "Check the extract, or raise validation.max_missing." if fatal else "Check the extract.",
        "ExpectColumnValuesToNotBeNull",
        values,
        {"mostly": max(1 - share - 1e-12, 0.0)},
        fatal,
    )


def none_of(suspects: pd.Series, rule: str, remedy: str, fatal: bool) -> Check:
    """The expectation sees only the suspects, since a set of a million ids would be copied many times."""
    return Check(str(suspects.name), rule, remedy, "ExpectColumnValuesToBeNull", suspects, fatal=fatal)
