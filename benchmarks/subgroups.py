"""gsbps against the same loss in CVXPY, and kgsbps on 100,000 patients."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.measure import alone, best_of
from casemix import subgroup_effects
from casemix.methods.subgroups.sample import assemble
from casemix.methods.subgroups.weighting import weigh
from casemix.synthetic.designs.subgroups import COVARIATES, EFFECTS, four_subgroups, patients


def whole(data, numeric, method):
    columns = {"treatment": "treated", "outcome": "OM2", "numeric": numeric}
    return subgroup_effects(data, **columns, subgroups=four_subgroups(data), method=method)


def by_cvxpy(sample):
    """A problem for each subgroup, which is faster than one for all."""
    weights = np.empty(len(sample.x))
    for rows in sample.members[:, sample.subgroups].T:
        x = np.column_stack([np.ones(rows.sum()), sample.x[rows]]) * (2.0 * sample.treated[rows, None] - 1)
        margin = x @ cp.Variable(x.shape[1])
        cp.Problem(cp.Minimize(cp.sum(cp.exp(-margin) - margin))).solve(solver="CLARABEL", max_threads=1)
        weights[rows] = 1 + np.exp(-margin.value)
    return weights


def against_cvxpy(size, idle):
    rng = np.random.default_rng(0)
    data = patients(rng, size=size).assign(**{f"z{k}": rng.normal(size=4 * size) for k in range(idle)})
    numeric = [*COVARIATES, *(f"z{k}" for k in range(idle))]
    sample, *_ = assemble(
        data, numeric, (), data["treated"].to_numpy(), four_subgroups(data), "ate", data["OM2"]
    )
    ours, found = best_of(lambda: weigh(sample, "gsbps").weights, 5)
    peer, expected = best_of(partial(by_cvxpy, sample))
    print(
        f"{len(data):,} patients, {len(numeric)} columns: {ours:.4f} s, CVXPY {peer:.3f} s, "
        f"{peer / ours:.0f} times; weights within {np.abs(found / expected - 1).max():.0e}. With intervals: "
        f"{best_of(partial(whole, data, numeric, 'gsbps'))[0]:.3f} s"
    )


def kernel():
    data = patients(np.random.default_rng(0), "PS2", size=25_000)
    seconds, found = best_of(partial(whole, data, COVARIATES, "kgsbps"), 1)
    print(f"{seconds:.0f} s, largest error {np.abs(found.effects['estimate'] - EFFECTS).max():.2f}", end="")


def main():
    against_cvxpy(500, 0)
    against_cvxpy(1500, 46)
    found = alone(kernel)
    print(f"kgsbps, 100,000 patients: {found.output}, {found.gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
