"""Write rhc_stay.csv: the public file, with each patient's length of stay.

python examples/rhc/prepare.py PATH/TO/rhc.csv
"""

import sys
from pathlib import Path

import pandas as pd

# Some copies of the file have lost the letters "na" from this name.
RESTORED = {"rel": "renal"}


def prepare(source: Path, folder: Path) -> None:
    data = pd.read_csv(source, index_col=0).rename(columns=RESTORED)
    data["stay"] = data["dschdte"] - data["sadmdte"]
    # A blank here means no second diagnosis, not an unknown one.
    data["cat2"] = data["cat2"].fillna("No second")
    data.to_csv(folder / "rhc_stay.csv", index=False)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    prepare(Path(sys.argv[1]), Path(__file__).parent)
