"""Providers' names, and labels for covariates and levels, in place of the codes that tables store.

Every section reads its tables through `for_readers`, so none of them needs to know about names.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from casemix.conditions import Condition
from casemix.methods.core.values import token
from casemix.reports.results import Results
from casemix.study import Study

PROVIDER_COLUMNS = ("provider", "other", "member")
# Columns that hold a covariate's name or "covariate=level", and those that hold a level of it.
COVARIATE_COLUMNS = (
    "covariate",
    "grouping",
    "characteristic",
    "column",
    "term",
    "recorded",
    "least_complete",
)
LEVEL_COLUMNS = ("level", "group", "reference")


def provider_names(results: Results) -> dict[str, str]:
    """The id stays beside the name, since two providers may share a name."""
    if not results.has("provider_names"):
        return {}
    listed = results.table("provider_names").dropna()
    return {
        id: f"{name} ({id})"
        for id, name in zip(listed["provider"], listed["name"], strict=True)
        if name != id
    }


def column_label(study: Study, column: str) -> str:
    if column in study.labels:
        return study.labels[column].name(column)
    for name in sorted(study.labels, key=len, reverse=True):
        if column.startswith(f"{name}="):
            return f"{study.labels[name].name(name)}: {level_label(study, name, column[len(name) + 1 :])}"
    return column


def level_label(study: Study, covariate: str, level: str) -> str:
    levels = study.labels[covariate].levels if covariate in study.labels else {}
    return levels.get(level) or next(
        (text for key, text in levels.items() if token(key) == token(level)), level
    )


def covariate_labels(results: Results) -> list[str]:
    return [column_label(results.study, name) for name in results.study.covariates.names]


def target_in_words(study: Study, name: str) -> str:
    """Who a target's patients are, under the study's labels. Empty for the whole cohort."""
    if (target := study.targets.get(name)) is None:
        return ""

    def worded(column: str, given: Any) -> Any:
        if isinstance(given, Condition):
            values = given.values and tuple(worded(column, each) for each in given.values)
            return given.model_copy(update={"values": values})
        if isinstance(given, dict):
            return {worded(column, level): share for level, share in given.items()}
        return level_label(study, column, str(given)) if column in study.covariates.categorical else given

    parts = {key: getattr(target, key) for key in ("where", "values", "means") if getattr(target, key)}
    labelled = {
        key: {column_label(study, column): worded(column, given) for column, given in part.items()}
        for key, part in parts.items()
    }
    return target.model_copy(update=labelled).describe()


def for_readers(results: Results) -> Results:
    names, study = provider_names(results), results.study
    if not (names or study.labels):
        return results

    def load(name: str) -> pd.DataFrame:
        table = results.table(name)
        changed = {
            column: _mapped(table[column], names.get)
            for column in PROVIDER_COLUMNS
            if names and column in table
        }
        owners = [column for column in COVARIATE_COLUMNS if study.labels and column in table]
        changed |= {
            column: _mapped(table[column], lambda text, _: column_label(study, text)) for column in owners
        }
        for column in (column for column in LEVEL_COLUMNS if owners and column in table):
            pairs = zip(table[owners[0]], table[column], strict=True)
            labelled = [
                level_label(study, own, level) if isinstance(level, str) and isinstance(own, str) else level
                for own, level in pairs
            ]
            changed[column] = pd.Series(labelled, dtype=table[column].dtype)
        if study.labels and "null_cases" in table:
            changed["null_cases"] = _mapped(
                table["null_cases"],
                lambda text, _: "; ".join(column_label(study, each) for each in text.split("; ")),
            )
        return table.assign(**changed)

    # Without the table of names, so that names are never added twice.
    return replace(results, names=[name for name in results.names if name != "provider_names"], load=load)


def _mapped(values: pd.Series, rename: Callable[[str, str], str]) -> pd.Series:
    return values.map({text: rename(text, text) for text in values.dropna().unique()}).astype(values.dtype)
