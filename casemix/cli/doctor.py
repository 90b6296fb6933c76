"""The command that checks this machine, and prints what a request for help needs."""

import importlib
import os
import platform
import re
import shutil
import sqlite3
import textwrap
import warnings
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from casemix import __version__
from casemix.cli.console import DEFAULT_OUT, Out
from casemix.common.errors import InputError, count, listing
from casemix.system import private, windows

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
    from casemix.store.digests import environment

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
    swept = private.scratch.swept
    if swept:
        yield Finding(NOTE, f"Removed the temporary files of {count(swept, 'command')} that had been killed.")
    if any(Path().glob(".tmp/duckdb_temp*")):
        yield Finding(NOTE, "DuckDB has left files in .tmp here, which may hold patient data. Delete them.")


def output_folder(out: Path) -> Findings:
    from casemix.store.building import check_length, unfinished
    from casemix.store.runs import new_run_id

    check_length(out, new_run_id())
    nearest = next(each for each in (out / "runs", out, *out.parents) if os.path.lexists(each))
    yield from _folder(nearest, "Choose another with --out.")
    left = unfinished(out)
    if left:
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

    from casemix.methods.numerics.weights.newton import solve_block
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
    from casemix.reports.render import chart_library
    from casemix.tasks.intake.expectations import library

    library()
    for name in ("casemix.tasks.execution", "openpyxl", "pyreadstat", "python_calamine", "xlrd"):
        importlib.import_module(name)
    chart_library()
    yield Finding(OK, "The readers, the validation and the charts all load.")


def drivers(_out: Path) -> Findings:
    found = [f"SQLite {sqlite3.sqlite_version}"]
    for name, module in {"PostgreSQL": "adbc_driver_postgresql.dbapi", "ODBC": "arrow_odbc"}.items():
        try:
            importlib.import_module(module)
        except ImportError:
            yield Finding(NOTE, f"{name} needs the extra 'database'.")
        except OSError:
            yield Finding(NOTE, f"{name} needs a driver manager, such as unixODBC.")
        else:
            found.append(name)
    yield Finding(OK, f"These can be read: {', '.join(found)}.")


def settings(_out: Path) -> Findings:
    from casemix.flows import NO_ANALYTICS
    from casemix.flows.isolation import FOLDER_SETTINGS, VARIABLE, checked_dask

    prefixes = ("CASEMIX_", "PREFECT_", "DASK_", "NUMBA_", "MOSEK", "SSL_CERT")
    names = [name for name in os.environ if name.startswith(prefixes) or name.lower().endswith("_proxy")]
    # Names only, as a value may hold a password.
    yield Finding(OK, f"Variables that are set: {', '.join(sorted({*names} - {*NO_ANALYTICS})) or 'none'}.")
    found = [name for name in FOLDER_SETTINGS if Path(name).is_file()]
    if found:
        yield Finding(OK, f"Any settings for Prefect in {listing(found)} here are ignored.")
    checked_dask(os.environ.get(VARIABLE))


def prefect(_out: Path) -> Findings:
    from casemix.flows.server import describe_server

    yield Finding(OK, describe_server())


def inputs(study_path: Path) -> Findings:
    """Reach each of a study's sources, and look for its columns. No row of a table is read."""
    from casemix.readers.request import find_columns
    from casemix.readers.sources import parts_of, read_header
    from casemix.study import load_study

    study = load_study(study_path)
    period = study.schedule.period_at(datetime.now(UTC), study.calendar)
    for role, source in study.sources.items():
        wanted = list(dict.fromkeys(use.column for use in study.columns(role)))
        try:
            part = parts_of(source, role, study_path.parent, period)[0]
            header = read_header(source, role, part, wanted)
        except InputError as error:
            yield Finding(PROBLEM, str(error))
        else:
            used = count(len(find_columns(header, wanted)), "column")
            yield Finding(
                OK, f"[{role}] can be read from {part.name}, which has {used} that the study names."
            )


CHECKS: dict[str, Check] = {
    "System": system,
    "Packages": packages,
    "Settings": settings,
    "Temporary folder": temporary_folder,
    "Output folder": output_folder,
    "Storage": storage,
    "Solver": solver,
    "Libraries": libraries,
    "Databases": drivers,
    "Prefect": prefect,
}


WIDTH = 110


def doctor(
    out: Out = DEFAULT_OUT,
    study: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also try to reach this study's files and databases.")
    ] = None,
) -> None:
    """Check that casemix can work on this machine. It shows no patient data."""
    checks = [(title, check, out) for title, check in CHECKS.items()]
    if study:
        checks.append(("Inputs", inputs, study))
    problems = 0
    for title, check, path in checks:
        for finding in _attempt(check, path.absolute()):
            problems += finding.status == PROBLEM
            lead = f"{finding.status:<9}{title:<18}"
            print(_wrapped(lead, without_secrets(finding.text)), flush=True)
            title = ""
    if problems:
        raise InputError(f"Found {count(problems, 'problem')}.")
    print("No problems found.")


def _attempt(check: Check, path: Path) -> Findings:
    """One broken library must not hide the other findings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield from check(path)
    except InputError as error:
        yield Finding(PROBLEM, str(error))
    except Exception as error:
        yield Finding(PROBLEM, f"{type(error).__name__}: {str(error)[-600:]}")


def _wrapped(lead: str, text: str) -> str:
    lines = textwrap.wrap(text, WIDTH - len(lead), break_long_words=False, break_on_hyphens=False)
    return lead + ("\n" + " " * len(lead)).join(lines)


def without_secrets(text: str) -> str:
    """Passwords in addresses go, and so does the user's name in the path of their home."""
    text = re.sub(r"(?<=://)\S*@", "***@", text)
    home = os.path.expanduser("~")  # noqa: PTH111  (never raises)
    return re.sub(rf"(?<![\w.]){re.escape(home)}(?![\w.-])", "~", text) if len(home) > 1 else text


COMMANDS = (doctor,)
