"""A whole `standardize` call at the targeted paper's size, against CVXPY's solves alone, on one thread."""

import warnings

import numpy as np

import casemix
from benchmarks.measure import best_of
from benchmarks.weights import PENALTY, each_provider, through_cvxpy
from casemix.methods.core.cohort import assemble
from casemix.synthetic.providers import population


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(1)
    made = population(rng, providers=600, median_size=117, numeric=9, levels=(2, 2, 3, 4, 4))
    roles = {"provider": "provider", "outcome": "y", "numeric": made.numeric, "categorical": made.categorical}
    ours, _ = best_of(lambda: casemix.standardize(made.data, **roles, method="penalized", penalty=PENALTY), 7)
    cohort = assemble(made.data, made.data["provider"], made.numeric, made.categorical)
    blocks = np.split(cohort.x, cohort.starts[1:-1])
    peer, _ = best_of(lambda: each_provider(through_cvxpy, blocks, True, 1e-8), 1)
    print(
        f"The call takes {ours:.3f} s, and CVXPY's solves {peer:.1f} s, or {peer / ours:.0f} times as long."
    )


if __name__ == "__main__":
    main()
