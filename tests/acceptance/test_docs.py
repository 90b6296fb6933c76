"""The manual's examples run, its links lead somewhere, and its lists are complete."""

import re
import shutil
import typing

import pytest
from pydantic import BaseModel

from casemix.methods.standardize.estimators import METHODS
from casemix.study import Study
from tests.manual import stand_ins
from tests.manual.examples import PAGES, run_page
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


def test_every_key_and_method_is_in_the_manual():
    assert set(keys(Study)) - set(re.findall(r"`\[?(\w+)[]`.]", MANUAL)) == set()
    assert [name for name in METHODS if f"`{name}`" not in MANUAL] == []


def test_every_table_is_in_the_manual():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "casemix" / "tasks").rglob("*.py"))
    outputs = "".join(
        path.read_text(encoding="utf-8")
        for path in (ROOT / "casemix").rglob("*.py")
        if "Output(" in path.read_text(encoding="utf-8")
    )
    tables = set(re.findall(r'database\.append\(\s*"(\w+)"', source))
    # Tables that a step gives as an `Output`.
    for given in re.findall(r"(?:\btables \|?= |Output\((?:\{[^}]*\}|[\w.]+), )(\{[^}]*\})", outputs):
        tables |= set(re.findall(r'"(\w+)":', given))
    assert len(tables) > 50 and [name for name in tables if f"`{name}`" not in MANUAL] == []
