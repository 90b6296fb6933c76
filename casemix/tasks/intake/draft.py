"""A first study file, drafted from the data."""

import json
from pathlib import Path

import pandas as pd

from casemix.errors import InputError, suggest
from casemix.methods.outcomes import NO, YES, tokens
from casemix.readers.delimited import read_csv

FEW_LEVELS = 12


def draft_study(path: Path, provider: str, outcome: str) -> str:
    header, data = read_csv(path)
    for column in (provider, outcome):
        if column not in header:
            raise InputError(f"{path} has no column {column!r}.{suggest(column, header)}")
    numeric, categorical = [], []
    for name in data.columns.drop([provider, outcome]):
        values = data[name].dropna()
        distinct = values.nunique()
        if 1 < distinct <= FEW_LEVELS:
            categorical.append(f"    # {_toml(name)},  # {distinct} levels")
        elif distinct > FEW_LEVELS and pd.to_numeric(values, errors="coerce").notna().all():
            numeric.append(f"    # {_toml(name)},")
    coded = set(tokens(data[outcome]).dropna())
    needs_event = len(coded) <= 4 and not coded <= YES | NO
    lines = [
        f"title = {_toml(f'{outcome} by {provider}')}",
        "seed = 1",
        "",
        "[patients]",
        f"path = {_toml(path.resolve().as_posix())}  # may also be relative to this file",
        f"provider = {_toml(provider)}",
        "",
        "# Uncomment what was true of a patient before care began, and nothing that came after.",
        "[covariates]",
        "numeric = [",
        *numeric,
        "]",
        "categorical = [",
        *categorical,
        "]",
        "",
        f"[outcomes.{_toml(outcome)}]",
        f"column = {_toml(outcome)}",
        '# better = "lower"  # or "higher"',
        *(
            [f"# Name the event among {json.dumps(sorted(coded))}.", '# event = ""', "# missing = []"]
            * needs_event
        ),
        "",
        "[small_providers]",
        "min_patients = 30",
        'action = "exclude"  # or "keep"',
        "",
        "[estimation]",
        'method = "layered"  # or "sbw", "penalized"',
    ]
    return "\n".join(lines) + "\n"


def _toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
