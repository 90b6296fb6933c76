"""Write docs/reference.md from the docstrings:  python -m tests.manual.reference

In a docstring, a paragraph whose lines are names, two or more spaces and their meaning becomes a table.
"""

import inspect
import re
import textwrap
from functools import cached_property

import casemix
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference.md"
ENTRY = re.compile(r"^(\w+(?:, \w+)*)  +(.*(?:\n +.*)*)", re.M)
FIRST = ("standardize", "run", "open_run")
FUNCTIONS = [*FIRST, *sorted(set(casemix.__all__) - {*FIRST, "InputError"})]
OPENING = """# Python reference

<!-- Written from the docstrings by `python -m tests.manual.reference`. Edit those, and not this page. -->

This page lists everything that `import casemix` offers. [From Python](python.md) shows it in use, and
[Stored tables](tables.md) explains the columns of the results."""


def entries(thing):
    """The names that a docstring explains."""
    return {name for names, _ in ENTRY.findall(inspect.getdoc(thing)) for name in names.split(", ")}


def result_of(function):
    kind = function.__annotations__["return"]
    return kind if kind.__module__.startswith("casemix") else None


def members(kind):
    """A result's properties and methods, as they are written in a call."""
    for name, member in vars(kind).items():
        if name.startswith("_"):
            continue
        if isinstance(member, property | cached_property):
            yield name, member
        elif inspect.isfunction(member):
            yield f"{name}({', '.join(_arguments(member)[1:])})", member


def _arguments(function):
    signature = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    text = str(signature.replace(parameters=plain, return_annotation=signature.empty))
    return text[1:-1].replace("'", '"').split(", ")


def _line(text):
    return " ".join(text.split())


def _described(thing, heading, more=()):
    for paragraph in inspect.getdoc(thing).split("\n\n"):
        if not ENTRY.match(paragraph):
            yield textwrap.fill(_line(paragraph), 120)
            continue
        rows = [(names.replace(", ", "`, `"), text) for names, text in ENTRY.findall(paragraph)]
        lines = [f"| `{names}` | {_line(text)} |" for names, text in [*rows, *more]]
        yield "\n".join([f"| {heading} | meaning |", "|---|---|", *lines])


def reference():
    parts, seen = [OPENING], set()
    for name in FUNCTIONS:
        function = getattr(casemix, name)
        call = textwrap.fill(
            f"casemix.{name}({', '.join(_arguments(function))})", 100, subsequent_indent="    "
        )
        parts += [f"## `{name}`", f"```\n{call}\n```", *_described(function, "argument")]
        if (kind := result_of(function)) in seen:
            parts.append(f"Returns a [`{kind.__name__}`](#the-result-{kind.__name__.lower()}).")
        elif kind:
            more = [(written, inspect.getdoc(member)) for written, member in members(kind)]
            parts += [f"### The result: `{kind.__name__}`", *_described(kind, "part", more)]
            seen.add(kind)
    return "\n\n".join([*parts, "## `InputError`", *_described(casemix.InputError, "")]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
