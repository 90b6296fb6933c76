"""The command that checks this machine, and prints what a request for support needs."""

import os
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from casemix.cli.arguments import DEFAULT_OUT, Out
from casemix.errors import InputError, count

if TYPE_CHECKING:
    from casemix.cli.machine_checks import Check, Finding

WIDTH = 110


def doctor(out: Out = DEFAULT_OUT) -> None:
    """Check that casemix can work on this machine. It reads no study and no patient data."""
    from casemix.cli.machine_checks import CHECKS, PROBLEM

    problems = 0
    for title, check in CHECKS.items():
        for finding in _attempt(check, out.absolute()):
            problems += finding.status == PROBLEM
            lead = f"{finding.status:<9}{title:<18}"
            print(_wrapped(lead, without_secrets(finding.text)), flush=True)
            title = ""
    if problems:
        raise InputError(f"Found {count(problems, 'problem')}.")
    print("No problems found.")


def _attempt(check: "Check", out: Path) -> Iterator["Finding"]:
    """One broken library must not hide the other findings."""
    from casemix.cli.machine_checks import PROBLEM, Finding

    try:
        with warnings.catch_warnings(action="ignore"):
            yield from check(out)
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
