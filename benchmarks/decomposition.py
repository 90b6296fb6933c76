"""The decomposition at 600 providers, 85,000 patients and 4 groups, against the sums over pairs."""

import numpy as np

from benchmarks.measure import alone, best_of
from casemix import decompose
from casemix.methods.decomposition.components import terms
from casemix.synthetic.providers import population
from tests.pairwise import pairwise_terms

SUBSAMPLE = 100


def point_estimate():
    rng = np.random.default_rng(0)
    made = population(rng, providers=600, median_size=114)
    data = made.data.assign(group=rng.choice(4, len(made.data), p=[0.6, 0.2, 0.12, 0.08]))
    columns = {
        "provider": "provider",
        "outcome": "y",
        "numeric": made.numeric,
        "categorical": made.categorical,
    }
    print(len(data), best_of(lambda: decompose(data, group="group", **columns), 1)[0])


def main():
    found, rng = alone(point_estimate), np.random.default_rng(0)
    patients, seconds = map(float, found.output.split())
    arrays = (
        rng.random((SUBSAMPLE, 4, 600)),
        rng.dirichlet([1] * 4, SUBSAMPLE),
        rng.dirichlet([1] * 600, (SUBSAMPLE, 4)),
    )
    pairs, linear = (
        best_of(lambda f=f: f(*arrays))[0] * patients / SUBSAMPLE for f in (pairwise_terms, terms)
    )
    print(f"{patients:,.0f} patients. The sums alone: {pairs:.0f} s by pairs, {linear:.1f} s in linear form.")
    print(f"Whole estimate: {seconds:.1f} s, {pairs / seconds:.0f} times faster; {found.gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
