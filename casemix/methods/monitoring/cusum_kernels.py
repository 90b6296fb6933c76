"""Compiled loops that run a provider's CUSUM: once on its outcomes, and many times on simulated ones.

A day's patients are added together and the sum is read at the day's end, so their order cannot matter.
"""

import numpy as np

from casemix.methods.numerics.weights.compiler import entry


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
    gains: np.ndarray,
    losses: np.ndarray,
    closes: np.ndarray,
    fixed: np.ndarray,
    odds: np.ndarray,
    keys: np.ndarray,
    salts: np.ndarray,
    sums: np.ndarray,
    peaks: np.ndarray,
    late_peaks: np.ndarray,
    crossed: np.ndarray,
) -> None:
    """One provider's chart with no change in its odds, once for each replicate. The outputs start at zero.

    risks, gains, losses  (patients,) a patient adds gain − loss with the event, and −loss without
    closes                (patients,) is the last of a day
    fixed                 (patients,) a limit that an earlier run set, or 0
    odds, keys            (replicates,) the true odds over the model's, and random bits
    salts                 (patients,) random bits, which are hashed with a key to give each draw
    sums                  (replicates,) working space
    peaks, late_peaks     (replicates,) the highest sum on any day, and on those with no fixed limit
    crossed               (replicates,) 1 if a fixed limit was reached
    """
    zero, one, scale = np.float32(0), np.float32(1), np.float32(2.0**-24)
    for i in range(risks.size):
        risk, gain, loss, salt, limit = risks[i], gains[i], losses[i], salts[i], fixed[i]
        for r in range(keys.size):
            # A generator's state would stop this loop from being vectorised. This is MurmurHash3's finaliser.
            bits = np.uint32(keys[r] ^ salt)
            bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(16))) * np.uint32(0x85EBCA6B))
            bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(13))) * np.uint32(0xC2B2AE35))
            uniform = np.float32(np.int32(bits >> np.uint32(8))) * scale
            tilted = risk * odds[r]
            sums[r] += (gain if uniform * (one - risk + tilted) < tilted else zero) - loss
        if not closes[i]:
            continue
        for r in range(keys.size):
            sums[r] = sums[r] if sums[r] > zero else zero
        if limit > zero:
            for r in range(keys.size):
                peaks[r] = sums[r] if sums[r] > peaks[r] else peaks[r]
                crossed[r] = one if sums[r] >= limit else crossed[r]
        else:
            for r in range(keys.size):
                late_peaks[r] = sums[r] if sums[r] > late_peaks[r] else late_peaks[r]
    for r in range(keys.size):
        peaks[r] = max(peaks[r], late_peaks[r])
