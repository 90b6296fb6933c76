"""The settings of a CUSUM, whether from a study file or from keyword arguments."""

from typing import Literal

from pydantic import Field, field_validator

from casemix.common.settings import Settings


class MonitoringOptions(Settings):
    """odds_ratio   the change in the odds of a bad outcome that the chart is tuned to catch
    false_alarm  a steady provider's chance of any signal, in each direction
    due_days     how long after its date a patient's outcome is known
    against      after a national change, whether to judge a provider against its peers or the baseline
    """

    odds_ratio: float = Field(default=2.0, ge=0.01, le=100)
    false_alarm: float = Field(default=0.05, ge=0.001, le=0.5)
    due_days: int | None = Field(default=None, ge=0, le=36_525)
    against: Literal["peers", "baseline"] = "peers"

    @field_validator("odds_ratio")
    @classmethod
    def _is_a_change(cls, ratio: float) -> float:
        if abs(ratio - 1) < 0.01:
            raise ValueError("1 is no change. Give the change to look for, such as 2 for doubled odds.")
        return ratio
