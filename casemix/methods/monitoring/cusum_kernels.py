"""Compiled loops that run a provider's CUSUM: once on its outcomes, and many times on simulated ones.

A day's patients are added together and the sum is read at the day's end, so their order cannot matter.
"""

import numpy as np

from casemix.methods.numerics.weights.compiler import entry, kernel


@entry
def follow(steps: np.ndarray, limits: np.ndarray, first: np.ndarray, sums: np.ndarray) -> None:
    """Each day's sum. It starts from zero on a provider's `first` day, and on the day after a signal."""
    total = 0.0
    for day in range(steps.size):
        if first[day] or total >= limits[day - 1]:
            total = 0.0
        total = max(0.0, total + steps[day])
        sums[day] = total


@entry
def simulate(
    risks: np.ndarray,
    timed: bool,
    ratio: float,
    closes: np.ndarray,
    fixed: np.ndarray,
    tilts: np.ndarray,
    keys: np.ndarray,
    salts: np.ndarray,
    sums: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    excess: np.ndarray,
) -> None:
    """One provider's chart when nothing changes, once for each replicate. The last four start at zero.

    risks        (patients,) the chance of the event or, if `timed`, the hazard over the possible follow-up
    closes       (patients,) is the last of a day
    fixed        (patients,) a limit that an earlier run set, or 0
    tilts, keys  (replicates,) the true odds or hazard over the model's, and random bits
    salts        (patients,) random bits, which are hashed with a key to give each draw
    early, late  (replicates,) the highest sum on days with a fixed limit, and on the others
    excess       (replicates,) positive if a fixed limit was passed
    """
    zero, one, gain, rise = np.float32(0), np.float32(1), np.float32(np.log(ratio)), np.float32(ratio - 1)
    for i in range(risks.size):
        risk, salt, limit = risks[i], salts[i], fixed[i]
        if timed:
            for r in range(keys.size):
                uniform, hazard = _uniform(keys[r], salt), risk * tilts[r]
                waited = hazard if uniform >= hazard else min(hazard, -np.log1p(-uniform))
                sums[r] += (gain if waited < hazard else zero) - rise * waited / tilts[r]
        else:
            loss = np.log1p(risk * rise)
            for r in range(keys.size):
                tilted = risk * tilts[r]
                sums[r] += (gain if _uniform(keys[r], salt) * (one - risk + tilted) < tilted else zero) - loss
        if closes[i] and limit > zero:
            for r in range(keys.size):
                sums[r] = total = _positive(sums[r])
                early[r] += _positive(total - early[r])
                excess[r] += _positive(total - limit)
        elif closes[i]:
            for r in range(keys.size):
                sums[r] = total = _positive(sums[r])
                late[r] += _positive(total - late[r])


@kernel
def _uniform(key: np.uint32, salt: np.uint32) -> np.float32:
    """MurmurHash3's finaliser. A generator's state would stop the loops from being vectorised."""
    bits = np.uint32(key ^ salt)
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(16))) * np.uint32(0x85EBCA6B))
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(13))) * np.uint32(0xC2B2AE35))
    return np.float32(np.int32(bits >> np.uint32(8))) * np.float32(2.0**-24)


@kernel
def _positive(value: np.float32) -> np.float32:
    # `max` compiles to masked stores, which on some processors take ten times as long.
    return np.float32(0.5) * (value + abs(value))
