"""One score from several outcomes: the weighted sum of a provider's differences from the average."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import ndtri

from casemix.common.errors import InputError, count, listing, suggest
from casemix.common.settings import Settings
from casemix.methods.compare.best_estimates import RANKS, BestEstimates, likely_ranks
from casemix.methods.compare.provider_tests import Tests
from casemix.methods.core import Note, Output
from casemix.methods.core.values import natural
from casemix.methods.model.providers import Mixture

# A provider has no score if the outcomes that it lacks have more than this share of the influence.
MOST_LACKING = 0.5
# Before providers are seen, two outcomes' true results are thought to correlate as their patients' do, give
# or take this much.
PRIOR_SD = 0.5
# Each weight in turn is multiplied by these, to see how far ranks depend on it.
OTHER_WEIGHTS = (0.5, 2.0)


class CompositeSettings(Settings):
    """With "spread", each outcome's weight is 1 over the standard deviation of providers' true results."""

    weights: Literal["spread"] | dict[str, Annotated[float, Field(gt=0, allow_inf_nan=False)]] = "spread"

    def chosen(self, better: Mapping[str, str | None]) -> list[str]:
        """The outcomes that count, given which side is better in each that there is."""
        names = list(better if self.weights == "spread" else self.weights)
        for name in names:
            if name not in better:
                raise InputError(f"The composite's weights name no outcome {name!r}.{suggest(name, better)}")
            if better[name] is None:
                raise InputError(f'A composite needs better = "lower" or "higher" for outcome {name!r}.')
        if len(names) < 2:
            raise InputError("A composite needs at least two outcomes.")
        return names


@dataclass(frozen=True)
class Component:
    """One outcome, signed so that higher is better.

    providers  by provider: `gap` from the average, how far its interval reaches `down` and `up`, the `noise`
               in its own result as a share of variance, and its test's `deviate`
    residuals  by provider and row: each patient's outcome less what that provider would lead one to expect
    spread     the standard deviation of providers' true results
    """

    providers: pd.DataFrame
    residuals: pd.Series
    spread: float

    @classmethod
    def of(cls, best: BestEstimates, tests: Tests, rows: Any) -> Self:
        """`rows` name the cohort's patients, alike in every outcome. One with no rank is left out."""
        risk, table = tests.risk, best.table
        sign = 1 if risk.outcome.better == "higher" else -1
        reaches = [table["estimate"] - table["lower"], table["upper"] - table["estimate"]][::sign]
        providers = pd.DataFrame(
            {
                "gap": sign * (table["estimate"] - best.average),
                "down": reaches[0],
                "up": reaches[1],
                "noise": 1 - table["reliability"],
                "deviate": sign * tests.deviates,
            }
        )
        providers = providers.set_axis(risk.cohort.providers)[table["rank"].notna().to_numpy()]
        residuals = sign * tests.sign * (risk.observed - risk.mean(risk.score + tests.level))
        residuals = residuals - risk.cohort.spread(risk.cohort.means(residuals))
        by_row = pd.Series(residuals).groupby([risk.cohort.spread(risk.cohort.providers), np.asarray(rows)])
        return cls(providers, by_row.sum(), best.spread[0])


def composite_output(
    components: Mapping[str, Component], settings: CompositeSettings, confidence: float, seed: int
) -> Output:
    """The tables `composite`, `composite_parts` and `composite_weights`.

    A score is Σ w × gap, over best estimates. Its interval reaches √(dᵀCd) on each side, where d holds the
    weighted reaches of the outcomes' own intervals and C the correlation of their errors (Zou and Donner
    2008). An outcome that a provider lacks counts as average, and as uncertain as providers are various.
    """
    names = list(components)
    if len(names) < 2:
        raise InputError("There is no composite, as fewer than two of its outcomes could be analysed.")
    spreads = pd.Series({name: each.spread for name, each in components.items()})
    unknown = list(spreads.index[~(spreads > 0)])
    if unknown:
        raise InputError(f"There is no composite, as too few providers have a result for {listing(unknown)}.")
    weights = 1 / spreads if settings.weights == "spread" else pd.Series(settings.weights, dtype=float)[names]
    influence = weights * spreads / (weights * spreads).sum()
    wide = pd.concat({name: each.providers for name, each in components.items()}, axis="columns")
    wide = wide.loc[sorted(wide.index, key=natural)].swaplevel(axis="columns")
    lacking, unseen = wide["gap"].isna(), ndtri((1 + confidence) / 2) * spreads
    scored = lacking @ influence <= MOST_LACKING + 1e-9
    if not scored.any():
        raise InputError("There is no composite, as no provider has results for enough of its outcomes.")

    parts = wide["gap"].fillna(0) * weights
    correlations = _error_correlations(components, wide["noise"].fillna(1), wide["deviate"], lacking)
    reaches = ((wide[side].fillna(unseen) * weights).to_numpy() for side in ("down", "up"))
    down, up = (np.sqrt(np.einsum("jk,jkl,jl->j", each, correlations, each)) for each in reaches)
    score = parts.sum(axis="columns")
    table = pd.DataFrame({"score": score, "lower": score - down, "upper": score + up})[scored]
    table[list(RANKS)] = _ranks(table, confidence, seed)
    # To lack an outcome must not be the way to the top.
    top = (table["lower"] > 0) & ~lacking.any(axis="columns")[scored]
    table["stars"] = np.select([table["upper"] < 0, top], [1, 3], 2)
    table["driver"] = parts.mul(np.sign(score), axis="index").idxmax(axis="columns")
    table = table.join(_under_other_weights(parts[scored])).reindex(wide.index)
    table = table.astype({name: "Int64" for name in table if "rank" in name or name == "stars"})
    table["lacking"] = ["; ".join(itertools.compress(names, row)) for row in lacking.to_numpy()]

    long = parts.mask(lacking).rename_axis(index="provider", columns="outcome").stack().dropna()
    described = pd.DataFrame({"weight": weights, "spread": spreads, "influence": influence})
    tables = {
        "composite": table.astype({"driver": "string"}).rename_axis("provider").reset_index(),
        "composite_parts": long.rename("contribution").reset_index(),
        "composite_weights": described.rename_axis("outcome").reset_index(),
    }
    return Output({}, tables, _notes(lacking.any(axis="columns"), scored, influence))


def _error_correlations(
    components: Mapping[str, Component], noise: pd.DataFrame, deviates: pd.DataFrame, lacking: pd.DataFrame
) -> np.ndarray:
    """(providers, outcomes, outcomes) between the errors of best estimates.

    With a share B of noise, the error is B × (truth − average) − (1 − B) × chance. So two errors correlate
    by T √(B B′) + S √((1 − B)(1 − B′)), where T is the correlation of true results and S that of chance.
    A deviate times √B has unit variance, and two of those correlate by T √((1 − B)(1 − B′)) + S √(B B′),
    from which T is estimated.
    """
    size = len(components)
    shrunk, kept = np.sqrt(noise.to_numpy()), np.sqrt(1 - noise.to_numpy())
    units = deviates.fillna(0).to_numpy() * shrunk
    of_truths, of_chance = np.eye(size), np.tile(np.eye(size), (len(noise), 1, 1))
    patients = pd.concat([each.residuals for each in components.values()], axis="columns")
    owner = noise.index.get_indexer(patients.index.get_level_values(0))
    residuals = patients.to_numpy()[owner >= 0]
    known, residuals, owner = ~np.isnan(residuals), np.nan_to_num(residuals), owner[owner >= 0]
    sizes = [np.bincount(owner, known[:, k], len(noise)).clip(min=1) for k in range(size)]
    for k, other in itertools.combinations(range(size), 2):
        both = known[:, k] & known[:, other]
        one, two = residuals[both, k], residuals[both, other]
        within = one @ two / max(np.linalg.norm(one) * np.linalg.norm(two), 1e-300)
        chance = within * np.bincount(owner, both, len(noise)) / np.sqrt(sizes[k] * sizes[other])
        telling = kept[:, k] * kept[:, other] * ~lacking.iloc[:, [k, other]].any(axis="columns").to_numpy()
        products = units[:, k] * units[:, other] - chance * shrunk[:, k] * shrunk[:, other]
        truths = (telling @ products + within / PRIOR_SD**2) / (telling @ telling + 1 / PRIOR_SD**2)
        of_truths[k, other] = of_truths[other, k] = np.clip(truths, -1, 1)
        of_chance[:, k, other] = of_chance[:, other, k] = chance
    by_truths = _proper(of_truths) * shrunk[:, :, None] * shrunk[:, None]
    return by_truths + _proper(of_chance) * kept[:, :, None] * kept[:, None]


def _proper(correlations: np.ndarray) -> np.ndarray:
    """Correlations that were estimated pair by pair, with no negative variance in any direction."""
    values, vectors = np.linalg.eigh(correlations)
    found = (vectors * values.clip(min=0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    scales = np.sqrt(np.diagonal(found, axis1=-2, axis2=-1))
    return found / (scales[..., :, None] * scales[..., None, :])


def _ranks(table: pd.DataFrame, confidence: float, seed: int) -> np.ndarray:
    tails, score = np.array([1 - confidence, 1 + confidence]) / 2, table["score"].to_numpy()
    sd = (table["upper"] - table["lower"]).to_numpy() / (2 * ndtri(tails[1]))
    found = Mixture(np.ones((1, len(score))), score[None], sd[None] ** 2)
    return likely_ranks(found, np.ones(len(score), bool), -score, False, tails, seed)[0].T


def _under_other_weights(parts: pd.DataFrame) -> pd.DataFrame:
    """The best and the worst rank that halving or doubling any one weight gives."""
    score = parts.sum(axis="columns")
    scores = [score + (factor - 1) * parts[name] for name in parts for factor in (1, *OTHER_WEIGHTS)]
    ranks = pd.concat(scores, axis="columns").rank(ascending=False, method="min")
    return ranks.agg(["min", "max"], axis="columns").set_axis(
        ["reweighted_rank_lower", "reweighted_rank_upper"], axis="columns"
    )


def _notes(lacks_any: pd.Series, scored: pd.Series, influence: pd.Series) -> list[Note]:
    notes = []
    partial, unscored = (list(rows.index[rows]) for rows in (lacks_any & scored, ~scored))
    if partial:
        text = (
            f"In the composite, an outcome is lacking for {count(len(partial), 'provider')}: "
            f"{listing(partial)}. It counts as average, widens the interval, and rules out three stars."
        )
        notes.append(Note(text))
    if unscored:
        text = f"There is no composite score for {listing(unscored)}, as most of what counts is lacking."
        notes.append(Note(text))
    if influence.max() > 0.9:
        text = (
            f"Outcome {influence.idxmax()} has {influence.max():.0%} of the influence on the composite. A "
            'weight multiplies the outcome\'s own units, so rescale it, or use weights = "spread".'
        )
        notes.append(Note(text, warning=True))
    return notes
