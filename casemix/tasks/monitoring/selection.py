"""Select the patients to monitor and give them their risks. `casemix check` does this much too."""

from datetime import date

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.core import Note
from casemix.methods.core.matching import matches
from casemix.methods.model.supplied import read_risks
from casemix.methods.monitoring.monitored import CannotMonitor, Monitored, RiskSource, Timing, monitored
from casemix.study.monitoring import Monitoring
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import all_patients, stored_outcome, user_columns


def eligible(context: Context) -> pd.DataFrame:
    """Those of small providers too, since one that joined on growing would change the past."""
    patients = all_patients(context)
    return patients[patients["reason"].isna()].reset_index(drop=True)


def monitored_patients(
    context: Context, asked: Monitoring, name: str, patients: pd.DataFrame, before: pd.Series | None
) -> Monitored:
    """`before` is the last run's row of `monitoring_summary`."""
    study, values = context.study, user_columns(patients)
    defined = study.outcomes[name]
    dates = values[asked.date or study.patients.index_date].to_numpy("datetime64[us]")
    baseline = matches(values, asked.baseline) if asked.baseline else None
    if asked.baseline_end:
        baseline = dates <= np.datetime64(asked.baseline_end)
    risks = RiskSource(
        study.covariates.numeric,
        study.covariates.categorical,
        defined.expected,
        defined.recalibrate,
        baseline,
        # A model of the monitored patients is learned once, on the first run's, or it would move each chart.
        None if before is None else dates <= before["model_to"].to_datetime64(),
        before is not None and not before["hazards"],
        study.inference.shape,
    )
    timing = Timing(asked.due_days, _day(asked.as_of), _day(asked.until))
    outcome = stored_outcome(context, name, patients)
    found = monitored(values, patients["provider"], dates, outcome, risks, timing)
    if defined.better is None:
        text = f'Monitoring takes the event of {name} to be a bad one. If it is good, set better = "higher".'
        found.notes.append(Note(text, warning=True))
    return found


def _day(given: date | None) -> np.datetime64 | None:
    return None if given is None else np.datetime64(given)


def check_risks(context: Context) -> None:
    study, patients = context.study, eligible(context)
    for outcome in study.outcomes.values():
        if outcome.expected:
            read_risks(user_columns(patients.set_index("row"))[outcome.expected])
    if (asked := study.monitoring) is None:
        return
    for name in asked.outcomes or study.outcomes:
        try:
            monitored_patients(context, asked, name, patients, None)
        except CannotMonitor as error:
            context.note([Note(str(error), warning=True)], name)
        except InputError as error:
            raise InputError(f"monitoring: {error}") from None


STAGE = Stage(
    "risks",
    "Check risks and baseline",
    check_risks,
    applies=lambda study: bool(study.monitoring or any(each.expected for each in study.outcomes.values())),
)
