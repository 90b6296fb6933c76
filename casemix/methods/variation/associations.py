"""Average predictive differences from the meta-regressions: the Kenya paper's Table 5 and Appendix V."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix.errors import count
from casemix.methods.core import Note
from casemix.methods.variation import binomial, normal
from casemix.methods.variation.characteristics import Contrast, Design, require_overlap


@dataclass(frozen=True, eq=False)
class Drivers:
    """`differences` has a row a contrast. Tau is what the characteristics leave, on the model's own scale."""

    model: str
    differences: pd.DataFrame
    tau: float
    tau_lower: float = np.nan
    tau_upper: float = np.nan
    r_hat: float = np.nan
    effective_draws: float = np.nan
    divergences: int | None = None
    notes: tuple[Note, ...] = ()


def differences(design: Design, summary: Callable[[Contrast], Sequence[float]]) -> pd.DataFrame:
    """`summary` gives a difference, its standard deviation and interval, and its chance of being positive."""
    contrasts = design.contrasts
    found = [summary(c) if ok else [np.nan] * 5 for c, ok in zip(contrasts, design.identified, strict=True)]
    difference, sd, lower, upper, positive = np.array(found, float).T
    return pd.DataFrame(
        {
            "characteristic": pd.array([str(c.characteristic) for c in contrasts], "string"),
            "level": pd.array([c.level for c in contrasts], "string"),
            "providers": [c.providers for c in contrasts],
            "low": [c.low[0] if c.level is None else np.nan for c in contrasts],
            "high": [c.high[0] if c.level is None else np.nan for c in contrasts],
            "difference": difference,
            "sd": sd,
            "lower": lower,
            "upper": upper,
            "probability": np.where(difference < 0, 1 - positive, positive),
            "status": np.where(design.identified, "solved", "unidentified"),
        }
    )


def by_normal_model(design: Design, estimate: np.ndarray, se: np.ndarray, confidence: float) -> Drivers:
    posterior = normal.integrate(design.x, estimate, se, normal.paper_prior_scale(estimate))
    table = differences(design, lambda contrast: posterior.summary(design.direction(contrast), confidence))
    tau, lower, upper = posterior.tau_quantiles([0.5, *_tails(confidence)])
    return Drivers("normal", table, tau, lower, upper)


def by_binomial_model(
    design: Design, estimate: np.ndarray, ess: np.ndarray, confidence: float, draws: int, seed: int
) -> Drivers:
    rate = np.clip(estimate, 0, 1)
    require_overlap(design, rate, "binomial")
    drawn = binomial.sample(design.x, rate, ess, draws, seed)
    effects = drawn.logits - drawn.coefficients @ design.x.T

    def summary(contrast: Contrast) -> list[float]:
        low, high = (expit(effects + drawn.coefficients @ x.T).mean(axis=1) for x in design.ends(contrast))
        change = high - low
        return [change.mean(), change.std(), *np.quantile(change, _tails(confidence)), (change > 0).mean()]

    notes = drawn.notes
    if clipped := int((np.abs(rate - estimate) > 1e-9).sum()):
        text = (
            f"For {count(clipped, 'provider')} the binomial model takes the nearest rate within 0% to 100%."
        )
        notes.append(Note(text))
    tau, lower, upper = np.quantile(drawn.tau, [0.5, *_tails(confidence)])
    diagnostics = drawn.r_hat, drawn.effective_draws, drawn.divergences
    return Drivers("binomial", differences(design, summary), tau, lower, upper, *diagnostics, tuple(notes))


def _tails(confidence: float) -> list[float]:
    return [(1 - confidence) / 2, (1 + confidence) / 2]
