"""What `casemix doctor` checks. Each check does the thing that a run would do, on made-up values."""

import importlib
import os
import platform
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from casemix import __version__, private, windows
from casemix.errors import count, listing

OK, NOTE, PROBLEM = "ok", "note", "PROBLEM"
# A run on 20 million claim lines stores about this much.
ROOM_BYTES = 1e9


class Finding(NamedTuple):
    status: str
    text: str


Findings = Iterator[Finding]
Check = Callable[[Path], Findings]


def system(_out: Path) -> Findings:
    yield Finding(OK, f"casemix {__version__}, Python {platform.python_version()}, {platform.platform()}.")
    if windows.ACTIVE:
        yield Finding(NOTE, "casemix follows the documentation of Windows, but has not been tried on it.")
    from casemix.methods.core.parallel import thread_count
    from casemix.store.environment import environment

    found = environment()
    threads = count(thread_count(), "thread")
    yield Finding(OK, f"Code {found['code'][:12]}, processor {found['platform']['processor']}, {threads}.")


def packages(_out: Path) -> Findings:
    from packaging.requirements import Requirement

    present, absent = [], []
    extras = metadata.metadata("casemix").get_all("Provides-Extra") or []
    for wanted in map(Requirement, metadata.requires("casemix") or []):
        uses = [
            each for each in ["", *extras] if not wanted.marker or wanted.marker.evaluate({"extra": each})
        ]
        if not uses:
            continue
        try:
            version = metadata.version(wanted.name)
        except metadata.PackageNotFoundError:
            if "" in uses:
                yield Finding(PROBLEM, f"{wanted.name} is not installed. Install casemix again.")
            else:
                absent += uses
            continue
        present.append(f"{wanted.name}=={version}")
        if not wanted.specifier.contains(version, prereleases=True):
            yield Finding(PROBLEM, f"{wanted.name} is {version}, but casemix needs {wanted.specifier}.")
    yield Finding(OK, " ".join(present))
    if absent:
        yield Finding(NOTE, f"Extras that are not installed: {', '.join(sorted(set(absent)))}.")


def temporary_folder(_out: Path) -> Findings:
    folder = private.scratch.folder()
    yield from _folder(folder.parent, "Set TMPDIR to another.")
    if swept := private.scratch.swept:
        yield Finding(NOTE, f"Removed the temporary files of {count(swept, 'command')} that had been killed.")
    if any(Path().glob(".tmp/duckdb_temp*")):
        yield Finding(NOTE, "DuckDB has left files in .tmp here, which may hold patient data. Delete them.")


def output_folder(out: Path) -> Findings:
    from casemix.store.building import check_length, unfinished
    from casemix.store.runs import new_run_id

    check_length(out, new_run_id())
    nearest = next(each for each in (out / "runs", out, *out.parents) if os.path.lexists(each))
    yield from _folder(nearest, "Choose another with --out.")
    if left := unfinished(out):
        text = f"{count(len(left), 'run')} under way or interrupted, with patient data, in {out / 'runs'}."
        yield Finding(NOTE, f"{text} Give the same command again, or delete the .building-* folders.")


def _folder(parent: Path, remedy: str) -> Findings:
    try:
        with private.draft_folder(parent / "doctor", private=False) as trial:
            is_private = private.make_private(trial / "made")
            private.lock(trial / "made").close()
            (trial / "made").rename(trial / "renamed")
    except (OSError, sqlite3.Error) as error:
        reason = getattr(error, "strerror", error)
        yield Finding(PROBLEM, f"Cannot make, lock and rename a folder in {parent}: {reason}. {remedy}")
        return
    if not is_private:
        yield Finding(PROBLEM, f"The file system of {parent} does not keep files private. {remedy}")
    free = shutil.disk_usage(parent).free
    text = f"{parent} can be written to and locked, and has {free / 1e9:,.1f} GB free."
    yield Finding(OK, text) if free > ROOM_BYTES else Finding(NOTE, f"{text} A large study needs more.")


def storage(_out: Path) -> Findings:
    from casemix.store.database import STORAGE, Database

    with private.draft_folder(private.scratch.folder() / "doctor", private=True) as trial:
        Database.create(trial / "trial.duckdb").connection.close()
        Database.open(trial / "trial.duckdb").connection.close()
    yield Finding(OK, f"Runs are written so that DuckDB {STORAGE.lstrip('v')} and later can read them.")


def solver(_out: Path) -> Findings:
    import numpy as np

    from casemix.methods.numerics.weights.compiled import solve_block
    from casemix.methods.numerics.weights.solve import solve

    for name in ("newton", "clarabel"):
        found = solve(np.array([[0.0], [1.0]]), np.array([0, 2]), np.array([0.25]), solver=name)
        if found.fallback.any() or not np.allclose(found.weights, [0.75, 0.25]):
            yield Finding(PROBLEM, f"The solver {name!r} gave a wrong answer to a known problem.")
            return
    folder = solve_block.stats.cache_path
    if folder is None or Path(folder).is_relative_to(private.scratch.folder()):
        text = "It works, but compiled code cannot be kept, which costs each run some seconds."
        yield Finding(NOTE, f"{text} Set NUMBA_CACHE_DIR to a folder that only you can write to.")
    else:
        yield Finding(OK, f"It works. Compiled code is kept in {folder}.")


def libraries(_out: Path) -> Findings:
    from casemix.reports.chart_library import chart_library
    from casemix.tasks.intake.expectations import library

    library()
    for name in ("casemix.tasks.stages", "openpyxl", "pyreadstat", "python_calamine", "xlrd"):
        importlib.import_module(name)
    chart_library()
    yield Finding(OK, "The readers, the validation and the charts all load.")


def settings(_out: Path) -> Findings:
    from casemix.flows import NO_ANALYTICS
    from casemix.flows.cluster import VARIABLE, checked_dask
    from casemix.flows.isolation import FOLDER_SETTINGS

    prefixes = ("CASEMIX_", "PREFECT_", "DASK_", "NUMBA_", "MOSEK", "SSL_CERT")
    names = [name for name in os.environ if name.startswith(prefixes) or name.lower().endswith("_proxy")]
    # Names only, as a value may hold a password.
    yield Finding(OK, f"Variables that are set: {', '.join(sorted({*names} - {*NO_ANALYTICS})) or 'none'}.")
    if found := [name for name in FOLDER_SETTINGS if Path(name).is_file()]:
        yield Finding(OK, f"Any settings for Prefect in {listing(found)} here are ignored.")
    checked_dask(os.environ.get(VARIABLE))


def prefect(_out: Path) -> Findings:
    from casemix.flows.server import describe_server

    yield Finding(OK, describe_server())


CHECKS: dict[str, Check] = {
    "System": system,
    "Packages": packages,
    "Settings": settings,
    "Temporary folder": temporary_folder,
    "Output folder": output_folder,
    "Storage": storage,
    "Solver": solver,
    "Libraries": libraries,
    "Prefect": prefect,
}
