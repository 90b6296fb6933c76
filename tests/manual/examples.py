"""Run the examples on a page of the manual, from top to bottom, in the current folder.

python  Runs. The blocks of a page share their names.
toml    If its first line is `# NAME.toml` it is saved as that file, and `# Add to NAME.toml` appends it.
        Any other is a fragment, and must be valid on top of the last study saved, or else the tutorial's.
csv     Is saved, if the sentence before it ends with its name, as in `visits.csv`:
        If its last line is `...`, its rows are repeated with new patients in place of P1, P2 and so on.
sh      Its `casemix` lines run once the page has saved a study. Until then only their arguments are checked.
text    Straight after a python or sh block, is what that printed. A line of `...` marks an excerpt.

A saved study that no command names is given to `casemix check`. The tests use synthetic stand-ins for the
public data. `python -m tests.manual.examples [PAGE ...]` uses the real data, and renews the printed outputs.
"""

import io
import logging
import re
import shlex
import shutil
import sys
import tempfile
import tomllib
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import typer

from casemix.cli import app, main
from casemix.study import Study
from casemix.tasks.execution import execute
from tests.support import DATA, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("examples/*/README.md"))]
FENCE = re.compile(r"(?:`([\w.-]+\.csv)`:\n\n)?^```(\w+)\n(.*?)^```", re.S | re.M)
SAVED = re.compile(r"# (Add to )?([\w-]+\.toml)\n")
# These wait for ever, take minutes or start a server, and have tests of their own.
NOT_RUN = ("serve", "simulate", "demo", "doctor")
# Seconds, run ids and digests.
PASSING = re.compile(r" +\d+\.\d s\b|\d{8}[T-]\d{6}[\w-]*|\b[0-9a-f]{12,}\b")


@dataclass(frozen=True)
class Block:
    language: str
    text: str
    name: str | None
    span: tuple[int, int]


def blocks(page):
    found = FENCE.finditer(page.read_text(encoding="utf-8"))
    return [Block(each[2], each[3], each[1], each.span(3)) for each in found]


def run_page(page):
    """Gives each `text` block that shows an output, with what was really printed."""
    names, outputs, unchecked, printed = {}, [], set(), None
    first = next(each for each in blocks(ROOT / "docs" / "tutorial.md") if each.language == "toml")
    study, saved = tomllib.loads(first.text), False
    for block in blocks(page):
        if block.language == "text" and printed is not None:
            outputs.append((block, printed))
        printed = None
        if block.language == "python":
            with redirect_stdout(io.StringIO()) as stream, mock.patch("casemix.api.runs._follow", _follow):
                exec(compile(block.text, str(page), "exec"), names)
            printed = stream.getvalue()
        elif block.language == "csv" and block.name:
            Path(block.name).write_text(_in_full(block.text), encoding="utf-8")
        elif block.language == "toml" and (file := SAVED.match(block.text)):
            with Path(file[2]).open("a" if file[1] else "w", encoding="utf-8") as stream:
                stream.write(block.text)
            study, saved = tomllib.loads(Path(file[2]).read_text(encoding="utf-8")), True
            unchecked.add(file[2])
        elif block.language == "toml":
            given = tomllib.loads(block.text)
            Study.checked(given if "totals" in given else study | given, f"{page.name}: ")
        elif block.language == "sh":
            printed = _shell(block.text, saved)
        if printed is not None:
            unchecked = {name for name in unchecked if name not in block.text}
    for name in sorted(unchecked):
        _command(["check", name])
    return outputs


def _in_full(text):
    if not text.endswith("\n...\n"):
        return text
    header, rows = text.removesuffix("...\n").split("\n", 1)
    return f"{header}\n" + "".join(re.sub(r"\b(P\d+)\b", rf"\1-{copy}", rows) for copy in range(40))


def _shell(text, for_real):
    """What the block printed, or None if none of it ran."""
    printed = []
    for line in text.replace("\\\n", " ").splitlines():
        if line.startswith("casemix "):
            line, _, file = line.partition(" > ")
            name, *arguments = shlex.split(line, comments=True)[1:]
            if for_real and name not in NOT_RUN and not file:
                printed.append(_command([name, *arguments]))
            else:
                typer.main.get_command(app).commands[name].make_context(name, arguments)
    return "".join(printed) if printed else None


@contextmanager
def _without_prefect(progress, *_):
    def call(_flow, study, out, period):
        return execute(Path(study), Path(out), period, progress=progress).id

    yield SimpleNamespace(call=call)


def _command(arguments):
    """Standard output and error together, as a terminal shows them."""
    stream, status = io.StringIO(), None
    with (
        mock.patch.object(sys, "argv", ["casemix", *arguments]),
        mock.patch("casemix.cli.running.orchestrated", _without_prefect),
        redirect_stdout(stream),
        redirect_stderr(stream),
        # Here Prefect is imported without the settings that keep its log off the console.
        mock.patch.object(logging.getLogger("great_expectations"), "propagate", False),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
    assert status == 0, f"casemix {shlex.join(arguments)}\n{stream.getvalue()}"
    return stream.getvalue()


def _follow(line, output):
    """`casemix.run` in this process, since one of its own would spend ten seconds starting."""
    with open(output, "w", encoding="utf-8", closefd=False) as stream:
        stream.write(_command(line[line.index("run") :]))
    return 0, ""


def steady(text):
    return [PASSING.sub("", line).rstrip() for line in text.splitlines()]


def renew(page):
    """Replace each whole output by today's. An excerpt is chosen by its writer, so it is only checked."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for file in [*DATA.rglob("*.csv"), *DATA.rglob("*.gz")]:
            shutil.copyfile(file, file.name)
        outputs = run_page(page)
    text = page.read_text(encoding="utf-8")
    for block, printed in reversed(outputs):
        shown = steady(block.text)
        if "..." in shown:
            stale = [line for line in shown if line not in ("...", *steady(printed))]
            if stale or shown == ["..."]:
                print(f"{page.name} shows {stale}, but this was printed:\n{printed}")
        elif shown != steady(printed):
            print(f"{page.name}: renewed an output. Check the words about it.\n{printed}")
            fresh = "".join(line.rstrip() + "\n" for line in printed.splitlines())
            text = text[: block.span[0]] + fresh + text[block.span[1] :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("The public data sets are not in ../shared/data.")
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        renew(each)
