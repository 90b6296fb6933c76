"""`cox` against R's `survival::coxph` with an indicator for each provider, and its growth with patients.

Needs Rscript. `coxph` takes minutes at 600 providers, so it is timed at 150 unless --full is given.
"""

import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import best_of, process
from casemix import standardize
from casemix.methods.numerics.cox import Exits, RiskSets, fit_with_levels
from casemix.synthetic import follow_up

MEDIAN_SIZE = 125
# The same model, with follow-up cut at the horizon. R prints its time, then each provider's log hazard ratio.
COXPH = """
library(survival)
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
model <- Surv(pmin(time, 1), y == 1 & time <= 1) ~ x1 + x2 + c1 + factor(provider)
took <- system.time(fit <- coxph(model, d, ties = "breslow"))
cat(took[1] + took[2], 0, coef(fit)[-(1:3)])
"""


def cohort(providers, median_size=MEDIAN_SIZE):
    rng = np.random.default_rng(0)
    return follow_up.censored(rng, follow_up.patients(rng, providers, median_size, 0.3))[0]


def ours(data):
    return partial(standardize, data, **follow_up.COLUMNS, time="time", horizon=1, method="cox")


def fit(analysis):
    times = analysis.outcome.follow_up
    sets = RiskSets.of(times.time, times.events, Exits.at(times.time))
    return fit_with_levels(analysis.cohort.x, sets, analysis.cohort.groups)


def against_r(providers):
    data = cohort(providers)
    seconds, found = best_of(ours(data))
    alone = best_of(partial(fit, found._analysis))[0]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "patients.csv"), index=False)
        ran = process(["Rscript", "-e", "; ".join(COXPH.strip().splitlines()), path])
    peer, *levels = map(float, ran.output.splitlines()[-1].split())
    ratios = found.estimates.set_index("provider")["hazard_ratio"][[*map(str, range(providers))]].to_numpy()
    gap = np.abs(np.log(ratios[ratios > 0] / ratios[0]) - np.array(levels)[ratios > 0]).max()
    print(f"{providers} providers and {len(data):,} patients")
    print(f"  ours, from the frame to standardised risks and intervals: {seconds:.2f} s")
    print(f"  of which the fit, from coded columns: {alone:.2f} s")
    print(
        f"  coxph, the fit alone: {peer:.1f} s and {ran.gigabytes:.1f} GB, {peer / seconds:.0f} times as long"
    )
    print(f"  the largest difference in a provider's log hazard ratio: {gap:.1e}")


def growth():
    print("providers  patients  seconds  microseconds a patient  bytes a patient")
    for providers, size in ((150, 125), (600, 125), (600, 375)):
        data = cohort(providers, size)
        seconds = best_of(ours(data), 2)[0]
        tracemalloc.start()
        ours(data)()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        each = f"{1e6 * seconds / len(data):22.1f}  {peak / len(data):15,.0f}"
        print(f"{providers:9}  {len(data):8,}  {seconds:7.2f}  {each}")


if __name__ == "__main__":
    against_r(600 if "--full" in sys.argv else 150)
    growth()
