"""This checkout against an earlier one, in turns and with the same dependencies.

python -m benchmarks.releases EARLIER_CHECKOUT PATH/TO/ist.csv [first] [ist] [demo] [scale] [--turns N]

Each figure is the least of its turns, since the first turn of a command may have to compile.
"""

import argparse
import compileall
import os
import shutil
import tempfile
from pathlib import Path

from benchmarks.measure import process
from benchmarks.scale import PYTHON, measured

HERE = Path(__file__).parent.parent
FIRST = """
import sys, time, pandas, casemix
data = pandas.read_csv(sys.argv[1], encoding="latin-1", low_memory=False)
began, processor = time.perf_counter(), time.process_time()
casemix.standardize(data, provider="HOSPNUM", outcome="DIED", numeric=["AGE", "RSBP", "RDELAY"],
                    categorical=["SEX", "RCONSC", "STYPE", "RSLEEP", "RVISINF"])
print(time.perf_counter() - began, time.process_time() - processor)
"""


def first(checkout, data, folder):
    """The first `standardize` with nothing compiled, the loading of its modules included."""
    found = process(["env", f"NUMBA_CACHE_DIR={folder}", *PYTHON, "-c", FIRST, data])
    return dict(zip(("seconds", "processor seconds"), map(float, found.output.split()[-2:]), strict=True))


def ist(checkout, data, folder):
    shutil.copy(data, folder / "ist.csv")
    # Without its countries, so that an earlier release can run the same study.
    text, study = (HERE / "examples" / "ist" / "study.toml").read_text("utf-8"), folder / "study.toml"
    study.write_text(text.replace('[providers]\nwithin = ["COUNTRY"]\n', ""), encoding="utf-8")
    return _command("run", study, "--out", folder)


def demo(checkout, data, folder):
    return _command("demo", "--out", folder)


def ten_times(checkout, data, folder):
    return measured(6000)


def _command(*arguments):
    found = process([*PYTHON, "-m", "casemix", *arguments])
    return {"seconds": found.seconds, "processor seconds": found.processor_seconds}


# Each with its usual number of turns.
MEASURES = {"first": (first, 2), "ist": (ist, 3), "demo": (demo, 2), "scale": (ten_times, 1)}


def main(earlier, data, wanted, turns):
    checkouts = earlier.absolute(), HERE
    for checkout in checkouts:
        # As an install does.
        compileall.compile_dir(checkout / "casemix", quiet=1)
    print(f"{'':<40}{'now':>8}{'earlier':>8}{'ratio':>8}")
    for name in wanted or MEASURES:
        measure, usual = MEASURES[name]
        found = {checkout: [] for checkout in checkouts}
        for _ in range(turns or usual):
            for checkout, results in found.items():
                os.environ["PYTHONPATH"] = str(checkout)
                with tempfile.TemporaryDirectory() as folder:
                    results.append(measure(checkout, data, Path(folder)))
        before, now = ({key: min(each[key] for each in side) for key in side[0]} for side in found.values())
        for key, value in now.items():
            ratio = f"{before[key]:8.2f}{value / before[key]:8.2f}" if before.get(key) else ""
            print(f"{name:<6}{key:<34}{value:8.2f}{ratio}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("wanted", nargs="*")
    parser.add_argument("--turns", type=int)
    main(**vars(parser.parse_args()))
