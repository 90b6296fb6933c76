"""The manual's examples run, its links lead somewhere, and its lists are complete."""

import re
import shlex
import tomllib
import typing

import numpy as np
import pandas as pd
import pytest
import typer
from pydantic import BaseModel

from casemix.cli import app
from casemix.methods.standardize.estimators import METHODS
from casemix.study import Study
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("examples/*/README.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


MANUAL = "\n".join(map(text, PAGES))


def blocks(page, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", text(page), re.S | re.M)


def commands(block):
    return [
        shlex.split(line.partition(" > ")[0], comments=True)[1:]
        for line in block.splitlines()
        if line.startswith("casemix ")
    ]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With synthetic stand-ins, so that the examples run without the real data."""
    rng, n = np.random.default_rng(0), 1800
    levels = {"SEX": "MF", "RCONSC": "FDU", "STYPE": "ABC", "RSLEEP": "YN", "RVISINF": "YN", "RXASP": "YN"}
    data = pd.DataFrame({name: rng.choice([*each], n) for name, each in levels.items()})
    data = data.assign(**{name: rng.normal(72, 11, n).round() for name in ("AGE", "RSBP", "RDELAY")})
    hospital = 535 + rng.geometric(0.1, n).clip(max=25) - 1
    later = np.random.default_rng(1)
    data = data.assign(TD=later.integers(1, 600, n), DEAD1=later.binomial(1, 0.5, n))
    data.assign(
        HOSPNUM=hospital, COUNTRY=hospital % 2, DIED=rng.binomial(1, 0.3, n), EXPD6=rng.uniform(0.1, 0.5, n)
    ).to_csv(tmp_path / "ist.csv", index=False)
    days = rng.choice([5, 90], n, p=[0.1, 0.9])
    surgery = {"date": np.sort(rng.integers(1, 2558, n)), "time": days, "status": 1 * (days < 90)}
    surgery |= {"Parsonnet": rng.integers(0, 40, n), "surgeon": rng.integers(1, 8, n)}
    pd.DataFrame(surgery).to_csv(tmp_path / "cardiac_surgery.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@each_page
def test_examples(page, folder):
    names, base = {}, tomllib.loads(blocks("tutorial.md", "toml")[0][1])
    for language, block in blocks(page, "python", "toml", "sh"):
        if language == "python":
            exec(block, names)
        elif language == "toml":
            given = tomllib.loads(block)
            study = Study.checked(given if "totals" in given else base | given)
            assert study.outcomes or study.totals
        else:
            for name, *arguments in commands(block):
                typer.main.get_command(app).commands[name].make_context(name, arguments)


def test_the_tutorial_from_start_to_end(folder, cli, without_prefect):
    for language, block in blocks("tutorial.md", "toml", "sh"):
        if language == "toml":
            with (folder / "study.toml").open("a", encoding="utf-8") as study:
                study.write(block)
        for line in commands(block):
            status, printed, errors = cli(*line)
            assert status == 0 and printed, errors
    assert "small_providers" in printed and "Cluster" in printed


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
