"""What the tests of the variation analysis share."""

import json

import pandas as pd

from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import code_outcome
from casemix.methods.core.targets import of_system
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from tests.support import REFERENCE

FROM_R = json.loads((REFERENCE / "variation.json").read_text(encoding="utf-8"))


def providers():
    return pd.read_csv(REFERENCE / "variation_providers.csv")


def patients():
    return pd.read_csv(REFERENCE / "variation_patients.csv")


def analysis_of(data, outcome="y", numeric=("x1", "x2"), categorical=("c1",), **options):
    cohort = assemble(data, data["provider"], numeric, categorical)
    observed = code_outcome(data[outcome]).take(cohort.positions)
    return Analysis(cohort, observed, of_system(cohort), Options(**options))
