"""The methods behind `method`, each with its traits in one record."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from casemix.methods.core import Fit, Weights

TOLERANCE = ("tolerance", "solver")
# The settings that divide the columns between the weights and the model.
SPLIT = ("leave_to_model", "null_cases")
STABLE_WEIGHTS = ("weights", "targeted")


@dataclass(frozen=True)
class Estimator:
    """Its two functions are named as "module:function", so that reading a study file loads no solver.

    weights        (cohort, target, options, advance) -> Weights; it never sees an outcome
    fits           (cohort, target, weights, outcome, options) -> Fit
    reads          its settings, besides `confidence`
    cites          its sources, as the report's references name them
    needs          the one kind of outcome that it takes, if it does not take all
    on_the_model   it rests on the outcome model, and is fitted by (model, target, weights, options)
    one_stage      its expected outcomes come from one regression with no provider term
    fixed_levels   it is one nonlinear regression with an unshrunk level for each provider
    of_hazards     for a time to an event, it assumes proportional hazards
    if_censored    the method that stands in for it when a yes/no result is censored
    own_slopes     its weights are implied by a regression in each provider, which an exposure would upset
    shrunken       its estimates are pulled towards the average, so their spread understates the providers'
    by_means       it needs only a target's means, which is all that one period keeps of another
    """

    description: str
    weights: str
    fits: str
    reads: tuple[str, ...] = ()
    cites: tuple[str, ...] = ()
    needs: Literal["times", "counts"] | None = None
    on_the_model: bool = False
    one_stage: bool = False
    fixed_levels: bool = False
    of_hazards: bool = False
    if_censored: str | None = None
    own_slopes: bool = False
    shrunken: bool = False
    by_means: bool = False

    @property
    def weigh(self) -> "Callable[..., Weights]":
        return pkgutil.resolve_name(f"{__name__}.{self.weights}")

    @property
    def fit(self) -> "Callable[..., Fit]":
        return pkgutil.resolve_name(f"{__name__}.{self.fits}")


ESTIMATORS = {
    "layered": Estimator(
        "Stable balancing weights on the columns that every provider has, then weighted regression",
        "balancing:layered_weights",
        "linear:weighted_regression",
        reads=TOLERANCE + SPLIT,
        cites=STABLE_WEIGHTS,
        by_means=True,
    ),
    "sbw": Estimator(
        "Stable balancing weights: the most even weights that bring every column within the tolerance",
        "balancing:stable_weights",
        "linear:weighted_mean",
        reads=TOLERANCE,
        cites=STABLE_WEIGHTS,
        by_means=True,
    ),
    "penalized": Estimator(
        "Balancing weights that trade imbalance against variance",
        "balancing:penalized_weights",
        "linear:weighted_mean",
        reads=("penalty", "max_weight", "solver"),
        cites=("kenya",),
        by_means=True,
    ),
    "adaptive": Estimator(
        "An outcome model that learns its own shape, with balancing weights on its residuals",
        "balancing:layered_weights",
        "adaptive:fit",
        reads=TOLERANCE + SPLIT,
        cites=STABLE_WEIGHTS,
        on_the_model=True,
    ),
    "sbw_signed": Estimator(
        "Stable balancing weights that may be negative, and so may extrapolate",
        "balancing:signed_weights",
        "linear:weighted_mean",
        reads=TOLERANCE,
        cites=STABLE_WEIGHTS,
        by_means=True,
    ),
    "fixed_effects": Estimator(
        "One linear regression with a level for each provider",
        "linear:fixed_effects_weights",
        "linear:fixed_effects",
        by_means=True,
    ),
    "stratified": Estimator(
        "A separate linear regression in each provider",
        "own_slopes:stratified_weights",
        "own_slopes:stratified",
        own_slopes=True,
        by_means=True,
    ),
    "pooled": Estimator(
        "One linear regression, with each provider's own slopes on the columns that all providers have",
        "own_slopes:pooled_weights",
        "own_slopes:pooled",
        reads=SPLIT,
        own_slopes=True,
        by_means=True,
    ),
    "ipw": Estimator(
        "Inverse-probability weights from a multinomial model of who goes where",
        "ipw:weigh",
        "linear:weighted_mean",
        reads=(*SPLIT, "propensity"),
    ),
    "ipw_corrected": Estimator(
        "Inverse-probability weights, with a fixed-effects correction for what they leave",
        "ipw:weigh",
        "linear:bias_corrected",
        reads=(*SPLIT, "propensity"),
    ),
    "ipw_regression": Estimator(
        "Inverse-probability weights, then weighted regression",
        "ipw:weigh",
        "linear:weighted_regression",
        reads=(*SPLIT, "propensity"),
    ),
    "indirect": Estimator(
        "Observed against expected, each provider on its own patients",
        "linear:equal_weights",
        "indirect:fit",
        one_stage=True,
        of_hazards=True,
    ),
    "logistic_fixed_effects": Estimator(
        "One logistic regression with a level for each provider",
        "linear:equal_weights",
        "logistic_fixed_effects:fit",
        fixed_levels=True,
        of_hazards=True,
        if_censored="cox",
    ),
    "hierarchical": Estimator(
        "A random intercept for each provider, which pulls small ones towards the average",
        "linear:equal_weights",
        "hierarchical:fit",
        of_hazards=True,
        shrunken=True,
    ),
    "cox": Estimator(
        "One proportional-hazards regression with a level for each provider",
        "linear:equal_weights",
        "log_linear:cox",
        needs="times",
        fixed_levels=True,
        of_hazards=True,
    ),
    "poisson": Estimator(
        "One Poisson regression with a level for each provider, allowing for overdispersion",
        "linear:equal_weights",
        "log_linear:poisson",
        needs="counts",
        fixed_levels=True,
    ),
    "negative_binomial": Estimator(
        "One negative binomial regression with a level for each provider",
        "linear:equal_weights",
        "log_linear:negative_binomial",
        needs="counts",
        fixed_levels=True,
    ),
}


def general_methods() -> list[str]:
    """Those that need neither times nor counts."""
    return [name for name, estimator in ESTIMATORS.items() if estimator.needs is None]


def methods_reading(setting: str) -> list[str]:
    return [name for name, estimator in ESTIMATORS.items() if setting in estimator.reads]
