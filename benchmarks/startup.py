"""The whole IST run, against an empty Prefect flow that imports Great Expectations.

python -m benchmarks.startup PATH/TO/ist.csv
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import process
from casemix.flows import NO_ANALYTICS

EMPTY = "import great_expectations, prefect; prefect.flow(lambda: None, name='empty')()"
STUDY = Path(__file__).parent.parent / "examples" / "ist" / "study.toml"
CASEMIX = [sys.executable, "-m", "casemix"]


def main(data):
    with tempfile.TemporaryDirectory() as folder:
        # The peer's first run makes its database, and so is not its best.
        os.environ.update(NO_ANALYTICS, PREFECT_HOME=f"{folder}/prefect", GX_ANALYTICS_ENABLED="false")
        os.environ["PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS"] = "300"
        shutil.copy(data, f"{folder}/ist.csv")
        study, peer, ours = shutil.copy(STUDY, folder), [], []
        for attempt in range(3):
            peer.append(process([sys.executable, "-c", EMPTY]).seconds)
            ours.append(process([*CASEMIX, "run", study, "--out", f"{folder}/{attempt}"]).seconds)
    print(f"Empty flow: {min(peer):.1f} s. IST: {min(ours):.1f} s, {min(ours) / min(peer):.2f} times that.")
    print(f"--help: {min(process([*CASEMIX, '--help']).seconds for _ in range(3)):.2f} s")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
