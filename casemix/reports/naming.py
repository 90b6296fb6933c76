"""Providers' names or secret codes, and labels for covariates and levels, in place of the stored codes.

Every section reads its tables through `for_readers`, so none of them needs to know about names.
"""

import hmac
import secrets
import string
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from casemix.common.conditions import Condition
from casemix.common.errors import InputError, listing
from casemix.methods.core.values import folded
from casemix.reports.results import Brief, Results
from casemix.system.files import write_once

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
    listed = results.table("provider_names").dropna()
    return {
        id: f"{name} ({id})"
        for id, name in zip(listed["provider"], listed["name"], strict=True)
        if name != id
    }


def identified(names: pd.DataFrame, given: str, ids: Collection[str]) -> str:
    """The id that is meant by an id, a name, or both as a report writes them. Other text is given back."""
    if given in ids:
        return given
    listed = names[["provider", "name"]].dropna().to_numpy()
    found = [id for id, name in listed if folded(given) in (folded(name), folded(f"{name} ({id})"))]
    if len(found) > 1:
        raise InputError(f"Several providers are named {given!r}. Give one of their ids: {listing(found)}.")
    return found[0] if found else given


def column_label(brief: Brief, column: str) -> str:
    if column in brief.labels:
        return brief.labels[column].name(column)
    for name in sorted(brief.labels, key=len, reverse=True):
        if column.startswith(f"{name}="):
            return brief.labels[name].with_level(name, column[len(name) + 1 :])
    return column


def level_label(brief: Brief, covariate: str, level: str) -> str:
    return brief.labels[covariate].level(level) if covariate in brief.labels else level


def group_label(brief: Brief, level: Any, group: Any) -> str:
    return f"{column_label(brief, level)}: {level_label(brief, level, group)}"


def covariate_labels(results: Results, outcome: str) -> list[str]:
    return [column_label(results.brief, name) for name in results.brief.covariates_of(outcome)]


def target_in_words(brief: Brief, name: str) -> str:
    """Who a target's patients are, under the study's labels. Empty for the whole cohort."""
    if name not in brief.targets:
        return "Patients chosen by the analyst." if name in brief.target_labels else ""
    target = brief.targets[name]

    def worded(column: str, given: Any) -> Any:
        if isinstance(given, Condition):
            values = given.values and tuple(worded(column, each) for each in given.values)
            return given.model_copy(update={"values": values})
        if isinstance(given, dict):
            return {worded(column, level): share for level, share in given.items()}
        return level_label(brief, column, str(given)) if column in brief.categorical else given

    parts = {key: getattr(target, key) for key in ("where", "values", "means") if getattr(target, key)}
    labelled = {
        key: {column_label(brief, column): worded(column, given) for column, given in part.items()}
        for key, part in parts.items()
    }
    return target.model_copy(update=labelled).describe()


def for_readers(results: Results) -> Results:
    names, brief = provider_names(results), results.brief
    if not (names or brief.labels):
        return results

    def load(name: str) -> pd.DataFrame:
        table = results.table(name)
        changed = {
            column: _mapped(table[column], names.get)
            for column in PROVIDER_COLUMNS
            if names and column in table
        }
        owners = [column for column in COVARIATE_COLUMNS if brief.labels and column in table]
        changed |= {
            column: _mapped(table[column], lambda text, _: column_label(brief, text)) for column in owners
        }
        for column in (column for column in LEVEL_COLUMNS if owners and column in table):
            pairs = zip(table[owners[0]], table[column], strict=True)
            labelled = [
                level_label(brief, own, level) if isinstance(level, str) and isinstance(own, str) else level
                for own, level in pairs
            ]
            changed[column] = pd.Series(labelled, dtype=table[column].dtype)
        if brief.labels and "null_cases" in table:
            changed["null_cases"] = _mapped(
                table["null_cases"],
                lambda text, _: "; ".join(column_label(brief, each) for each in text.split("; ")),
            )
        return table.assign(**changed)

    # Without the table of names, so that names are never added twice.
    return replace(results, names=[name for name in results.names if name != "provider_names"], load=load)


def _mapped(values: pd.Series, rename: Callable[[str, str], str]) -> pd.Series:
    return values.map({text: rename(text, text) for text in values.dropna().unique()}).astype(values.dtype)


KEY_FILE = "pseudonyms.key"
LETTERS = 9
# A subgroup can be one provider's patients.
MAY_NAME = {"groups", "members", "clusters", "provider_names", "subgroup_effects", "subgroup_equality"}


def secret_key(out: Path) -> bytes:
    """Made once for a folder of runs, so that codes agree across reports, exports and years."""
    path = out / KEY_FILE
    key = write_once(path, secrets.token_hex(32).encode()).strip()
    if len(key) < 32:
        raise InputError(
            f"{path} is too short to be a key. Restore it, or delete it to start with new codes."
        )
    return key


def codes(providers: Iterable[str], key: bytes) -> dict[str, str]:
    found = {}
    for provider in providers:
        digest = hmac.digest(key, provider.encode(), "sha256")
        letters = "".join(string.ascii_uppercase[byte % 26] for byte in digest[:LETTERS])
        found[provider] = f"{letters[:3]}-{letters[3:6]}-{letters[6:]}"
    if len(set(found.values())) < len(found):
        raise InputError(f"Two providers would share a code. Delete {KEY_FILE} to start with new codes.")
    return found


def pseudonymous(public: Results, names: dict[str, str]) -> Results:
    """Released tables under these codes, without whatever else could name a provider."""
    hidden = [name for name, target in public.brief.targets.items() if target.provider is not None]
    kinds = public.table("target_kinds")
    hidden += list(kinds["target"][kinds["column"] == public.brief.provider_column])
    tables = {}
    for name in set(public.names) - MAY_NAME:
        table = public.load(name)
        if "target" in table:
            table = table[~table["target"].isin(hidden)]
        if name == "notes":
            table = table.loc[[not any(provider in text for provider in names) for text in table["text"]]]
        if "provider" in table:
            table = _renamed(table, names)
        tables[name] = table.reset_index(drop=True)
    return Results(public.brief, public.facts, sorted(tables), tables.__getitem__, public=True)


def _renamed(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    # The order of rows would otherwise be that of the real names.
    view = table.groupby([key for key in ("outcome", "target") if key in table], sort=False).ngroup()
    renamed = table.assign(provider=table["provider"].map(names), view=view)
    return renamed.sort_values(["view", "provider"]).drop(columns="view")
