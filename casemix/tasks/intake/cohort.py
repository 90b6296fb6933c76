"""For each outcome, put every patient in `cohort` or in `exclusions`."""

import numpy as np
import pandas as pd

from casemix.methods.cohort import NO_OUTCOME, NO_PROVIDER, SMALL_PROVIDER, exclusion_reasons
from casemix.methods.outcomes import require_variation
from casemix.tasks.context import Context, Stage
from casemix.tasks.patients import OUTCOME


def select(context: Context) -> None:
    study, database = context.study, context.database
    patients = database.read("patients")
    keys = patients[["row", "patient", "provider"]]
    smallest = study.small_providers.min_patients if study.small_providers.action == "exclude" else 0
    for name in study.outcomes:
        y = patients[OUTCOME + name].to_numpy(float, na_value=np.nan)
        if study.has_providers:
            reasons = exclusion_reasons(patients["provider"], y, smallest, name)
        else:
            reasons = np.where(np.isnan(y), NO_OUTCOME, "")
        kept = reasons == ""
        require_variation(y[kept], name)
        database.append("cohort", keys[kept], {"outcome": name})
        database.append("exclusions", keys.assign(reason=reasons)[~kept], {"outcome": name})
        flow, remaining = [("read", 0, len(keys), keys["provider"].nunique())], np.ones(len(keys), bool)
        for reason in (NO_PROVIDER, NO_OUTCOME, SMALL_PROVIDER):
            if (lost := reasons == reason).any():
                remaining &= ~lost
                flow.append((reason, lost.sum(), remaining.sum(), keys["provider"][remaining].nunique()))
        columns = ["step", "excluded", "patients", "providers"]
        database.append("cohort_flow", pd.DataFrame(flow, columns=columns), {"outcome": name})


STAGE = Stage("cohort", "Select the cohort", select, ("small_providers",))
