"""1,000 permutations against passes of CVXPY, at 600 providers, 85,000 patients and 24 columns."""

import cvxpy as cp
import numpy as np

from benchmarks.measure import best_of
from casemix.methods.core.cohort import assemble
from casemix.methods.core.outcome import code_outcome
from casemix.methods.core.targets import of_system
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.variation.permutation import Refit, permute
from casemix.methods.variation.spread import measure_spread
from casemix.synthetic.providers import population

PERMUTATIONS = 1000


def cvxpy_pass(cohort, penalty=0.001):
    """Each provider's penalized weights once, with Clarabel at its own tolerances."""
    for x in np.split(cohort.x, cohort.starts[1:-1]):
        w = cp.Variable(len(x), nonneg=True)
        loss = cp.sum_squares(x.T @ w) + penalty * len(x) * cp.sum_squares(w)
        cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve(solver="CLARABEL", max_threads=1)


def whole_test(analysis, estimate, se):
    reference, _ = permute(analysis, se, PERMUTATIONS, seed=0)
    assert len(reference.q) == PERMUTATIONS, (
        "these providers really differ, so the shuffles cannot stop early"
    )
    return measure_spread(estimate, se, 0.95, reference)


def main():
    made = population(np.random.default_rng(0), providers=600, median_size=114, numeric=13)
    cohort = assemble(made.data, made.data["provider"], made.numeric, made.categorical)
    outcome = code_outcome(made.data["y"]).take(cohort.positions)
    peer, _ = best_of(lambda: cvxpy_pass(cohort), 2)
    print("{:,} patients, {} columns.".format(*cohort.x.shape), f"One CVXPY pass: {peer:.1f} s")
    for method in ("penalized", "layered"):
        analysis = Analysis(cohort, outcome, of_system(cohort), Options(method=method))
        observed = Refit(analysis)(np.arange(len(cohort.x)))
        seconds, _ = best_of(lambda analysis=analysis, observed=observed: whole_test(analysis, *observed), 1)
        print(
            f"{method}: {PERMUTATIONS:,} permutations and tau in {seconds:.0f} s, {seconds / peer:.1f} passes"
        )


if __name__ == "__main__":
    main()
