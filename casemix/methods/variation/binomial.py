"""The binomial meta-regression on effective counts, equation (7) of the Kenya paper, sampled by NUTS."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from casemix.common.errors import import_extra
from casemix.methods.core import Note
from casemix.methods.core.parallel import generator
from casemix.methods.variation.normal import PRIOR_FREEDOM, PRIOR_SCALE

CHAINS, WARMUP, DRAWS = 4, 500, 1000
# The bounds of the results that this model can describe.
RATES = (0.0, 1.0)
# The limits that Stan's authors advise for four chains.
MAX_R_HAT, MIN_EFFECTIVE = 1.01, 400
STREAM = (6,)


@dataclass(frozen=True)
class BinomialDraws:
    """coefficients (draws, columns); tau (draws,) and logits (draws, providers) on the log-odds scale.

    `r_hat` is the largest split R-hat of these, and `effective_draws` the smallest effective sample size.
    """

    coefficients: np.ndarray
    tau: np.ndarray
    logits: np.ndarray
    r_hat: float
    effective_draws: float
    divergences: int

    @property
    def notes(self) -> list[Note]:
        if self.r_hat <= MAX_R_HAT and self.effective_draws >= MIN_EFFECTIVE and not self.divergences:
            return []
        text = (
            f"The binomial model's sampler may not have converged: R-hat {self.r_hat:.3f}, "
            f"{self.effective_draws:,.0f} effective draws, {self.divergences:,} divergent. "
            "Raise draws, or rely on the normal model."
        )
        return [Note(text, warning=True)]


def require_sampler() -> ModuleType:
    return import_extra("numpyro", "bayes", 'model = "binomial"')


def sample(x: np.ndarray, rate: np.ndarray, size: np.ndarray, draws: int, seed: int) -> BinomialDraws:
    """`rate` is within [0, 1], and neither it times `size` nor `size` need be whole. `draws` is a chain's."""
    numpyro = require_sampler()
    import jax

    # Sorted, so that the order of the providers changes no draw.
    order = np.lexsort([*x.T[::-1].round(9), size.round(9), rate.round(9)])
    model = _BinomialModel(x[order], rate[order], size[order])
    rng = generator(seed, 0, STREAM)
    start = rng.uniform(-2, 2, (CHAINS, 1 + x.shape[1] + len(x)))
    # Newer versions moved this switch. It is scoped, to leave a user's own JAX work as it was.
    double_precision = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
    with double_precision(True):
        chains = numpyro.infer.MCMC(
            numpyro.infer.NUTS(potential_fn=model.potential, target_accept_prob=0.95),
            num_warmup=WARMUP,
            num_samples=draws,
            num_chains=CHAINS,
            chain_method="vectorized",
            progress_bar=False,
        )
        key = jax.random.PRNGKey(int(rng.integers(2**31)))
        chains.run(key, init_params=jax.numpy.asarray(start), extra_fields=("diverging",))
        points = np.asarray(chains.get_samples(group_by_chain=True))
        divergences = int(np.asarray(chains.get_extra_fields()["diverging"]).sum())
    tau, coefficients, effects, _ = model.unpack(points, np)
    logits = coefficients @ model.x.T + effects
    watched = np.concatenate([tau, coefficients, logits], axis=-1)
    return BinomialDraws(
        coefficients=coefficients.reshape(-1, x.shape[1]),
        tau=tau.ravel(),
        logits=logits.reshape(-1, len(x))[:, np.argsort(order)],
        r_hat=float(numpyro.diagnostics.split_gelman_rubin(watched).max()),
        effective_draws=float(numpyro.diagnostics.effective_sample_size(watched).min()),
        divergences=divergences,
    )


class _BinomialModel:
    """Each effect is measured from its approximate conditional mean, in its approximate standard deviation.

    The posterior is then near a standard normal whether tau is large or small, so NUTS needs few steps.
    """

    def __init__(self, x: np.ndarray, rate: np.ndarray, size: np.ndarray) -> None:
        self.x, self.events, self.size = x, rate * size, size
        smoothed = (self.events + 0.5) / (size + 1)
        self.observed = np.log(smoothed / (1 - smoothed))
        self.precision = size * smoothed * (1 - smoothed)
        self.centre = np.linalg.lstsq(x, self.observed)[0]
        self.unit = float(np.sqrt(np.mean(1 / self.precision) + np.var(self.observed - x @ self.centre)))

    def unpack(self, point: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """Tau, coefficients, effects and the effects' shrinkage, with `xp` as NumPy or JAX's copy of it."""
        columns = self.x.shape[1]
        tau = self.unit / 4 * xp.logaddexp(0.0, point[..., :1])
        coefficients = self.centre + point[..., 1 : 1 + columns] * self.unit / np.sqrt(len(self.x))
        shrinkage = 1 / (1 + tau**2 * self.precision)
        effects = (1 - shrinkage) * (self.observed - coefficients @ self.x.T)
        return tau, coefficients, effects + tau * xp.sqrt(shrinkage) * point[..., 1 + columns :], shrinkage

    def potential(self, point: Any) -> Any:
        import jax.numpy as jnp

        tau, coefficients, effects, shrinkage = self.unpack(point, jnp)
        logits = self.x @ coefficients + effects
        likelihood = (self.events * logits - self.size * jnp.logaddexp(0.0, logits)).sum()
        prior = -(PRIOR_FREEDOM + 1) / 2 * jnp.log1p((tau[0] / PRIOR_SCALE) ** 2 / PRIOR_FREEDOM)
        jacobian = jnp.log(shrinkage).sum() / 2 - jnp.logaddexp(0.0, -point[0])
        return ((effects / tau) ** 2).sum() / 2 - likelihood - prior - jacobian
