"""Providers in groups of 20 over five periods: how time and memory grow from 1,500 providers to 6,000."""

import sys
import time

import numpy as np

import casemix
from benchmarks.measure import alone
from casemix.synthetic.designs.relations import ROLES, patients

PERIODS, PATIENTS = 5, 60


def analysed(providers):
    for size in (40, int(providers)):
        rng = np.random.default_rng(0)
        period, provider = np.divmod(np.repeat(np.arange(PERIODS * size), PATIENTS), size)
        levels = rng.normal(0, 0.3, size) + rng.normal(0, 0.3, size)[np.arange(size) // 20]
        data = patients(rng, provider, levels[provider], "binary").assign(group=provider // 20, year=period)
        began = time.process_time()
        result = casemix.standardize(data, **ROLES, within="group", period="year")
        for name in ("smoothed", "ranks", "groups", "levels", "history", "changes"):
            getattr(result, name)
    print(time.process_time() - began)


def main(*sizes):
    for providers in sizes or (1_500, 6_000):
        found = alone(analysed, providers)
        print(
            f"{int(providers):,} providers: {float(found.output.split()[-1]):.1f} s, {found.gigabytes:.2f} GB"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
