"""What every kind of outcome knows about itself, so that other code asks for a trait and not for a kind."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol

import numpy as np

from casemix.methods.core.groups import Groups
from casemix.methods.core.links import Link

SIGNED_ROOT = "a signed-root likelihood-ratio test with a saddlepoint correction"
MID_P = "the mid-p value of its number of events"


@dataclass(frozen=True)
class Wording:
    """How results, and differences between them, are written. A difference times `scale` is in `unit`."""

    value: Literal["percent", "number"] = "number"
    difference: Literal["points", "number"] = "number"
    axis_format: str = ",.4~r"
    scale: int = 1
    unit: str = ""


@dataclass(frozen=True)
class AgainstExpected:
    """How a provider's observed total is set against its expected, and the value at which the two agree."""

    name: str
    middle: float
    volume_title: str
    value_title: str


RATIO = AgainstExpected("Ratio", 1.0, "Number expected, allowing for precision", "Observed over expected")
DIFFERENCE = AgainstExpected(
    "Difference", 0.0, "Patients, allowing for precision", "Observed less expected, on average"
)


@dataclass(frozen=True)
class Scatter:
    """Residuals pooled over providers, their variance, and the variance before any covariate explains it.

    `mean` is that of the outcomes which the residuals come from.
    """

    residuals: np.ndarray
    variance: float
    unadjusted: float
    mean: float


class Noise(Protocol):
    """Draws each patient's departure from the expected outcome, to be multiplied by `scale`."""

    @property
    def scale(self) -> float: ...

    def __call__(self, rng: np.random.Generator) -> np.ndarray: ...


@dataclass(frozen=True)
class Family(ABC):
    """known_variance  the variance follows from the mean, so the outcome has no units to scale away
    model           the name of its form of the outcome model, in `methods/model/outcome_model.py`
    counts_events   a provider's total is a number of events, which is set against its expected as a ratio
    timed           the outcome sums up a time to an event, which may be censored
    takes_risks     each patient's outcome can be set against a predicted risk of it
    rises           the result rises with the risk of the event; survival does not
    regression      its risk model, as a methods paragraph names it
    test            likewise, its test of a provider
    takes_cap       its values have no upper bound, so that one can be extreme
    """

    name: ClassVar[str]
    link: ClassVar[Link]
    model: ClassVar[str]
    wording: ClassVar[Wording] = Wording()
    known_variance: ClassVar[bool] = False
    counts_events: ClassVar[bool] = False
    timed: ClassVar[bool] = False
    takes_risks: ClassVar[bool] = False
    takes_cap: ClassVar[bool] = False
    rises: ClassVar[bool] = True
    regression: ClassVar[str] = "regression"
    test: ClassVar[str] = SIGNED_ROOT

    @property
    def against_expected(self) -> AgainstExpected:
        return RATIO if self.counts_events else DIFFERENCE

    @property
    def is_plain(self) -> bool:
        """Whether a result is simply the mean of the patients' values, with no time or exposure."""
        return self == self.plain

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest that a mean can be."""
        return -np.inf, np.inf

    @property
    @abstractmethod
    def plain(self) -> "Family":
        """The family of the values themselves, for a model that knows nothing of times or exposures."""

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray:
        """One patient's variance at this mean, up to a factor that all patients share."""

    @abstractmethod
    def interval(
        self, estimate: np.ndarray, quantile: float, squares: np.ndarray, scatter: Scatter
    ) -> tuple[np.ndarray, np.ndarray]:
        """Limits for weighted means of outcomes. `squares` is each one's sum of squared weights."""

    @abstractmethod
    def noise(self, groups: Groups, means: np.ndarray, scatter: Scatter) -> Noise:
        """How to redraw outcomes around each provider's mean."""

    def score_limits(self, estimate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest mean m with (estimate − m)² ≤ reach × variance(m)."""
        return self.clip(estimate - np.sqrt(reach)), self.clip(estimate + np.sqrt(reach))

    def clip(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self.bounds)

    def outside(self, values: np.ndarray) -> np.ndarray:
        return (values < self.bounds[0] - 1e-9) | (values > self.bounds[1] + 1e-9)

    def rarer(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """How far totals are from the nearer bound: the events, or the non-events if those are fewer."""
        low, high = (bound * sizes if np.isfinite(bound) else bound for bound in self.bounds)
        return np.minimum(totals - low, high - totals)
