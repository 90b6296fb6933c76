"""What the tests of the variation analysis share."""

import json

import pandas as pd

from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import Outcome
from casemix.methods.core.targets import of_system
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.variation.refitting import Refit
from tests.support import REFERENCE

FROM_R = json.loads((REFERENCE / "variation.json").read_text(encoding="utf-8"))


def providers():
    return pd.read_csv(REFERENCE / "variation_providers.csv")


def patients():
    return pd.read_csv(REFERENCE / "variation_patients.csv")


def refit_of(data, outcome="y", numeric=("x1", "x2"), categorical=("c1",), **options):
    cohort = assemble(data, data["provider"], numeric, categorical)
    y = data[outcome].to_numpy(float)[cohort.positions]
    return Refit(cohort, of_system(cohort), Outcome(y, set(y) <= {0, 1}), Options(**options))
