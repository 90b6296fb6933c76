"""All that compares providers, against the ranks, flags, test of equality and funnel of an earlier release.

python -m benchmarks.inference EARLIER_CHECKOUT
"""

import sys
from pathlib import Path

from benchmarks.measure import process

HERE = Path(__file__).parent.parent
# Public names only, so that it runs under either release. The first, small, turn loads the modules.
TIMED = """
import sys, time, numpy, threadpoolctl, casemix
from casemix.synthetic.providers import population
threadpoolctl.threadpool_limits(1, "blas")
for providers in (20, int(sys.argv[1])):
    made = population(numpy.random.default_rng(0), providers=providers)
    result = casemix.standardize(made.data, provider="provider", outcome="y", numeric=made.numeric,
                                 categorical=made.categorical)
    began = time.process_time()
    for name in ("ranks", "equality", "funnel", "smoothed", "sensitivity", "specialties"):
        getattr(result, name, None)
print(time.process_time() - began)
"""


def seconds(checkout, providers):
    line = ["env", f"PYTHONPATH={checkout}", sys.executable, "-P", "-c", TIMED, providers]
    return float(process(line).output.split()[-1])


def main(earlier):
    for providers in (600, 6_000):
        before, now = (seconds(checkout, providers) for checkout in (Path(earlier).absolute(), HERE))
        print(f"{providers:,} providers: {now:.2f} s, {now / before:.2f} times the earlier {before:.2f} s")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
