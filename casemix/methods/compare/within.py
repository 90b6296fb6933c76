"""Providers within groups: each against the others in its group, each group's result, and the levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, ndtr, ndtri

from casemix.methods.compare.covariance import Covariance
from casemix.methods.compare.provider_tests import Tests, false_discovery_rates
from casemix.methods.compare.tables import FLAGS
from casemix.methods.compare.withheld import MOVED
from casemix.methods.core import Link
from casemix.methods.core.levels import Membership
from casemix.methods.model.posterior import NODE_WEIGHTS, NODES
from casemix.methods.model.providers import FittedProviders, OnTarget
from casemix.methods.model.risk import Likelihood

PROVIDER = "provider"
# Holds the level of a group that has no events.
RIDGE = 1e-4
# In a smaller group, there is no telling which provider is the odd one.
FEWEST_FOR_AN_OUTLIER = 3
# A group explains a flag if less than this share of the gap is left within the group.
LEFT_WITHIN = 0.5


def within_group(tests: Tests, membership: Membership, false_discovery_rate: float) -> Tests:
    """The same providers, each tested against the level of its own group or groups.

    A clear outlier is then left out of its group's level, lest it make the others seem to differ.
    """
    found = _against_groups(tests, membership, tests.counted)
    cells = membership.cells(tests.risk.cohort, 1.0 * found.rows)
    tested = np.isfinite(found.deviates)
    main = pd.Series(np.ravel(cells.argmax(axis=1)))
    size = np.abs(np.nan_to_num(found.deviates))
    furthest = (pd.Series(size).groupby(main).rank(ascending=False) == 1).to_numpy()
    large = pd.Series(tested).groupby(main).transform("sum").to_numpy() >= FEWEST_FOR_AN_OUTLIER
    outliers = furthest & large & (found.q_values <= false_discovery_rate)
    return _against_groups(tests, membership, tests.counted & ~outliers) if outliers.any() else found


def _against_groups(tests: Tests, membership: Membership, counted: np.ndarray) -> Tests:
    """With information I and variance V in each cell of provider j and group h, a score has the variance
    Vⱼ − 2 Σₕ IⱼₕVⱼₕ / Iₕ + Σₕ Iⱼₕ² Vₕ / Iₕ², and that which error in the slopes adds. Iₕ and Vₕ are sums
    over the counted providers, and only those have the middle term.
    """
    cohort, rows = tests.risk.cohort, tests.rows & membership.grouped
    if not rows.any():
        return Tests.of(tests.risk, rows)
    levels = _group_levels(tests, membership, rows & cohort.spread(counted))
    risk = replace(tests.risk, score=tests.risk.score + tests.level + levels[membership.of_patient])
    plain = replace(risk.likelihood(rows), dispersion=tests.plain.dispersion)

    weights = risk.information(risk.score) * rows
    _, _, observed_information = plain.undispersed().at(np.zeros(len(cohort)))
    weights = weights * observed_information.sum() / max(weights.sum(), 1e-300)
    cells, dispersion = membership.cells(cohort, weights), np.nan_to_num(plain.dispersion)
    group_information = cells.T @ counted
    inverse = np.divide(1, group_information, out=np.zeros(cells.shape[1]), where=group_information > 1e-9)
    group_variance = cells.T @ (counted * dispersion)
    squares = cells.multiply(cells)
    by_groups = squares @ (group_variance * inverse**2) - 2 * counted * dispersion * (squares @ inverse)

    in_groups = sparse.csr_array(
        (weights * cohort.spread(counted), (membership.of_patient, np.arange(len(weights))))
    )
    gaps = cohort.weighted_case_mix(weights) - cells @ (inverse[:, None] * (in_groups @ cohort.x))
    by_slopes = ((gaps @ risk.root) ** 2).sum(axis=1)
    # A provider is not tested if it has no counted peer in some group, and has most of its patients there.
    peers = cells.multiply(group_information) - squares.multiply(counted[:, None])
    with_peers = cells.multiply(peers > 1e-9 * squares).sum(axis=1)
    own = np.where(with_peers > 0.5 * cohort.sums(weights), cohort.sums(weights) * plain.dispersion, 0)
    covariance = Covariance(own, (by_groups + by_slopes)[:, None], np.ones((len(cohort), 1)))
    return Tests(risk, rows, counted, 0.0, plain, covariance)


def _group_levels(tests: Tests, membership: Membership, rows: np.ndarray) -> np.ndarray:
    """The most likely level of each group against the average, from the patients in a mask."""
    cohort, size = tests.risk.cohort, len(membership.groups) + 1
    cells, cell_of_patient = np.unique(cohort.labels * size + membership.of_patient, return_inverse=True)
    provider, group = np.divmod(cells, size)
    place = np.arange(len(cells)) - np.searchsorted(provider, provider)
    # A likelihood is by provider, so each provider's first group is taken in one, its second in the next.
    layers: list[tuple[Likelihood, np.ndarray]] = []
    for k in np.unique(place[cell_of_patient[rows]]):
        own = np.full(len(cohort), size - 1)
        own[provider[place == k]] = group[place == k]
        likelihood = tests.risk.likelihood(rows & (place[cell_of_patient] == k))
        layers.append((likelihood.undispersed().shifted(tests.level), own))
    levels, stride = np.zeros(size), min(tests.plain.stride, 1.0)
    for _ in range(60):
        slope, information = -RIDGE * levels, np.full(size, RIDGE)
        for likelihood, own in layers:
            _, slopes, informations = likelihood.at(levels[own])
            slope = slope + np.bincount(own, slopes, size)
            information = information + np.bincount(own, informations, size)
        step = (slope / information).clip(-stride, stride)
        levels += step
        if np.abs(step).max() < 1e-8:
            break
    return levels


def within_table(tests: Tests, within: Tests, withheld: np.ndarray, rate: float) -> pd.DataFrame:
    """The columns that `within` adds to `ranks`, and whether its group `explains` each provider's gap."""
    side = np.where(within.deviates < 0, *FLAGS[tests.risk.outcome.better])
    flagged = (within.q_values <= rate) & ~withheld
    with np.errstate(divide="ignore", invalid="ignore"):
        # A deviate is the gap in level times the root of a precision. Leaving itself out restores the gap.
        factor = within.likelihood.dispersion / within.plain.dispersion
        gap_within = within.deviates / np.sqrt(within.precision) / factor.clip(max=1)
        share_left = gap_within / (tests.deviates / np.sqrt(tests.precision))
    table = {
        "expected_within": np.where(np.isfinite(within.deviates), within.expected, np.nan),
        "p_value_within": within.p_values,
        "flag_within": np.where(flagged, side, ""),
        "explains": share_left < LEFT_WITHIN,
    }
    return pd.DataFrame(table)


def groups_table(
    tests: Tests,
    memberships: Sequence[Membership],
    fitted: FittedProviders | None,
    on_target: OnTarget | None,
    confidence: float,
    rate: float,
) -> pd.DataFrame:
    """A row a group. `estimate` is the result of its typical provider on the target."""
    risk, parts, first = tests.risk, [], 0
    figures = _group_figures(tests, fitted, on_target, confidence)
    for membership in memberships:
        size = len(membership.groups)
        treated = membership.cells(risk.cohort, np.ones(len(risk.score)))
        own = figures.reindex(range(first, first + size)).reset_index(drop=True)
        first += treated.shape[1]
        counts = {
            "level": membership.level,
            "group": membership.groups,
            "providers": (treated > 0).sum(axis=0)[:size],
            "n": treated.sum(axis=0)[:size].astype(int),
            "observed": membership.sums(risk.observed_as_read),
            "expected": membership.sums(risk.foretold(risk.score + tests.level)),
        }
        p_values, sides = own["p_value"].to_numpy(), own.pop("side").to_numpy()
        q_values = false_discovery_rates(p_values)
        pulled = _pulled_by_one(sides * -ndtri(p_values.clip(min=1e-300) / 2), counts["providers"], rate)
        side = np.where(sides * tests.sign < 0, *FLAGS[risk.outcome.better])
        flag = np.where((q_values <= rate) & ~pulled, side, "")
        parts.append(pd.DataFrame(counts).join(own).assign(q_value=q_values, flag=flag))
    return pd.concat(parts, ignore_index=True)


def _pulled_by_one(deviates: np.ndarray, sizes: np.ndarray, rate: float) -> np.ndarray:
    """(groups,) those that stand out only because the most extreme group moves the average.

    Two deviates from a mean in which they have shares s and s′ correlate by r = −√(s s′ / (1 − s)(1 − s′)).
    Without the extreme group, whose deviate is x, a deviate z becomes (z − r x) / √(1 − r²).
    """
    tested = np.isfinite(deviates)
    if tested.sum() < FEWEST_FOR_AN_OUTLIER:
        return np.zeros(len(deviates), bool)
    odds, extreme = sizes / (sizes[tested].sum() - sizes).clip(min=1), np.nanargmax(np.abs(deviates))
    others = tested & (np.arange(len(deviates)) != extreme)
    correlation = np.where(others, -np.sqrt(odds * odds[extreme]), np.nan)
    without = (deviates - correlation * deviates[extreme]) / np.sqrt(1 - correlation**2)
    unflagged = false_discovery_rates(2 * ndtr(-np.abs(without))) > rate
    return unflagged & (np.abs(deviates) - without * np.sign(deviates) > MOVED)


def _group_figures(
    tests: Tests, fitted: FittedProviders | None, on_target: OnTarget | None, confidence: float
) -> pd.DataFrame:
    if fitted is None or fitted.structure is None or on_target is None:
        return pd.DataFrame(columns=["estimate", "lower", "upper", "p_value", "side"], dtype=float)

    def result(levels: np.ndarray) -> np.ndarray:
        return tests.risk.outcome.family.clip(on_target.curve(levels.clip(*on_target.curve.x[[0, -1]])))

    mean, variance = fitted.structure.group_levels()
    mean, sd = mean[:, None], np.sqrt(variance)[:, None]
    ends = np.sort(result(mean + sd * ndtri((1 + confidence) / 2) * np.array([-1, 1])), axis=1)
    side, p_values = fitted.structure.group_tests()
    estimate = result(mean + sd * NODES) @ NODE_WEIGHTS / NODE_WEIGHTS.sum()
    table = {"estimate": estimate, "lower": ends[:, 0], "upper": ends[:, 1], "p_value": p_values}
    return pd.DataFrame(table).assign(side=side)


def levels_table(
    memberships: Sequence[Membership], fitted: FittedProviders | None, confidence: float
) -> pd.DataFrame:
    """The standard deviation at each level, in log-odds, in logarithms, or in a measurement's own units."""
    names = [PROVIDER, *(membership.level for membership in memberships)]
    table = pd.DataFrame(np.nan, names, ["sd", "lower", "upper", "share", "persistence"])
    if fitted is not None and fitted.structure is not None:
        structure, response = fitted.structure, fitted.response
        additive = fitted.effects.link is Link.IDENTITY
        unit = structure.unit * (abs(response.slope(np.zeros(1))[0]) if additive else 1.0)
        spreads = unit * np.exp(structure.points[:, : len(names)])
        shares = [0.5, (1 - confidence) / 2, (1 + confidence) / 2]
        quantiles = np.quantile(spreads, shares, axis=0, weights=structure.weights, method="inverted_cdf")
        table[["sd", "lower", "upper"]] = quantiles.T
        table["share"] = table["sd"] ** 2 / (table["sd"] ** 2).sum()
        if structure.model.has_history:
            table.iloc[0, -1] = structure.weights @ expit(structure.points[:, -1])
    return table.rename_axis("level").reset_index()


def members_table(tests: Tests, memberships: Sequence[Membership]) -> pd.DataFrame:
    """A row for each provider in each group, with its `patients` there."""
    cohort, parts = tests.risk.cohort, []
    for membership in memberships:
        cells = membership.cells(cohort, np.ones(len(cohort.x), int))[:, : len(membership.groups)].T.tocsr()
        group, provider = cells.nonzero()
        table = {"group": membership.groups[group], "provider": cohort.providers[provider]}
        parts.append(pd.DataFrame({"level": membership.level, **table, "patients": cells.data}))
    return pd.concat(parts, ignore_index=True)
