"""Providers under codes that only the holder of a secret key can link to them."""

import hmac
import secrets
import string
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from casemix.errors import InputError
from casemix.files import write_once
from casemix.reports.results import Results

KEY_FILE = "pseudonyms.key"
LETTERS = 9
# A subgroup can be one provider's patients.
MAY_NAME = {"clusters", "provider_names", "subgroup_effects", "subgroup_equality"}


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
    hidden = [name for name, target in public.study.targets.items() if target.provider is not None]
    tables = {}
    for name in set(public.names) - MAY_NAME:
        table = public.table(name)
        if "target" in table:
            table = table[~table["target"].isin(hidden)]
        if name == "notes":
            table = table.loc[[not any(provider in text for provider in names) for text in table["text"]]]
        if "provider" in table:
            table = _renamed(table, names)
        tables[name] = table.reset_index(drop=True)
    return Results(public.study, public.facts, sorted(tables), tables.__getitem__, public=True)


def _renamed(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    # The order of rows would otherwise be that of the real names.
    view = table.groupby(["outcome", "target"], sort=False).ngroup()
    renamed = table.assign(provider=table["provider"].map(names), view=view)
    return renamed.sort_values(["view", "provider"]).drop(columns="view")
