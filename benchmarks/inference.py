"""Ranks, flags, the test of equality and the funnel, against the estimates that they describe."""

import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.measure import best_of
from casemix import standardize
from casemix.synthetic.providers import population


def infer(result):
    # Copied, since a result remembers what it has worked out.
    fresh = replace(result, _analysis=replace(result._analysis))
    return fresh.ranks, fresh.equality, fresh.funnel


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    for providers in (600, 6_000, 10_000):
        made = population(np.random.default_rng(0), providers=providers)
        columns = {"numeric": made.numeric, "categorical": made.categorical}
        estimate = partial(standardize, made.data, provider="provider", outcome="y", **columns)
        peer, result = best_of(estimate, 2 if providers < 1000 else 1)
        seconds, _ = best_of(partial(infer, result), 1)
        print(
            f"{providers:,} providers, {len(made.data):,} patients: inference {seconds:.2f} s, "
            f"{seconds / peer:.1f} times the estimates; {peak_megabytes(partial(infer, result)):,.0f} MB more"
        )


if __name__ == "__main__":
    main()
