"""Spare Great Expectations the checks that it has already passed in this process, on the very same values.

Hundreds of tests validate the same few columns, and each check costs it tens of milliseconds whatever their
length. A check that is new, or that fails, always goes to it, as does every check of a real command.
"""

import hashlib

import pandas as pd


def identity(check):
    values = check.values
    if values is not None:
        # Text tells apart what a hash of the values might not, such as 1 and "1".
        values = str(values.dtype), hashlib.sha256(repr(values.tolist()).encode()).digest()
    return check.column, check.rule, check.expectation, repr(check.arguments), values


def remembering(evaluate):
    passed = {}

    def evaluate_new(checks, given):
        keys = [identity(check) for check in checks]
        rows = [passed.get(key) for key in keys]
        if new := [k for k, row in enumerate(rows) if row is None]:
            for k, row in zip(new, evaluate([checks[k] for k in new], given).to_dict("records"), strict=True):
                rows[k] = row
                if row["status"] == "passed":
                    passed[keys[k]] = row
        return pd.DataFrame(rows)

    return evaluate_new
