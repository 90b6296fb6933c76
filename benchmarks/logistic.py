"""`logistic_fixed_effects` at 600 providers, against pyfixest and R's `glm` with an indicator for each.

pyfixest is no dependency of ours: install it first. `glm` takes minutes, and runs only with --glm.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyfixest

from benchmarks.measure import best_of, process
from casemix import standardize
from casemix.synthetic.providers import population

GLM = """
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
took <- system.time(fit <- glm(y ~ {terms} + provider, binomial, d))
cat(took[1] + took[2], coef(fit)["x1"])
"""


def main():
    made = population(np.random.default_rng(0), providers=600, median_size=114, numeric=13)
    data, terms = made.data, " + ".join([*made.numeric, *made.categorical])
    columns = {
        "provider": "provider",
        "outcome": "y",
        "numeric": made.numeric,
        "categorical": made.categorical,
    }
    ours, found = best_of(partial(standardize, data, **columns, method="logistic_fixed_effects"), 5)
    print(f"{len(data):,} patients. Ours, from the frame to standardised rates and intervals: {ours:.2f} s")
    analysis = found._analysis
    alone, _ = best_of(lambda: analysis.varied().fit, 5)
    print(f"  of which the fit and the rates, from coded columns: {alone:.2f} s")

    with warnings.catch_warnings(action="ignore"):
        peer, fit = best_of(partial(pyfixest.feglm, f"y ~ {terms} | provider", data, "logit", vcov="iid"), 3)
    name = f"pyfixest {pyfixest.__version__}"
    print(f"{name}, from the frame to the fit: {peer:.2f} s, {peer / ours:.1f} times as long")
    print(f"  its slope of x1 is {fit.coef()['x1']:.6f}, and ours {slope(found):.6f}")

    if "--glm" in sys.argv:
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "patients.csv"), index=False)
            script = GLM.format(terms=terms).strip().replace("\n", "; ")
            peer, theirs = map(float, process(["Rscript", "-e", script, path]).output.split())
        print(f"glm: {peer:.1f} s, {peer / ours:.0f} times as long; its slope of x1 is {theirs:.6f}")


def slope(result):
    """In the units of the data."""
    analysis = result._analysis
    column = list(analysis.cohort.coded.names).index("x1")
    per_unit = analysis.cohort.coded.in_units(np.eye(analysis.cohort.x.shape[1])[column])
    unit = per_unit[column] - analysis.cohort.coded.in_units(np.zeros_like(per_unit))[column]
    return analysis.fit.redraw.model.slopes[column] / unit


if __name__ == "__main__":
    main()
