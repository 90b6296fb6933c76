"""Where an outcome's expected values came from, when a published model supplied them."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core.notes import Note


@dataclass(frozen=True)
class SuppliedRisk:
    """column         the user's column of risks
    recalibration  (2, 2) the intercept and the slope on its log odds, each with its standard error;
                   None if the risks are used as they stand
    """

    column: str
    recalibration: np.ndarray | None
    notes: tuple[Note, ...]

    @property
    def covariate(self) -> str:
        """The name under which it joins the covariates."""
        return f"{self.column} (log odds)"
