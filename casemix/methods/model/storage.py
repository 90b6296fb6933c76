"""A fitted model as a table of named arrays, and back, so that a stored run can answer for a new patient.

The names are part of the stored format. Each part's list of them is written out here, so that renaming an
attribute elsewhere fails a test in place of changing what is stored.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicSpline

from casemix.methods.core import Cohort, Link
from casemix.methods.model.basis import Basis, Curve, Fitted, Product, Square, Step, Term
from casemix.methods.model.departures import Departures
from casemix.methods.model.effects import Effects
from casemix.methods.model.imputation import Imputation
from casemix.methods.model.kinds import Kinds
from casemix.methods.model.posterior import Posterior
from casemix.methods.model.providers import FittedProviders
from casemix.methods.model.risk import Linked
from casemix.methods.numerics.hazards import GRID, HazardResponse

Arrays = Mapping[str, np.ndarray]

LINKS = (Link.IDENTITY, Link.LOGIT, Link.LOG)
PARTS: dict[str, Sequence[str]] = {
    "basis": ("used", "scales", "forms", "groups", "smoothness", "sources"),
    "kinds": ("columns", "cuts", "prior"),
    "departures": (
        *("active", "slopes", "covariance", "response", "doubt", "caution"),
        *("specialist", "chance", "jump", "jump_variance"),
    ),
    "effects": ("common", "root", "centres", "reference", "highest"),
    "posterior": (
        "chance",
        "mean",
        "variance",
        "prior_mean",
        "prior_variance",
        "weights",
        "spreads",
        "effects",
    ),
    "providers": ("average", "precision", "volume", "known", "unknown"),
    "linked": ("origin", "unit"),
    "hazards": ("spared", "sign", "shift"),
    "fitted": ("coefficients",),
    "square": ("column", "skew", "sd"),
    "curve": ("column", "smoothness"),
    "step": ("column", "cut"),
    "product": ("column", "other"),
}
TERMS: dict[str, Any] = {"fitted": Fitted, "square": Square, "curve": Curve, "step": Step, "product": Product}


def model_tables(
    basis: Basis, fitted: FittedProviders, imputation: Imputation | None
) -> dict[str, pd.DataFrame]:
    """Each array's `name`, `type` and `shape`, such as "188 4"; and all their numbers, end to end."""
    arrays = {name: np.asarray(value) for name, value in _arrays(basis, fitted)}
    if imputation is not None:
        arrays["imputed"] = imputation.values
    table = {
        "name": pd.array(list(arrays), "string"),
        "type": pd.array([each.dtype.name for each in arrays.values()], "string"),
        "shape": pd.array([" ".join(map(str, each.shape)) for each in arrays.values()], "string"),
    }
    numbers = np.concatenate([each.astype(float).ravel() for each in arrays.values()])
    return {"model_arrays": pd.DataFrame(table), "model_numbers": pd.DataFrame({"number": numbers})}


def _arrays(basis: Basis, fitted: FittedProviders) -> Iterator[tuple[str, Any]]:
    effects, response = fitted.effects, fitted.response
    holders = {
        "basis": basis,
        "kinds": effects.kinds,
        "departures": effects.departures,
        "effects": effects,
        "posterior": fitted.posterior,
        "providers": fitted,
        "linked" if isinstance(response, Linked) else "hazards": response,
    }
    for part, holder in holders.items():
        yield from ((f"{part}.{name}", getattr(holder, name)) for name in PARTS[part])
    yield "effects.link", LINKS.index(effects.link)
    if isinstance(response, HazardResponse):
        yield "hazards.log_loss", response.log_loss(GRID)
    for number, (terms, means) in enumerate(basis.layers):
        yield f"layer{number}.means", means
        parts = [next(part for part, kind in TERMS.items() if isinstance(term, kind)) for term in terms]
        yield f"layer{number}.terms", [list(TERMS).index(part) for part in parts]
        for place, (part, term) in enumerate(zip(parts, terms, strict=True)):
            prefix = f"layer{number}.{place}.{part}"
            yield from ((f"{prefix}.{name}", getattr(term, name)) for name in PARTS[part])
            if isinstance(term, Curve):
                yield f"{prefix}.knots", term.spline.t
                yield f"{prefix}.coefficients", term.spline.c


def _read(described: pd.DataFrame, numbers: np.ndarray) -> Arrays:
    arrays, first = {}, 0
    for name, kind, written in described[["name", "type", "shape"]].to_numpy():
        shape = [int(size) for size in written.split()]
        last = first + int(np.prod(shape))
        arrays[name] = numbers[first:last].astype(kind).reshape(shape)[()]
        first = last
    return arrays


def stored_imputation(described: pd.DataFrame, numbers: np.ndarray, cohort: Cohort) -> Imputation | None:
    arrays = _read(described, numbers)
    return Imputation.restored(cohort, arrays["imputed"]) if "imputed" in arrays else None


def stored_model(described: pd.DataFrame, numbers: np.ndarray) -> tuple[Basis, FittedProviders]:
    """From one outcome's part of the tables that `model_tables` gave."""
    arrays = _read(described, numbers)
    link = LINKS[arrays["effects.link"]]
    effects = Effects(
        kinds=Kinds(**_part(arrays, "kinds")),
        link=link,
        departures=Departures(**_part(arrays, "departures")),
        **_part(arrays, "effects"),
    )
    response: Linked | HazardResponse
    if "hazards.log_loss" in arrays:
        log_loss = CubicSpline(GRID, arrays["hazards.log_loss"])
        response = HazardResponse(**_part(arrays, "hazards"), log_loss=log_loss)
    else:
        response = Linked(link, **_part(arrays, "linked"))
    posterior = Posterior(**_part(arrays, "posterior"))
    basis = Basis(layers=tuple(_layers(arrays)), **_part(arrays, "basis"))
    return basis, FittedProviders(effects, posterior, response, **_part(arrays, "providers"))


def _part(arrays: Arrays, part: str, prefix: str = "") -> dict[str, Any]:
    return {name: arrays[f"{prefix}{part}.{name}"] for name in PARTS[part]}


def _layers(arrays: Arrays) -> Iterator[tuple[tuple[Term, ...], np.ndarray]]:
    for number in range(sum(name.endswith(".terms") for name in arrays)):
        terms = []
        for place, code in enumerate(arrays[f"layer{number}.terms"]):
            part, prefix = list(TERMS)[code], f"layer{number}.{place}."
            values = _part(arrays, part, prefix)
            if part == "curve":
                knots, coefficients = arrays[f"{prefix}curve.knots"], arrays[f"{prefix}curve.coefficients"]
                values["spline"] = BSpline(knots, coefficients, 3)
            terms.append(TERMS[part](**values))
        yield tuple(terms), arrays[f"layer{number}.means"]
