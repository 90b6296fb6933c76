"""`casemix.run` and `casemix.open_run`: run a study file, and read a finished run."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from casemix.common.errors import InputError
from casemix.store import runs as stored

DEFAULT_OUT = "casemix-out"


@dataclass(frozen=True, repr=False)
class Run:
    """A finished run, whose files are only ever read.

    folder  The run's own folder.
    """

    folder: Path

    @property
    def id(self) -> str:
        """The run's id, which is also its folder's name."""
        return self.folder.name

    @property
    def report_path(self) -> Path:
        """The internal HTML report."""
        return self.folder / stored.REPORT

    @property
    def tables(self) -> list[str]:
        """The names that `table` accepts."""
        return list(stored.RunFolder(self.folder).manifest["tables"])

    def table(self, name: str) -> pd.DataFrame:
        """One of the run's tables, such as "estimates" or "ranks"."""
        names = self.tables
        if name not in names:
            raise stored.no_such_table(name, names)
        with stored.RunFolder(self.folder).open() as database:
            return database.as_stored(name)

    def ask(self, values: Mapping[str, Any], outcome: str | None = None) -> pd.DataFrame:
        """Each provider's best estimate for one patient, as `Standardization.ask` gives it.

        Without `outcome`, every outcome is answered in turn, and the column `outcome` tells them apart.
        """
        # Here, so that opening a run need not load the statistics.
        from casemix.methods.compare.asking import described, for_caller
        from casemix.tasks.asking import as_one_table, ask_run

        answers = ask_run(stored.RunFolder(self.folder), described(values), outcome)
        return for_caller(*as_one_table(answers))

    def __repr__(self) -> str:
        return f"Run {self.id}\nReport: {self.report_path}\nTables: {', '.join(self.tables)}"


def open_run(out: str | Path = DEFAULT_OUT, run: str | None = None) -> Run:
    """Open a finished run, to read its tables.

    out  the folder that the run was written to
    run  the start of the run's id; by default the latest run is opened
    """
    found = stored.find_run(Path(out).expanduser().resolve(), run)
    with found.open():
        return Run(found.folder)


def run(study_path: str | Path, *, out: str | Path = DEFAULT_OUT, period: str | int | None = None) -> Run:
    """Run a study file, as `casemix run` does, and give the new run. Progress goes to standard error.

    study_path  the study file
    out         the folder in which runs are kept
    period      a year to analyse; with several, such as "2021-2024", each is run and the last is given
    """
    # In a process of its own, Prefect cannot touch the caller's event loop, logging or environment.
    line = [sys.executable, "-P", "-m", "casemix", "run", f"--out={Path(out).expanduser()}"]
    line += [] if period is None else [f"--period={period}"]
    line += ["--", str(Path(study_path).expanduser())]
    with tempfile.TemporaryFile("w+", encoding="utf-8") as summary:
        status, problem = _follow(line, summary.fileno())
        summary.seek(0)
        printed = summary.read()
    if status == 2:
        raise InputError(problem.removeprefix("Error: ").strip())
    if status:
        raise RuntimeError(f"The run stopped with status {status}.\n{problem}")
    return open_run(out, Path(printed.rpartition("Report: ")[2].strip()).parent.name)


def _follow(line: list[str], output: int) -> tuple[int, str]:
    """Pass on the command's progress. Gives its exit status, and what it said from an error onwards."""
    environment, problem = (
        os.environ | {"PYTHONIOENCODING": "utf-8", "FORCE_COLOR": "", "TTY_COMPATIBLE": "0"},
        "",
    )
    with subprocess.Popen(
        line,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        env=environment,
    ) as process:
        try:
            for text in process.stderr or ():
                if problem or text.startswith(("Error: ", "Traceback")):
                    problem += text
                else:
                    print(text, end="", file=sys.stderr, flush=True)
        except BaseException:
            # What it has finished is kept, and the same call resumes from there.
            process.kill()
            raise
    return process.returncode, problem
