"""The checks for bias that a data frame allows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.api.reporting import Arguments
from casemix.methods.biases.doubts import Doubts
from casemix.methods.biases.patients import Patients
from casemix.methods.core import Outcome, Output
from casemix.methods.model.preparation import Specification


def look_for_biases(
    data: pd.DataFrame,
    provider: str,
    everyone: Outcome,
    reasons: np.ndarray,
    specification: Specification,
    given: Arguments,
) -> tuple[Doubts, list[Output]]:
    """`everyone` and `reasons` have a row for each of the data's."""
    numeric, categorical = specification.numeric, specification.categorical
    values, providers = data[specification.columns].copy(), data[provider].copy()
    outcome = replace(everyone, better=given.better)
    patients = Patients(values, providers, reasons, outcome, numeric, categorical, given.min_patients)
    found = [patients.check_completeness(), patients.check_exclusions(), patients.check_covariates()]
    return Doubts(patients, given.features, shaping=given.shape), found
