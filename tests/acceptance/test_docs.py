"""The manual's examples run, its links lead somewhere, and its lists are complete."""

import inspect
import re
import shutil
import typing
from dataclasses import fields

import pytest
import typer
from pydantic import BaseModel

import casemix
from casemix.cli import app
from casemix.methods.standardize.estimators import METHODS
from casemix.study import Study
from casemix.synthetic.designs import DESIGNS
from tests.manual import reference, stand_ins
from tests.manual.examples import PAGES, run_page, steady
from tests.support import ROOT

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


MANUAL = "\n".join(map(text, PAGES))


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    stand_ins.write_all(folder := tmp_path_factory.mktemp("stand-ins"))
    return folder


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(data, tmp_path, dirs_exist_ok=True))
    return tmp_path


@each_page
def test_examples(page, folder):
    for shown, printed in run_page(page):
        assert printed, f"The example prints nothing, yet the page shows:\n{shown.text}"
        assert shown.text.strip(), f"Run: python -m tests.manual.examples {page}"
        # Which stages ran, and which were reused, does not depend on the data.
        stages = [line for line in steady(shown.text) if line.startswith("✓")]
        assert [line for line in stages if line not in steady(printed)] == []


@each_page
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def keys(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield name
            yield from keys(field.annotation)
    for inner in typing.get_args(kind):
        yield from keys(inner)


def test_every_key_and_method_is_on_its_page():
    assert set(keys(Study)) - set(re.findall(r"`\[?(\w+)[]`.]", text("study-file.md"))) == set()
    assert [name for name in METHODS if f"`{name}`" not in text("methods.md")] == []
    assert [name for name in DESIGNS if f"`{name}`" not in text("validation.md")] == []


def test_every_command_is_in_the_manual():
    commands = typer.main.get_command(app).commands
    assert [name for name in commands if f"casemix {name}" not in MANUAL] == []


def test_every_table_is_on_its_page():
    # Those that write a run's tables, and not the public versions or synthetic files.
    files = [path for part in ("tasks", "methods") for path in (ROOT / "casemix" / part).rglob("*.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    tables = set(re.findall(r'database\.append\(\s*"(\w+)"', source))
    for given in re.findall(r"(?:\btables \|?= |Output\((?:\{[^}]*\}|[\w.]+), )(\{[^}]*\})", source):
        tables |= set(re.findall(r'"(\w+)":', given))
    assert len(tables) > 50 and [name for name in tables if f"`{name}`" not in text("tables.md")] == []


def test_the_python_reference_is_current():
    assert text("reference.md") == reference.reference(), "Run: python -m tests.manual.reference"


@pytest.mark.parametrize("name", reference.FUNCTIONS)
def test_docstrings_explain_every_argument_and_part(name):
    function = getattr(casemix, name)
    assert reference.entries(function) == set(inspect.signature(function).parameters)
    if kind := reference.result_of(function):
        assert reference.entries(kind) == {each.name for each in fields(kind) if each.name[0] != "_"}
        assert [written for written, member in reference.members(kind) if not member.__doc__] == []
