"""The demo: a synthetic registry, claims, enrolment and practices, their study file, and the truth."""

from collections.abc import Iterable
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from casemix.common.errors import InputError
from casemix.synthetic.demo.claims import FEWEST_LINES, claim_lines, enrolment
from casemix.synthetic.demo.registry import LANDMARK, Registry, simulate, true_rates

MARK = "# Written by `casemix demo`. All data are synthetic.\n"
FEWEST_PROVIDERS = 10


def write_demo(
    folder: Path,
    providers: int = 120,
    *,
    patients: int | None = None,
    lines: int | None = None,
    seed: int = 1,
) -> Path:
    """Write the files, and return the study's path.

    By default 600 providers have 85,000 patients and 2 million claim lines, and other sizes in proportion.
    """
    patients = providers * 85_000 // 600 if patients is None else patients
    lines = patients * 2_000_000 // 85_000 if lines is None else lines
    if not FEWEST_PROVIDERS <= providers <= patients <= lines // FEWEST_LINES:
        raise InputError(
            f"The demo needs at least {FEWEST_PROVIDERS} providers, a patient for each, "
            f"and {FEWEST_LINES} claim lines for each patient."
        )
    study = folder / "study.toml"
    try:
        if study.exists() and not study.read_bytes().startswith(MARK.strip().encode()):
            raise InputError(f"{study} is not the demo's, and would be overwritten. Choose another --out.")
        folder.mkdir(parents=True, exist_ok=True)
        _write_data(folder, np.random.default_rng(seed), providers, patients, lines)
        text = resources.files(__name__).joinpath("study.toml").read_text(encoding="utf-8")
        study.write_text(MARK + text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write the demo to {folder}: {error.strerror or error}.") from None
    return study


def _write_data(folder: Path, rng: np.random.Generator, providers: int, patients: int, lines: int) -> None:
    registry = simulate(rng, providers, patients)
    spans, enrolled = enrolment(rng, registry)
    seen = rng.random(patients) > 0.03
    tables = {"registry": registry.patients, "practices": registry.practices, "enrolment": spans}
    for name, frame in (tables | {"truth": _truth(registry, enrolled & seen)}).items():
        table = pa.Table.from_pandas(frame)
        dated = [f.with_type(pa.date32()) if pa.types.is_timestamp(f.type) else f for f in table.schema]
        _write(folder / f"synthetic_{name}.csv", [table.cast(pa.schema(dated))], ",")
    _write(folder / "synthetic_claims.csv", claim_lines(rng, registry, lines, seen), "|")


def _write(path: Path, tables: Iterable[pa.Table], separator: str) -> None:
    options = csv.WriteOptions(include_header=False, delimiter=separator, quoting_style="none")
    with path.open("wb") as file:
        for table in tables:
            if not file.tell():
                file.write(separator.join(table.column_names).encode() + b"\n")
            csv.write_csv(table, file, options)


def _truth(registry: Registry, attributed: np.ndarray) -> pd.DataFrame:
    """Each practice's analysed patients, and its true survival on each of the study's targets."""
    data = registry.patients
    analysed = attributed & (registry.last_day > LANDMARK) & (data["age"] >= 65)
    targets = {
        "system": analysed,
        "stage_4": analysed & (data["stage"] == "4"),
        "lung_over_80": analysed & (data["cancer"] == "lung") & (data["age"] >= 80),
    }
    sizes = np.bincount(registry.practice[analysed], minlength=len(registry.practices))
    rates = {name: true_rates(registry, members.to_numpy()).round(5) for name, members in targets.items()}
    return pd.DataFrame({"practice": registry.practices["practice"], "patients": sizes, **rates})
