"""How each provider departs from the common shape, and what that implies for any patients.

Every provider has its own slopes, shrunk by how much providers are seen to differ in each. A few, the
specialists, also have a wide jump for one kind of patient. Both are learned from differences between a
provider's own patients, and so are independent of the evidence on its level.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit, logsumexp

from casemix.methods.model.kinds import Bands, Contrasts
from casemix.methods.model.learning import Learned

# The prior share of specialists, and the number of providers that this prior counts for.
SPECIALISTS, PRIOR_PROVIDERS = 0.025, 40
# The standard deviation of a specialist's jump, in typical slopes. A larger jump widens its own prior.
JUMP = 7.0


@dataclass(frozen=True)
class Along:
    """Providers' departures, summed along one direction each. Arrays lead with (providers,).

    slopes  (active,) the direction in the terms that have provider slopes
    left    (terms,) the part of it that the provider's own slopes cannot correct
    jumps   (kinds,) how much of a jump in each kind it takes up
    means   (2, providers) of the sum, if the provider is not a specialist and if it is
    """

    slopes: np.ndarray
    left: np.ndarray
    jumps: np.ndarray
    means: np.ndarray


@dataclass(frozen=True)
class Departures:
    """The posterior of every provider's departures.

    active      (active,) the terms that have provider slopes
    slopes      (providers, active) and their `covariance` (providers, active, active), with no jump
    response    (providers, active, terms + kinds) how they answer a change in a common slope, or a jump
    doubt       (terms,) variance between providers that is too small to estimate slopes from
    caution     (terms,) more of it, for the one term in which a target differs most from a provider
    specialist  (providers,) the chance of being one
    chance      (providers, kinds) if it is, the chance that it is in this kind
    jump        (providers, kinds) and then its size, with `jump_variance`
    """

    active: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray
    response: np.ndarray
    doubt: np.ndarray
    caution: np.ndarray
    specialist: np.ndarray
    chance: np.ndarray
    jump: np.ndarray
    jump_variance: np.ndarray

    @classmethod
    def none(cls, providers: int, terms: int) -> Self:
        """For a model in which providers differ only in level."""
        nothing = np.zeros((providers, 0))
        return cls(
            active=np.zeros(0, int),
            slopes=nothing,
            covariance=np.zeros((providers, 0, 0)),
            response=np.zeros((providers, 0, terms)),
            doubt=np.zeros(terms),
            caution=np.zeros(terms),
            specialist=np.zeros(providers),
            chance=nothing,
            jump=nothing,
            jump_variance=nothing,
        )

    @classmethod
    def of(cls, learned: Learned, bands: Bands, contrasts: Contrasts, prior: np.ndarray) -> Self:
        """`contrasts` are of what the providers' own slopes leave. `prior` is (kinds,).

        A jump with prior variance w, score s and information I has the Bayes factor
        (1 + wI)^−½ exp(w s² / 2(1 + wI)), and the posterior mean w s / (1 + wI).
        """
        solution, equations = learned.solution, learned.solution.equations
        cross = np.zeros((len(solution.slopes), 0, bands.kinds))
        if len(solution.columns):
            pulls = equations.terms_within(solution.columns) * np.sqrt(equations.weights)[:, None]
            cross = bands.sums(equations.groups, pulls).swapaxes(0, 1)
        answers = solution.covariance @ cross
        whole = contrasts.shares * (1 - contrasts.shares) * equations.information[:, None]
        unexplained = (1 - (cross * answers).sum(axis=1) / whole.clip(min=1e-12)).clip(0.01, 1)
        score, information = contrasts.score, contrasts.information * unexplained

        usual = (JUMP * learned.scale.typical) ** 2
        width = np.maximum(usual, (score**2 - 9 * information) / information.clip(min=1e-12) ** 2)
        variance = width / (1 + width * information)
        evidence = np.log(prior) + (np.log(variance / width) + variance * score**2) / 2
        overall = logsumexp(evidence, axis=1) if bands.kinds else np.full(len(score), -np.inf)
        doubt, caution = learned.left_out()
        return cls(
            active=solution.columns,
            slopes=solution.slopes,
            covariance=solution.covariance,
            response=np.concatenate([solution.response[:, :, :-1], answers], axis=2),
            doubt=doubt,
            caution=caution,
            specialist=_specialists(overall),
            chance=np.exp(evidence - overall[:, None]),
            jump=variance * score,
            jump_variance=variance,
        )

    @property
    def terms(self) -> int:
        return len(self.doubt)

    @property
    def shares(self) -> np.ndarray:
        """(2, providers) the chance of not being a specialist, and of being one."""
        return np.array([1 - self.specialist, self.specialist])

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means: slopes (providers, active) and jumps (providers, kinds)."""
        jumps = self.specialist[:, None] * self.chance * self.jump
        return self.slopes - np.einsum("jak,jk->ja", self.response[:, :, self.terms :], jumps), jumps

    @property
    def jump_squares(self) -> np.ndarray:
        """(providers,) the mean square of its jump, if it is a specialist."""
        return (self.chance * (self.jump**2 + self.jump_variance)).sum(axis=1)

    def along(self, gaps: np.ndarray) -> Along:
        """`gaps` is (providers, terms + kinds): for each provider, the difference between two case mixes."""
        slopes = gaps[:, self.active]
        left = gaps - np.einsum("ja,jat->jt", slopes, self.response) if len(self.active) else gaps
        jumps = left[:, self.terms :]
        ordinary = (slopes * self.slopes).sum(axis=1)
        special = ordinary + np.einsum("jk,jk,jk->j", self.chance, self.jump, jumps)
        return Along(slopes, left[:, : self.terms], jumps, np.array([ordinary, special]))

    def covariances(self, one: Along, other: Along) -> np.ndarray:
        """(2, providers) of two such sums, if the provider is not a specialist and if it is."""
        ordinary = np.einsum("ja,jab,jb->j", one.slopes, self.covariance, other.slopes)
        ordinary += (one.left * other.left) @ self.doubt
        squares = self.chance * (self.jump**2 + self.jump_variance)
        products = np.einsum("jk,jk,jk->j", squares, one.jumps, other.jumps)
        means = (one.means[1] - one.means[0]) * (other.means[1] - other.means[0])
        return np.array([ordinary, ordinary + products - means])

    def unseen(self, one: Along) -> np.ndarray:
        """(providers,) more variance for an interval.

        A target is chosen because providers may differ for it, so weak data must not pass for proof that they
        do not. To assume that of every term at once would make a described patient's interval useless.
        """
        return (one.left**2 * self.caution).max(axis=1, initial=0)

    def variance(self, one: Along) -> np.ndarray:
        """(providers,) of such a sum, whether or not the provider is a specialist."""
        between = self.shares.prod(axis=0) * (one.means[1] - one.means[0]) ** 2
        return (self.shares * self.covariances(one, one)).sum(axis=0) + between + self.unseen(one)


def _specialists(evidence: np.ndarray) -> np.ndarray:
    """Each provider's chance of being one, from its log Bayes factor. Their share is learned by EM."""
    share = SPECIALISTS
    for _ in range(30):
        chances = expit(logit(share) + evidence)
        share = (chances.sum() + SPECIALISTS * PRIOR_PROVIDERS) / (len(chances) + PRIOR_PROVIDERS)
    return chances
