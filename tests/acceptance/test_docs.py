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
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.store.tables import TABLES
from casemix.study import Study
from casemix.synthetic.designs import DESIGNS
from tests.manual import reference, stand_ins
from tests.manual.examples import PAGES, run_page, steady
from tests.support import ROOT, without_the_report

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
    with without_the_report():
        outputs = run_page(page)
    for shown, printed in outputs:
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
    assert [name for name in ESTIMATORS if f"`{name}`" not in text("other-methods.md")] == []
    assert [name for name in DESIGNS if f"`{name}`" not in text("validation.md")] == []


def test_every_command_is_in_the_manual():
    commands = typer.main.get_command(app).commands
    assert [name for name in commands if f"casemix {name}" not in MANUAL] == []


def test_the_page_of_tables_agrees_with_their_descriptions():
    page = text("tables.md")
    assert [name for name in TABLES if f"`{name}`" not in page] == []
    for heading, body in re.findall(r"^##+ (.*)\n((?:(?!##).*\n)*)", page, re.MULTILINE):
        listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", body, re.MULTILINE)))
        if heading.startswith("`"):
            # A main table, whose every column is explained. Limits go with their figure.
            table = TABLES[heading.split("`")[1]]
            assert set(listed) <= set(table.columns)
            own = {re.sub("_(lower|upper|sd)$", "", name) for name in table.columns} - set(table.keys.split())
            assert [name for name in own if f"`{name}" not in body] == []
        else:
            assert set(listed) <= set(TABLES)


def test_the_python_reference_is_current():
    assert text("reference.md") == reference.reference(), "Run: python -m tests.manual.reference"


@pytest.mark.parametrize("name", reference.FUNCTIONS)
def test_docstrings_explain_every_argument_and_part(name):
    function = getattr(casemix, name)
    assert reference.entries(function) == set(inspect.signature(function).parameters)
    if kind := reference.result_of(function):
        assert reference.entries(kind) == {each.name for each in fields(kind) if each.name[0] != "_"}
        assert [written for written, member in reference.members(kind) if not member.__doc__] == []
