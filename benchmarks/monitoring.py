"""CUSUM limits against weights and estimates, at 600 providers and 85,000 patients."""

import numpy as np

import casemix
from benchmarks.measure import best_of
from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import code_outcome
from casemix.methods.core.targets import of_system
from casemix.methods.standardize.analysis import Analysis
from casemix.synthetic.providers import population


def main():
    rng = np.random.default_rng(0)
    made = population(rng, providers=600, median_size=114, numeric=13)
    data = made.data.assign(day=rng.integers(0, 730, len(made.data)), risk=rng.beta(3, 9, len(made.data)))
    cohort = assemble(data, data["provider"], made.numeric, made.categorical)
    outcome = code_outcome(data["y"]).take(cohort.positions)
    peer, _ = best_of(lambda: Analysis(cohort, outcome, of_system(cohort)).estimates)
    print(f"{len(data):,} patients. Weights and estimates: {peer:.2f} s")
    roles = {"provider": "provider", "outcome": "y", "date": "day", "expected": "risk"}
    cases = {
        "one direction": lambda: casemix.monitor(data, **roles),
        "both directions": lambda: casemix.monitor(data, **roles).opposite,
    }
    for name, work in cases.items():
        seconds, _ = best_of(work)
        print(f"Limits and charts, {name}: {seconds:.2f} s, {seconds / peer:.1f} times as long")


if __name__ == "__main__":
    main()
