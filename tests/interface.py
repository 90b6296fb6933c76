"""All that a user's program can depend on, as a set of names.

To record a release, run this with that release installed:  python tests/interface.py > tests/stored/NAME.txt
"""

import inspect
import typing
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
import typer
from pydantic import BaseModel

import casemix
from casemix.cli import app
from casemix.flows import study as flows
from casemix.study import Study
from casemix.synthetic.designs import DESIGNS
from casemix.synthetic.providers import population

METHODS = (
    "layered sbw penalized adaptive sbw_signed fixed_effects stratified pooled ipw ipw_corrected "
    "ipw_regression indirect logistic_fixed_effects hierarchical"
)


def arguments(name, function):
    yield f"function {name}"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "" if each.kind == each.KEYWORD_ONLY else f" at {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"argument {name}: {each.name}{where}{default}"


def attributes(name, value):
    if isinstance(value, pd.DataFrame):
        yield from (f"column {name}: {column}" for column in value if not name.endswith(".draws"))
    elif isinstance(value, pd.Series) and name.endswith(".equality"):
        yield from (f"column {name}: {label}" for label in value.index)
    elif inspect.ismethod(value):
        yield from arguments(name, value)
    elif type(value).__module__.startswith("casemix"):
        for attribute in (each for each in dir(value) if not each.startswith("_")):
            yield f"attribute {name}.{attribute}"
            # Some tables exist only for other kinds of outcome.
            with suppress(casemix.InputError):
                yield from attributes(f"{name}.{attribute}", getattr(value, attribute))


def results():
    rng = np.random.default_rng(0)
    data = population(rng, providers=8, numeric=2, levels=(2,)).data
    data["drug"], old = rng.integers(2, size=len(data)), data["x1"] > 0
    columns = {"outcome": "y", "numeric": ["x1", "x2"]}
    result = casemix.standardize(data, provider="provider", bootstrap=20, tolerance="auto", **columns)
    yield "standardize", result
    yield "contrasts", result.contrasts("P0001")
    yield "penalty_curve", result.penalty_curve()
    yield (
        "rank_shifts",
        result.rank_shifts(casemix.standardize(data, provider="provider", target=old, **columns)),
    )
    for method in METHODS.split():
        yield method, casemix.standardize(data, provider="provider", method=method, **columns).estimates
    yield "heterogeneity", casemix.heterogeneity(result.estimates)
    yield "meta_regression", casemix.meta_regression(result.estimates, numeric=["n"])
    yield "decompose", casemix.decompose(data, provider="provider", group="c1", draws=20, **columns)
    groups = {"old": old, "young": ~old}
    yield (
        "subgroups",
        casemix.subgroup_effects(data, treatment="drug", subgroups=groups, bootstrap=20, **columns),
    )


def keys(kind, path=""):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield f"key {path}{name}"
            yield from keys(field.annotation, f"{path}{name}.")
    elif typing.get_origin(kind) is typing.Literal:
        yield from (f"value {path[:-1]}: {value}" for value in typing.get_args(kind))
    for inner in typing.get_args(kind):
        yield from keys(inner, path)


@cache
def interface():
    found = {*keys(Study), *(f"design {name}" for name in DESIGNS)}
    for name in casemix.__all__:
        found |= {f"export {name}"}
        if inspect.isfunction(function := getattr(casemix, name)):
            found |= {*arguments(name, function)}
    for name, result in results():
        found |= {*attributes(name, result)}
    for name, command in typer.main.get_command(app).commands.items():
        found |= {
            f"command {name}",
            *(f"flag {name} {flag}" for each in command.params for flag in each.opts),
        }
    for name in ("run_study", "run_scheduled", "rerun_study"):
        flow = getattr(flows, name)
        found |= {f"flow {name}: {flow.name}", *arguments(f"casemix.flows.study.{name}", flow.fn)}
    return found


if __name__ == "__main__":
    print(*sorted(interface()), sep="\n")
