"""The `casemix` command. Heavy libraries are imported inside each command, so that help is instant."""

import io
import os
import sys

import typer

from casemix import __version__
from casemix.cli import auditing, doctor, publishing, running, simulating
from casemix.cli.surroundings import contained
from casemix.common.errors import InputError
from casemix.system.private import scratch

INTERRUPTED = 130

app = typer.Typer(
    help="How would each provider do on the same patients?",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    # Typer's own tracebacks can print local variables, which hold patient data.
    pretty_exceptions_enable=False,
)
for module in (running, auditing, publishing, simulating, doctor):
    for command in module.COMMANDS:
        app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"casemix {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_version, is_eager=True, help="Show the version."
    ),
) -> None: ...


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal may lack a letter of a title. What goes to a file, as `init` does, is read as UTF-8.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    try:
        with contained():
            app(prog_name="casemix")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            print("Interrupted.", file=sys.stderr, flush=True)
            # An ordinary exit would wait for the threads that are still working on batches.
            scratch.close()
            os._exit(INTERRUPTED)
        raise
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
