"""How each method's time grows with providers; and with IST, the hierarchical fit against lme4::glmer.

python -m benchmarks.estimators [PATH/TO/ist.csv]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measure import best_of, process
from casemix import standardize
from casemix.methods.standardize.estimators import general_methods
from casemix.synthetic.providers import population

NUMERIC, CATEGORICAL = ["AGE", "RSBP", "RDELAY"], ["SEX", "RCONSC", "STYPE", "RSLEEP", "RVISINF"]
GLMER = f"""
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1], encoding = "latin1")
d <- d[ave(d$DIED, d$HOSPNUM, FUN = length) >= 30, ]
form <- DIED ~ {" + ".join([*(f"scale({name})" for name in NUMERIC), *CATEGORICAL])} + (1 | HOSPNUM)
took <- system.time(fit <- suppressWarnings(glmer(form, d, binomial)))
cat(took[1] + took[2], getME(fit, "theta"))
"""


def against_glmer(path):
    peer, their_sd = map(
        float, process(["Rscript", "-e", GLMER.strip().replace("\n", "; "), path]).output.split()
    )
    data = pd.read_csv(path, encoding="latin-1", low_memory=False)
    columns = {"provider": "HOSPNUM", "outcome": "DIED", "numeric": NUMERIC, "categorical": CATEGORICAL}
    ours, found = best_of(partial(standardize, data, **columns, method="hierarchical"))
    sd = found.estimates["random_intercept_sd"][0]
    print(f"glmer {peer:.1f} s (SD {their_sd:.4f}); ours {ours:.2f} s (SD {sd:.4f}): {peer / ours:.0f} times")


def seconds(made, method):
    def fit():
        columns = {"numeric": made.numeric, "categorical": made.categorical}
        standardize(made.data, provider="provider", outcome="y", **columns, method=method)

    return best_of(fit, 1 if method.startswith("ipw") else 2)[0]


def main():
    if sys.argv[1:]:
        against_glmer(sys.argv[1])
    few, many = (population(np.random.default_rng(0), providers=count) for count in (300, 2400))
    print("Seconds at 300 and 2,400 providers, and the power of the number of patients by which they grow")
    for method in general_methods():
        small, large = seconds(few, method), seconds(many, method)
        power = np.log(large / small) / np.log(len(many.data) / len(few.data))
        print(f"  {method:<24}{small:7.2f}{large:8.2f}{power:7.2f}")


if __name__ == "__main__":
    main()
